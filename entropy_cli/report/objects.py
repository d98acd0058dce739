"""The report of `measure`: a web page with a table of the images, histograms of the objects' sizes, and outlines.

Sizes are counted in fixed logarithmic bins: bin k starts at 10 ** (k / `_BINS_PER_DECADE`). So the counts of any images
add up, and specks and clumps both show.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import IO, Any

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.text import format_count
from entropy_cli.pipeline.channels import get_comparable_name
from entropy_cli.report import page
from entropy_cli.report.budget import PictureBudget, Pictures
from entropy_cli.report.gallery import VIEWER_HINT, Card, format_cards

_BINS_PER_DECADE = 40  # for each factor of ten in size
_MAX_BARS = 60  # in a histogram; each bar joins as many bins as that takes
# The chart's lengths, in the units of its SVG.
_CHART_WIDTH = 720  # of the axis of sizes
_CHART_HEIGHT = 170  # of the tallest bar
_CHART_MARGIN = 60  # on either side, for the labels
# Above the next command.
_CORRECTIONS = (
    "To correct the outlines, run this again with --min-area 30 to drop specks, --factor 0.8 for dim objects, or"
    " --split-scale 30 (the objects' diameter in pixels) if objects are clumped or cut into pieces."
)


def count_sizes(areas: Array) -> Counter[int]:
    """Return how many of the objects' areas, or volumes, fall into each logarithmic bin, by the bin's number."""
    bins, counts = np.unique(np.floor(_BINS_PER_DECADE * np.log10(areas) + 1e-9).astype(int), return_counts=True)
    return Counter(dict(zip(bins.tolist(), counts.tolist(), strict=True)))


@record
class _ReportedImage:
    """What the report knows of one channel of one frame or volume."""

    row: Mapping[str, Any]
    pictures: Pictures
    picture_note: str  # which channel and slice those show
    size_histogram: Counter[int] | None  # from `count_sizes`; None for an input that failed


class MeasureReport:
    """Gathers the rows of a run of `measure`, and writes them as a web page."""

    def __init__(self, has_volumes: bool) -> None:
        self.quantity, self.exponent = ("volume", "³") if has_volumes else ("area", "²")
        self._images: list[_ReportedImage] = []
        self._budget = PictureBudget()

    def add(
        self, row: Mapping[str, Any], pictures: Pictures | None, picture_note: str, size_histogram: Counter[int] | None
    ) -> None:
        """Add one image's row of results to the report, with its pictures, if any, and a note on what they show.

        `size_histogram` has its objects' counts by size, from `count_sizes`; it is None if the input failed.
        """
        if pictures and pictures.small:
            self._budget.add(pictures, page.describe_trouble(row))
        self._images.append(_ReportedImage(row, pictures or Pictures(b""), picture_note, size_histogram))

    def write(self, file: IO[bytes], options: str, command: str) -> None:
        """Write the web page: a table of the images, their outlines, and histograms of sizes.

        Errors come first, and then warnings. `options` are those that shaped the result, and `command` repeats the run.
        """
        images = sorted(self._images, key=lambda image: page.rank_trouble(page.describe_trouble(image.row)))
        lines, cards = [["image", "objects", f"total {self.quantity}", "covered", "warning"]], list[Card]()
        for title, image in zip(_make_titles([image.row for image in images]), images, strict=True):
            row, trouble = image.row, page.describe_trouble(image.row)
            advice = row.get("advice") or row["message"]
            lines.append([title, *self._format_figures(row), trouble and f"{trouble}: {advice}"])
            caption = ", ".join(filter(None, (_format_object_count(row), image.picture_note)))
            anchor = f"picture-{len(cards)}" if image.pictures.small else ""
            cards.append(Card(title, caption, image.pictures, trouble, advice, anchor))
        object_count = sum(image.row.get("objects") or 0 for image in images)
        troubled_count, shown_count = (
            sum(bool(card.trouble) for card in cards),
            sum(bool(card.anchor) for card in cards),
        )
        parts = [
            page.format_heading("entthresh measure", 1),
            page.format_command("Options", options),
            page.format_paragraph(
                f"{format_count(object_count, 'object')} in {format_count(len(images), 'image')}; "
                f"{troubled_count} to look at first."
            ),
            page.format_table(lines, [card.anchor for card in cards]),
            page.format_paragraph(_CORRECTIONS),
            page.format_command("Next", command),
            *self._format_histograms(images),
            page.format_heading(
                "Outlines" if shown_count == len(cards) else f"Outlines of {shown_count} of the images"
            ),
            page.format_paragraph(VIEWER_HINT),
            *format_cards(cards),
        ]
        page.write_page(file, "entthresh measure", "gallery", parts)

    def _format_unit(self, row: Mapping[str, Any]) -> str:
        """Return the unit of a row's areas or volumes for people, such as "µm²" or "px"."""
        return "px" if row["unit"] == "px" else row["unit"].replace("um", "µm") + self.exponent

    def _format_figures(self, row: Mapping[str, Any]) -> list[str]:
        """Return a row's number of objects, their total size and the percentage that they cover; empty if it failed."""
        if row.get("objects") is None:
            return ["", "", ""]
        return [str(row["objects"]), f"{row['area']:,.7g} {self._format_unit(row)}", f"{row['foreground']:.1%}"]

    def _format_histograms(self, images: Sequence[_ReportedImage]) -> Iterator[str]:
        """Yield the HTML of a heading and a histogram of the sizes in all images, for each unit and channel."""
        totals: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
        for image in images:
            if image.size_histogram:
                totals[self._format_unit(image.row), get_comparable_name(image.row["channel"])].update(
                    image.size_histogram
                )
        for (unit, channel), bins in totals.items():
            ending = f", channel {channel}" if len(totals) > 1 else ""
            yield page.format_heading(f"Objects by {self.quantity}, in {unit}{ending}")
            yield _draw_histogram(bins, unit)


