"""The rows that the batch commands give: making them, and writing them as CSV and as JSON.

A row holds values, such as numbers and tuples. An *entry* is the text that stands for a value in a CSV file.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Required, TypedDict, cast

from entropy_cli import __version__
from entropy_cli.batch.options import RunOptions
from entropy_cli.core.errors import RowWarning, make_unchanged_page_warning
from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Frame
from entropy_cli.methods.registry import choose_methods
from entropy_cli.pipeline.results import ChannelResult

# Every table of results starts with these. A released column never moves, so new ones go at the end of the header.
_FIRST_HEADER = "file,frame,channel,method,levels,thresholds,score,foreground,status,message,output"
FIRST_COLUMNS = tuple(_FIRST_HEADER.split(","))
_COMPARE_COLUMNS = ("psnr", "uniformity", "seconds")  # that `compare` adds
_TRUTH_COLUMNS = ("f_measure", "precision", "recall", "iou", "misclassification", "drd")  # that --truth adds
_NOTE_COLUMNS = ("warning", "settings", "version")  # that every command adds
POSITION_COLUMNS = ("scene", "time", "slice")  # the frame's position, which every command adds too
_MEASURE_COLUMNS = ("objects", "area", "unit")  # that `measure` adds
# The columns of each group are added to a table together.
COLUMN_GROUPS = (_COMPARE_COLUMNS, _TRUTH_COLUMNS, _NOTE_COLUMNS, POSITION_COLUMNS, _MEASURE_COLUMNS)
_LIST_COLUMNS = ("thresholds", "fractions")  # these hold several numbers, separated by spaces
# These are never read back as numbers, whatever they hold.
TEXT_COLUMNS = ("file", "channel", "method", "status", "message", "output", *_NOTE_COLUMNS, "channel_names")

# The warnings that an output folder puts on the rows of earlier runs.
STALE_WARNING = RowWarning("stale", "a later run on this input failed, and this is the earlier result")
INTERRUPTED_WARNING = RowWarning(
    "interrupted", "a run was stopped while it replaced this result; repeat it with --skip-existing"
)

_FORMULA_START = re.compile(r"[\t\r\n]|\s*[=+\-@]")  # a spreadsheet may run an entry that starts like this
_NEEDS_QUOTES = re.compile(r'["\r\n]')  # as does an entry that holds the separator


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
    message: Required[str]  # any cause of a failure, the warnings' advice, and then remarks, separated by "; "
    output: str  # the image that was written
    warning: Required[str]  # a word for each kind of warning, separated by spaces
    settings: Required[str]  # the options, ready to paste into a command
    version: Required[str]  # of entthresh

    # The frame's position, from 0, as far as its file tells.
    scene: int | None
    time: int | None
    slice: int | None

    # From `quantize`.
    fractions: tuple[float, ...]  # each class's fraction of the frame's valid pixels, from the darkest class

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
    channel_names: str  # the marker that each column such as mean_1 stands for, as in "0=DAPI; 1=GFP"

    # These are no columns, and are never written.
    advice: str  # the start of `message`: the reason for a status other than "ok", and what the warnings say
    details: str  # the start of the remarks, on what the filters and a recipe did, which a terminal shows only with -v


def list_run_columns(settings: Settings, options: RunOptions) -> tuple[str, ...]:
    """Return the names of the result table's columns for this command and these options, in the header's order."""
    columns = list(FIRST_COLUMNS)
    if settings.command == "compare":
        columns += _COMPARE_COLUMNS
    if options.truth:
        columns += _TRUTH_COLUMNS
    columns += (*_NOTE_COLUMNS, *POSITION_COLUMNS)
    if settings.command == "measure":
        columns += _MEASURE_COLUMNS
    if settings.volume:
        columns.append("volume")
    if settings.command == "measure":
        columns.append("channel_names")
    if options.scores:
        columns += ("psnr", "ssim")
    elif settings.command == "compare" and settings.quantizes:
        columns.append("ssim")
    if settings.command == "quantize":
        columns.append("fractions")
    return tuple(columns)


def _start_row(input_name: str, settings: Settings, method: str, status: str, cause: str, remarks: str = "") -> Row:
    """Return a new row of the result table, with only the columns that every row has, such as file and status.

    `cause` explains a status other than "ok".
    """
    return {
        "file": input_name,
        "method": method,
        "status": status,
        "message": join_notes(cause, remarks),
        "advice": cause,
        "warning": "",
        "settings": settings.words(method),
        "version": __version__,
    }


def add_columns(row: Row, values: Mapping[str, Any]) -> Row:
    """Return the row with more columns, from a mapping whose keys the type checker cannot know, such as scores."""
    return cast(Row, {**row, **values})


def make_error_rows(input_name: str, settings: Settings, message: str) -> list[Row]:
    """Return the rows of an input that failed: one for each method, with the status "error" and the message."""
    return [_start_row(input_name, settings, chosen.text, "error", message) for chosen in choose_methods(settings)]


def make_unchanged_row(input_name: str, settings: Settings, frame: Frame, channel: str, message: str = "") -> Row:
    """Return the row of a page to which no threshold is applied, since a PDF is to keep it as it is."""
    row = _start_row(input_name, settings, choose_methods(settings)[0].text, "ok", "", message)
    row |= {"frame": frame.index, "channel": channel, "thresholds": ()}
    return add_warnings(add_columns(row, frame.place), *frame.warnings)


def withdraw_result(row: Row, reason: str) -> Row:
    """Return a result row with its thresholds and scores emptied, and a warning that gives `reason`.

    This is for a page that the PDF writer has left as it was, instead of putting the result in its place.
    """
    numbers = dict.fromkeys(("levels", "score", "foreground", "psnr", "ssim"))
    emptied = add_columns(row, numbers | dict.fromkeys(_LIST_COLUMNS, ()))
    return add_warnings(emptied, make_unchanged_page_warning(reason))


def make_row(input_name: str, result: ChannelResult, object_fraction: float | None = None) -> Row:
    """Return the result table's row for one method on one channel, with its thresholds, status and warnings.

    `object_fraction` is the fraction of the valid pixels that is in the mask, or None if there is no mask.
    """
    row = make_row_without_warnings(input_name, result, result.compute_foreground(object_fraction))
    return add_warnings(row, *result.list_warnings(object_fraction))


def make_row_without_warnings(
    input_name: str, result: ChannelResult, foreground: float | None, more_details: str = ""
) -> Row:
    """Return the result table's row for one method on one channel, and leave its warnings to the caller.

    `foreground` is the fraction for the column of that name. `more_details` joins the part of the message that a
    terminal shows only with -v.
    """
    solution, channel, details = result.solution, result.fit.channel, join_notes(result.processing_note, more_details)
    pool_note = f"pooled over the {'batch' if result.settings.scope == 'batch' else 'file'}" if result.is_pooled else ""
    cause, method_note = ("", solution.message) if solution.status == "ok" else (solution.message, "")
    remarks = join_notes(details, method_note, pool_note, *channel.notes)
    row = _start_row(input_name, result.settings, result.fit.method.text, solution.status, cause, remarks) | {
        "frame": channel.frame.index if channel.frame else 0,
        "channel": channel.name,
        "levels": solution.levels if result.can_render else None,
        "thresholds": solution.thresholds,
        "score": solution.score,
        "foreground": foreground,
        "details": details,
    }
    return add_columns(row, channel.frame.place if channel.frame else {})


def add_warnings(row: Row, *warnings: RowWarning) -> Row:
    """Return a copy of a result row with these warnings, except those whose advice its message already holds.

    Each warning's keyword is added to the column `warning`, and its advice to `message`, before the remarks.
    """
    new_warnings = [warning for warning in warnings if warning.advice not in row["message"]]
    words = dict.fromkeys([*row["warning"].split(), *(warning.word for warning in new_warnings)])
    advice = join_notes(row.get("advice", ""), *(warning.advice for warning in new_warnings))
    return row | {"warning": " ".join(words), "advice": advice, "message": join_notes(advice, get_remarks(row))}


def add_remarks(row: Row, *remarks: str) -> Row:
    """Return a copy of a result row with these remarks at the end of its message."""
    return row | {"message": join_notes(row["message"], *remarks)}


def get_remarks(row: Row) -> str:
    """Return the routine part of a row's message, which follows its advice; all of it if the row was read back."""
    return row["message"].removeprefix(row.get("advice", "")).removeprefix("; ")


