"""Finding the scale at which objects stand out best, by trying several in a small view."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.cleanup.components import seeded
from entropy_cli.core.planes import Bools
from entropy_cli.core.records import record
from entropy_cli.filters.estimates import (
    count_pieces,
    outline_of,
    square,
    trial_threshold,
    usual_thickness,
)
from entropy_cli.methods.views import (
    CLEAR_SIGMAS,
    LEAST_WINDOW,
    LOWEST_SIGMAS,
    MANY,
    SEED_SHARE,
    View,
    Views,
    thinned,
    without_highest,
)

WINDOW_PER_THICKNESS = 3.0  # the background's window, which must also span small clusters of objects
CEILING_SIGMAS = 50  # above this, the few highest contrasts count no more than the rest
OUTLINE_WEIGHT = 0.3  # how much a longer outline speaks for a window, which favours nuclei over the tissue around them
FEWEST_SEEDS = 0.0002  # the share of a frame that stands clear of the background, unless it is busy throughout
_RESOLVED = 9  # the thickness, in the overview's pixels, from which objects are measured there
FIRST_WINDOW = 12
_STRICTER = 1.2  # the factor by which a threshold is varied
_HUGE, _INNER_CONTRAST = 0.2, 0.4  # a thickness over the image's side; inner objects' contrast over the outer ones'
_DETAIL_PER_SIGMA = 0.59  # the median size of what a blur of one pixel takes from white noise


@record
class Trial:
    """The objects that one window finds in one view."""

    view: View
    window: int
    mask: Bools
    signal: float  # their mean contrast
    merit: float
    is_clear: bool = False  # they stand out from the background's own unevenness

    @staticmethod
    def of(view: View, window: int, factor: float = 1.0) -> Trial:
        contrast, sampled, spread = view.contrast(view.smooth, window, "left-out pixels")
        spread = max(spread, view.noise * view.image.gain / 4)
        sampled = without_highest(sampled, CEILING_SIGMAS * spread)
        threshold = factor * trial_threshold(sampled, dark=True)
        upper, seeds = sampled > threshold, contrast > max(SEED_SHARE * threshold, CLEAR_SIGMAS * spread)
        mask = contrast > threshold
        if not upper.any() or upper.all():
            return Trial(view, window, mask, spread, 0.0)
        slopes = view.slope[outline_of(mask, view.valid)]
        steepness = float(slopes.mean()) if len(slopes) else 0.0
        is_clear = bool(seeds.mean() > FEWEST_SEEDS or contrast.max() > 2 * CLEAR_SIGMAS * spread)
        if is_clear:
            mask = seeded(contrast > max(threshold, LOWEST_SIGMAS * spread), seeds)
        # Otsu's measure: the share of the contrast's variance that lies between objects and background.
        separation = upper.var() * (sampled[upper].mean() - sampled[~upper].mean()) ** 2 / sampled.var()
        merit = float(separation * steepness * outline_of(mask, None).mean() ** OUTLINE_WEIGHT)
        return Trial(view, window, mask, float(contrast[mask].mean()) if mask.any() else spread, merit, is_clear)

    @property
    def thickness(self) -> float:
        return usual_thickness(self.mask) * self.view.factor

    @property
    def roughness(self) -> float:
        """Glowing objects have more noise and texture than their background, and that frays their outlines."""
        cores = cv2.erode(self.mask.view(np.uint8), square(2)).view(bool)
        detail = (self.view.pixels.filled() - self.view.smooth.values)[cores]
        return float(np.median(np.abs(detail))) / _DETAIL_PER_SIGMA * self.view.factor if len(detail) else 0.0

    @property
    def needed_window(self) -> int:
        depth = min(float(cv2.distanceTransform(self.mask.view(np.uint8), cv2.DIST_C, 3).max()), self.window)
        thickest = min(self.window, WINDOW_PER_THICKNESS * depth * self.view.factor)
        return round(max(LEAST_WINDOW, WINDOW_PER_THICKNESS * self.thickness, thickest))


def best_trial(view: View, scale: int | None = None) -> Trial:
    """Too small a window hollows the objects out, and too large a one takes in shading, whose outlines are soft.

    No object is thicker than a `scale` that is given.
    """
    windows = [FIRST_WINDOW * view.factor]
    while windows[-1] < min(view.side, scale or view.side):
        windows.append(2 * windows[-1])
    trials = [Trial.of(view, window) for window in windows]
    clear = [trial for trial in trials if trial.is_clear]
    # Mottle has long outlines too. It cannot win at one scale if nearly all the others find clear objects.
    return max(clear if len(clear) > 0.75 * len(trials) else trials, key=lambda trial: trial.merit)


def stability(view: View, window: int) -> float:
    """From 0 to 1: how well a stricter mask, on a smaller scale, agrees with a milder one on a larger scale."""
    strict = Trial.of(view, round(window / _STRICTER**2), _STRICTER).mask
    mild = Trial.of(view, 2 * window, 1 / _STRICTER).mask
    pixels = np.count_nonzero(strict) + np.count_nonzero(mild)
    return float(2 * np.count_nonzero(strict & mild) / pixels) if pixels else 1.0


def find_inner_scale(trial: Trial) -> int | None:
    """If the objects are huge and hold many small ones, as tissue on glass holds nuclei: a scale that finds those."""
    view, thickness = trial.view, trial.thickness
    if thickness < _HUGE * view.side:
        return None
    contrast, _, _ = view.contrast(view.smooth, max(LEAST_WINDOW, thickness / 4), "left-out pixels")
    inside = cv2.erode(trial.mask.view(np.uint8), square(3)).view(bool)
    if not inside.any():
        return None
    inner = inside & (contrast > np.median(thinned(contrast[inside])) + _INNER_CONTRAST * trial.signal)
    if count_pieces(inner) < MANY:
        return None
    return round(max(LEAST_WINDOW, WINDOW_PER_THICKNESS * usual_thickness(inner) * view.factor))


def survey(views: Views, coarse: Trial, scale: int | None) -> Trial:
    """The overview's best trial if that resolves the objects, and else that of the busiest part."""
    if coarse.thickness >= _RESOLVED * views.overview.factor or views.detail is views.overview:
        return coarse
    return best_trial(views.detail, scale)