def _make_titles(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return a title for each row: its file, and its frame and channel where those are needed to tell rows apart."""
    stack_files = {row["file"] for row in rows if row.get("frame")}
    has_several_channels = len({get_comparable_name(row["channel"]) for row in rows if "channel" in row}) > 1
    titles = []
    for row in rows:
        frame = f", frame {row.get('frame')}" if row["file"] in stack_files and "frame" in row else ""
        channel = f", channel {row['channel']}" if has_several_channels and "channel" in row else ""
        titles.append(row["file"] + frame + channel)
    return titles


def _format_object_count(row: Mapping[str, Any]) -> str:
    """Return the number of objects in a row of results as text such as "12 objects"; empty if it has none."""
    return "" if row.get("objects") is None else format_count(row["objects"], "object")


def _draw_histogram(bins: Counter[int], unit: str) -> str:
    """Return an SVG bar chart, on a logarithmic axis, of the counts from `count_sizes`."""
    low, high = min(bins) - _BINS_PER_DECADE // 5, max(bins) + _BINS_PER_DECADE // 5
    bins_per_bar = max(2, math.ceil((high - low) / _MAX_BARS))
    bars = {first: sum(bins[first + k] for k in range(bins_per_bar)) for first in range(low, high, bins_per_bar)}
    bin_width, tallest = _CHART_WIDTH / (len(bars) * bins_per_bar), max(bars.values())
    shapes = [f'<text x="-6" y="10" text-anchor="end">{tallest}</text><path d="M0 0V{_CHART_HEIGHT}H{_CHART_WIDTH}"/>']
    for first, count in bars.items():
        height = max(_CHART_HEIGHT * count / tallest, 1)
        ends = [f"{10 ** (edge / _BINS_PER_DECADE):.3g}" for edge in (first, first + bins_per_bar)]
        box = f'x="{(first - low) * bin_width:.1f}" y="{_CHART_HEIGHT - height:.1f}"'
        box += f' width="{bins_per_bar * bin_width - 1:.1f}" height="{height:.1f}"'
        if count:
            shapes.append(f"<rect {box}><title>{count} from {ends[0]} to {ends[1]} {escape(unit)}</title></rect>")
    # The axis has ticks at 1, 2 and 5 times each power of ten, or over five decades or more, at the powers alone.
    for decade in range(low // _BINS_PER_DECADE, high // _BINS_PER_DECADE + 1):
        for digit in (1, 2, 5) if high - low < 5 * _BINS_PER_DECADE else (1,):
            x = (_BINS_PER_DECADE * (decade + math.log10(digit)) - low) * bin_width
            label = f'<text x="{x:.1f}" y="{_CHART_HEIGHT + 20}" text-anchor="middle">{digit * 10.0**decade:g}</text>'
            if 0 <= x <= _CHART_WIDTH:
                shapes.append(f'<path d="M{x:.1f} {_CHART_HEIGHT}v5"/>{label}')
    view_box = f"-{_CHART_MARGIN} 0 {_CHART_WIDTH + 2 * _CHART_MARGIN} {_CHART_HEIGHT + 26}"
    return f'<svg viewBox="{view_box}" role="img" aria-label="a histogram of sizes">{"".join(shapes)}</svg>'
