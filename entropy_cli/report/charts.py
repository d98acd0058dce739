"""The charts of the report of `summarize`: histograms as SVG, and a map of a plate. `summary.css` colours them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.records import record
from entropy_cli.report.page import escape_text

PLATE_LEGEND = (
    "A cross marks a well whose images all failed, a red frame one where some did, and a dash one without a value. "
    "Point at a well for its counts."
)
_PLATE_SHAPES = ((2, 3), (3, 4), (4, 6), (6, 8), (8, 12), (16, 24), (32, 48))  # rows and columns, from 6 to 1,536 wells
_ROW_NAMES = [*ascii_uppercase, *(f"A{letter}" for letter in "ABCDEF")]
_DARK_FRACTION = 0.6  # of the scale of colours, beyond which a well's figure is white
_MIN_LOGARITHMIC_RATIO = 30  # values whose highest is so many times their lowest get a logarithmic axis
_MAX_BARS = 80  # in a large histogram
_MAX_SMALL_BARS = 40  # in a small one
_MIN_BARS = 12  # for a few objects
_MAX_TICKS = 7  # on an axis, so that their labels fit a narrow window
_HEIGHT = 100  # of the tallest bar, in the units of an SVG


class Cutoff(NamedTuple):
    """The line between negative and positive values."""

    value: float
    sign: str  # ">" if those above it are positive, and "<" if those below are


class Well(NamedTuple):
    """What a plate's map shows of a well."""

    value: float | None
    description: str  # shown when the user points at it
    image_count: int
    failed_count: int


@record
class Axis:
    """The range of values that a histogram shows."""

    low: float
    high: float
    is_logarithmic: bool
    is_whole: bool  # the values are whole numbers

    def locate(self, values: Array | float) -> Floats:
        """Return the values' places on the axis, in their shape, from 0 to 1. Those beyond it lie at its ends."""
        scale = np.log if self.is_logarithmic else np.asarray
        low, high = scale(self.low), scale(self.high)
        return (scale(np.clip(values, self.low, self.high)) - low) / (high - low)

    def make_edges(self, bar_count: int) -> Floats:
        """Return the rising edges of about so many bars. Those for whole numbers lie between two of them."""
        if self.is_whole and not self.is_logarithmic:  # equal bars hold equally many whole numbers
            width = math.ceil((self.high - self.low) / bar_count)
            return np.append(np.arange(self.low, self.high, float(width)), self.high)
        edges = (np.geomspace if self.is_logarithmic else np.linspace)(self.low, self.high, bar_count + 1)
        return np.unique(np.floor(edges) + 0.5 if self.is_whole else edges)

    def list_ticks(self) -> list[float]:
        """Return a few round numbers within the axis."""
        if self.is_logarithmic:
            decades = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            choices = [[digit * 10.0**decade for decade in decades for digit in digits] for digits in ((1, 2, 5), (1,))]
        else:
            unit = 10.0 ** math.floor(math.log10((self.high - self.low) / _MAX_TICKS))
            steps = (unit * factor for factor in (2, 5, 10, 20))
            choices = [[step * (math.ceil(self.low / step) + i) for i in range(_MAX_TICKS + 1)] for step in steps]
        choices = [[tick for tick in ticks if self.low <= tick <= self.high] for ticks in choices]
        fewest = choices[-1][:: math.ceil(len(choices[-1]) / _MAX_TICKS) or 1]
        return next((ticks for ticks in choices if len(ticks) <= _MAX_TICKS), fewest)


def choose_axis(values: Floats) -> Axis:
    """Return an axis that spans one finite value or more."""
    low, high, is_whole = float(values.min()), float(values.max()), bool((values == np.floor(values)).all())
    margin = max(0.5 * (is_whole or low == high), 1e-9 * max(-low, high))  # so that the axis has a length
    is_logarithmic = low > margin and high > _MIN_LOGARITHMIC_RATIO * low
    return Axis(low - margin, high + margin, is_logarithmic, is_whole)


