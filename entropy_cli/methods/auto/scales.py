"""Finding the window in which objects stand out best, by segmenting a small view with several and scoring each.

Too small a window hollows the objects out. Too large a window takes in shading, whose outlines are soft.
`methods/views.py` explains the terms.
"""

from __future__ import annotations

import logging

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded_in_array
from entropy_cli.core.planes import Bools
from entropy_cli.core.records import record
from entropy_cli.filters.estimates import (
    count_components,
    estimate_thickness,
    find_outline,
    find_trial_threshold,
    make_square_kernel,
)
from entropy_cli.methods.views import (
    CLEAR_CONTRAST_STDS,
    MANY_OBJECTS,
    MIN_CONTRAST_STDS,
    MIN_WINDOW_PIXELS,
    SEED_FACTOR,
    ImageViews,
    ReducedView,
    clip_specks,
    subsample_array,
)

_log = logging.getLogger(__name__)

FIRST_WINDOW_PIXELS = 12  # the smallest window that is tried, in the view's pixels; each next is twice as wide
WINDOW_PER_THICKNESS = 3.0  # the window is wider than an object, since it must also span small clusters of them
MAX_CONTRAST_STDS = 50  # above this, the few highest contrasts count no more than the rest
OUTLINE_LENGTH_EXPONENT = 0.3  # longer outlines raise a score, which favours nuclei over the tissue around them
MIN_SEED_FRACTION = 0.0002  # of a frame, which stands clear of the background unless the frame is busy throughout
_MIN_RESOLVED_PIXELS = 9  # objects this thick in the overview are measured there, and thinner ones in the close-up
_VARIATION_FACTOR = 1.2  # by which the threshold is raised and lowered, to see whether the mask is stable
_HUGE_THICKNESS_FRACTION = 0.2  # of the image's side; an object this thick may be tissue that holds the real objects
_NESTED_CONTRAST_FRACTION = 0.4  # of a huge object's contrast, by which the objects inside it must stand out
_RESIDUAL_PER_STD = 0.59  # the median size of what a blur of one pixel takes from white noise


@record
class WindowTrial:
    """A rough mask of a view, made with one window for the background, and a score for how good it looks."""

    view: ReducedView
    window: int  # in the full-size image's pixels
    mask: Bools  # in the view's shape
    mean_contrast: float  # of the mask's pixels
    score: float  # higher is better; it compares the trials of the same view only
    is_clear: bool = False  # the objects stand out from the background's unevenness

    @staticmethod
    def from_window(view: ReducedView, window: int, threshold_factor: float = 1.0) -> WindowTrial:
        """Segment a reduced image roughly, and return the mask with a score for how good it looks.

        The background is estimated in squares of `window` pixels and removed, and the rest is cut at `threshold_factor`
        times Otsu's threshold. The score is high if the two classes are well separated, and the outlines are steep and
        long.
        """
        contrast, subsample, background_std = view.measure_contrast(view.smoothed, window, "masked")
        background_std = max(background_std, view.noise_level * view.image.contrast_gain / 4)
        subsample = clip_specks(subsample, MAX_CONTRAST_STDS * background_std)
        threshold = threshold_factor * find_trial_threshold(subsample, use_otsu=True)
        is_upper = subsample > threshold
        seeds = contrast > max(SEED_FACTOR * threshold, CLEAR_CONTRAST_STDS * background_std)
        mask = contrast > threshold
        if not is_upper.any() or is_upper.all():
            return WindowTrial(view, window, mask, background_std, 0.0)

        outline_gradients = view.gradient[find_outline(mask, view.valid)]
        steepness = float(outline_gradients.mean()) if len(outline_gradients) else 0.0
        is_clear = bool(seeds.mean() > MIN_SEED_FRACTION or contrast.max() > 2 * CLEAR_CONTRAST_STDS * background_std)
        if is_clear:
            mask = keep_seeded_in_array(contrast > max(threshold, MIN_CONTRAST_STDS * background_std), seeds)
        # Otsu's measure: the fraction of the contrast's variance that lies between objects and background.
        class_difference = subsample[is_upper].mean() - subsample[~is_upper].mean()
        separation = is_upper.var() * class_difference**2 / subsample.var()
        score = float(separation * steepness * find_outline(mask, None).mean() ** OUTLINE_LENGTH_EXPONENT)
        mean_contrast = float(contrast[mask].mean()) if mask.any() else background_std
        return WindowTrial(view, window, mask, mean_contrast, score, is_clear)

    @property
    def thickness(self) -> float:
        """The typical thickness of the mask's objects, in the full-size image's pixels."""
        return estimate_thickness(self.mask) * self.view.shrink_factor

    @property
    def noise_inside_objects(self) -> float:
        """The standard deviation of the noise and fine texture within the objects, for a pixel at full size.

        Glowing objects have more of both than their background, and that frays their outlines.
        """
        cores = cv2.erode(self.mask.view(np.uint8), make_square_kernel(2)).view(bool)
        residuals = (self.view.pixels.filled() - self.view.smoothed.values)[cores]
        if not len(residuals):
            return 0.0
        return float(np.median(np.abs(residuals))) / _RESIDUAL_PER_STD * self.view.shrink_factor

    @property
    def needed_window(self) -> int:
        """The side of the square, in full-size pixels, in which to estimate the background of this mask's objects.

        It spans the typical objects, and does not hollow out the thickest.
        """
        max_depth = min(float(cv2.distanceTransform(self.mask.view(np.uint8), cv2.DIST_C, 3).max()), self.window)
        for_thickest = min(self.window, WINDOW_PER_THICKNESS * max_depth * self.view.shrink_factor)
        return round(max(MIN_WINDOW_PIXELS, WINDOW_PER_THICKNESS * self.thickness, for_thickest))


