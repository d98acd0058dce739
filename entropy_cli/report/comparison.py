"""The report of `compare`: one web page that needs no network, with the rankings and then a section for each frame.

A frame's masks are drawn in the browser, by `comparison.js`, from the layers and shades that `preview.py` explains, and
only when its section is opened. That keeps a page of a thousand images small and quick.
"""

from __future__ import annotations

import base64
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import IO, Any

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import abbreviate_thresholds, join_shell_words, make_printable
from entropy_cli.metrics.entropies import COOCCURRENCE_REQUEST, HISTOGRAM_REQUEST, ImageEntropies
from entropy_cli.report import page
from entropy_cli.report.budget import PictureBudget, Pictures
from entropy_cli.report.pictures import encode_jpeg, encode_png
from entropy_cli.report.preview import (
    FALSE_OBJECT_COLOUR,
    MASKED_CODE,
    MASKED_COLOUR,
    MISSED_OBJECT_COLOUR,
    ComparisonPreview,
    Tile,
    name_channel,
    scale_to_uint8,
)
from entropy_cli.report.ranking import BEST_POSSIBLE_LABEL, SIMILAR_HEADING, Ranking
from entropy_cli.stats.gather import ImageValues

_CHART_POINTS = 96  # the points of a criterion's curve, and the limit to a histogram's bars


@record
class Section:
    """What the report shows of one frame."""

    summary: str  # the HTML of its line, which shows while it is closed
    trouble: str  # from `find_common_trouble`
    pictures: Pictures  # the HTML of the rest


class ComparisonReport:
    """Gathers the sections of a run of `compare`, and writes the web page. `inputs` are the run's, as arguments."""

    def __init__(self, settings: Settings, inputs: Sequence[str]) -> None:
        self.settings, self.inputs = settings, join_shell_words(inputs)
        self.program = f"entthresh {'quantize' if settings.quantizes else 'threshold'}"  # that makes a method's result
        self._failures: list[str] = []
        self._sections: list[Section] = []
        self._budget = PictureBudget()

    def add_section(self, section: Section) -> None:
        """Add a frame to the report. Its pictures may be dropped, now or later, for want of room."""
        if section.pictures.small:
            self._budget.add(section.pictures, section.trouble)
        self._sections.append(section)

    def add_failure(self, name: str, cause: str) -> None:
        """Add an input that failed to the report."""
        self._failures.append(page.format_failure(name, cause))

    def write(self, file: IO[bytes], rankings: Sequence[Ranking]) -> None:
        """Write the web page: the tables that rank the methods, the options, the errors, and then the frames."""
        errors = {"false object": FALSE_OBJECT_COLOUR, "missed object": MISSED_OBJECT_COLOUR}
        script_settings = {
            "order": rankings[0].sort_methods(),
            "program": self.program,
            "inputs": make_printable(self.inputs),
            "hasMasks": not self.settings.quantizes,
            "maskedCode": MASKED_CODE,
            "falseObject": FALSE_OBJECT_COLOUR,
            "missedObject": MISSED_OBJECT_COLOUR,
            "masked": MASKED_COLOUR,
        }
        parts = [
            f"<aside>{''.join(map(_format_ranking, rankings))}</aside><main>",
            *self._format_commands(rankings),
            '<header><input type="search" placeholder="Filter images by name" aria-label="Filter images by name">',
            page.format_legend(errors) if rankings[0].score == "f_measure" else "",
            "</header><noscript>The masks and charts need JavaScript.</noscript>",
            *self._failures,
            *self._format_sections(),
            f'</main><script type="application/json" id=settings>{_format_script_json(script_settings)}</script>',
        ]
        page.write_page(file, "entthresh compare", "comparison", parts)

    def _format_commands(self, rankings: Sequence[Ranking]) -> Iterator[str]:
        """Yield the HTML of the options that all methods share, and of the command for the best, if there is a best."""
        shared = replace(self.settings, levels=None) if self.settings.more_levels else self.settings
        if options := shared.arguments("")[2:]:  # without -m
            yield page.format_command("Options", join_shell_words(options))
        ranking, methods = rankings[0], rankings[0].sort_methods()
        if len(rankings) == 1 and (len(methods) == 1 or (methods and ranking.score != "foreground")):
            yield page.format_command("Next", f"{self.program} {self.settings.words(methods[0])} {self.inputs}")
        yield page.format_paragraph("Click a result to see it large. Under each is the command that makes it.")

    def _format_sections(self) -> Iterator[str | bytes]:
        """Yield the HTML of the frames, those with trouble first."""
        for section in sorted(self._sections, key=lambda section: page.rank_trouble(section.trouble)):
            if section.pictures.small:
                yield f"<details><summary>{section.summary}</summary>"
                yield from (section.pictures.small, section.pictures.detailed, "</details>")
            else:
                yield f"<p class=omitted>{section.summary} <small>The report has no room for its pictures.</small></p>"