def format_channel_names(names: Mapping[str, str]) -> str:
    """Return the text of the column `channel_names`, from the file's names for its channels by their numbers."""
    return "; ".join(f"{number}={name.strip()}" for number, name in names.items() if name.strip())


def parse_channel_names(text: str) -> dict[str, str]:
    """Return the names in the column `channel_names`, by the channels' numbers."""
    return dict(re.findall(r"(\d+)=(.*?)(?=; \d+=|$)", text))


def format_entry(column: str, value: Any) -> str:
    """Return a column's value as text that reads back exactly, and that no spreadsheet runs as a formula."""
    if value is None:
        return ""
    if column in _LIST_COLUMNS:
        return " ".join(map(repr, value))
    if column == "settings":  # a space makes it text for a spreadsheet, and does no harm in a command
        return value and f" {value}"
    if isinstance(value, str) and value != "-" and _FORMULA_START.match(value):
        return f"./{value}" if column in ("file", "output") else f"'{value}"
    return str(value)


def join_entries(texts: Sequence[str], separator: str) -> str:
    """Return the entries as a line of CSV without a line end, quoting those that need it."""
    line = separator.join(texts)
    if line.count(separator) < len(texts) and not _NEEDS_QUOTES.search(line):  # the usual case, and the quick way
        return line
    return separator.join(
        '"' + text.replace('"', '""') + '"' if separator in text or _NEEDS_QUOTES.search(text) else text
        for text in texts
    )


