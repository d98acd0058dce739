"""The steps of the method `auto`, in order.

1. Clip glare and mask a surround. If only noise is left, the mask is empty (`methods/inspection.py`).
2. Find the window in which objects stand out best (`scales.py`).
3. Denoise and flatten the image, which leaves each pixel's contrast. Thin dark objects, such as worms, are treated as
   ink (`methods/page/strokes.py`), and all others as compact objects (`objects.py`).
4. Hand a subsample of the contrast to the caller, which finds a threshold in it, perhaps pooled with other frames.
5. Given that threshold, make the mask, and check whether it deserves a warning.

`methods/views.py` explains the terms. Each decision is logged at the level DEBUG, with the numbers behind it.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.estimates import find_outline, make_square_kernel
from entropy_cli.methods.auto.objects import ObjectSegmenter
from entropy_cli.methods.auto.scales import (
    FIRST_WINDOW_PIXELS,
    WindowTrial,
    find_best_trial,
    find_nested_window,
    measure_stability,
    refine_trial,
)
from entropy_cli.methods.base import Contrast, Mask
from entropy_cli.methods.inspection import (
    find_field,
    has_opposite_polarity,
    is_glare_apart_from_objects,
    is_only_noise,
    make_views_without_glare,
    restore_surround,
)
from entropy_cli.methods.page.edges import WEAK_EDGE_FRACTION
from entropy_cli.methods.page.strokes import InkSegmenter, InkStrokes
from entropy_cli.methods.solution import Solution, make_empty_mask
from entropy_cli.methods.views import CLEAR_CONTRAST_STDS, ImageViews, ReducedView, dilate_mask
from entropy_cli.stats.summary import ValueSummary

_log = logging.getLogger(__name__)

MIN_STABILITY = 0.72  # the Dice coefficient of a stricter and a milder mask, under which the row warns `unsure`
_MIN_SURROUND_FRACTION = 0.45  # of the image's border, which a surround must take up
_MAX_STROKE_WIDTH_PIXELS = 13  # wider dark objects are not treated as ink
_MIN_STROKE_FRACTION = 0.005  # of the image, which thin objects must cover to be treated as ink
_MAX_STROKE_FRACTION = 1 / 3  # of the image, which they may cover
_MIN_STROKE_ELONGATION = 3.25  # a stroke's area over the square of its width; a disc has about 1
_KEPT_CONTRAST_FACTOR = 2  # times the lower bound of `--clamp`: what glare keeps, which is enough to seed an object

_NOISE_WARNING = RowWarning(
    "empty", "the image holds nothing but noise, so the mask is empty; -m otsu would show the noise"
)
_GLARE_WARNING = RowWarning(
    "glare", "a few very bright pixels were ignored in finding the threshold; if they are the only objects, try -m otsu"
)
_FALLBACK_WARNING = RowWarning(
    "fallback", "no clear background, so one threshold was used throughout; check the mask, or try the command compare"
)
_UNSURE_WARNING = RowWarning(
    "unsure",
    "the mask is unstable: a slightly different scale or threshold changes it a lot; check it, or try tune --draw",
)
_LOOKS_BRIGHT_WARNING = RowWarning("polarity", "the objects look bright: leave out --invert")
_LOOKS_DARK_WARNING = RowWarning("polarity", "the objects look dark: try --invert")


def fit_auto(image: Plane, settings: Settings, criterion_name: str) -> Contrast | Mask:
    """Do all that the method `auto` does before it needs a threshold: measure the objects, denoise and flatten.

    Return a `Contrast`, which holds the values to threshold and a function from the threshold to the mask; or an empty
    `Mask` if the image is pure noise. `criterion_name` names the method that will find the threshold, for the row's
    message.
    """
    if settings.invert:
        _log.debug("looking for dark objects; contrasts are fractions of the background's brightness")
    else:
        _log.debug("looking for bright objects; contrasts are fractions of the image's range")
    # A lone bright cell among dim ones looks like debris. Clipped to their level, it would fall under the clamp.
    min_threshold = settings.clamp.low if settings.clamp and not settings.invert else 0
    whole_views = make_views_without_glare(image, settings.invert, _KEPT_CONTRAST_FACTOR * min_threshold)
    views = _mask_surround(whole_views)
    has_surround = views is not whole_views
    if _is_only_noise_in_both_views(views):
        _log.debug("result: an empty mask, with the warning 'empty'")
        return Mask(
            make_empty_mask(image),
            Solution("ok", counts=(ValueSummary.from_plane(image).total,), warnings=(_NOISE_WARNING,)),
        )

    fixed_window = settings.flatten_scale
    overview_trial = find_best_trial(views.overview, fixed_window)
    warnings = []
    if not settings.invert and is_glare_apart_from_objects(whole_views.glare, overview_trial.mask):
        warnings.append(_GLARE_WARNING)

    segmenter: InkSegmenter | ObjectSegmenter
    if strokes := _find_strokes(views, overview_trial, settings):
        _log.debug("branch: the objects are thin and dark, and are segmented as ink")
        segmenter = InkSegmenter(strokes, min_edge_fraction=WEAK_EDGE_FRACTION)
        measured_view = strokes.view
        size_note = f"strokes about {strokes.width:.0f} px wide"
        is_flattened = True
    else:
        _log.debug("branch: the objects are segmented as compact ones, not as ink")
        trial = refine_trial(views, overview_trial, fixed_window)
        segmenter = ObjectSegmenter(views, trial, fixed_window)
        measured_view = trial.view
        size_note = f"objects about {segmenter.thickness:.0f} px thick"
        is_flattened = segmenter.is_flattened
        if segmenter.is_fallback:
            warnings.append(_FALLBACK_WARNING)
    note = join_notes(
        "surround left out" if has_surround else "",
        size_note,
        f"blurred (sigma {segmenter.blur_sigma:g})" if segmenter.blur_sigma else "",
        f"flattened (scale {segmenter.window} px)" if is_flattened else "no background, so not flattened",
        f"{criterion_name} threshold refers to the {'flattened ' if is_flattened else ''}image's contrast",
    )
    # The caller sees the contrast of bright objects in the image's units, and that of dark objects as a fraction.
    unit = 1.0 if settings.invert else views.image.unit
    window_to_vary = segmenter.window if is_flattened else measured_view.longest_side

    def make_mask(threshold: float, factor: float) -> Plane:
        """Return the mask of the whole image, given the threshold and the `--factor` that it includes."""
        contrast = threshold / unit
        _log.debug(
            "threshold: %.4g by %s, a contrast of %.3g (--factor %g)", threshold, criterion_name, contrast, factor
        )
        mask = segmenter.make_mask(contrast, factor)
        return restore_surround(image, mask) if has_surround else mask

    def check_mask(threshold: float, factor: float) -> Iterator[RowWarning]:
        """Yield at most one warning about the mask that this threshold gives.

        It is `polarity` if the objects seem to be on the other side, bright or dark; `nested` if they hold many smaller
        objects; or `unsure` if the mask changes much with its settings.
        """
        if has_opposite_polarity(views.overview) or (has_surround and has_opposite_polarity(whole_views.overview)):
            yield _LOOKS_BRIGHT_WARNING if settings.invert else _LOOKS_DARK_WARNING
        elif not fixed_window and (nested_window := find_nested_window(overview_trial)):
            cure = f"if the smaller things are the objects, add --flatten-scale {nested_window}"
            yield RowWarning("nested", f"the mask is a large area with many smaller things in it; {cure}")
        elif not _has_clear_objects(segmenter, threshold / unit) and _is_unstable(measured_view, window_to_vary):
            yield _UNSURE_WARNING

    sample = Plane.of(segmenter.contrast_sample.astype(np.float64)[None] * unit)
    return Contrast(sample, make_mask, note, tuple(warnings), check_mask, segmenter.window if is_flattened else None)


def _mask_surround(views: ImageViews) -> ImageViews:
    """Return an image's reduced views with any frame around the picture, such as a well's rim, masked out.

    Return the very same views if there is no such frame, or only noise inside it: it is then itself the object.
    """
    field = find_field(views.overview, _MIN_SURROUND_FRACTION, may_hold_detail=False)
    if field is None:
        return views
    field_views = views.restrict_to(field)
    if _is_only_noise_in_both_views(field_views):
        _log.debug("surround: kept as the object, since there is only noise inside it")
        return views
    _log.debug("surround: masked, since there are objects inside it")
    return field_views


def _is_only_noise_in_both_views(views: ImageViews) -> bool:
    """Return whether both the shrunk image and its most detailed full-size crop hold nothing but noise."""
    return is_only_noise(views.overview) and (views.close_up is views.overview or is_only_noise(views.close_up))


def _find_strokes(views: ImageViews, overview_trial: WindowTrial, settings: Settings) -> InkStrokes | None:
    """Return the objects' width and contrast if they mostly look like pen strokes, or else None.

    `overview_trial` is a rough segmentation of the shrunk image. They must be dark, thin, long and clear, and not
    merely the texture of larger objects.
    """
    if not settings.invert:
        return None
    overview = views.overview
    kernel = make_square_kernel(FIRST_WINDOW_PIXELS // 2)
    large = cv2.morphologyEx(overview_trial.mask.view(np.uint8), cv2.MORPH_OPEN, kernel).view(bool)
    finest_trial = WindowTrial.from_window(overview, FIRST_WINDOW_PIXELS * overview.shrink_factor)
    thin = finest_trial.mask & ~dilate_mask(large, 2)
    thin_fraction = thin.mean()
    _log.debug("ink test: thin objects cover %.2f%% (needs %g%%)", 100 * thin_fraction, 100 * _MIN_STROKE_FRACTION)
    if thin_fraction < _MIN_STROKE_FRACTION:
        return None
    thin_outline, large_outline = find_outline(thin, None).sum(), find_outline(large, None).sum()
    message = "ink test: their outlines have %d pixels, and those of large objects %d (needs over twice as many)"
    _log.debug(message, thin_outline, large_outline)
    if thin_outline <= 2 * large_outline:
        return None

    strokes = InkStrokes(views, views.close_up, settings.flatten_scale)
    message = "ink test: they are %.1f pixels wide (allows %d), with a signal to noise of %.1f (needs %d)"
    _log.debug(message, strokes.width, _MAX_STROKE_WIDTH_PIXELS, strokes.signal_to_noise, CLEAR_CONTRAST_STDS)
    if strokes.width > _MAX_STROKE_WIDTH_PIXELS or strokes.signal_to_noise < CLEAR_CONTRAST_STDS:
        return None
    stroke_fraction = strokes.trial_mask.mean()
    _log.debug("ink test: strokes cover %.1f%% (allows %.0f%%)", 100 * stroke_fraction, 100 * _MAX_STROKE_FRACTION)
    if stroke_fraction > _MAX_STROKE_FRACTION:
        return None

    areas = np.sort(cv2.connectedComponentsWithStats(strokes.trial_mask.view(np.uint8))[2][1:, cv2.CC_STAT_AREA])
    typical_area = areas[np.searchsorted(np.cumsum(areas), areas.sum() / 2)]  # half of the pixels are in larger ones
    min_area = _MIN_STROKE_ELONGATION * strokes.width**2
    _log.debug(
        "ink test: a typical stroke has %d pixels (needs %.0f, to be long and not round)", typical_area, min_area
    )
    return strokes if typical_area >= min_area else None


def _has_clear_objects(segmenter: InkSegmenter | ObjectSegmenter, threshold: float) -> bool:
    """Return whether the pixels above a threshold mostly lie far above the background's unevenness.

    If so, their mask needs no second look.
    """
    contrasts = segmenter.contrast_sample[segmenter.contrast_sample > threshold]
    if not len(contrasts):
        return False
    median, clear_contrast = np.median(contrasts), CLEAR_CONTRAST_STDS * segmenter.background_std
    _log.debug("check for 'unsure': the objects' median contrast is %.3g (sure above %.3g)", median, clear_contrast)
    return bool(median > clear_contrast)


def _is_unstable(view: ReducedView, window: int) -> bool:
    """Return whether a reduced image's rough mask changes much with its threshold and its background `window`."""
    stability = measure_stability(view, window)
    message = "check for 'unsure': a stricter and a milder mask have a Dice coefficient of %.2f (warns under %.2f)"
    _log.debug(message, stability, MIN_STABILITY)
    return stability < MIN_STABILITY
