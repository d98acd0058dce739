"""The steps of the method `page`, in order.

1. Clip glare and mask a surround, such as the scanner's lid (`methods/inspection.py`).
2. If the ink is brighter than the paper, turn the negative round.
3. If the page is black and white already, keep it as it is.
4. Measure the pen strokes (`strokes.py`). If they are only the paper's grain, the page is blank.
5. Denoise and flatten the image, which leaves each pixel's contrast: the fraction of the light that it absorbs. Hand a
   subsample of that to the caller, which finds a threshold in it, perhaps pooled with other pages.
6. Given that threshold, find the edges of ink (`edges.py`), and fill the strokes between them (`strokes.py`) and the
   solid areas (`solids.py`).

A page's *polarity* runs from -1, if all of its details are dark, to 1, if all are bright. Grain is as often bright as
dark, and even the faintest ink is not. `methods/views.py` explains the other terms. Each decision is logged at the
level DEBUG, with the numbers behind it.
"""

from __future__ import annotations

import logging

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Bools, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.estimates import make_square_kernel
from entropy_cli.methods.base import Contrast, Mask
from entropy_cli.methods.inspection import (
    find_field,
    is_only_noise,
    make_views_without_glare,
    measure_polarity,
    restore_surround,
)
from entropy_cli.methods.page.edges import FAINTEST_PRINT_FRACTION
from entropy_cli.methods.page.strokes import InkSegmenter, InkStrokes
from entropy_cli.methods.solution import Solution, make_empty_mask
from entropy_cli.methods.views import CLEAR_CONTRAST_STDS, EPSILON, ImageViews, dilate_mask, subsample_array
from entropy_cli.stats.summary import ValueSummary

_log = logging.getLogger(__name__)

_MIN_SURROUND_FRACTION = 0.15  # of the image's border, which a surround must take up
_MARGIN_FRACTION = 0.07  # of the shorter side; ink is not measured this near to a surround
_UNCLEAR_POLARITY = 0.15  # nearer to 0 than this, the ink could be dark or bright
_INK_POLARITY = 0.4  # further from 0 than this, even marks as faint as grain are ink
_DECISIVE_POLARITY = 0.55  # further from 0 than this, the polarity overrules the other evidence
_MAX_GRAIN_CONTRAST = 0.2  # the fraction of the light that the paper's grain may absorb
_MAX_DROPPED_FRACTION = 0.01  # of the ink's outlines; if more edges were narrowly dropped, the row warns
_MIN_STEP_FRACTION = 0.25  # of white; a change this large in the paper's brightness is the edge of a shape
_MAX_GRAY_STEP_FRACTION = 0.035  # of a page, which may be gray and near such an edge; a photograph has more

_DROPPED_WARNING = RowWarning(
    "dropped", "pale marks were taken for show-through; if they are print, -m page:pale=keep keeps them"
)
_PICTURE_WARNING = RowWarning(
    "picture", "it looks like a photograph, which becomes line art; in a PDF, --keep-pictures keeps its scan"
)
_BLANK_WARNING = RowWarning(
    "blank", "no ink was found, so the page is left white; for very faint ink try -m auto --invert"
)
_FAINT_WARNING = RowWarning("faint", "the marks hardly stand out from the paper: check whether the page is blank")
_POLARITY_WARNING = RowWarning(
    "polarity", "it is unclear whether the ink is dark or bright; if this is wrong, try -m auto"
)


