"""The rows that every command gives, as CSV and as JSON."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

Row = dict[str, Any]

COLUMNS = (
    "file",
    "frame",
    "channel",
    "method",
    "levels",
    "thresholds",
    "score",
    "foreground",
    "status",
    "message",
    "output",
)
COMPARE_COLUMNS = ("psnr", "uniformity", "seconds")
TRUTH_COLUMNS = ("f_measure", "precision", "recall", "iou", "misclassification", "drd")
_TEXT_COLUMNS = ("file", "channel", "method", "status", "message", "output")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')


def error_rows(name: str, methods: Iterable[str], message: str) -> list[Row]:
    return [{"file": name, "method": method, "status": "error", "message": message} for method in methods]


def cell(column: str, value: Any) -> str:
    """A value as text that reads back exactly, and that no spreadsheet runs as a formula."""
    if value is None:
        return ""
    if column == "thresholds":
        return " ".join(map(repr, value))
    if isinstance(value, str) and value != "-" and _FORMULA.match(value):
        return f"./{value}" if column in ("file", "output") else f"'{value}"
    return str(value)


def csv_line(cells: Iterable[str]) -> bytes:
    quoted = ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text for text in cells)
    return (",".join(quoted) + "\n").encode("utf-8", "surrogateescape")


def as_csv(row: Row, columns: Sequence[str]) -> bytes:
    return csv_line(cell(column, row.get(column)) for column in columns)


def as_json(row: Row, columns: Sequence[str]) -> bytes:
    import json

    values = {column: row.get(column, "" if column in ("message", "output") else None) for column in columns}
    values["thresholds"] = row.get("thresholds", ())
    finite = {key: None if isinstance(value, float) and math.isinf(value) else value for key, value in values.items()}
    return json.dumps(finite).encode() + b"\n"


def from_cells(cells: dict[str, str]) -> Row:
    """A row read back from a CSV file."""

    def number(text: str) -> Any:
        for kind in (int, float):
            try:
                return kind(text)
            except ValueError:
                continue
        return text or None

    row: Row = {column: text if column in _TEXT_COLUMNS else number(text) for column, text in cells.items()}
    return row | {"thresholds": tuple(map(number, cells["thresholds"].split()))}
