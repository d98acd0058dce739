"""The report: one page that needs no network.

An image's masks are drawn in the browser from one shared layer, and only when its section is opened. That keeps a
page of a thousand images small and quick.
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
from entropy_cli.core.text import printable, short_thresholds
from entropy_cli.metrics.entropies import LEVELS, PAIRS, Entropies
from entropy_cli.report.preview import FALSE_OBJECT, LEFT_OUT, MISSED_OBJECT, NOT_SCORED, Preview, Tile, to_gray
from entropy_cli.report.ranking import ALIKE, BEST_POSSIBLE, Ranking

_POINTS = 96


def section(preview: Preview) -> bytes:
    """One frame's part of the page."""
    used = {tile.layer for tile in preview.shown}
    data: dict[str, Any] = {
        "layers": [_data_url(one, "PNG") if at in used else "" for at, one in enumerate(preview.layers)]
    }
    if preview.groups:
        data["isGrouped"] = True
    if preview.truth is not None:
        data["truth"] = _data_url(preview.truth, "PNG")
    span = (0.0, 1.0)
    image = preview.comparison.channel.sample
    statistics = image.statistics([LEVELS, PAIRS] if image.plane else [LEVELS])
    if not statistics.flat:
        levels = statistics.levels(LEVELS)
        values = levels.grid.low + levels.positions * levels.grid.width
        span, bins = (float(values[0]), float(values[-1])), min(_POINTS, len(values))
        bin_of = to_gray(values, span).astype(np.intp) * bins // 256
        totals = np.bincount(bin_of, levels.counts, bins) / np.maximum(np.bincount(bin_of, minlength=bins), 1)
        data |= {"histogram": _packed(np.sqrt(totals), from_zero=True), "range": [f"{end:.6g}" for end in span]}
    data["tiles"] = [_tile(tile, span, preview.groups.get(tile.row["method"], [])) for tile in preview.shown]

    scored = [tile.row for tile in preview.tiles if tile.row.get("f_measure") is not None]
    best = max(scored, key=lambda row: row["f_measure"], default=None)
    remark = f"best: {best['method']}, F = {best['f_measure']:.3f}" if best else ""
    facts = {"size": "{} x {}".format(*preview.size)} if preview.size else {}
    facts |= {f"{name} entropy": f"{value:.4f}" for name, value in _entropies(Entropies(statistics), preview).items()}
    listed = "".join(f"<dt>{name}</dt><dd>{value}</dd>" for name, value in facts.items())
    original = ""
    if preview.original is not None:
        original = f'<img loading="lazy" alt="the original" src="{_data_url(preview.original, "JPEG")}">'
    return (
        f"<details><summary><span class=name>{escape(printable(preview.title))}</span> "
        f"<small>{escape(remark)}</small></summary>"
        f"<div class=overview>{original}<div class=chart></div><dl>{listed}</dl></div><div class=tiles></div>"
        f'<script type="application/json">{_script_json(data)}</script></details>\n'
    ).encode()


def failure(name: str, message: str) -> bytes:
    return (
        f"<p class=failed><span class=name>{escape(printable(name))}</span> {escape(printable(message))}</p>\n".encode()
    )


def write_report(file: IO[bytes], rankings: Sequence[Ranking], sections: IO[bytes]) -> None:
    def line(tag: str, entries: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in entries) + "</tr>"

    def table(ranking: Ranking) -> str:
        lines = "".join(line("td", entries) for entries in ranking.lines())
        if ranking.best_possible:
            lines += line("td", ["", BEST_POSSIBLE, f"{ranking.mean_best_possible:.4f}"])
        return (
            f"<h1>{escape(ranking.title)}</h1><p><small>{escape(ranking.caption)}</small></p>"
            f"<table class={'grouped' if ALIKE in ranking.header else 'plain'}>"
            f"<thead>{line('th', ranking.header)}</thead><tbody>{lines}</tbody></table>"
        )

    def asset(name: str) -> str:
        return files("entropy_cli.report").joinpath(name).read_text("utf-8")

    errors = {"false object": FALSE_OBJECT, "missed object": MISSED_OBJECT} if rankings[0].score == "f_measure" else {}
    colours = {"falseObject": FALSE_OBJECT, "missedObject": MISSED_OBJECT, "notScored": NOT_SCORED}
    parts = {
        "style": asset("report.css"),
        "script": asset("report.js"),
        "tables": "".join(map(table, rankings)),
        "legend": " ".join(f'<span style="color:rgb{rgb}">&#9632; {name}</span>' for name, rgb in errors.items()),
        "settings": _script_json({"order": rankings[0].order(), "leftOut": LEFT_OUT, **colours}),
    }
    head, tail = (Template(half).substitute(parts).encode() for half in asset("report.html").split("$sections"))
    file.write(head)
    sections.seek(0)
    shutil.copyfileobj(sections, file)
    file.write(tail)


def _script_json(data: dict[str, Any]) -> str:
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")


def _tile(tile: Tile, span: tuple[float, float], alike: list[str]) -> dict[str, Any]:
    row = tile.row
    shown = short_thresholds(row["thresholds"])
    result = row["status"] if row["status"] != "ok" else shown and f"t = {shown}"
    score = "" if row.get("f_measure") is None else f"F = {row['f_measure']:.3f}"
    data = {
        "method": row["method"],
        "result": result,
        "score": score,
        "note": printable(row["message"]),
        "alike": ", ".join(alike),
        "onImage": tile.on_image,
    }
    if tile.layer is not None:
        starts = np.flatnonzero(np.diff(tile.shades.astype(int), prepend=-1))
        data |= {"layer": tile.layer, "shades": np.c_[starts, tile.shades[starts]].tolist()}
    if tile.curve is not None and np.isfinite(tile.curve[1]).sum() > 1:
        known = np.isfinite(tile.curve[1])
        cuts, scores = tile.curve[0][known].astype(float), tile.curve[1][known]
        span = span if tile.on_image else (cuts[0], cuts[-1])
        data["curve"] = _packed(np.interp(np.linspace(*span, _POINTS), cuts, scores))
    marks = (
        to_gray(np.array(row.get("thresholds") or [], float), span) / 255
        if tile.on_image or "curve" in data
        else np.zeros(0)
    )
    data["marks"] = marks.round(3).tolist()
    return {key: value for key, value in data.items() if value != ""}


def _entropies(own: Entropies, preview: Preview) -> dict[str, float]:
    found = {"Shannon": own.shannon(), "exponential": own.exponential(), "fuzzy": own.fuzzy("shannon")}
    if preview.size:
        found["second-order"] = own.second_order()
    for tile in preview.tiles:
        if tile.row["method"] == "pal-conditional" and tile.row["thresholds"] and tile.on_image:
            found["conditional"] = own.conditional(tile.row["thresholds"][0])
    return found


def _packed(values: Array, from_zero: bool = False) -> str:
    """Heights from 0 to 255, a byte each."""
    return base64.b64encode(to_gray(values, (0 if from_zero else values.min(), values.max())).tobytes()).decode()


def _data_url(pixels: Array, kind: str) -> str:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, kind, **({"quality": 80} if kind == "JPEG" else {}))
    return f"data:image/{kind.lower()};base64,{base64.b64encode(buffer.getvalue()).decode()}"
