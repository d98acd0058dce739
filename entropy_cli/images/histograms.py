"""Reading of histograms from text files: a column of counts, or columns of levels and counts.

The delimiter, the decimal mark, any title and the headings are worked out from the text. What is ambiguous is refused,
not guessed.
"""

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
from entropy_cli.core.text_files import detect_wide_encoding
from entropy_cli.stats.histogram import Histogram

MAX_ROWS = 1 << 21  # bounds the memory, since parsed rows take a hundred times as much as their text
_MAX_FILE_BYTES = 1 << 27  # bounds the memory of the text itself
_TOO_MANY_ROWS = "a histogram may have {:,} rows at most"
_NUMERIC_LINE = re.compile(r"^[^\w\n#]*\d", re.MULTILINE)  # a line that starts with a number
_COUNT_HEADING = re.compile(r"count|freq|pixels|^n$|^y$|anzahl|probab")
# The headings of a column of levels, in order of preference.
_LEVEL_HEADINGS = (re.compile(r"start|value|level|intens|gr[ae]y|^x$"), re.compile(r"bin"))
# A mistyped number or a spreadsheet's error, such as "12x" or "#DIV/0!", but not a file name that starts with a digit.
_DAMAGED_NUMBER = re.compile(r"[-+.(]?\d(?!.*\.[a-z]{3,4}$)\S*|n/?a|#[a-z/0]+[!?]?", re.IGNORECASE)
# A number in any country's notation.
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?\d[\d.,'’ ]*(e[-+]?\d+)?|nan|[-+]?inf", re.IGNORECASE)  # noqa: RUF001


@dataclass(frozen=True)
class _Row:
    """The cells on a line of the file."""

    line: int  # its number, counted from 1
    cells: list[str]

    @property
    def number_count(self) -> int:
        """Return how many of the cells look like numbers."""
        return sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in self.cells)


def read_histogram(file: BinaryIO) -> Histogram:
    """Read a histogram from a text file, or raise an `InputError` that names the line at fault, if any is."""
    rows, delimiter = _split_into_rows(_read_text(file))
    heading, table = _split_off_heading(rows)
    if len(table) > MAX_ROWS:
        raise InputError(_TOO_MANY_ROWS.format(MAX_ROWS))
    _check_it_has_counts(heading, table, delimiter)
    level_column, count_column = _choose_columns(heading, table)
    counts = _parse_column(table, count_column, delimiter)
    if (counts < 0).any():
        raise InputError(f"line {table[int(np.argmax(counts < 0))].line}: a count cannot be negative")
    if level_column is None:
        _check_no_count_is_missing(table, [row for row in rows if row.line < table[0].line])
        return Histogram(counts)
    levels = _parse_column(table, level_column, delimiter)
    repeats = np.setdiff1d(np.arange(len(levels)), np.unique(levels, return_index=True)[1])
    if len(repeats):
        row = table[repeats[0]]
        raise InputError(f"line {row.line}: level {row.cells[level_column]} appears twice; expected level, then count")
    return Histogram(counts, levels)


def _read_text(file: BinaryIO) -> str:
    """Return a file's text in whatever encoding it has, with plain spaces and minus signs, and no invisible marks."""
    data = file.read(_MAX_FILE_BYTES + 1)
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"a histogram file may have {_MAX_FILE_BYTES >> 20} MB at most")
    try:
        text = data.decode(detect_wide_encoding(data) or "utf-8-sig")
    except UnicodeError:
        text = data.decode("cp1252", "replace")  # only headings are affected, whatever the code page really is
    if "\0" in text:
        raise InputError("neither an image nor a text file")
    text = re.sub("[\u00a0\u2009\u202f]", " ", text.replace("\u2212", "-"))
    return re.sub("[\ufeff\u200b\x1a]", "", text)


