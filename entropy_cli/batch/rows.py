"""The rows that every command gives, as CSV and as JSON."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from entropy_cli import __version__
from entropy_cli.batch.options import RunOptions
from entropy_cli.core.errors import RowWarning, left_unchanged
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Frame
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.pipeline.results import ChannelResult

Row = dict[str, Any]  # by column; and under "details", the part of the message that a terminal leaves out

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
    row = {"file": name, "method": method, "status": status, "message": message}
    return row | {"warning": "", "settings": settings.words(method), "version": __version__}


def error_rows(name: str, settings: Settings, message: str) -> list[Row]:
    return [_new_row(name, settings, chosen.text, "error", message) for chosen in chosen_methods(settings)]


def unchanged_row(name: str, settings: Settings, frame: Frame, channel: str, message: str = "") -> Row:
    """For a page of a PDF to which no threshold is applied."""
    row = _new_row(name, settings, chosen_methods(settings)[0].text, "ok", message)
    return warned(row | {"frame": frame.index, "channel": channel, "thresholds": (), **frame.place}, *frame.warnings)


def declined_row(row: Row, reason: str) -> Row:
    """For a result that was found, and then not put into its PDF."""
    withdrawn = dict.fromkeys(("levels", "score", "foreground", "psnr", "ssim"))
    return warned(row | withdrawn | {"thresholds": ()}, left_unchanged(reason))


def row_of(name: str, result: ChannelResult, object_share: float | None = None) -> Row:
    """The columns that all commands share."""
    return warned(unwarned_row(name, result, result.foreground(object_share)), *result.warnings(object_share))


def unwarned_row(name: str, result: ChannelResult, foreground: float | None, more_details: str = "") -> Row:
    solution, channel, details = result.solution, result.fit.channel, join_notes(result.details, more_details)
    pooled = f"pooled over the {'batch' if result.settings.scope == 'batch' else 'file'}" if result.pooled else ""
    message = join_notes(details, solution.message, pooled, *channel.notes)
    return _new_row(name, result.settings, result.fit.method.text, solution.status, message) | {
        "frame": channel.frame.index if channel.frame else 0,
        "channel": channel.name,
        "levels": solution.levels if result.is_drawable else None,
        "thresholds": solution.thresholds,
        "score": solution.score,
        "foreground": foreground,
        "details": details,
        **(channel.frame.place if channel.frame else {}),
    }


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

    row: Row = {column: text if column in TEXT_COLUMNS else number(text) for column, text in entries.items()}
    return row | {
        "warning": entries.get("warning", ""),
        "settings": entries.get("settings", "").strip(),
        "thresholds": tuple(map(number, entries["thresholds"].split())),
    }
