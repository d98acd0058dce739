"""Segmenting compact objects of any size, such as nuclei, once a trial has measured them.

The threshold decides only which objects are kept. Each outline is fitted to the contrast at the edges near it, so that
dim and bright objects both get their true size. `methods/views.py` explains the terms.
"""

from __future__ import annotations

import logging
import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, STRONG_SEED, ConnectedComponents
from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.filters.blur import blur
from entropy_cli.filters.estimates import (
    compute_squared_gradient,
    find_outline,
    find_trial_threshold,
    measure_baseline,
    subsample_plane,
    sum_in_windows,
)
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.auto.scales import MAX_CONTRAST_STDS, MIN_SEED_FRACTION, WindowTrial
from entropy_cli.methods.views import (
    CLEAR_CONTRAST_STDS,
    EPSILON,
    MIN_CONTRAST_STDS,
    OUTLINE_FRACTION,
    SEED_FACTOR,
    TARGET_SIGNAL_TO_NOISE,
    THRESHOLD_SAMPLE_PIXELS,
    ImageViews,
    ReducedView,
    clip_specks,
    compute_max_halo,
    find_robust_range,
    subsample_array,
)

_log = logging.getLogger(__name__)

SMALL_AREA_FACTOR = 0.6  # times the squared thickness; a smaller object must reach half of the typical contrast
_BLUR_PER_THICKNESS = 0.04  # the least sigma for objects of some thickness; with less, large objects' outlines fray
_CROWDED_FRACTION = 0.05  # objects that cover this much of the frame raise the background's standard deviation
_MAX_INCLUSION_FRACTION = 0.01  # of an image of two phases, which may stand clear of the background
_REAL_EDGE_FACTOR = 1.5  # times the median gradient; the outlines of mottle and shading are no steeper than the rest
_BLOCKS_PER_THICKNESS = 5  # edges are measured on blocks of pixels, about so many across an object


