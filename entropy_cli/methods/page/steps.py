"""The steps of `page`: leave out the surround, turn a negative round, rule out a blank page, and find the strokes."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Bools, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.estimates import square
from entropy_cli.methods.base import Contrast, Mask
from entropy_cli.methods.inspection import (
    brightness_of_details,
    field_of,
    is_only_noise,
    view_without_glare,
    with_pixels_of,
)
from entropy_cli.methods.page.edges import FAINTEST_PRINT
from entropy_cli.methods.page.strokes import Ink, Strokes
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.methods.views import CLEAR_SIGMAS, TINY, Views, grown, thinned
from entropy_cli.stats.summary import Summary

_LEAST_SURROUND = 0.15  # of the border
_MARGIN = 0.07  # of the shorter side
# Grain is as often bright as dark, and even the faintest ink is not. Balances of details:
_UNSURE, _OF_INK, _DECISIVE = 0.15, 0.4, 0.55
_PALEST = 0.2  # the light that grain may absorb
_MOST_DROPPED = 0.01  # of the ink's outlines
_DROPPED = RowWarning(
    "dropped", "pale marks were taken for show-through; if they are print, -m page:pale=keep keeps them"
)
_STEP = 0.25  # a change in the paper's brightness
_MOST_STEPS = 0.035  # the share of a page that may be gray near one
_PICTURE = RowWarning(
    "picture", "it looks like a photograph, which becomes line art; in a PDF, --keep-pictures keeps its scan"
)
_BLANK = RowWarning("blank", "no ink was found, so the page is left white; for very faint ink try -m auto --invert")
_FAINT = RowWarning("faint", "the marks hardly stand out from the paper: look whether the page is blank")
_EITHER_WAY = RowWarning("polarity", "it is unclear whether the ink is dark or bright; if this is wrong, try -m auto")


class Sheet:
    """The paper in an image. Its `middle` is clear of the edges of leaves and binding, which are no ink to measure."""

    def __init__(self, whole: Views, field: Bools | None) -> None:
        self.whole, self.field, self.views, self.middle = whole, field, whole, whole
        if field is not None:
            margin = round(_MARGIN * min(field.shape))
            middle = ~grown(np.pad(~field, 1, constant_values=True), margin)[1:-1, 1:-1]
            self.views = whole.within(field)
            self.middle = whole.within(middle) if middle.any() else self.views
        self.balance = brightness_of_details(self.middle)

    @property
    def is_picture(self) -> bool:
        """Without its strokes a page is even paper, and a photograph still has its shapes."""
        view = self.middle.overview
        paper = cv2.morphologyEx(view.smooth.values, cv2.MORPH_CLOSE, square(6))
        steps = cv2.morphologyEx(paper, cv2.MORPH_GRADIENT, square(8))[view.valid]
        white = max(float(np.percentile(thinned(paper[view.valid]), 90)), TINY)
        grays = np.histogram(paper[view.valid][steps > _STEP * white] / white, 4, (_STEP, 1 - _STEP))[0]
        return bool(grays.sum() - grays.max() > _MOST_STEPS * len(steps))  # a box or a tint has only one gray

    @staticmethod
    def of(image: Plane, field: Bools | None = None) -> Sheet:
        whole = view_without_glare(image, dark=True)
        sheet = Sheet(
            whole, field_of(whole.overview, _LEAST_SURROUND, may_hold_detail=True) if field is None else field
        )
        if sheet.field is not None and sheet.field.mean() < 0.5 and sheet.balance > -_DECISIVE:
            uncut = Sheet(whole, None)  # the surround may be the paper of a negative, beside a white area
            return uncut if uncut.balance > _DECISIVE > sheet.balance else sheet
        return sheet


def fit_document(image: Plane, settings: Settings, side: str, keeps_pale: bool) -> Contrast | Mask:
    """`side` is the ink's: dark, bright or either."""

    def on_whole_image(ink: Plane) -> Plane:
        return ink if sheet.field is None else with_pixels_of(image, ink)

    summary = Summary.of(image)
    if summary.low == summary.high:
        return Mask(empty_mask(image), Solution("flat", counts=(summary.total,), warnings=(_BLANK,)))
    sheet = Sheet.of(image)
    scaled = sheet.views.image
    seems_negative = sheet.balance > (_DECISIVE if scaled.brightness * scaled.unit > summary.likely_white / 2 else 0)
    is_negative = seems_negative if side == "either" else side == "bright"
    if is_negative:
        sheet = Sheet.of(_negative(image, summary), sheet.field)
    note = join_notes(
        "a negative, turned round" if is_negative else "", "" if sheet.field is None else "surround left out"
    )
    warnings: tuple[RowWarning, ...] = (_EITHER_WAY,) if side == "either" and sheet.balance > -_UNSURE else ()

    if summary.at_most_two_values:  # already black and white, so every pixel on the paper stays as it is
        solution = Solution("ok", (summary.low,), message=note, warnings=warnings)
        ink = solution.mask_of(image, invert=not is_negative)
        on_paper = sheet.views.image.plane.combine(ink, lambda _, values: values, bool)
        return Mask(on_whole_image(on_paper), solution)
    strokes = Strokes(sheet.views, sheet.middle.detail, settings.flatten_scale)
    like_grain = strokes.signal < _PALEST and strokes.clearness < CLEAR_SIGMAS
    if (like_grain and sheet.balance > -_OF_INK) or (sheet.balance > -_DECISIVE and is_only_noise(strokes.view)):
        return Mask(empty_mask(image), Solution("ok", counts=(summary.total,), warnings=(_BLANK,)))
    found = Ink(strokes, FAINTEST_PRINT, keeps_pale)
    if sheet.is_picture:
        warnings = (_PICTURE,)
    note = join_notes(
        note,
        f"strokes about {strokes.width:.0f} px wide",
        f"flattened (scale {found.window} px)",
        "otsu threshold refers to the share of light that the ink absorbs",
    )
    sample = Plane.of(found.sample.astype(np.float64)[None])
    return Contrast(
        sample,
        lambda threshold, factor: on_whole_image(found.mask(threshold, factor)),
        note,
        (*warnings, _FAINT) if like_grain else warnings,
        lambda threshold, factor: [_DROPPED] if found.dropped_share(threshold, factor) > _MOST_DROPPED else [],
    )


def _negative(image: Plane, summary: Summary) -> Plane:
    """Turned about its white, so that the ink again absorbs a share of the paper's light."""
    kind = image.dtype if image.dtype.kind == "u" else np.dtype(np.float64)
    white = kind.type(summary.likely_white if summary.high < 2**53 else summary.high if summary.low >= 0 else 0)
    return image.map(lambda strip: white - strip.filled(summary.high).astype(kind), kind).cached()
