"""Histograms in text files: counts alone, or levels and counts. What is ambiguous is refused, not guessed."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import BinaryIO

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.core.text_files import wide_encoding
from entropy_cli.stats.histogram import Histogram

MAX_ROWS = 1 << 21
_MAX_BYTES = 1 << 27
_TOO_LONG = "a histogram may have {:,} rows at most"
_NUMERIC_LINE = re.compile(r"^[^\w\n#]*\d", re.MULTILINE)
_COUNT_HEADING = re.compile(r"count|freq|pixels|^n$|^y$|anzahl|probab")
_LEVEL_HEADINGS = (re.compile(r"start|value|level|intens|gr[ae]y|^x$"), re.compile(r"bin"))
_DAMAGED = re.compile(r"[-+.(]?\d(?!.*\.[a-z]{3,4}$)\S*|n/?a|#[a-z/0]+[!?]?", re.IGNORECASE)  # but not a file name
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,'’ ]*(e[-+]?\d+)?|nan|[-+]?inf", re.IGNORECASE)  # noqa: RUF001


@dataclass(frozen=True)
class _Row:
    line: int
    entries: list[str]

    @property
    def numbers(self) -> int:
        return sum(bool(_LOOKS_NUMERIC.fullmatch(entry)) for entry in self.entries)


def _split_off_heading(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """The last line above the table, and the table. Damaged rows at its top stay in it, to be reported."""
    first = next((number for number, row in enumerate(rows) if row.numbers >= min(2, len(row.entries))), None)
    if first is None:
        raise InputError("no histogram found: expected rows of counts, or of level and count")
    width = len(rows[first].entries)
    while (
        first
        and len((above := rows[first - 1]).entries) == width
        and (above.numbers or _DAMAGED.fullmatch(above.entries[0]))
    ):
        first -= 1
    heading, table = rows[first - 1] if first else None, rows[first:]
    for row in table:
        if len(row.entries) != width:
            raise InputError(f"line {row.line} has {len(row.entries)} cells, but line {table[0].line} has {width}")
    if len(table) <= 2 and width > 3 and not (heading and len(heading.entries) == width):  # it runs across the page
        if width > MAX_ROWS + 1:
            raise InputError(_TOO_LONG.format(MAX_ROWS))
        columns = zip(*(row.entries for row in table), strict=True)
        return _split_off_heading([_Row(table[-1].line, list(entries)) for entries in columns])
    return heading, table


def read_histogram(file: BinaryIO) -> Histogram:
    rows, delimiter = _rows(_text(file))
    heading, table = _split_off_heading(rows)
    if len(table) > MAX_ROWS:
        raise InputError(_TOO_LONG.format(MAX_ROWS))
    _check_it_has_counts(heading, table, delimiter)
    level_column, count_column = _columns(heading, table)
    counts = _numbers(table, count_column, delimiter)
    if (counts < 0).any():
        raise InputError(f"line {table[int(np.argmax(counts < 0))].line}: a count cannot be negative")
    if level_column is None:
        _check_no_count_is_missing(table, [row for row in rows if row.line < table[0].line])
        return Histogram(counts)
    levels = _numbers(table, level_column, delimiter)
    repeats = np.setdiff1d(np.arange(len(levels)), np.unique(levels, return_index=True)[1])
    if len(repeats):
        row = table[repeats[0]]
        raise InputError(
            f"line {row.line}: level {row.entries[level_column]} appears twice; expected level, then count"
        )
    return Histogram(counts, levels)


def _check_it_has_counts(heading: _Row | None, table: list[_Row], delimiter: str) -> None:
    """Levels whose counts are all missing would pass for counts."""
    titles, width = [entry.lower() for entry in heading.entries] if heading else [], len(table[0].entries)
    counted = [column for column, title in enumerate(titles) if _COUNT_HEADING.search(title)]
    names_levels = bool(titles) and any(pattern.search(titles[0]) for pattern in _LEVEL_HEADINGS)
    is_parted = delimiter != " " and table[0].line != table[-1].line  # one column then has an empty one beside it
    is_missing = is_parted and bool(counted) and counted[0] >= width
    if width == 1 and len(table) > 2 and (names_levels or (is_parted and not titles)):
        steps = np.diff(_numbers(table, 0, delimiter))
        is_missing |= bool(steps[0]) and np.allclose(steps, steps[0], rtol=0.05)
    if is_missing:
        raise InputError("it has levels but no counts")


def _check_no_count_is_missing(table: list[_Row], above: list[_Row]) -> None:
    """Without levels, an empty entry would shift all later counts. Even spacing, or a full 256 rows, has no gap."""
    headings = [row for row in above if " ".join(row.entries).lower() in ("count", "counts", "frequency")]
    lines = [row.line for row in headings[-1:] + table]
    steps = np.diff(lines)
    is_full = len(table) >= 256 and len(table).bit_count() == 1
    if len(steps) and steps.max() > steps.min() and not is_full:
        line = lines[int(np.argmax(steps > steps.min()))] + 1
        raise InputError(f"line {line} has no count: put 0 there, or delete the line")


def _text(file: BinaryIO) -> str:
    data = file.read(_MAX_BYTES + 1)
    if len(data) > _MAX_BYTES:
        raise InputError(f"a histogram file may have {_MAX_BYTES >> 20} MB at most")
    try:
        text = data.decode(wide_encoding(data) or "utf-8-sig")
    except UnicodeError:
        text = data.decode("cp1252", "replace")  # only headings are affected, whatever the code page really is
    if "\0" in text:
        raise InputError("neither an image nor a text file")
    text = re.sub("[\u00a0\u2009\u202f]", " ", text.replace("\u2212", "-"))
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _rows(text: str) -> tuple[list[_Row], str]:
    """The entries of the lines that hold any, and the delimiter."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Rows take a hundred times the memory of their text, so they are counted first.
    if text.count("\n") > 2 * MAX_ROWS + 1 or next(islice(_NUMERIC_LINE.finditer(text), MAX_ROWS, None), None):
        raise InputError(_TOO_LONG.format(MAX_ROWS))
    lines = text.split("\n")
    numbered = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip() and not re.match(r"\s*#(?![A-Z/0]{3,}[!?]?([,;\t]|$))", line)
    ]
    body = [re.sub(r'"[^"]*"', "0", line) for _, line in numbered[-50:] if re.search(r"\d", line)]
    delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in body) >= len(body)), " ")
    rows = []
    for number, line in numbered:
        try:
            entries = [
                entry.strip().lstrip("'")
                for entry in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        while entries and not entries[-1]:
            entries.pop()
        if entries:
            rows.append(_Row(number, entries))
    # A table may be indented by empty columns; a title above it need not be.
    indent = min((next(i for i, entry in enumerate(row.entries) if entry) for row in rows[len(rows) // 2 :]), default=0)
    return [row if any(row.entries[:indent]) else _Row(row.line, row.entries[indent:]) for row in rows], delimiter


def _columns(heading: _Row | None, table: list[_Row]) -> tuple[int | None, int]:
    """Which columns hold the levels and the counts."""
    width = len(table[0].entries)
    names = [entry.lower() for entry in heading.entries] if heading and len(heading.entries) == width else []
    counts = [column for column, name in enumerate(names) if _COUNT_HEADING.search(name) and "cum" not in name]
    if width == 1:
        return None, 0
    if width == 2:
        return (1, 0) if counts == [0] else (0, 1)
    for pattern in _LEVEL_HEADINGS:
        levels = [column for column, name in enumerate(names) if pattern.search(name) and column not in counts]
        if len(counts) == 1 and levels:
            return levels[0], counts[0]
    raise InputError(f"cannot tell which of {width} columns to use: head two of them 'value' and 'count'")


def _numbers(table: list[_Row], column: int, delimiter: str) -> Array:
    """A column, read with a decimal point or a decimal comma: whichever fits all of its entries."""
    entries = [row.entries[column] for row in table]
    if all(entry.isascii() and entry.isdigit() and len(entry) < 19 for entry in entries):
        return np.array(entries, np.int64)
    point, comma = ([_number(entry, mark) for entry in entries] for mark in ".,")
    if None in point and None in comma:
        row = table[max(point.index(None), comma.index(None))]
        entry = row.entries[column][:40]
        raise InputError(
            f"line {row.line}: '{entry}' is not a number" if entry else f"line {row.line} has an empty cell"
        )
    values = comma if None in point else point
    if None not in point and None not in comma and point != comma:
        marked = [row for row, one, other in zip(table, point, comma, strict=True) if one != other]
        sample = marked[0].entries[column]
        if len(marked) == len(table) and (delimiter != "," or "." in sample):  # three decimals throughout
            values = point if "." in sample else comma
        elif delimiter != ",":
            raise InputError(
                f"line {marked[0].line}: '{sample}' may be thousands or a fraction; save the numbers without grouping"
            )
    exact = [value for value in values if value is not None]
    if all(abs(value) < 2**63 and value == value.to_integral_value() for value in exact):
        return np.array([int(value) for value in exact], np.int64)
    return np.array([float(value) for value in exact])


def _number(entry: str, decimal_mark: str) -> Decimal | None:
    group = f"[{',' if decimal_mark == '.' else '.'}'’ ]"  # noqa: RUF001
    whole = rf"(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    if not re.match(r"[-+.,]*\d", entry) or not re.fullmatch(
        rf"[-+]?{whole}([{decimal_mark}]\d*)?([eE][-+]?\d{{1,3}})?", entry, re.ASCII
    ):
        return None
    return Decimal(re.sub(group, "", entry).replace(",", "."))
