"""Reading a plate map, a CSV file with a row for each well, and joining it to the images. Its entries stay text."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Hashable, Sequence
from itertools import pairwise

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.options import require
from entropy_cli.core.records import record
from entropy_cli.core.text_files import decode_text
from entropy_cli.images.formats import split_extension
from entropy_cli.summarizing.entries import find_column, list_some, make_match_key
from entropy_cli.summarizing.tables import Image

_MAX_BYTES = 1 << 26  # a larger file is refused, since it is no map
_MAX_TITLE_ROWS = 100  # the header is looked for among so many rows
_SEPARATORS = ",;\t|"
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # of .xlsx, .ods and .numbers; and of .xls
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")  # byte-order marks, zero-width spaces, and the end of a DOS file
_LAYOUT_ADVICE = "a map has a header such as well,dose, and then a row for each well"

_Row = tuple[int, list[str]]  # the number of its line from 1, and its cells


@record
class PlateMap:
    """The rows of a map. A column that the images have too is spelled as theirs is."""

    path: str
    keys: list[str]  # the columns that the images have too
    added_columns: list[str]  # the others
    rows: dict[int, dict[str, str]]  # by the number of their line


def read_plate_map(path: str, image_columns: Collection[str]) -> PlateMap:
    """Return the map in a CSV file. Its header is the row that names any of the `image_columns`.

    Raise `UsageError` if the file is no such table.
    """
    text = _read_text(path)
    hint = re.match(r'"?sep=(.)', text, re.IGNORECASE)
    try:
        tables = [_split_rows(text, separator) for separator in (hint[1] if hint else _SEPARATORS)]
    except csv.Error as error:
        raise UsageError(f"{path} is not a CSV file: {error}") from None
    require(
        not any(map(_is_grid, tables)), f"{path} is laid out as a plate, with numbers across the top; {_LAYOUT_ADVICE}"
    )
    candidates = [(rows, index) for rows in tables for index in range(min(len(rows), _MAX_TITLE_ROWS))]
    require(candidates, f"{path} is empty; {_LAYOUT_ADVICE}")
    rows, start = max(candidates, key=lambda pair: _score_header(pair[0][pair[1]][1], image_columns))
    header = [find_column(cell, image_columns) or cell for cell in rows[start][1]]
    names = list(filter(None, header))
    keys = [name for name in names if name in image_columns]
    if not keys:
        raise UsageError(
            f"{path} has no column in common with the images: it has {list_some(names)}, and they have "
            f"{', '.join(image_columns)}; rename a column, or make one from the files' names with --names"
        )
    require(len(names) > len(keys), f"{path} has no column besides {', '.join(keys)}; {_LAYOUT_ADVICE}")
    repeated = [name for name in names if sum(other.casefold() == name.casefold() for other in names) > 1]
    require(not repeated, f"{path} has the column {''.join(repeated[:1])} twice")
    entries = {}
    for line, cells in rows[start + 1 :]:
        row = dict.fromkeys(names, "") | {name: cell for name, cell in zip(header, cells, strict=False) if name}
        if any(row[key] for key in keys) and cells != rows[start][1]:
            advice = "put quotes around an entry that holds the separator, such as a decimal comma"
            require(not any(cells[len(header) :]), f"{path}: line {line} has more entries than the header; {advice}")
            entries[line] = row
    return PlateMap(path, keys, [name for name in names if name not in keys], entries)


def join_plate_map(images: Sequence[Image], plate_map: PlateMap, warnings: list[str]) -> None:
    """Add the map's columns to each image's `columns`, and append a warning if any of its rows has no image.

    Raise `UsageError` if the map has no row for an image, or two that differ.
    """
    path, keys, rows = plate_map.path, plate_map.keys, plate_map.rows

    def describe(row: dict[str, str]) -> str:
        """Return a row's keys for a message, as in "plate 1 well A01"."""
        return " ".join(f"{key} {row[key] or '(empty)'}" for key in keys)

    lines: dict[Hashable, int] = {}
    for line, row in rows.items():
        first = lines.setdefault(_make_row_key(row, keys), line)
        if differing := [name for name in plate_map.added_columns if row[name] != rows[first][name]]:
            raise UsageError(
                f"{path} has {describe(row)} twice, in lines {first} and {line}, with another {', '.join(differing)}; "
                "delete one, or give the map and --names a column that tells them apart, such as plate"
            )
    unused, lacking = dict(lines), []
    for image in images:
        # A map may name a file with its folders, without them, or without its extension too.
        name = image.path.rpartition("/")[2]
        spellings = (image.path, name, split_extension(name)[0]) if "file" in keys else ("",)
        row_keys = (_make_row_key(image.columns | {"file": spelling}, keys) for spelling in spellings)
        if row_key := next((row_key for row_key in row_keys if row_key in lines), None):
            image.columns |= {column: rows[lines[row_key]][column] for column in plate_map.added_columns}
            unused.pop(row_key, None)
        else:
            lacking.append(image)
    unused_rows = list_some(describe(rows[line]) for line in unused.values())
    if lacking:
        lacking_rows = list_some(describe(image.columns) for image in lacking)
        advice = f"its rows without an image are {unused_rows}" if unused else "add a row for each"
        raise UsageError(f"{path} has no row for {lacking_rows}, which {lacking[0].path} needs; {advice}")
    if unused:
        warnings.append(f"{path}: there is no image of {unused_rows}")


def _make_row_key(row: dict[str, str], keys: list[str]) -> tuple[Hashable, ...]:
    """Return a key that is equal for an image and its row of the map."""
    return tuple(make_match_key(row[key].replace("\\", "/").removeprefix("./")) for key in keys)


def _read_text(path: str) -> str:
    """Return the text of a map, with plain spaces and no invisible marks. Raise `UsageError` if it is no text."""
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"{path}: {describe_error(error)}") from None
    require(not data.startswith(_WORKBOOK_SIGNATURES), f"{path} is a workbook: save its sheet as CSV UTF-8")
    require(len(data) <= _MAX_BYTES, f"{path} is too large for a map")
    text = decode_text(data)
    require("\0" not in text, f"{path} is not a CSV file; {_LAYOUT_ADVICE}")
    return _INVISIBLE.sub("", text).replace("\u00a0", " ")


def _split_rows(text: str, separator: str) -> list[_Row]:
    """Return the rows of CSV text that are not blank, without the spaces around their cells."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _score_header(cells: list[str], image_columns: Collection[str]) -> tuple[bool, bool, int]:
    """Return a key that is highest for the header, and lower for a title such as "Plate,1" or a wrong separator."""
    shared = [cell.casefold() for cell in cells if cell and find_column(cell, image_columns)]
    return "well" in shared, bool(shared), sum(map(bool, cells))


def _is_grid(rows: list[_Row]) -> bool:
    """Return whether a row counts 1, 2, 3 like a plate's columns, and the next begins with the letter A."""
    filled_cells = ([cell.lstrip("0") for cell in cells if cell] for _, cells in rows[:_MAX_TITLE_ROWS])
    return any(
        ["1", "2", "3"] in (above[:3], above[1:4])
        and below[0].upper() == "A"
        and not (len(above[0]) == 1 and above[0].isalpha())
        for above, below in pairwise(filled_cells)
    )