def format_csv_line(entries: Iterable[str]) -> bytes:
    """Return the entries as a comma-separated line in UTF-8, with its line end."""
    return (join_entries(list(entries), ",") + "\n").encode("utf-8", "surrogateescape")


def format_entries(row: Row, columns: Sequence[str]) -> dict[str, str]:
    """Return the row's text for each of the columns, as a CSV file would hold it."""
    return {column: format_entry(column, row.get(column)) for column in columns}


def format_csv_row(row: Row, columns: Sequence[str]) -> bytes:
    """Return these columns of the row as a line of CSV."""
    return format_csv_line(format_entry(column, row.get(column)) for column in columns)


def format_json_row(row: Row, columns: Sequence[str]) -> bytes:
    """Return these columns of the row as a line of JSON. Infinity, which JSON lacks, becomes null."""
    import json

    values = {column: row.get(column, "" if column in ("message", "output") else None) for column in columns}
    values |= {column: row.get(column, ()) for column in _LIST_COLUMNS if column in columns}
    finite = {key: None if isinstance(value, float) and math.isinf(value) else value for key, value in values.items()}
    return json.dumps(finite).encode() + b"\n"


def parse_entries(entries: dict[str, str]) -> Row:
    """Return the result row for a line of CSV, given as text by column, with its numbers and thresholds parsed."""

    def parse_number(text: str) -> Any:
        """Return the text as an int or a float, even with a decimal comma; else as it is, or None if it is empty."""
        for number_type in (int, float):
            try:
                return number_type(text.replace(",", "."))
            except ValueError:
                continue
        return text or None

    values = {column: text if column in TEXT_COLUMNS else parse_number(text) for column, text in entries.items()}
    values |= {
        column: tuple(map(parse_number, entries[column].split())) for column in _LIST_COLUMNS if column in entries
    }
    return cast(Row, values) | {"warning": entries.get("warning", ""), "settings": entries.get("settings", "").strip()}
