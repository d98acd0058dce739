"""The steps of `page`: turn a negative round, leave out the surround, rule out a blank page, and find the strokes."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Bools, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.methods.base import Contrast, Mask
from entropy_cli.methods.recipes.noise import is_only_noise
from entropy_cli.methods.recipes.polarity import brightness_of_details
from entropy_cli.methods.recipes.strokes import Ink, Strokes
from entropy_cli.methods.recipes.surround import field_of, with_pixels_of
from entropy_cli.methods.recipes.views import Views, grown
from entropy_cli.methods.split import Split, empty_mask
from entropy_cli.stats.summary import Summary

_LEAST_SURROUND = 0.15  # of the border
_MARGIN = 0.07  # of the shorter side
_UNSURE = 0.15  # a balance of details that leaves the polarity in doubt
_ONE_SIDED = 0.55  # one that grain does not reach
_PALEST, _CLEAREST_GRAIN = 0.2, 5  # the light that grain may absorb, and how many standard deviations that may be
_FAINT = RowWarning("faint", "the marks hardly stand out from the paper: look whether the page is blank")
_BLANK = RowWarning("blank", "no ink was found, so the page is left white; for very faint ink try -m auto --invert")
_EITHER_WAY = RowWarning("polarity", "it is unclear whether the ink is dark or bright; if this is wrong, try -m auto")


def fit_document(image: Plane, settings: Settings) -> Contrast | Mask:
    def as_written(ink: Plane) -> Plane:
        ink = ink if views is whole else with_pixels_of(image, ink)
        return ink if settings.invert else ink.map(lambda strip: ~strip.values, bool)

    summary = Summary.of(image)
    if summary.low == summary.high:
        paper = image.map(lambda strip: np.full(strip.values.shape, not settings.invert), bool)
        return Mask(paper, Split("flat", counts=(summary.total,), warnings=(_BLANK,)))
    whole = Views.of(image, dark=True)
    balance = brightness_of_details(whole)
    if balance > 0:
        whole = Views.of(_negative(image, summary), dark=True)
    field = field_of(whole.overview, _LEAST_SURROUND, may_hold_detail=True)
    views = whole if field is None else whole.within(field)
    note = join_notes("a negative, turned round" * (balance > 0), "surround left out" * (field is not None))
    warnings = (_EITHER_WAY,) * (abs(balance) < _UNSURE)

    if summary.at_most_two_values:  # already black and white, so every pixel on the page stays as it is
        scaled = views.image
        darker = (summary.likely_white - summary.high if balance > 0 else summary.low) / scaled.unit + scaled.zero
        ink = scaled.plane.map(lambda strip: strip.values < (darker + 1) / 2, bool)
        return Mask(as_written(ink), Split("ok", (summary.low,), message=note, warnings=warnings))
    middle = views if field is None else _without_margins(views, field)
    strokes = Strokes(views, middle.detail, settings.flatten_scale)
    like_grain = strokes.signal < _PALEST and strokes.clearness < _CLEAREST_GRAIN
    # Grain is as often bright as dark, and even the faintest ink is not.
    if is_only_noise(middle.detail) or (like_grain and abs(brightness_of_details(middle)) < _ONE_SIDED):
        return Mask(as_written(empty_mask(image)), Split("ok", counts=(summary.total,), warnings=(_BLANK,)))
    warnings += (_FAINT,) * like_grain
    found = Ink(strokes)
    note = join_notes(
        note,
        f"strokes about {strokes.width:.0f} px wide",
        f"flattened (scale {found.window} px)",
        "otsu threshold refers to the share of light that the ink absorbs",
    )
    sample = Plane.of(found.sample.astype(np.float64)[None])
    return Contrast(sample, lambda threshold: as_written(found.mask(threshold)), note, warnings)


def _negative(image: Plane, summary: Summary) -> Plane:
    white, kind = summary.likely_white, image.dtype if summary.low >= 0 and image.dtype.kind == "u" else np.float64
    return image.map(lambda strip: np.subtract(white, strip.filled(summary.high), dtype=kind), kind).cached()


def _without_margins(views: Views, field: Bools) -> Views:
    """The edges of the leaves and of the binding lie just inside a surround, and are no ink to measure."""
    margin = round(_MARGIN * min(field.shape))
    middle = ~grown(np.pad(~field, 1, constant_values=True), margin)[1:-1, 1:-1]
    return views.within(middle) if middle.any() else views