def find_best_trial(view: ReducedView, max_thickness: int | None = None) -> WindowTrial:
    """Segment a reduced image roughly with several sizes of background window, and return the best-scoring result.

    The windows double in size until they span the view, or `max_thickness` pixels.
    """
    windows = [FIRST_WINDOW_PIXELS * view.shrink_factor]
    while windows[-1] < min(view.longest_side, max_thickness or view.longest_side):
        windows.append(2 * windows[-1])
    trials = [WindowTrial.from_window(view, window) for window in windows]
    for trial in trials:
        message = "scale: in the %s, a window of %d pixels scores %.3g, with %s objects of contrast %.3g"
        clarity = "clear" if trial.is_clear else "unclear"
        _log.debug(message, view.name, trial.window, trial.score, clarity, trial.mean_contrast)

    # Mottle has long outlines too. It cannot win at one scale if nearly all the others find clear objects.
    clear_trials = [trial for trial in trials if trial.is_clear]
    candidates = clear_trials if len(clear_trials) > 0.75 * len(trials) else trials
    best = max(candidates, key=lambda trial: trial.score)
    among = "all" if len(candidates) == len(trials) else "those with clear objects"
    _log.debug("scale: the window of %d pixels scores best of %s", best.window, among)
    return best


def refine_trial(views: ImageViews, overview_trial: WindowTrial, max_thickness: int | None) -> WindowTrial:
    """Return the rough segmentation in which to measure the objects' size.

    That is `overview_trial`, made on the shrunk image, unless its objects are too thin there. Then it is the best of
    new trials on a full-size crop, with background windows of up to about `max_thickness` pixels.
    """
    thickness, min_thickness = overview_trial.thickness, _MIN_RESOLVED_PIXELS * views.overview.shrink_factor
    if thickness >= min_thickness or views.close_up is views.overview:
        return overview_trial
    message = "scale: objects %.1f pixels thick are too thin for the overview (needs %d), so the close-up is tried"
    _log.debug(message, thickness, min_thickness)
    return find_best_trial(views.close_up, max_thickness)


def measure_stability(view: ReducedView, window: int) -> float:
    """Return how little a view's rough mask depends on its settings, as a Dice coefficient from 0 to 1.

    It compares a mask from a higher threshold and a smaller background window than `window` with one from a lower
    threshold and a larger window.
    """
    strict = WindowTrial.from_window(view, round(window / _VARIATION_FACTOR**2), _VARIATION_FACTOR).mask
    mild = WindowTrial.from_window(view, 2 * window, 1 / _VARIATION_FACTOR).mask
    total_pixels = np.count_nonzero(strict) + np.count_nonzero(mild)
    return float(2 * np.count_nonzero(strict & mild) / total_pixels) if total_pixels else 1.0


def find_nested_window(trial: WindowTrial) -> int | None:
    """Return a background window, in pixels, that would find the small objects inside a rough mask's huge ones.

    Return None if the objects of `trial` are not huge, or hold few smaller ones. Tissue on bare glass, for example, is
    a huge object that holds nuclei.
    """
    view, thickness = trial.view, trial.thickness
    huge_thickness = _HUGE_THICKNESS_FRACTION * view.longest_side
    _log.debug("check for 'nested': the objects are %.1f pixels thick (huge from %.0f)", thickness, huge_thickness)
    if thickness < huge_thickness:
        return None
    contrast, _, _ = view.measure_contrast(view.smoothed, max(MIN_WINDOW_PIXELS, thickness / 4), "masked")
    interior = cv2.erode(trial.mask.view(np.uint8), make_square_kernel(3)).view(bool)
    if not interior.any():
        return None
    threshold = np.median(subsample_array(contrast[interior])) + _NESTED_CONTRAST_FRACTION * trial.mean_contrast
    nested = interior & (contrast > threshold)
    nested_count = count_components(nested)
    _log.debug("check for 'nested': they hold %d smaller things (warns from %d)", nested_count, MANY_OBJECTS)
    if nested_count < MANY_OBJECTS:
        return None
    return round(max(MIN_WINDOW_PIXELS, WINDOW_PER_THICKNESS * estimate_thickness(nested) * view.shrink_factor))