def _split_into_rows(text: str) -> tuple[list[_Row], str]:
    """Return the cells of each line that is neither empty nor a comment, and the delimiter that separates them."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Rows take a hundred times the memory of their text, so they are counted first.
    if text.count("\n") > 2 * MAX_ROWS + 1 or next(islice(_NUMERIC_LINE.finditer(text), MAX_ROWS, None), None):
        raise InputError(_TOO_MANY_ROWS.format(MAX_ROWS))
    lines = text.split("\n")
    # A # starts a comment, unless it is a spreadsheet's error such as #N/A.
    numbered_lines = [
        (number, line)
        for number, line in enumerate(lines, 1)
        if line.strip() and not re.match(r"\s*#(?![A-Z/0]{3,}[!?]?([,;\t]|$))", line)
    ]
    # The delimiter is the first that occurs, outside quotes, in at least half of the last lines with a digit.
    last_lines = [re.sub(r'"[^"]*"', "0", line) for _, line in numbered_lines[-50:] if re.search(r"\d", line)]
    delimiter = next((mark for mark in "\t;|," if 2 * sum(mark in line for line in last_lines) >= len(last_lines)), " ")
    rows = []
    for number, line in numbered_lines:
        try:
            cells = [
                cell.strip().lstrip("'")
                for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            ]
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
    # A table may be indented by empty columns; a title above it need not be.
    indent = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows[len(rows) // 2 :]), default=0)
    return [row if any(row.cells[:indent]) else _Row(row.line, row.cells[indent:]) for row in rows], delimiter


def _split_off_heading(rows: list[_Row]) -> tuple[_Row | None, list[_Row]]:
    """Return the row just above the table of numbers, or None, and the table's rows.

    Damaged rows at the top of the table stay in it, to be reported. A table that runs across the page is transposed.
    """
    first = next((number for number, row in enumerate(rows) if row.number_count >= min(2, len(row.cells))), None)
    if first is None:
        raise InputError("no histogram found: expected rows of counts, or of level and count")
    width = len(rows[first].cells)
    while (
        first
        and len((above := rows[first - 1]).cells) == width
        and (above.number_count or _DAMAGED_NUMBER.fullmatch(above.cells[0]))
    ):
        first -= 1
    heading, table = rows[first - 1] if first else None, rows[first:]
    for row in table:
        if len(row.cells) != width:
            raise InputError(f"line {row.line} has {len(row.cells)} cells, but line {table[0].line} has {width}")
    if len(table) <= 2 and width > 3 and not (heading and len(heading.cells) == width):  # it runs across the page
        if width > MAX_ROWS + 1:
            raise InputError(_TOO_MANY_ROWS.format(MAX_ROWS))
        columns = zip(*(row.cells for row in table), strict=True)
        return _split_off_heading([_Row(table[-1].line, list(cells)) for cells in columns])
    return heading, table


def _check_it_has_counts(heading: _Row | None, table: list[_Row], delimiter: str) -> None:
    """Raise an `InputError` if the table has levels but its column of counts is empty.

    The levels would otherwise pass for counts.
    """
    titles, width = [cell.lower() for cell in heading.cells] if heading else [], len(table[0].cells)
    count_columns = [column for column, title in enumerate(titles) if _COUNT_HEADING.search(title)]
    has_level_title = bool(titles) and any(pattern.search(titles[0]) for pattern in _LEVEL_HEADINGS)
    # If the lines have delimiters, a lone column has an empty column beside it.
    is_delimited = delimiter != " " and table[0].line != table[-1].line
    lacks_counts = is_delimited and bool(count_columns) and count_columns[0] >= width
    if width == 1 and len(table) > 2 and (has_level_title or (is_delimited and not titles)):
        steps = np.diff(_parse_column(table, 0, delimiter))
        lacks_counts |= bool(steps[0]) and np.allclose(steps, steps[0], rtol=0.05)
    if lacks_counts:
        raise InputError("it has levels but no counts")


def _check_no_count_is_missing(table: list[_Row], rows_above: list[_Row]) -> None:
    """Raise an `InputError` if a column of counts without levels has a gap, which would shift all later counts.

    A gap is a skipped line among the `table`'s rows, or below a heading in `rows_above`. Evenly spaced lines have no
    gap, and neither has a full table: 256 rows, or a higher power of two.
    """
    headings = [row for row in rows_above if " ".join(row.cells).lower() in ("count", "counts", "frequency")]
    lines = [row.line for row in headings[-1:] + table]
    steps = np.diff(lines)
    is_full = len(table) >= 256 and len(table).bit_count() == 1
    if len(steps) and steps.max() > steps.min() and not is_full:
        line = lines[int(np.argmax(steps > steps.min()))] + 1
        raise InputError(f"line {line} has no count: put 0 there, or delete the line")


def _choose_columns(heading: _Row | None, table: list[_Row]) -> tuple[int | None, int]:
    """Return the index of the column of levels, or None if there are only counts, and that of the column of counts."""
    width = len(table[0].cells)
    titles = [cell.lower() for cell in heading.cells] if heading and len(heading.cells) == width else []
    count_columns = [i for i, title in enumerate(titles) if _COUNT_HEADING.search(title) and "cum" not in title]
    if width == 1:
        return None, 0
    if width == 2:
        return (1, 0) if count_columns == [0] else (0, 1)
    for pattern in _LEVEL_HEADINGS:
        level_columns = [i for i, title in enumerate(titles) if pattern.search(title) and i not in count_columns]
        if len(count_columns) == 1 and level_columns:
            return level_columns[0], count_columns[0]
    raise InputError(f"cannot tell which of {width} columns to use: give two of them the headings 'value' and 'count'")


def _parse_column(table: list[_Row], column: int, delimiter: str) -> Array:
    """Return a column's numbers, as int64 if all are whole and otherwise as float64.

    They are read with a decimal point or a decimal comma, whichever fits all cells.
    """
    cells = [row.cells[column] for row in table]
    if all(cell.isascii() and cell.isdigit() and len(cell) < 19 for cell in cells):
        return np.array(cells, np.int64)
    by_point, by_comma = ([_parse_number(cell, mark) for cell in cells] for mark in ".,")
    if None in by_point and None in by_comma:
        row = table[max(by_point.index(None), by_comma.index(None))]
        cell = row.cells[column][:40]
        raise InputError(f"line {row.line}: '{cell}' is not a number" if cell else f"line {row.line} has an empty cell")
    values = by_comma if None in by_point else by_point
    if None not in by_point and None not in by_comma and by_point != by_comma:
        ambiguous = [row for row, point, comma in zip(table, by_point, by_comma, strict=True) if point != comma]
        example = ambiguous[0].cells[column]
        if len(ambiguous) == len(table) and (delimiter != "," or "." in example):  # three decimals throughout
            values = by_point if "." in example else by_comma
        elif delimiter != ",":
            raise InputError(
                f"line {ambiguous[0].line}: '{example}' may have a thousands separator or a decimal mark; "
                "save the numbers without thousands separators"
            )
    decimals = [value for value in values if value is not None]
    if all(abs(value) < 2**63 and value == value.to_integral_value() for value in decimals):
        return np.array([int(value) for value in decimals], np.int64)
    return np.array([float(value) for value in decimals])


def _parse_number(cell: str, decimal_mark: str) -> Decimal | None:
    """Return a cell's number when read with that decimal mark, "." or ",", or None if it is then no number.

    Thousands may be grouped by the other mark, an apostrophe or a space.
    """
    group_mark = f"[{',' if decimal_mark == '.' else '.'}'’ ]"  # noqa: RUF001
    whole_part = rf"(\d*|[1-9]\d{{0,2}}({group_mark}\d{{3}})+)"
    if not re.match(r"[-+.,]*\d", cell) or not re.fullmatch(
        rf"[-+]?{whole_part}([{decimal_mark}]\d*)?([eE][-+]?\d{{1,3}})?", cell, re.ASCII
    ):
        return None
    return Decimal(re.sub(group_mark, "", cell).replace(",", "."))
