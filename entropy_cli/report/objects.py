"""What `measure` found, as a page."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import IO, Any

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.text import counted
from entropy_cli.report import gallery
from entropy_cli.report.gallery import Card

_PER_DECADE, _MOST_BARS = 40, 60
_WIDTH, _HEIGHT, _MARGIN = 720, 170, 40


def size_bins(areas: Array) -> Counter[int]:
    """On a logarithmic scale, on which any images add up, and specks and clumps both show."""
    bins, counts = np.unique(np.floor(_PER_DECADE * np.log10(areas) + 1e-9).astype(int), return_counts=True)
    return Counter(dict(zip(bins.tolist(), counts.tolist(), strict=True)))


@record
class _Entry:
    """One image's part of the report."""

    row: Mapping[str, Any]
    picture: bytes
    size_histogram: Counter[int] | None


class Report:
    def __init__(self, of_volumes: bool) -> None:
        self.quantity, self.power = ("volume", "³") if of_volumes else ("area", "²")
        self._entries: list[_Entry] = []

    def add(self, row: Mapping[str, Any], picture: bytes, size_histogram: Counter[int] | None) -> None:
        self._entries.append(_Entry(row, picture, size_histogram))

    def write(self, file: IO[bytes]) -> None:
        entries = sorted(self._entries, key=lambda entry: not _trouble(entry.row))
        rows = [entry.row for entry in entries]
        framed = {row["file"] for row in rows if row.get("frame")}
        several_channels = len({row.get("channel") for row in rows} - {None}) > 1
        titles = []
        for row in rows:
            frame = f", frame {row.get('frame')}" if row["file"] in framed else ""
            channel = f", channel {row['channel']}" if several_channels and "channel" in row else ""
            titles.append(row["file"] + frame + channel)
        total, troubled = sum(row.get("objects") or 0 for row in rows), sum(bool(_trouble(row)) for row in rows)
        lines = [["image", "objects", f"total {self.quantity}", "covered", "warning"]]
        lines += ([title, *self._figures(row), _trouble(row)] for title, row in zip(titles, rows, strict=True))
        cards = [
            Card(title, _count(row), _trouble(row), row["message"], entry.picture)
            for title, row, entry in zip(titles, rows, entries, strict=True)
            if entry.picture or _trouble(row)
        ]
        parts = [
            *map(gallery.code, dict.fromkeys(row["settings"] for row in rows)),
            gallery.paragraph(
                f"{counted(total, 'object')} in {counted(len(rows), 'image')}; {troubled} to look at first."
            ),
            gallery.table(lines),
            *self._histograms(entries),
            gallery.heading("Outlines"),
            *gallery.cards(cards),
        ]
        gallery.write_page(file, "entthresh measure", parts)

    def _unit(self, row: Mapping[str, Any]) -> str:
        return "px" if row["unit"] == "px" else row["unit"].replace("um", "µm") + self.power

    def _figures(self, row: Mapping[str, Any]) -> list[str]:
        if row.get("objects") is None:
            return ["", "", ""]
        return [str(row["objects"]), f"{row['area']:,.7g} {self._unit(row)}", f"{row['foreground']:.1%}"]

    def _histograms(self, entries: Sequence[_Entry]) -> Iterator[str]:
        sizes: dict[tuple[str, str], Counter[int]] = defaultdict(Counter)
        for entry in entries:
            if entry.size_histogram:
                sizes[self._unit(entry.row), entry.row["channel"]].update(entry.size_histogram)
        for (unit, channel), bins in sizes.items():
            which = f", channel {channel}" if len(sizes) > 1 else ""
            yield gallery.heading(f"Objects by {self.quantity}, in {unit}{which}")
            yield _histogram(bins, unit)


def _trouble(row: Mapping[str, Any]) -> str:
    return str(row["warning"] if row["status"] == "ok" else f"{row['status']} {row['warning']}".strip())


def _count(row: Mapping[str, Any]) -> str:
    return "" if row.get("objects") is None else counted(row["objects"], "object")


def _histogram(bins: Counter[int], unit: str) -> str:
    low, high = min(bins) - _PER_DECADE // 5, max(bins) + _PER_DECADE // 5
    step = max(2, math.ceil((high - low) / _MOST_BARS))
    bars = {first: sum(bins[first + k] for k in range(step)) for first in range(low, high, step)}
    scale, tallest = _WIDTH / (len(bars) * step), max(bars.values())
    shapes = [f'<text x="-6" y="10" text-anchor="end">{tallest}</text><path d="M0 0V{_HEIGHT}H{_WIDTH}"/>']
    for first, count in bars.items():
        height, ends = (
            max(_HEIGHT * count / tallest, 1),
            [f"{10 ** (at / _PER_DECADE):.3g}" for at in (first, first + step)],
        )
        box = f'x="{(first - low) * scale:.1f}" y="{_HEIGHT - height:.1f}"'
        box += f' width="{step * scale - 1:.1f}" height="{height:.1f}"'
        if count:
            shapes.append(f"<rect {box}><title>{count} from {ends[0]} to {ends[1]} {escape(unit)}</title></rect>")
    for decade in range(low // _PER_DECADE, high // _PER_DECADE + 1):
        for digit in (1, 2, 5) if high - low < 5 * _PER_DECADE else (1,):
            x = (_PER_DECADE * (decade + math.log10(digit)) - low) * scale
            label = f'<text x="{x:.1f}" y="{_HEIGHT + 20}" text-anchor="middle">{digit * 10.0**decade:g}</text>'
            if 0 <= x <= _WIDTH:
                shapes.append(f'<path d="M{x:.1f} {_HEIGHT}v5"/>{label}')
    view = f"-{_MARGIN} 0 {_WIDTH + 2 * _MARGIN} {_HEIGHT + 26}"
    return f'<svg viewBox="{view}" role="img" aria-label="a histogram of sizes">{"".join(shapes)}</svg>'
