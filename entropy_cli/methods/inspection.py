"""What the recipes `auto` and `page` ask about an image as a whole, before they look for objects in it.

- Is there *glare*: hot pixels, dust or debris, so much brighter than the objects that it must not set any scale?
- Is there a *surround*: a frame around the picture, such as a scanner's lid, a well's rim or a microscope's field stop?
- Is it only noise? Noise and grain are Gaussian at every scale, and objects are not.
- What is its *polarity*: are its details darker or brighter than what lies around them?

`methods/views.py` explains the other terms.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded_in_array
from entropy_cli.core.planes import Array, Bools, Floats, Plane, Strip
from entropy_cli.filters.background import ScaledImage
from entropy_cli.filters.blur import blur_strip
from entropy_cli.filters.estimates import count_components, make_square_kernel
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.views import (
    CLEAR_CONTRAST_STDS,
    DETAIL_WINDOW_PIXELS,
    EPSILON,
    MANY_OBJECTS,
    ROUNDING_ERROR,
    SPECK_PERCENTILE,
    ImageViews,
    ReducedView,
    dilate_mask,
    find_robust_range,
    subsample_array,
)
from entropy_cli.stats.summary import ValueSummary

_log = logging.getLogger(__name__)

# Glare
_GLARE_FACTOR = 6  # glare is this many times the range of all but the brightest half percent of the pixels
_MAX_DEBRIS_COUNT = 3  # so many bright things may be debris; more are objects
_DEBRIS_FACTOR = 2.5  # debris has this many times the contrast of the brightest object
_MAX_SPECK_PIXELS = 9  # in the overview; glare over a larger area may be an object
_CLIPPED_VALUE = 0.999  # a scaled pixel above this was clipped to the top of the scale

# The surround
_SURROUND_DEPTHS = (0.3, 0.1)  # a surround lies within such a fraction of the range from the objects' end of it
_MIN_PART_FRACTION = 0.2  # of the largest part of a field, for another to count; both pages of a spread are field
_MAX_STRAY_FRACTION = 0.05  # of a surround, which may look like the field's background
_MIN_BACKGROUND_FRACTION = 0.5  # of a field, which must be background and not objects
_SHARP_EDGE_FACTOR = 5  # a frame's edge is this many times steeper than what lies beyond it; a shadow's is not

# Noise
_SCALE_STEP = 3  # the ratio between the scales that are tested, and the sigma of the wider blur at each, in pixels
_MAX_SHAPE_EXCESS = 0.4  # the skew and kurtosis that shading and clipping may give noise, on top of what chance does
_MAX_GRAIN_FRACTION = 0.025  # of the mean brightness; a larger standard deviation is not grain
_MAX_SHADING_FRACTION = 0.01  # of the mean brightness; what curved shading may leave at the widest scale
_BAND_PASS_GAIN = 0.127  # how much of white noise passes the difference of Gaussians of 1.5 and 3 pixels
_CHANCE_SKEW = 25  # over √n, three standard errors of the skew, √(6 / n), where one pixel in twelve is independent
_MIN_TESTED_PIXELS = 400  # fewer cannot show anything

# Polarity
_NEGLIGIBLE_DETAIL_FRACTION = 0.25  # details weaker than this fraction of the opposite ones are next to nothing


def make_views_without_glare(plane: Plane, dark: bool, kept_contrast: float = 0) -> ImageViews:
    """Scale an image from 0 to 1, and return it with a shrunk copy and a detailed crop on which to measure it.

    Glare, a few pixels far brighter than all the rest, is clipped first, and hot pixels are then removed. `dark` says
    whether the objects are darker than their background. Nothing is clipped to less than `kept_contrast` above the
    image's median, in the image's units.
    """
    summary = ValueSummary.from_plane(plane)
    views = ImageViews(ScaledImage.from_plane(plane, summary, dark))
    image, pixels = views.image, views.overview.pixels
    _log.debug("overview: %d x %d pixels, shrunk by %d", *pixels.values.shape[::-1], views.overview.shrink_factor)

    lowest = summary.low / image.unit + image.zero
    despeckled = cv2.medianBlur(np.ascontiguousarray(pixels.filled()), 3)
    top_without_specks = float(np.percentile(subsample_array(pixels.select(despeckled)), SPECK_PERCENTILE))
    ceiling = lowest + _GLARE_FACTOR * max(top_without_specks - lowest, _GLARE_FACTOR * image.value_step)
    if not dark and _has_few_highlights(views.overview):
        ceiling = min(ceiling, _find_ceiling_below_debris(views.close_up))
    if kept_contrast > 0:
        ceiling = max(
            ceiling, float(np.median(subsample_array(pixels.select(despeckled)))) + kept_contrast / image.unit
        )
    unscaled_ceiling = (ceiling - image.zero) * image.unit
    if not (ceiling < 1 and summary.low < unscaled_ceiling < summary.high):
        _log.debug("glare: none; the values reach %g, and glare would start at %g", summary.high, unscaled_ceiling)
        return views

    _log.debug("glare: the values reach %g; clipped at %g, and hot pixels removed", summary.high, unscaled_ceiling)
    image = ScaledImage.from_plane(plane, summary, dark, ceiling=unscaled_ceiling)
    views = ImageViews(replace(image, plane=image.plane.map(_remove_hot_pixels, np.float32, halo=1).cached()))
    views.glare = despeckled > ceiling
    return views


def _has_few_highlights(view: ReducedView) -> bool:
    """Return whether at most three connected areas of a reduced image come near its highest value.

    Only then can they be debris, so this spares most images a closer look.
    """
    values = view.smoothed.filled()
    median = np.median(subsample_array(values[view.valid]))
    is_highlight = values - median > (values.max() - median) / _DEBRIS_FACTOR
    return count_components(is_highlight) <= _MAX_DEBRIS_COUNT


def _find_ceiling_below_debris(view: ReducedView) -> float:
    """Return a value a little above the brightest of many objects if a few things far outshine them, or else infinity.

    Debris may be too large for a percentile to pass over. Specks under five pixels thick are not objects here, so a few
    nuclei among many dim specks are not taken for debris.
    """
    contrast, _, background_std = view.measure_contrast(view.smoothed, view.longest_side / 4, "masked")
    is_clear = contrast > CLEAR_CONTRAST_STDS * max(background_std, view.noise_level / 4)
    count, labels = cv2.connectedComponents(is_clear.view(np.uint8))
    # For each label: its highest contrast, the highest that fills a square of 5 pixels, and its highest value.
    peaks, cores, tops = np.zeros((3, count), np.float32)
    eroded = cv2.erode(contrast, make_square_kernel(2))
    for maxima, values in ((peaks, contrast), (cores, eroded), (tops, view.smoothed.values)):
        np.maximum.at(maxima, labels[is_clear], values[is_clear])
    objects = np.flatnonzero(cores > peaks / 2)
    objects = objects[np.argsort(-peaks[objects])]  # the brightest first
    if len(objects) < MANY_OBJECTS:
        return math.inf
    for debris_count in range(_MAX_DEBRIS_COUNT, 0, -1):
        dimmest_debris, brightest_object = peaks[objects[debris_count - 1]], peaks[objects[debris_count]]
        if dimmest_debris > _DEBRIS_FACTOR * brightest_object:
            message = "glare: %d of %d things are debris, with a contrast of %.3g or more against the others' %.3g"
            _log.debug(message, debris_count, len(objects), dimmest_debris, brightest_object)
            return float(tops[objects[debris_count:]].max() + brightest_object / 4)
    return math.inf


def _remove_hot_pixels(strip: Strip) -> Array:
    """Return the scaled values, with each clipped pixel replaced by the median of its 3 x 3 neighbourhood."""
    return np.where(strip.values > _CLIPPED_VALUE, cv2.medianBlur(strip.values, 3), strip.values)


def is_glare_apart_from_objects(glare: Bools | None, objects: Bools) -> bool:
    """Return whether more than a speck of the image was clipped as too bright, and most objects hold none of that.

    `glare` marks the clipped pixels, or is None if there are none. Both masks are of the shrunk image. In a sparse
    field, the objects themselves are the glare, and clipping them has lost nothing.
    """
    if glare is None or np.count_nonzero(glare) <= _MAX_SPECK_PIXELS:
        return False
    glaring_count, object_count = count_components(keep_seeded_in_array(objects, glare)), count_components(objects)
    _log.debug("check for 'glare': %d of %d objects hold glare (warns under half)", glaring_count, object_count)
    return 2 * glaring_count < object_count


def find_field(overview: ReducedView, min_border_fraction: float, may_hold_detail: bool) -> Bools | None:
    """Return a mask of the picture inside a *surround*, such as a scanner's lid or a well's rim; None if there is none.

    The mask, or *field*, has the shape of `overview`, which is the shrunk image. A surround is as dark or as bright as
    the objects, and takes up `min_border_fraction` of the image's border. A field is convex: objects that the border
    cuts do not lie around it, but bite into it. A surround is plainer than the field, or it could be the objects. If it
    `may_hold_detail`, it must have a sharp edge instead.
    """
    for depth in _SURROUND_DEPTHS:
        field = _find_field_at_depth(overview, depth, min_border_fraction, may_hold_detail)
        if field is not None:
            return field
    return None


def _find_field_at_depth(
    overview: ReducedView, depth: float, min_border_fraction: float, may_hold_detail: bool
) -> Bools | None:
    """Return a mask of the picture inside a dark or bright frame, such as a scanner's lid; None if there is none.

    The frame's values must lie within the fraction `depth` of the range from the objects' end of it, and it must take
    up `min_border_fraction` of the image's border. It must be plainer than the picture, or with `may_hold_detail` have
    a sharp edge.
    """

    def log(message: str, *numbers: float) -> None:
        """Log a debug message about the search for a frame around the picture, with the range of values tried."""
        side = "darkest" if overview.image.dark else "brightest"
        _log.debug("surround in the %s %.0f%% of the range: " + message, side, 100 * depth, *numbers)

    values = overview.smoothed.values if overview.image.dark else -overview.smoothed.values  # the objects are low
    low, high = np.percentile(subsample_array(values[overview.valid]), [1, 98])
    is_background = (values > low + depth * (high - low)) & overview.valid
    outside = _find_outside_of_hull(is_background)
    if outside is None:
        log("none, since no pixel lies beyond that part")
        return None
    border_fraction = np.concatenate([outside[0], outside[-1], outside[:, 0], outside[:, -1]]).mean()
    surround = outside & overview.valid
    if border_fraction < min_border_fraction or not surround.any():
        log("none; it spans %.0f%% of the border (needs %.0f%%)", 100 * border_fraction, 100 * min_border_fraction)
        return None
    stray_fraction = is_background[surround].mean()
    if stray_fraction > _MAX_STRAY_FRACTION:
        log("none; %.0f%% of it looks like background (allows %.0f%%)", 100 * stray_fraction, 100 * _MAX_STRAY_FRACTION)
        return None

    # Both keep clear of the edge between them.
    field = ~dilate_mask(outside, 2) & overview.valid
    deep_surround = surround & ~dilate_mask(~outside, 3)
    field_fraction = field.mean()
    if field_fraction < 0.05 or is_background[field].mean() < _MIN_BACKGROUND_FRACTION:
        log("none; the %.0f%% of the image inside it is too small, or mostly objects", 100 * field_fraction)
        return None
    if deep_surround.any() and may_hold_detail:
        edge = cv2.dilate(overview.gradient, make_square_kernel(2))[outside & dilate_mask(~outside, 1)]
        edge_gradient = np.median(edge)
        min_gradient = _SHARP_EDGE_FACTOR * np.median(overview.gradient[deep_surround & dilate_mask(~outside, 12)])
        if not edge_gradient > min_gradient:
            log("none; its edge is soft, with a gradient of %.3g (needs over %.3g)", edge_gradient, min_gradient)
            return None
    elif deep_surround.any():
        surround_detail, field_detail = _measure_detail(overview, deep_surround), _measure_detail(overview, field)
        if not surround_detail < field_detail / 2:
            log("none; its detail of %.3g is not under half of the field's %.3g", surround_detail, field_detail)
            return None
    log("found along %.0f%% of the border, around %.0f%% of the image", 100 * border_fraction, 100 * field_fraction)
    return field


def _find_outside_of_hull(mask: Bools) -> Bools | None:
    """Return the pixels outside the convex hull of the mask's large components, or None if the mask is empty."""
    count, labels, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    if count < 2:
        return None
    areas = stats[:, cv2.CC_STAT_AREA] * (np.arange(count) > 0)
    large_parts = (areas >= _MIN_PART_FRACTION * areas.max()).take(labels)
    hull = np.zeros(mask.shape, np.uint8)
    contours = cv2.findContours(large_parts.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    cv2.fillConvexPoly(hull, cv2.convexHull(np.concatenate(contours)), 1)
    return hull == 0


def _measure_detail(overview: ReducedView, region: Bools) -> float:
    """Return how far a region's finest structure stands out: the 98th percentile of its absolute Laplacian."""
    return find_robust_range(np.abs(cv2.Laplacian(overview.smoothed.values, -1))[region])[1]


def restore_surround(image: Plane, mask: Plane) -> Plane:
    """Return `mask` with the pixels that were masked out as a frame around the picture turned into background.

    Only the pixels that are masked in `image` itself stay masked.
    """

    def restore_strips() -> Iterator[Strip]:
        """Yield the mask's strips of rows, false where they were masked, and valid wherever the image is."""
        for image_strip, mask_strip in zip(image.strips(), mask.strips(), strict=True):
            yield Strip(mask_strip.filled(False), image_strip.valid)

    return replace(mask, strips=restore_strips)


def is_only_noise(view: ReducedView) -> bool:
    """Return whether a view holds nothing but noise: at three scales, its band-passed values are weak and Gaussian."""
    pixels = view.pixels
    brightness = abs(view.image.mean_brightness - view.image.zero)
    for factor in (1, _SCALE_STEP, _SCALE_STEP**2):
        scale = factor * view.shrink_factor
        valid = np.ones(pixels.values.shape, np.uint8) if pixels.valid is None else pixels.valid.astype(np.uint8)
        kernel = make_square_kernel(_SCALE_STEP**2)  # as far as the wider blur looks
        interior = cv2.erode(valid, kernel, borderType=cv2.BORDER_CONSTANT, borderValue=0).view(bool)
        if np.count_nonzero(interior) < _MIN_TESTED_PIXELS:
            verdict = "only noise at the finer scales" if factor > 1 else "taken to hold objects"
            _log.debug("noise: the %s is too small to test at scale %d; %s", view.name, scale, verdict)
            return factor > 1
        band = (blur_strip(pixels, _SCALE_STEP / 2) - blur_strip(pixels, _SCALE_STEP))[interior].astype(np.float64)
        band -= band.mean()
        # A slope of light leaves the steps of its rounding, and at the widest scale its curve.
        shading = _MAX_SHADING_FRACTION * brightness if factor > _SCALE_STEP else 0
        if np.abs(band).max() > max(view.image.value_step / 2, ROUNDING_ERROR, shading):
            band_std = band.std()
            max_std = max(2 * _BAND_PASS_GAIN * view.noise_level / factor, _MAX_GRAIN_FRACTION * brightness)
            message = "noise: at scale %d the %s varies by %.3g, and noise or grain by up to %.3g"
            _log.debug(message, scale, view.name, band_std, max_std)
            if not (band_std < max_std and _is_gaussian(band / band_std)):
                _log.debug("noise: the %s holds more than noise", view.name)
                return False
        pixels = shrink(Plane.of(pixels.values, pixels.valid), _SCALE_STEP).whole()
    _log.debug("noise: the %s holds only noise, at all three scales", view.name)
    return True


def _is_gaussian(z_scores: Floats) -> bool:
    """Return whether standardised values have the skew and kurtosis of Gaussian noise, and no outlier."""
    chance = _CHANCE_SKEW / math.sqrt(len(z_scores))
    squares = z_scores * z_scores
    skew, kurtosis = np.mean(squares * z_scores), np.mean(squares * squares) - 3
    has_gaussian_shape = max(abs(skew) - chance, abs(kurtosis) - 2 * chance) < _MAX_SHAPE_EXCESS
    is_gaussian = bool(has_gaussian_shape and squares.max() < CLEAR_CONTRAST_STDS**2)
    verdict = "Gaussian" if is_gaussian else "Gaussian but for outliers" if has_gaussian_shape else "not Gaussian"
    _log.debug("noise: with a skew of %.2f and a kurtosis of %.2f, that variation is %s", skew, kurtosis, verdict)
    return is_gaussian


def measure_polarity(views: ImageViews) -> float:
    """Return a number from -1, if all details are darker than what lies around them, to 1, if all are brighter."""
    difference, total = np.sum([_weigh_details(views.close_up), _weigh_details(views.overview)], axis=0)
    return float(difference / total) if total else 0.0


def _weigh_details(view: ReducedView) -> tuple[float, float]:
    """Return the summed squares of a view's bright details less those of its dark details, and the sum of both.

    A detail is a pixel's difference from a wide median filter of the reduced image.
    """
    half_size, median = _halve_and_median_filter(view)
    details = half_size.astype(np.float32) - median
    # A median rounds corners, so a detail counts only as far as it exceeds the steps nearby.
    steps = cv2.morphologyEx(median, cv2.MORPH_GRADIENT, make_square_kernel(DETAIL_WINDOW_PIXELS // 2))
    valid = view.valid[::2, ::2]
    weights = np.square(np.maximum(np.abs(details) - steps, 0))[valid]
    return float(weights @ np.sign(details[valid])), float(weights.sum())


def has_opposite_polarity(view: ReducedView) -> bool:
    """Return whether a view has dark details where bright objects are sought, or the reverse, and next to nothing else.

    It must have neither details on the objects' side nor any large area. So dark cells with a bright halo are not
    mistaken for bright objects, and nor is dark water beside speckled land.
    """
    half_size, median = _halve_and_median_filter(view)
    valid = view.valid[::2, ::2]
    if not valid.any():
        return False
    details = (half_size.astype(np.float32) - median)[valid] * (-1 if view.image.dark else 1)
    opposite_side, objects_side = np.percentile(-details, SPECK_PERCENTILE), np.percentile(details, SPECK_PERCENTILE)
    steps = np.percentile(cv2.morphologyEx(median, cv2.MORPH_GRADIENT, make_square_kernel(3))[valid], SPECK_PERCENTILE)
    limit = _NEGLIGIBLE_DETAIL_FRACTION * opposite_side
    message = (
        "check for 'polarity': on a scale of 255, the opposite details reach %.0f, "
        "those on the objects' side %.0f, and steps between areas %.0f (warns if both are under %.0f)"
    )
    _log.debug(message, opposite_side, objects_side, steps, limit)
    return bool(max(objects_side, steps) < limit)


def _halve_and_median_filter(view: ReducedView) -> tuple[Array, Array]:
    """Return the view as uint8 at half its size, and a wide median of that, which follows steps but has no details."""
    values = view.smoothed.values
    low, high = np.percentile(subsample_array(values[view.valid]), [0.02, 99.98])
    gray = cv2.convertScaleAbs(np.clip(values, low, high) - np.float32(low), alpha=255 / max(high - low, EPSILON))
    if view.pixels.valid is not None:
        gray[~view.valid] = np.median(subsample_array(gray[view.valid]))
    half_size = gray[::2, ::2].copy()
    return half_size, cv2.medianBlur(half_size, DETAIL_WINDOW_PIXELS)