def find_common_trouble(rows: Sequence[Mapping[str, Any]]) -> str:
    """Return the words of the statuses and warnings that at least half of the methods have on a frame.

    Among many methods, some have a warning on nearly every frame, which tells of the method and not of the frame.
    """
    counts = Counter(word for row in rows for word in page.describe_trouble(row).split())
    return " ".join(word for word, count in counts.items() if 2 * count >= len(rows))


def make_section(preview: ComparisonPreview, detailed: ComparisonPreview) -> Section:
    """Return a frame's section: its picture and its entropies, and as JSON its histogram and the methods' results.

    `detailed` is the same preview with the pictures for the viewer, or `preview` itself if those are no larger.
    """
    tiles, rows = preview.shown_tiles, [tile.row for tile in preview.tiles]
    image = preview.comparison.channel.values
    # With a filter, the thresholds are values of the filtered image, and so that is the histogram to draw them on.
    searched = Counter(tile.searched_values for tile in preview.tiles if tile.searched_values)
    charted = max(searched, key=lambda values: searched[values], default=image)
    histogram, value_range = _describe_histogram(charted)
    data = _encode_layers(preview, tiles) | histogram
    data |= {"isFiltered": charted is not image, "isGrouped": bool(preview.groups), "size": preview.full_size}
    data["tiles"] = [
        _describe_tile(tile, charted, value_range, preview.groups.get(tile.row["method"], [])) for tile in tiles
    ]
    facts = {"size": "{} x {}".format(*preview.full_size)} if preview.full_size else {}
    facts |= {f"{name} entropy": f"{value:.4f}" for name, value in _compute_entropies(preview).items()}
    fact_list = "".join(f"<dt>{name}</dt><dd>{value}</dd>" for name, value in facts.items())
    original, detail = "", ""
    if preview.original is not None:
        original = f'<img loading="lazy" alt="the original" src="{encode_jpeg(preview.original)}">'
        data["shown"] = make_printable(name_channel(preview.shown_channel))
    if detailed is not preview and detailed.original is not None:
        data["isShrunk"] = True
        layers = _encode_layers(detailed, tiles) | {"picture": encode_jpeg(detailed.original)}
        detail = f'<script type="application/json" class=detail>{_format_script_json(layers)}</script>'
    body = (
        f"<div class=overview>{original}<div class=chart></div><dl>{fact_list}</dl></div><div class=tiles></div>"
        f'<script type="application/json">{_format_script_json(data)}</script>'
    )
    trouble = find_common_trouble(rows)
    return Section(_format_summary(preview, trouble), trouble, Pictures(body.encode(), detail.encode()))


def _format_summary(preview: ComparisonPreview, trouble: str) -> str:
    """Return the HTML of a frame's line: its title, any model's shown channel, its best method and its trouble."""
    scored_rows = [tile.row for tile in preview.tiles if tile.row.get("f_measure") is not None]
    best = max(scored_rows, key=lambda row: row["f_measure"], default=None)
    is_model = preview.shown_channel is not preview.comparison.channel
    remarks = [name_channel(preview.shown_channel) if is_model else ""]
    remarks.append(f"best: {best['method']}, F = {best['f_measure']:.3f}" if best else "")
    return (
        f"<span class=name>{page.escape_text(preview.title)}</span>"
        f" <small>{page.escape_text('; '.join(filter(None, remarks)))}</small>"
        f" <span class=warning>{page.escape_text(trouble)}</span>"
    )


