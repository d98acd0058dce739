"""A labelled contact sheet of every method's result on one frame."""

from __future__ import annotations

import math

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from entropy_cli.core.planes import Array
from entropy_cli.core.text import printable, short_thresholds
from entropy_cli.report.preview import FALSE_OBJECT, MISSED_OBJECT, Preview, Tile

_TILE_SIDE, _NARROWEST, _LABEL, _GAP, _TITLE = 340, 230, 22, 8, 34
_PAPER, _INK = (236, 238, 241), (25, 28, 33)


def montage(preview: Preview) -> Array:
    """The sheet in RGB."""
    assert preview.original is not None
    panels: list[tuple[str, Array | None]] = [("original", preview.original)]
    if preview.truth is not None:
        panels.append(("truth", preview.truth.astype(np.uint8) * 255))
    panels += [(_label(tile), None if tile.layer is None else preview.picture(tile)) for tile in preview.tiles]

    scale = _TILE_SIDE / max(preview.original.shape)
    height, width = (max(1, round(side * scale)) for side in preview.original.shape)
    across, down = max(width, _NARROWEST) + _GAP, height + _LABEL + _GAP
    columns = min(len(panels), max(2, round(math.sqrt(1.5 * len(panels) * down / across))))
    sheet = Image.new("RGB", (columns * across + _GAP, math.ceil(len(panels) / columns) * down + _TITLE), _PAPER)
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)

    legend = [("false object", FALSE_OBJECT), ("missed object", MISSED_OBJECT)] if preview.truth is not None else []
    at = float(_GAP)
    for text, colour in [(printable(preview.title)[-70:], _INK), *legend]:
        draw.text((at, _GAP), text, colour, font)
        at += draw.textlength(text, font) + 3 * _GAP
    for place, (label, pixels) in enumerate(panels):
        left, top = _GAP + place % columns * across, _TITLE + place // columns * down
        while draw.textlength(label, font) > across - _GAP:
            label = label[:-1]
        draw.text((left, top + 2), label, _INK, font)
        if pixels is not None:
            resample = Image.Resampling.BOX if scale < 1 else Image.Resampling.NEAREST
            sheet.paste(Image.fromarray(pixels).resize((width, height), resample), (left, top + _LABEL))
    return np.asarray(sheet)


def _label(tile: Tile) -> str:
    row = tile.row
    result = short_thresholds(row["thresholds"]) if tile.on_image else ""
    parts = [row["method"], row["status"] if row["status"] != "ok" else result and f"t = {result}"]
    if row.get("f_measure") is not None:
        parts.append(f"F = {row['f_measure']:.3f}")
    return "   ".join(filter(None, parts))
