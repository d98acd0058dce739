"""The report of `compare`: one web page that needs no network, with the rankings and then a section for each frame.

A frame's masks are drawn in the browser, by `report.js`, from the layers and shades that `preview.py` explains, and
only when its section is opened. That keeps a page of a thousand images small and quick.
"""

from __future__ import annotations

import base64
import io
import json
import shutil
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from string import Template
from typing import IO, Any

import numpy as np
from PIL import Image

from entropy_cli.core.planes import Array
from entropy_cli.core.text import abbreviate_thresholds, make_printable
from entropy_cli.metrics.entropies import COOCCURRENCE_REQUEST, HISTOGRAM_REQUEST, ImageEntropies
from entropy_cli.report.preview import (
    FALSE_OBJECT_COLOUR,
    MASKED_CODE,
    MASKED_COLOUR,
    MISSED_OBJECT_COLOUR,
    ComparisonPreview,
    Tile,
    scale_to_uint8,
)
from entropy_cli.report.ranking import BEST_POSSIBLE_LABEL, SIMILAR_HEADING, Ranking

_CHART_POINTS = 96  # the points of a criterion's curve, and the limit to a histogram's bars


def write_report(file: IO[bytes], rankings: Sequence[Ranking], sections: IO[bytes]) -> None:
    """Write the web page of `compare`: the tables that rank the methods, then the frames' HTML from `sections`."""
    has_truth = rankings[0].score == "f_measure"
    errors = {"false object": FALSE_OBJECT_COLOUR, "missed object": MISSED_OBJECT_COLOUR} if has_truth else {}
    colours = {"falseObject": FALSE_OBJECT_COLOUR, "missedObject": MISSED_OBJECT_COLOUR, "notScored": MASKED_COLOUR}
    parts = {
        "style": _read_asset("report.css"),
        "script": _read_asset("report.js"),
        "tables": "".join(map(_format_ranking, rankings)),
        "legend": " ".join(f'<span style="color:rgb{rgb}">&#9632; {name}</span>' for name, rgb in errors.items()),
        "settings": _format_script_json({"order": rankings[0].sort_methods(), "leftOut": MASKED_CODE, **colours}),
    }
    head, tail = (Template(half).substitute(parts).encode() for half in _read_asset("report.html").split("$sections"))
    file.write(head)
    sections.seek(0)
    shutil.copyfileobj(sections, file)
    file.write(tail)


def format_section(preview: ComparisonPreview) -> bytes:
    """Return one frame's HTML: its picture and its entropies, and as JSON its histogram and the methods' results."""
    used_layers = {tile.layer for tile in preview.shown_tiles}
    data: dict[str, Any] = {
        "layers": [
            _encode_data_url(layer, "PNG") if index in used_layers else "" for index, layer in enumerate(preview.layers)
        ]
    }
    if preview.groups:
        data["isGrouped"] = True
    if preview.truth is not None:
        data["truth"] = _encode_data_url(preview.truth, "PNG")
    value_range = (0.0, 1.0)
    image = preview.comparison.channel.values
    statistics = image.gather_statistics(
        [HISTOGRAM_REQUEST, COOCCURRENCE_REQUEST] if image.plane else [HISTOGRAM_REQUEST]
    )
    if not statistics.is_flat:
        levels = statistics.make_levels(HISTOGRAM_REQUEST)
        values = levels.grid.low + levels.positions * levels.grid.width
        value_range, bar_count = (float(values[0]), float(values[-1])), min(_CHART_POINTS, len(values))
        bar_of_level = scale_to_uint8(values, value_range).astype(np.intp) * bar_count // 256
        pixels_per_bar = np.bincount(bar_of_level, levels.counts, bar_count)
        mean_counts = pixels_per_bar / np.maximum(np.bincount(bar_of_level, minlength=bar_count), 1)
        data["histogram"] = _encode_heights(np.sqrt(mean_counts), from_zero=True)
        data["range"] = [f"{end:.6g}" for end in value_range]
    data["tiles"] = [
        _describe_tile(tile, value_range, preview.groups.get(tile.row["method"], [])) for tile in preview.shown_tiles
    ]

    scored_rows = [tile.row for tile in preview.tiles if tile.row.get("f_measure") is not None]
    best = max(scored_rows, key=lambda row: row["f_measure"], default=None)
    remark = f"best: {best['method']}, F = {best['f_measure']:.3f}" if best else ""
    facts = {"size": "{} x {}".format(*preview.full_size)} if preview.full_size else {}
    entropies = _compute_entropies(ImageEntropies(statistics), preview)
    facts |= {f"{name} entropy": f"{value:.4f}" for name, value in entropies.items()}
    fact_list = "".join(f"<dt>{name}</dt><dd>{value}</dd>" for name, value in facts.items())
    original = ""
    if preview.original is not None:
        original = f'<img loading="lazy" alt="the original" src="{_encode_data_url(preview.original, "JPEG")}">'
    return (
        f"<details><summary><span class=name>{escape(make_printable(preview.title))}</span> "
        f"<small>{escape(remark)}</small></summary>"
        f"<div class=overview>{original}<div class=chart></div><dl>{fact_list}</dl></div><div class=tiles></div>"
        f'<script type="application/json">{_format_script_json(data)}</script></details>\n'
    ).encode()