def fit_page(image: Plane, settings: Settings, ink_side: str, keeps_pale: bool) -> Contrast | Mask:
    """Do all that the method `page` does before it needs a threshold: find the paper, measure the ink, and flatten.

    Return a `Contrast`, which holds the values to threshold and a function from the threshold to the mask; or the
    finished `Mask` if the page is blank or has only two values. `ink_side` is "dark", "bright" or "either". With
    `keeps_pale`, no mark is taken for show-through.
    """
    summary = ValueSummary.from_plane(image)
    if summary.low == summary.high:
        _log.debug("result: a blank page, since every pixel is %g", summary.low)
        return Mask(make_empty_mask(image), Solution("flat", counts=(summary.total,), warnings=(_BLANK_WARNING,)))

    _log.debug("looking for ink; contrasts are fractions of the paper's brightness")
    sheet = PaperSheet.from_image(image)
    is_negative = _is_negative(sheet, summary, ink_side)
    if is_negative:
        sheet = PaperSheet.from_image(_invert_image(image, summary), sheet.field)
    note = join_notes("a negative, inverted" if is_negative else "", "" if sheet.field is None else "surround left out")
    warnings: tuple[RowWarning, ...] = ()
    if ink_side == "either":
        _log.debug("check for 'polarity': it is %+.2f (warns above %+.2f)", sheet.polarity, -_UNCLEAR_POLARITY)
        if sheet.polarity > -_UNCLEAR_POLARITY:
            warnings = (_POLARITY_WARNING,)

    def extend_to_whole_image(ink: Plane) -> Plane:
        """Return the mask of ink with whatever lies around the paper, such as the scanner's lid, as background."""
        return ink if sheet.field is None else restore_surround(image, ink)

    if summary.has_at_most_two_values:
        _log.debug("result: every pixel on the paper stays as it is, being %g or %g", summary.low, summary.high)
        solution = Solution("ok", (summary.low,), message=note, warnings=warnings)
        ink = solution.make_mask(image, invert=not is_negative)
        ink_on_paper = sheet.views.image.plane.combine(ink, lambda _, is_ink: is_ink, bool)  # masked as the paper is
        return Mask(extend_to_whole_image(ink_on_paper), solution)

    strokes = InkStrokes(sheet.views, sheet.middle_views.close_up, settings.flatten_scale)
    is_faint = strokes.mean_contrast < _MAX_GRAIN_CONTRAST and strokes.signal_to_noise < CLEAR_CONTRAST_STDS
    message = "check for 'faint': contrast %.3g, signal to noise %.1f (as faint as grain if under both %g and %g)"
    _log.debug(message, strokes.mean_contrast, strokes.signal_to_noise, _MAX_GRAIN_CONTRAST, CLEAR_CONTRAST_STDS)
    if _is_blank(sheet, strokes, is_faint):
        return Mask(make_empty_mask(image), Solution("ok", counts=(summary.total,), warnings=(_BLANK_WARNING,)))

    segmenter = InkSegmenter(strokes, FAINTEST_PRINT_FRACTION, keeps_pale)
    if sheet.is_photograph():
        warnings = (_PICTURE_WARNING,)
    if is_faint:
        warnings = (*warnings, _FAINT_WARNING)
    note = join_notes(
        note,
        f"strokes about {strokes.width:.0f} px wide",
        f"flattened (scale {segmenter.window} px)",
        "otsu threshold refers to the fraction of light that the ink absorbs",
    )

    def make_mask(threshold: float, factor: float) -> Plane:
        """Return the ink of the whole image, given the threshold and the `--factor` that it includes."""
        _log.debug("threshold: a contrast of %.3g by otsu (--factor %g)", threshold, factor)
        return extend_to_whole_image(segmenter.make_mask(threshold, factor))

    def check_mask(threshold: float, factor: float) -> list[RowWarning]:
        """Return the warning `dropped` if many pale marks narrowly failed to count as ink at this threshold."""
        dropped_fraction = segmenter.measure_dropped_fraction(threshold, factor)
        message = "check for 'dropped': pale edges that narrowly failed are %.2f%% of the outlines (warns above %g%%)"
        _log.debug(message, 100 * dropped_fraction, 100 * _MAX_DROPPED_FRACTION)
        return [_DROPPED_WARNING] if dropped_fraction > _MAX_DROPPED_FRACTION else []

    sample = Plane.of(segmenter.contrast_sample.astype(np.float64)[None])
    return Contrast(sample, make_mask, note, warnings, check_mask)


