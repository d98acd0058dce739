"""The rows that every command gives, as CSV and as JSON."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Required, TypedDict, cast

from entropy_cli import __version__
from entropy_cli.batch.options import RunOptions
from entropy_cli.core.errors import RowWarning, left_unchanged
from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Frame
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.pipeline.results import ChannelResult


class Row(TypedDict, total=False):
    """The result of one method on one channel of one frame, by column.

    A column that is missing or None is written as an empty entry. The row of an input that failed has only the required
    keys. What a command shows beyond the columns travels beside the rows, as `RowExtras`.
    """

    file: Required[str]  # the input, as the user named it
    frame: int  # from 0; with --volume, the volume's number
    channel: str
    method: Required[str]  # with its parameters
    levels: int | None  # the number of classes
    thresholds: tuple[Number, ...]  # the highest value of each class but the last; empty if they vary across the image
    score: float | None  # the method's criterion at its optimum
    foreground: float | None  # the fraction of the valid pixels that is written as 255; for `measure`, in objects
    status: Required[str]  # "ok", "flat" (the image has a single value), "none" (no threshold was found) or "error"
    message: Required[str]  # the cause of a failure, or remarks, separated by "; "
    output: str  # the image that was written
    warning: Required[str]  # a word for each kind of warning, separated by spaces
    settings: Required[str]  # the options, ready to paste into a command
    version: Required[str]  # of entthresh

    # The frame's position, from 0, as far as its file tells.
    scene: int | None
    time: int | None
    slice: int | None

    # From `compare`; the first two also from `quantize --scores`.
    psnr: float | None  # of the image against its class means, in dB; infinite if they are equal
    ssim: float | None  # the structural similarity of the same two pictures
    uniformity: float | None  # 1 - 2 MSE / (max - min)^2
    seconds: float  # that the method took

    # From `compare --truth`. All but `drd` run from 0 to 1.
    f_measure: float | None
    precision: float | None
    recall: float | None
    iou: float | None
    misclassification: float | None  # the fraction of the pixels that is wrong
    drd: float | None  # DIBCO's distance-reciprocal distortion

    # From `measure`.
    objects: int  # how many there are
    area: Number  # their total, in `unit` squared, or cubed with --volume
    volume: Number | None  # the same as `area`, with --volume
    unit: str  # of length: "px" unless the pixel size is known

    # These two are not columns, and are never written.
    details: str  # the start of `message`, on what the filters and a recipe did, which a terminal shows only with -v
    channel_names: dict[str, str]  # from `measure`, by channel number; `batch/run.py` checks and removes it


# A released column never moves, and new ones go at the end of `columns_for`.
FIRST_HEADER = "file,frame,channel,method,levels,thresholds,score,foreground,status,message,output"
FIRST_COLUMNS = tuple(FIRST_HEADER.split(","))
_COMPARE_COLUMNS = ("psnr", "uniformity", "seconds")
_TRUTH_COLUMNS = ("f_measure", "precision", "recall", "iou", "misclassification", "drd")
_NOTE_COLUMNS, PLACE_COLUMNS = ("warning", "settings", "version"), ("scene", "time", "slice")
_MEASURE_COLUMNS = ("objects", "area", "unit")
COLUMN_GROUPS = (_COMPARE_COLUMNS, _TRUTH_COLUMNS, _NOTE_COLUMNS, PLACE_COLUMNS, _MEASURE_COLUMNS)
TEXT_COLUMNS = ("file", "channel", "method", "status", "message", "output", *_NOTE_COLUMNS)
STALE = RowWarning("stale", "a later run on this input failed, and this is the earlier result")
INTERRUPTED = RowWarning(
    "interrupted", "a run was stopped while it replaced this result; repeat it with --skip-existing"
)
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'["\r\n]')


def columns_for(settings: Settings, options: RunOptions) -> tuple[str, ...]:
    columns = list(FIRST_COLUMNS)
    if settings.command == "compare":
        columns += _COMPARE_COLUMNS
    if options.truth:
        columns += _TRUTH_COLUMNS
    columns += (*_NOTE_COLUMNS, *PLACE_COLUMNS)
    if settings.command == "measure":
        columns += _MEASURE_COLUMNS
    if settings.volume:
        columns.append("volume")
    if options.scores:
        columns += ("psnr", "ssim")
    elif settings.command == "compare" and settings.quantizes:
        columns.append("ssim")
    return tuple(columns)


def _new_row(name: str, settings: Settings, method: str, status: str, message: str) -> Row:
    return {
        "file": name,
        "method": method,
        "status": status,
        "message": message,
        "warning": "",
        "settings": settings.words(method),
        "version": __version__,
    }


def add_columns(row: Row, values: Mapping[str, Any]) -> Row:
    """Return the row with more columns, from a mapping whose keys the type checker cannot know, such as scores."""
    return cast(Row, {**row, **values})


def error_rows(name: str, settings: Settings, message: str) -> list[Row]:
    return [_new_row(name, settings, chosen.text, "error", message) for chosen in chosen_methods(settings)]


def unchanged_row(name: str, settings: Settings, frame: Frame, channel: str, message: str = "") -> Row:
    """For a page of a PDF to which no threshold is applied."""
    row = _new_row(name, settings, chosen_methods(settings)[0].text, "ok", message)
    row |= {"frame": frame.index, "channel": channel, "thresholds": ()}
    return warned(add_columns(row, frame.place), *frame.warnings)


def declined_row(row: Row, reason: str) -> Row:
    """For a result that was found, and then not put into its PDF."""
    emptied = row | {"levels": None, "thresholds": (), "score": None, "foreground": None, "psnr": None, "ssim": None}
    return warned(emptied, left_unchanged(reason))


def row_of(name: str, result: ChannelResult, object_share: float | None = None) -> Row:
    """The columns that all commands share."""
    return warned(unwarned_row(name, result, result.foreground(object_share)), *result.warnings(object_share))


def unwarned_row(name: str, result: ChannelResult, foreground: float | None, more_details: str = "") -> Row:
    solution, channel, details = result.solution, result.fit.channel, join_notes(result.details, more_details)
    pooled = f"pooled over the {'batch' if result.settings.scope == 'batch' else 'file'}" if result.pooled else ""
    message = join_notes(details, solution.message, pooled, *channel.notes)
    row = _new_row(name, result.settings, result.fit.method.text, solution.status, message) | {
        "frame": channel.frame.index if channel.frame else 0,
        "channel": channel.name,
        "levels": solution.levels if result.is_drawable else None,
        "thresholds": solution.thresholds,
        "score": solution.score,
        "foreground": foreground,
        "details": details,
    }
    return add_columns(row, channel.frame.place if channel.frame else {})


def warned(row: Row, *warnings: RowWarning) -> Row:
    fresh = [warning for warning in warnings if warning.advice not in row["message"]]
    words = dict.fromkeys([*row["warning"].split(), *(warning.word for warning in fresh)])
    return row | {"warning": " ".join(words), "message": join_notes(row["message"], *(one.advice for one in fresh))}


def entry(column: str, value: Any) -> str:
    """A value as text that reads back exactly, and that no spreadsheet runs as a formula."""
    if value is None:
        return ""
    if column == "thresholds":
        return " ".join(map(repr, value))
    if column == "settings":  # a space makes it text for a spreadsheet, and does no harm in a command
        return value and f" {value}"
    if isinstance(value, str) and value != "-" and _FORMULA.match(value):
        return f"./{value}" if column in ("file", "output") else f"'{value}"
    return str(value)


def join_entries(texts: Sequence[str], separator: str) -> str:
    """A line of CSV, without its end."""
    line = separator.join(texts)
    if line.count(separator) < len(texts) and not _NEEDS_QUOTES.search(line):
        return line
    return separator.join(
        '"' + text.replace('"', '""') + '"' if separator in text or _NEEDS_QUOTES.search(text) else text
        for text in texts
    )


def csv_line(entries: Iterable[str]) -> bytes:
    return (join_entries(list(entries), ",") + "\n").encode("utf-8", "surrogateescape")


def to_entries(row: Row, columns: Sequence[str]) -> dict[str, str]:
    return {column: entry(column, row.get(column)) for column in columns}


def as_csv(row: Row, columns: Sequence[str]) -> bytes:
    return csv_line(entry(column, row.get(column)) for column in columns)


def as_json(row: Row, columns: Sequence[str]) -> bytes:
    import json

    values = {column: row.get(column, "" if column in ("message", "output") else None) for column in columns}
    values["thresholds"] = row.get("thresholds", ())
    finite = {key: None if isinstance(value, float) and math.isinf(value) else value for key, value in values.items()}
    return json.dumps(finite).encode() + b"\n"


def from_entries(entries: dict[str, str]) -> Row:
    """A row read back from a CSV file."""

    def number(text: str) -> Any:
        for kind in (int, float):
            try:
                return kind(text.replace(",", "."))
            except ValueError:
                continue
        return text or None

    values = {column: text if column in TEXT_COLUMNS else number(text) for column, text in entries.items()}
    return cast(Row, values) | {
        "warning": entries.get("warning", ""),
        "settings": entries.get("settings", "").strip(),
        "thresholds": tuple(map(number, entries["thresholds"].split())),
    }