def format_failure(name: str, message: str) -> bytes:
    """Return the HTML that stands in for the sections of an input that failed: its name and the cause."""
    name, message = escape(make_printable(name)), escape(make_printable(message))
    return f"<p class=failed><span class=name>{name}</span> {message}</p>\n".encode()


def _format_ranking(ranking: Ranking) -> str:
    """Return a ranking as HTML: its title, its caption and its table."""
    lines = "".join(_format_table_line("td", entries) for entries in ranking.format_lines())
    if ranking.best_possible:
        lines += _format_table_line("td", ["", BEST_POSSIBLE_LABEL, f"{ranking.mean_best_possible:.4f}"])
    return (
        f"<h1>{escape(ranking.title)}</h1><p><small>{escape(ranking.caption)}</small></p>"
        f"<table class={'grouped' if SIMILAR_HEADING in ranking.header else 'plain'}>"
        f"<thead>{_format_table_line('th', ranking.header)}</thead><tbody>{lines}</tbody></table>"
    )


def _format_table_line(tag: str, entries: list[str]) -> str:
    """Return the entries as one row of an HTML table, in cells of this tag: "th" or "td"."""
    return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in entries) + "</tr>"


def _read_asset(name: str) -> str:
    """Return the text of one of the files that lie beside this module: the page's template, style or script."""
    return files("entropy_cli.report").joinpath(name).read_text("utf-8")


def _format_script_json(data: dict[str, Any]) -> str:
    """Return compact JSON that is safe inside a <script> element, since none of its text can close that."""
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")


def _describe_tile(tile: Tile, value_range: tuple[float, float], similar_methods: list[str]) -> dict[str, Any]:
    """Return one method's result on a frame as JSON data for the report's script: captions, mask, curve, thresholds.

    `value_range` holds the values at the two ends of the frame's histogram. `similar_methods` are those with nearly the
    same mask.
    """
    row = tile.row
    thresholds = abbreviate_thresholds(row["thresholds"])
    result = row["status"] if row["status"] != "ok" else thresholds and f"t = {thresholds}"
    score = "" if row.get("f_measure") is None else f"F = {row['f_measure']:.3f}"
    data = {
        "method": row["method"],
        "result": result,
        "score": score,
        "note": make_printable(row["message"]),
        "alike": ", ".join(similar_methods),
        "onImage": tile.in_image_units,
    }
    if tile.layer is not None:
        # Each run of equal shades is sent as its first code and its gray.
        starts = np.flatnonzero(np.diff(tile.shades.astype(int), prepend=-1))
        data |= {"layer": tile.layer, "shades": np.c_[starts, tile.shades[starts]].tolist()}
    if tile.curve is not None and np.isfinite(tile.curve[1]).sum() > 1:
        is_finite = np.isfinite(tile.curve[1])
        cuts, scores = tile.curve[0][is_finite].astype(float), tile.curve[1][is_finite]
        value_range = value_range if tile.in_image_units else (cuts[0], cuts[-1])
        data["curve"] = _encode_heights(np.interp(np.linspace(*value_range, _CHART_POINTS), cuts, scores))
    # The marks are the thresholds, as fractions of the chart's width.
    marks = (
        scale_to_uint8(np.array(row.get("thresholds") or [], float), value_range) / 255
        if tile.in_image_units or "curve" in data
        else np.zeros(0)
    )
    data["marks"] = marks.round(3).tolist()
    return {key: value for key, value in data.items() if value != ""}


def _compute_entropies(entropies: ImageEntropies, preview: ComparisonPreview) -> dict[str, float]:
    """Return the entropies that are listed beside a frame, by name.

    The second-order entropy needs pixels, and the conditional one needs the threshold of `pal-conditional`.
    """
    values = {
        "Shannon": entropies.compute_shannon(),
        "exponential": entropies.compute_exponential(),
        "fuzzy": entropies.compute_fuzzy("shannon"),
    }
    if preview.full_size:
        values["second-order"] = entropies.compute_second_order()
    for tile in preview.tiles:
        if tile.row["method"] == "pal-conditional" and tile.row["thresholds"] and tile.in_image_units:
            values["conditional"] = entropies.compute_conditional(tile.row["thresholds"][0])
    return values


def _encode_heights(values: Array, from_zero: bool = False) -> str:
    """Return a chart's values in base64, a byte each, scaled so that the highest is 255.

    The byte 0 stands for the lowest value, or with `from_zero` for zero.
    """
    return base64.b64encode(scale_to_uint8(values, (0 if from_zero else values.min(), values.max())).tobytes()).decode()


def _encode_data_url(pixels: Array, image_format: str) -> str:
    """Return a URL that holds the picture itself, as a "PNG" or a "JPEG"."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, image_format, **({"quality": 80} if image_format == "JPEG" else {}))
    return f"data:image/{image_format.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"
