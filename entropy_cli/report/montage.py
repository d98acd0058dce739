"""The montage of `compare`: a labelled contact sheet of the methods' results on one frame.

It is a grid of *panels*. Each has a label, a picture, and under that the methods whose masks are nearly the same.
"""

from __future__ import annotations

import math
import textwrap
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from entropy_cli.core.planes import Array
from entropy_cli.core.text import abbreviate_thresholds, make_printable
from entropy_cli.report.preview import FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR, ComparisonPreview, Tile

# Lengths, in pixels.
_PICTURE_SIDE = 340  # the longer side of a panel's picture
_MIN_PANEL_WIDTH = 230  # which leaves room for the label of a narrow picture
_LABEL_HEIGHT = 22  # above each picture
_TITLE_HEIGHT = 34  # above the grid
_GAP = 8  # between panels, and at the sheet's edge
_FONT_SIZE = 14  # of all text
_LINE_HEIGHT = 17  # of the text under a picture
_LETTER_WIDTH = 7  # on average, by which that text is wrapped

_ASPECT_RATIO = 1.5  # the sheet's width over its height, as nearly as the grid allows
_MAX_TITLE_LETTERS = 70  # a longer title keeps its end

# Colours, in RGB.
_BACKGROUND_COLOUR = (236, 238, 241)  # a light gray, against which white and black masks both show
_TEXT_COLOUR = (25, 28, 33)  # of the title and the labels
_NOTE_COLOUR = (92, 100, 112)  # of the text under a picture


class _Panel(NamedTuple):
    """One cell of the sheet."""

    label: str
    pixels: Array | None  # uint8, gray or RGB; None for a method without a result
    similar_methods: list[str]


def draw_montage(preview: ComparisonPreview) -> Array:
    """Return a sheet with the original, the truth and each shown method's result, as uint8 of shape (y, x, 3)."""
    assert preview.original is not None
    panels = [_Panel("original", preview.original, [])]
    if preview.truth is not None:
        panels.append(_Panel("truth", preview.truth.astype(np.uint8) * 255, []))
    for tile in preview.shown_tiles:
        picture = None if tile.layer is None else preview.draw_tile(tile)
        panels.append(_Panel(_format_label(tile), picture, preview.groups.get(tile.row["method"], [])))

    scale = _PICTURE_SIDE / max(preview.original.shape)
    height, width = (max(1, round(side * scale)) for side in preview.original.shape)
    panel_width = max(width, _MIN_PANEL_WIDTH) + _GAP
    notes = [_wrap_similar_methods(panel.similar_methods, panel_width // _LETTER_WIDTH) for panel in panels]
    panel_height = height + _LABEL_HEIGHT + _GAP + _LINE_HEIGHT * max(map(len, notes))
    columns = min(len(panels), max(2, round(math.sqrt(_ASPECT_RATIO * len(panels) * panel_height / panel_width))))
    sheet_size = columns * panel_width + _GAP, math.ceil(len(panels) / columns) * panel_height + _TITLE_HEIGHT
    sheet = Image.new("RGB", sheet_size, _BACKGROUND_COLOUR)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT_SIZE)

    legend = (
        [("false object", FALSE_OBJECT_COLOUR), ("missed object", MISSED_OBJECT_COLOUR)]
        if preview.truth is not None
        else []
    )
    x = float(_GAP)
    for text, colour in [(make_printable(preview.title)[-_MAX_TITLE_LETTERS:], _TEXT_COLOUR), *legend]:
        draw.text((x, _GAP), text, colour, font)
        x += draw.textlength(text, font) + 3 * _GAP
    for index, ((label, pixels, _), lines) in enumerate(zip(panels, notes, strict=True)):
        left, top = _GAP + index % columns * panel_width, _TITLE_HEIGHT + index // columns * panel_height
        while draw.textlength(label, font) > panel_width - _GAP:
            label = label[:-1]
        draw.text((left, top + 2), label, _TEXT_COLOUR, font)
        if pixels is not None:
            resample = Image.Resampling.BOX if scale < 1 else Image.Resampling.NEAREST
            sheet.paste(Image.fromarray(pixels).resize((width, height), resample), (left, top + _LABEL_HEIGHT))
        for number, line in enumerate(lines):
            draw.text((left, top + _LABEL_HEIGHT + height + 2 + number * _LINE_HEIGHT), line, _NOTE_COLOUR, font)
    return np.asarray(sheet)


def _wrap_similar_methods(methods: list[str], max_letters: int) -> list[str]:
    """Return the lines of text that name the methods with nearly the same mask; no lines for no methods."""
    if not methods:
        return []
    return textwrap.wrap(f"nearly the same: {', '.join(methods)}", max_letters, break_on_hyphens=False)


def _format_label(tile: Tile) -> str:
    """Return the text above a method's picture: its name, its thresholds or else its status, and any F-measure."""
    row = tile.row
    thresholds = abbreviate_thresholds(row["thresholds"]) if tile.in_image_units else ""
    parts = [row["method"], row["status"] if row["status"] != "ok" else thresholds and f"t = {thresholds}"]
    if row.get("f_measure") is not None:
        parts.append(f"F = {row['f_measure']:.3f}")
    return "   ".join(filter(None, parts))