class PaperSheet:
    """The part of an image that is paper, and the polarity of the marks on it."""

    field: Bools | None  # the overview's pixels that are paper; None if there is no surround
    views: ImageViews  # with the surround masked
    middle_views: ImageViews  # with a margin masked too: the edges of leaves and the binding are no ink to measure
    polarity: float  # of the middle, from -1 to 1

    def __init__(self, whole_views: ImageViews, field: Bools | None) -> None:
        self.field = field
        self.views = self.middle_views = whole_views
        if field is not None:
            margin = round(_MARGIN_FRACTION * min(field.shape))
            middle = ~dilate_mask(np.pad(~field, 1, constant_values=True), margin)[1:-1, 1:-1]
            self.views = whole_views.restrict_to(field)
            self.middle_views = whole_views.restrict_to(middle) if middle.any() else self.views
        self.polarity = measure_polarity(self.middle_views)

    @staticmethod
    def from_image(image: Plane, field: Bools | None = None) -> PaperSheet:
        """Find the paper in a scan, inside any dark surround such as the scanner's lid, and whether its marks are dark.

        `field` is the paper's mask in the shrunk image, if that is known already.
        """
        whole_views = make_views_without_glare(image, dark=True)
        if field is None:
            field = find_field(whole_views.overview, _MIN_SURROUND_FRACTION, may_hold_detail=True)
        sheet = PaperSheet(whole_views, field)
        if field is not None and field.mean() < 0.5 and sheet.polarity > -_DECISIVE_POLARITY:
            # The surround may be the paper of a negative, beside a white area.
            whole_sheet = PaperSheet(whole_views, None)
            if whole_sheet.polarity > _DECISIVE_POLARITY > sheet.polarity:
                message = "surround: kept as a negative's paper, since the polarity is %+.2f with it and %+.2f without"
                _log.debug(message, whole_sheet.polarity, sheet.polarity)
                return whole_sheet
        return sheet

    def is_photograph(self) -> bool:
        """Return whether the sheet still has shapes in several grays once its thin marks are removed.

        Without its strokes, a page of text is even paper.
        """
        view = self.middle_views.overview
        paper = cv2.morphologyEx(view.smoothed.values, cv2.MORPH_CLOSE, make_square_kernel(6))
        steps = cv2.morphologyEx(paper, cv2.MORPH_GRADIENT, make_square_kernel(8))[view.valid]
        white = max(float(np.percentile(subsample_array(paper[view.valid]), 90)), EPSILON)
        near_steps = paper[view.valid][steps > _MIN_STEP_FRACTION * white] / white
        gray_counts = np.histogram(near_steps, 4, (_MIN_STEP_FRACTION, 1 - _MIN_STEP_FRACTION))[0]
        gray_pixels = gray_counts.sum() - gray_counts.max()  # a box or a tint has only a single gray
        max_gray_pixels = _MAX_GRAY_STEP_FRACTION * len(steps)
        message = "check for 'picture': %d of the overview's pixels are in shapes of several grays (warns above %.0f)"
        _log.debug(message, gray_pixels, max_gray_pixels)
        return bool(gray_pixels > max_gray_pixels)


def _is_negative(sheet: PaperSheet, summary: ValueSummary, ink_side: str) -> bool:
    """Return whether the ink is brighter than the paper.

    `ink_side` is the user's "dark" or "bright". For "either", it depends on whether the sheet's details are mostly
    brighter than what lies around them.
    """
    if ink_side != "either":
        _log.debug("polarity: the ink is %s, as given", ink_side)
        return ink_side == "bright"
    image = sheet.views.image
    is_bright_sheet = image.mean_brightness * image.unit > summary.likely_white / 2
    limit = _DECISIVE_POLARITY if is_bright_sheet else 0  # a bright sheet is seldom a negative
    is_negative = sheet.polarity > limit
    message = "polarity: %+.2f, from -1 for dark details to +1 for bright; a %s sheet is a negative above %+.2f, so %s"
    verdict = "it is turned round and measured again" if is_negative else "the ink is dark"
    _log.debug(message, sheet.polarity, "bright" if is_bright_sheet else "dark", limit, verdict)
    return is_negative


def _invert_image(image: Plane, summary: ValueSummary) -> Plane:
    """Return white less the image, so that the ink of a negative again absorbs a fraction of the paper's light."""
    dtype = image.dtype if image.dtype.kind == "u" else np.dtype(np.float64)
    white = dtype.type(summary.likely_white if summary.high < 2**53 else summary.high if summary.low >= 0 else 0)
    return image.map(lambda strip: white - strip.filled(summary.high).astype(dtype), dtype).cached()


def _is_blank(sheet: PaperSheet, strokes: InkStrokes, is_faint: bool) -> bool:
    """Return whether the marks on a sheet are only grain or noise. `is_faint` says that they are as faint as grain."""
    if is_faint and sheet.polarity > -_INK_POLARITY:
        evidence, limit = "as faint as grain", -_INK_POLARITY
    elif sheet.polarity > -_DECISIVE_POLARITY and is_only_noise(strokes.view):
        evidence, limit = "only noise", -_DECISIVE_POLARITY
    else:
        return False
    message = "result: a blank page, since the marks are %s, with a polarity of %+.2f (ink would have %+.2f or less)"
    _log.debug(message, evidence, sheet.polarity, limit)
    return True
