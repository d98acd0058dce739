"""A summary's figures as text: in full for a CSV file, and rounded for people."""

from __future__ import annotations

from typing import Any

from entropy_cli.batch.rows import format_entry
from entropy_cli.summarizing.entries import NUMBER

_SHOWN_DIGITS = 4  # significant digits for people; a whole part is never rounded


def format_for_csv(column: str, value: Any) -> str:
    """Return a value as text that reads back exactly, and that no spreadsheet runs. A dose of -1 is no formula."""
    if isinstance(value, str):
        return value if NUMBER.fullmatch(value) else format_entry("file" if column == "file" else "", value)
    return "" if value is None else repr(value).removesuffix(".0")


def format_for_people(column: str, value: Any) -> str:
    """Return a value as short text. A cutoff keeps all its digits, so that it can be typed back."""
    if isinstance(value, str):
        return value
    if not isinstance(value, float) or column == "cutoff":
        return format_for_csv(column, value)
    if column == "positive_percent":
        return f"{value:.1f}"
    return f"{value:.0f}" if abs(value) >= 10 ** (_SHOWN_DIGITS - 1) else f"{value:.{_SHOWN_DIGITS}g}"