def draw_histogram(values: Floats, axis: Axis, cutoff: Cutoff | None) -> str:
    """Return the HTML of a large histogram of values of shape (objects,), with its axes and the cutoff's line."""
    bars, tallest = _draw_bars(values, axis, cutoff, _MAX_BARS)
    # The labels lie beside the SVG, so that they keep their size in a narrow window.
    ticks = "".join(f'<span style="left:{axis.locate(tick):.1%}">{tick:.7g}</span>' for tick in axis.list_ticks())
    mark = f'<b style="left:{axis.locate(cutoff.value):.1%}">cutoff {cutoff.value:.15g}</b>' if cutoff else ""
    return f"<div class=histogram><i>{tallest}</i>{mark}{bars}{ticks}</div>"


def draw_small_histogram(values: Floats, axis: Axis, cutoff: Cutoff | None) -> str:
    """Return the SVG of a histogram without labels, for values of shape (objects,), of which there may be none."""
    return _draw_bars(values, axis, cutoff, _MAX_SMALL_BARS)[0]


def _draw_bars(values: Floats, axis: Axis, cutoff: Cutoff | None, max_bars: int) -> tuple[str, int]:
    """Return the SVG of a histogram's bars and the cutoff's line, and the count in the tallest bar.

    The positive values are drawn in another colour, over the others.
    """
    edges = axis.make_edges(int(np.clip(2 * math.sqrt(len(values)), _MIN_BARS, max_bars)))
    places = np.round(1000 * axis.locate(edges)).astype(int)
    layers = {"all": values}
    if cutoff:
        layers["positive"] = values[values > cutoff.value if cutoff.sign == ">" else values < cutoff.value]
    counts = {name: np.histogram(layer.clip(edges[0], edges[-1]), edges)[0] for name, layer in layers.items()}
    tallest, shapes = int(counts["all"].max()), []
    for name, layer_counts in counts.items():
        heights = np.ceil(_HEIGHT * layer_counts / max(tallest, 1)).astype(int)  # a single object shows too
        outline = "".join(f"V{_HEIGHT - height}H{end}" for height, end in zip(heights, places[1:], strict=True))
        shapes.append(f'<path class="{name}" d="M{places[0]} {_HEIGHT}{outline}V{_HEIGHT}"/>')
    if cutoff:
        shapes.append(f'<path class="cutoff" d="M{1000 * axis.locate(cutoff.value):.0f} 0V{_HEIGHT}"/>')
    frame = f'viewBox="0 0 1000 {_HEIGHT}" preserveAspectRatio="none" role="img" aria-label="a histogram"'
    return f"<svg {frame}>{''.join(shapes)}</svg>", tallest


def draw_plate(wells: Mapping[tuple[int, int], Well], highest: float) -> str:
    """Return the HTML table of the smallest usual plate that holds the wells, which go by row and column from 0.

    A well with the value `highest` has the darkest colour.
    """
    needed = tuple(1 + max(indices) for indices in zip(*wells, strict=True))
    height, width = next((shape for shape in _PLATE_SHAPES if shape[0] >= needed[0] and shape[1] >= needed[1]), needed)
    lines = ["<th>" + "".join(f"<th>{column + 1}" for column in range(width))]
    for row in range(height):
        cells = (
            _draw_well(wells[row, column], highest) if (row, column) in wells else "<td>" for column in range(width)
        )
        lines.append(f"<th>{_ROW_NAMES[row]}{''.join(cells)}")
    return f'<div class=plate style="--columns:{width + 1}"><table><tr>{"<tr>".join(lines)}</table></div>'


def _draw_well(well: Well, highest: float) -> str:
    """Return the table cell of a well, shaded by its value."""
    classes, style = ["troubled"] * bool(well.failed_count), ""
    if well.value is None:
        text = "&times;" if well.failed_count == well.image_count else "&ndash;"
    else:
        fraction = well.value / highest if highest else 0
        text, style = f"{well.value:.0f}", f' style="--shade:{fraction:.2f}"'
        classes += ["shaded", *["dark"] * (fraction > _DARK_FRACTION)]
    return f'<td class="{" ".join(classes)}"{style} title="{escape_text(well.description)}">{text}'