def _encode_layers(preview: ComparisonPreview, tiles: Sequence[Tile]) -> dict[str, Any]:
    """Return as JSON data the preview's truth, if any, and those of its layers that these tiles use."""
    used = {tile.layer for tile in tiles}
    data: dict[str, Any] = {
        "layers": [encode_png(layer) if i in used else "" for i, layer in enumerate(preview.layers)]
    }
    if preview.truth is not None:
        data["truth"] = encode_png(preview.truth.astype(np.uint8))
    return data


def _describe_histogram(image: ImageValues) -> tuple[dict[str, Any], tuple[float, float]]:
    """Return an image's histogram as JSON data, which is empty if the image is flat; and the values at its two ends."""
    statistics = image.gather_statistics([HISTOGRAM_REQUEST])
    if statistics.is_flat:
        return {}, (0.0, 1.0)
    levels = statistics.make_levels(HISTOGRAM_REQUEST)
    values = levels.grid.low + levels.positions * levels.grid.width
    value_range, bar_count = (float(values[0]), float(values[-1])), min(_CHART_POINTS, len(values))
    bar_of_level = scale_to_uint8(values, value_range).astype(np.intp) * bar_count // 256
    pixels_per_bar = np.bincount(bar_of_level, levels.counts, bar_count)
    mean_counts = pixels_per_bar / np.maximum(np.bincount(bar_of_level, minlength=bar_count), 1)
    heights = _encode_heights(np.sqrt(mean_counts), from_zero=True)
    return {"histogram": heights, "range": [f"{end:.6g}" for end in value_range]}, value_range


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


def _format_script_json(data: dict[str, Any]) -> str:
    """Return compact JSON that is safe inside a <script> element, since none of its text can close that."""
    return json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")


def _describe_tile(
    tile: Tile, charted: ImageValues, value_range: tuple[float, float], similar_methods: list[str]
) -> dict[str, Any]:
    """Return one method's result on a frame as JSON data for the report's script: captions, mask, curve, thresholds.

    `charted` is the image whose histogram is drawn, and `value_range` holds the values at that histogram's two ends.
    `similar_methods` are those with nearly the same mask.
    """
    row, trouble, is_charted = tile.row, page.describe_trouble(tile.row), tile.searched_values is charted
    thresholds = abbreviate_thresholds(row["thresholds"])
    result = row["status"] if row["status"] != "ok" else thresholds and f"t = {thresholds}"
    score = "" if row.get("f_measure") is None else f"F = {row['f_measure']:.3f}"
    data = {
        "method": row["method"],
        "result": result,
        "score": score,
        "warning": trouble and make_printable(f"{trouble}: {row['advice']}"),
        "note": make_printable(row["message"].removeprefix(row["advice"]).removeprefix("; ")),
        "options": make_printable(row["settings"]),
        "alike": ", ".join(similar_methods),
        "isCharted": is_charted,
    }
    if tile.layer is not None:
        # Each run of equal shades is sent as its first code and its gray.
        starts = np.flatnonzero(np.diff(tile.shades.astype(int), prepend=-1))
        data |= {"layer": tile.layer, "shades": np.c_[starts, tile.shades[starts]].tolist()}
    if tile.curve is not None and np.isfinite(tile.curve[1]).sum() > 1:
        is_finite = np.isfinite(tile.curve[1])
        cuts, scores = tile.curve[0][is_finite].astype(float), tile.curve[1][is_finite]
        value_range = value_range if is_charted else (cuts[0], cuts[-1])
        data["curve"] = _encode_heights(np.interp(np.linspace(*value_range, _CHART_POINTS), cuts, scores))
    # The marks are the thresholds, as fractions of the chart's width.
    marks = (
        scale_to_uint8(np.array(row.get("thresholds") or [], float), value_range) / 255
        if is_charted or "curve" in data
        else np.zeros(0)
    )
    data["marks"] = marks.round(3).tolist()
    return {key: value for key, value in data.items() if value != ""}


def _compute_entropies(preview: ComparisonPreview) -> dict[str, float]:
    """Return the entropies that are listed beside a frame, by name.

    The second-order entropy needs pixels, and the conditional one needs the threshold of `pal-conditional`.
    """
    image = preview.comparison.channel.values
    requests = [HISTOGRAM_REQUEST, COOCCURRENCE_REQUEST] if image.plane else [HISTOGRAM_REQUEST]
    entropies = ImageEntropies(image.gather_statistics(requests))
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