class ObjectSegmenter:
    """An image of compact objects, denoised and flattened, which makes a mask once it is given a threshold.

    `fixed_window` is the user's `--flatten-scale`; with None, the window follows from the `trial`.
    """

    thickness: float  # of a typical object, in pixels
    window: int  # in pixels
    blur_sigma: float  # in pixels; 0 if the image is not blurred
    contrast: Plane  # before the baseline is subtracted
    baseline: float
    background_std: float
    contrast_sample: Array  # a 1-D subsample of the contrast above the baseline, in which the threshold is found
    is_crowded: bool  # objects cover so much that the background's standard deviation is overestimated
    uses_plain_threshold: bool  # there is no background, as in an alloy, so the mask is simply the threshold's
    is_fallback: bool  # the same, but for lack of any clear object, and not because two phases were seen
    is_flattened: bool

    def __init__(self, views: ImageViews, trial: WindowTrial, fixed_window: int | None) -> None:
        image = views.image
        self.thickness = trial.thickness
        self.window = fixed_window or trial.needed_window
        message = "objects: about %.1f pixels thick; the background's window is %d pixels%s"
        _log.debug(message, self.thickness, self.window, ", as given" if fixed_window else "")

        self.blur_sigma = _choose_blur_sigma(views, trial, self.thickness)
        blurred = blur(image.plane, self.blur_sigma, rough=True).cached() if self.blur_sigma else image.plane
        self.contrast = image.compute_contrast(blurred, self.window, "masked").cached()
        subsample = subsample_plane(self.contrast, THRESHOLD_SAMPLE_PIXELS)
        self.baseline, background_std = measure_baseline(clip_specks(subsample))
        # A clipped background shows no variation at all.
        self.background_std = max(background_std, image.value_step * image.contrast_gain / 6)
        self._unclipped_sample = subsample - self.baseline

        seed_fraction = np.mean(subsample > self.baseline + CLEAR_CONTRAST_STDS * self.background_std)
        object_fraction = trial.mask[trial.view.valid].mean()
        message = "background: its contrast varies by %.3g; objects cover about %.1f%%, and %.2f%% stands clear of it"
        _log.debug(message, self.background_std, 100 * object_fraction, 100 * seed_fraction)
        self.is_crowded = bool(object_fraction > _CROWDED_FRACTION)
        has_no_background = self.is_crowded and seed_fraction < MIN_SEED_FRACTION
        has_two_phases = seed_fraction < _MAX_INCLUSION_FRACTION and _has_two_phases(views.overview)
        self.uses_plain_threshold = bool(has_no_background or has_two_phases)
        self.is_fallback = bool(has_no_background and not has_two_phases)
        if self.is_fallback:
            message = "background: none, as objects cover over %g%% and under %g%% stands clear; warns 'fallback'"
            _log.debug(message, 100 * _CROWDED_FRACTION, 100 * MIN_SEED_FRACTION)
        elif has_two_phases:
            _log.debug("background: none, as the image is two interlocking phases")

        # With no background to measure from, flattening would only hollow out the larger areas.
        self.is_flattened = bool(fixed_window) or not self.uses_plain_threshold
        if not self.is_flattened:
            self.contrast = blurred.map(lambda strip: 1 - strip.values, np.float32) if image.dark else blurred
            subsample = subsample_plane(self.contrast, THRESHOLD_SAMPLE_PIXELS)
        if self.uses_plain_threshold:
            self.baseline, highest = find_robust_range(subsample)
            self.contrast_sample = np.clip(subsample, self.baseline, highest) - self.baseline
        else:
            above_baseline = np.maximum(subsample - self.baseline, 0)
            self.contrast_sample = clip_specks(above_baseline, MAX_CONTRAST_STDS * self.background_std)

    def make_mask(self, threshold: float, factor: float) -> Plane:
        """Return the objects as a lazy boolean plane, given a threshold on the contrast above the baseline.

        `factor` is the user's `--factor`. The threshold includes it already, and here it moves the outlines too.
        """
        if self.uses_plain_threshold:
            _log.debug("mask: one plain threshold on the %s image", "flattened" if self.is_flattened else "unflattened")
            return self.contrast.map(lambda strip: strip.values > self.baseline + threshold, bool)

        # In a crowd the background's deviation is overestimated, so a seed need not exceed the objects' cores.
        above = self.contrast_sample[self.contrast_sample > threshold]
        core_contrast = float(np.percentile(above, 90)) if self.is_crowded and len(above) else math.inf
        min_contrast = max(threshold / SEED_FACTOR, MIN_CONTRAST_STDS * self.background_std)
        seed_contrast = max(SEED_FACTOR * threshold, min(CLEAR_CONTRAST_STDS * self.background_std, core_contrast))
        strong_seed_contrast = max(seed_contrast, self._find_typical_contrast(seed_contrast) / 2)
        small_area = SMALL_AREA_FACTOR * self.thickness**2
        message = "mask: an object's pixels exceed a contrast of %.3g, and its peak %.3g (%.3g if under %.0f pixels)"
        _log.debug(message, min_contrast, seed_contrast, strong_seed_contrast, small_area)

        # Thick objects have their edges measured on blocks of several pixels, which is as good and much faster.
        edge_distance = min(self.thickness, compute_max_halo(self.contrast))
        block_side = max(1, int(edge_distance // _BLOCKS_PER_THICKNESS))
        radius_in_blocks = max(1, round(edge_distance / block_side))

        def grade_pixels(strip: Strip) -> Array:
            """Return a uint8 for each pixel of some rows of contrasts, for hysteresis thresholding.

            It is 0 below a local threshold that the nearby edges set. Above that it is 1, or 2 or 3 if the pixel also
            exceeds the contrast of a seed or a strong seed.
            """
            blocks = shrink(Plane.of(strip.values, strip.valid), block_side).whole()
            contrast = np.maximum(blocks.filled(self.baseline) - np.float32(self.baseline), 0)
            # A mean that is weighted by the squared gradient gives the contrast at the nearby edges.
            weights = compute_squared_gradient(contrast)
            edge_contrast = sum_in_windows(weights * contrast, radius_in_blocks)
            edge_contrast /= sum_in_windows(weights, radius_in_blocks) + np.float32(EPSILON)
            outline_contrast = np.maximum(OUTLINE_FRACTION * factor * edge_contrast, min_contrast, out=edge_contrast)
            local_thresholds = outline_contrast + np.float32(self.baseline)
            height, width = strip.values.shape
            inside = strip.values > cv2.resize(local_thresholds, None, fx=block_side, fy=block_side)[:height, :width]
            is_seed = (strip.values > seed_contrast + self.baseline).view(np.uint8)
            is_strong_seed = (strip.values > strong_seed_contrast + self.baseline).view(np.uint8)
            return inside.view(np.uint8) * (1 + is_seed + is_strong_seed)

        grades = self.contrast.map(grade_pixels, np.uint8, (radius_in_blocks + 2) * block_side)
        components = ConnectedComponents(grades, with_areas=True)
        return components.select(
            lambda areas, top_grades: top_grades >= np.where(areas < small_area, STRONG_SEED, SEED)
        )

    def _find_typical_contrast(self, min_contrast: float) -> float:
        """Return the median of the contrasts above `min_contrast`, each weighted by itself, or 0 if there is none.

        Half of the objects' light comes from brighter pixels, so a few nuclei outweigh many dim specks.
        """
        contrasts = np.sort(self._unclipped_sample[self._unclipped_sample > min_contrast])
        return float(contrasts[np.searchsorted(np.cumsum(contrasts), contrasts.sum() / 2)]) if len(contrasts) else 0.0


def _choose_blur_sigma(views: ImageViews, trial: WindowTrial, thickness: float) -> float:
    """Return the sigma, in pixels, of a blur that lifts the objects out of the noise without smearing them.

    `trial` is a rough segmentation, which gives the objects' contrast. `thickness` is theirs, in pixels.
    """
    image = views.image
    if image.dark:
        noise_level = views.close_up.noise_level * image.contrast_gain
    else:
        noise_level = max(views.close_up.noise_level, trial.noise_inside_objects)
    wanted = math.hypot(TARGET_SIGNAL_TO_NOISE * noise_level / trial.mean_contrast, _BLUR_PER_THICKNESS * thickness)
    sigma = round(min(wanted, thickness / 4, compute_max_halo(image.plane) / 3), 1)
    message = "smoothing: a sigma of %.1f pixels, for a noise level of %.3g against a contrast of %.3g"
    _log.debug(message, sigma, noise_level, trial.mean_contrast)
    return sigma


def _has_two_phases(view: ReducedView) -> bool:
    """Return whether real edges divide a view into about equal halves that interlock, as in an alloy.

    The outlines must be long, since a single step may be part of the background.
    """
    values = view.smoothed.values
    low, high = find_robust_range(values[view.valid])
    values = np.clip(values, low, high) - low
    is_upper = values > find_trial_threshold(subsample_array(values[view.valid]), use_otsu=True)
    outline = find_outline(is_upper, view.valid)
    upper_fraction, outline_fraction = is_upper[view.valid].mean(), outline.mean()
    message = "two phases: the brighter covers %.0f%% (needs 35%% to 65%%), and its outlines %.1f%% (needs %g%%)"
    _log.debug(message, 100 * upper_fraction, 100 * outline_fraction, 100 * _CROWDED_FRACTION)
    if abs(upper_fraction - 0.5) > 0.15 or outline_fraction < _CROWDED_FRACTION:
        return False
    outline_gradient = np.median(view.gradient[outline])
    min_gradient = _REAL_EDGE_FACTOR * np.median(subsample_array(view.gradient[view.valid]))
    _log.debug("two phases: the outlines have a gradient of %.3g (needs over %.3g)", outline_gradient, min_gradient)
    return bool(outline_gradient > min_gradient)
