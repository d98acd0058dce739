"""Reading measure.csv and objects.csv, as any release wrote them or a spreadsheet saved them. Nothing is written.

An *image* is a row of measure.csv: one channel of one frame or volume, or a whole input that could not be read.
"""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import islice, pairwise

import numpy as np

from entropy_cli.batch.rows import (
    COLUMN_GROUPS,
    FIRST_COLUMNS,
    INTERRUPTED_WARNING,
    POSITION_COLUMNS,
    STALE_WARNING,
    parse_channel_names,
)
from entropy_cli.batch.store.intake import MEASURE_CSV, detect_encoding, repair_name
from entropy_cli.batch.store.objects import OBJECTS_CSV
from entropy_cli.batch.store.table import Entries, Table, TableState
from entropy_cli.core.errors import InputError, OutputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Floats
from entropy_cli.core.text import format_count, shorten, split_shell_words
from entropy_cli.summarizing.entries import list_some, make_match_key

FRAME_COLUMNS = ("channel", "frame", *POSITION_COLUMNS)  # which an input that could not be read lacks
IMAGE_COLUMNS = ("folder", "file", "method", "suffix", *FRAME_COLUMNS)  # which every image has, to be grouped by
_LINK_COLUMNS = ("output", "frame", "channel")  # which tell the image that an object is in
_NEEDED_COLUMNS = {  # a table is of no use without these
    MEASURE_CSV: (*_LINK_COLUMNS, "method", "status", "foreground", "objects", "unit"),
    OBJECTS_CSV: _LINK_COLUMNS,
}
_RESULT_COLUMNS = {*FIRST_COLUMNS, "volume", "channel_names"}.union(
    *COLUMN_GROUPS
)  # any other column of measure.csv is the user's
_MISSING_VALUES = ("", "na", "n/a", "-")  # as people and R write them; a spreadsheet's begin with #
# By a table's decimal mark. Swapping both marks makes a stray point fail, as a stray comma does.
_TO_DECIMAL_POINT = {".": {}, ",": str.maketrans(",.", ".,"), "": str.maketrans(",", ".")}
_BLOCK_ROWS = 1 << 14  # how many objects are held as text at a time, which bounds the memory for it
_SAMPLED_ROWS = 100  # so many rows tell a table's decimal mark


@dataclass(eq=False)
class Image:
    """A row of measure.csv, with the values of its objects."""

    columns: dict[
        str, str
    ]  # what it can be grouped by: `IMAGE_COLUMNS`, the user's, and later the name's and the map's
    path: str  # of the input, with slashes on every system
    link: tuple[str, str, str]  # its text in `_LINK_COLUMNS`, whatever becomes of its `columns`
    settings: tuple[str, ...]  # the words of the options
    message: str
    warnings: list[str]  # a word for each
    failure: str  # why it has no figures, in a word or two; empty if it was measured
    is_unread: bool  # the row stands for a whole input, whose frames and channels are unknown
    unit: str  # of length
    is_volume: bool
    channel_names: dict[str, str]  # by the channels' numbers; empty if its file or an earlier release does not tell
    foreground: float  # NaN if it failed
    count: int  # of its objects
    values: dict[str, Floats] = field(default_factory=dict)  # by column, of shape (count,), with NaN for empty cells

    @property
    def identity(self) -> tuple[str, ...]:
        """Return a key that is equal for rows that describe the same frame of the same file, measured the same way."""
        return self.path, *(self.columns[name] for name in ("method", "suffix", "frame", "channel"))

    @property
    def size_unit(self) -> str:
        """Return the unit of its objects' `area`, such as "um^2", or for a volume "um^3"."""
        return f"{self.unit}^{3 if self.is_volume else 2}"

    def get_option(self, flag: str) -> str:
        """Return the value that its settings give an option such as "--suffix", or "" if they give none."""
        return dict(pairwise(self.settings)).get(flag, "")


class ResultFolder:
    """An output folder of `measure`. Opening it reads measure.csv, and the header of objects.csv."""

    def __init__(self, path: str, warnings: list[str]) -> None:
        """Read the folder's images, and append to `warnings` whatever the user should know about its tables."""
        require(os.path.isdir(path), f"{path} is not a folder: name the folder that measure wrote to")
        has_table = os.path.isfile(os.path.join(path, MEASURE_CSV))
        require(has_table, f"{path} has no {MEASURE_CSV}: name a folder that measure wrote to")
        self.path, self._warnings = path, warnings
        self._rows = self._read_rows()
        self.images = self._drop_repeats(self._rows)
        self._known_names = {name for image in self._rows for name in image.link}
        self._objects = _open_table(path, OBJECTS_CSV, self._known_names)
        if not self._objects.columns and any(image.count for image in self.images):
            raise InputError(f"{self._objects.path} is missing or empty: measure --skip-existing makes it again")

    @property
    def object_columns(self) -> list[str]:
        """Return the names of the columns of objects.csv that may hold measurements."""
        other_columns = ("", "file", "method", "unit", *FRAME_COLUMNS, *_LINK_COLUMNS)
        return [name for name in self._objects.columns if name not in other_columns]

    def read_objects(self, columns: Sequence[str]) -> None:
        """Fill the images' `values` from these columns of objects.csv, and check their `count` against its rows."""
        present = [name for name in columns if name in self._objects.columns]
        links, link_indices, values = _read_columns(self._objects, present)
        rows_by_link = np.split(np.argsort(link_indices, kind="stable"), np.cumsum(np.bincount(link_indices))[:-1])
        repair = cache(lambda name: repair_name(name.strip().removeprefix("./"), self.path, self._known_names))
        rows_by_image = defaultdict(list)
        for (output, frame, channel), rows in zip(links, rows_by_link, strict=False):
            rows_by_image[_make_link(repair(output), frame.strip(), repair(_remove_guard(channel)))].append(rows)

        mismatches = []
        for image in self.images:
            rows = np.concatenate([np.empty(0, np.intp), *rows_by_image.get(_make_link(*image.link), [])])
            if not image.failure and len(rows) != image.count:
                mismatches.append(f"{image.path} ({len(rows)} rows for {image.count})")
                # Some rows may have been deleted on purpose. That cannot explain more rows, and hardly none.
                if 0 < len(rows) < image.count:
                    image.warnings.append("edited")
                else:
                    image.failure = "wrong number of rows"
            rows = rows[:0] if image.failure else rows
            image.count = len(rows)
            image.values = {
                name: values[name][rows] if name in values else np.full(len(rows), np.nan) for name in columns
            }
        if mismatches:
            self._warnings.append(
                f"{self._objects.path} and {MEASURE_CSV} disagree on the objects of {list_some(mismatches)}; "
                "only the remaining rows are used, and an image with no rows or too many counts as failed; "
                "measure --skip-existing restores the rows"
            )
        for image in self._rows:
            rows_by_image.pop(_make_link(*image.link), None)
        if orphans := [link[0] for link in rows_by_image if link[0]]:
            self._warnings.append(
                f"{self._objects.path}: the objects in {list_some(orphans)} are left out, since they have no row in "
                f"{MEASURE_CSV}"
            )

    def _read_rows(self) -> list[Image]:
        """Return an image for each row of measure.csv."""
        table = _open_table(self.path, MEASURE_CSV)
        rows = [{key: text.strip() for key, text in row.items()} for _, row in table.read_rows()]
        rows = [row for row in rows if row["file"] and row["status"]]  # and not a line of totals, or a note
        if not rows:
            raise InputError(f"{table.path} has no rows")
        mark = _find_decimal_mark(table, "foreground")
        foregrounds, counts = (
            _parse_numbers([row[name] for row in rows], mark, table.path, name) for name in ("foreground", "objects")
        )
        user_columns = [name for name in table.columns if name and name not in _RESULT_COLUMNS]
        return [self._make_image(*parts, user_columns) for parts in zip(rows, foregrounds, counts, strict=True)]

    def _make_image(self, row: Entries, foreground: float, count: float, user_columns: list[str]) -> Image:
        """Return the image for a row of measure.csv, whose two numbers have been parsed."""
        warnings, settings = row.get("warning", "").split(), _split_settings(row.get("settings", ""))
        failure = next((word for word, _ in (INTERRUPTED_WARNING, STALE_WARNING) if word in warnings), "")
        if not failure and (row["status"] not in ("ok", "flat") or math.isnan(count)):
            failure = "no threshold" if row["status"] == "none" else "error"
        file = repair_name(row["file"].removeprefix("./"), "", ())
        columns = {name: _remove_guard(row.get(name, "")) for name in (*IMAGE_COLUMNS, *user_columns)}
        columns |= {"folder": self.path, "file": file, "suffix": dict(pairwise(settings)).get("--suffix", "")}
        return Image(
            columns,
            file.replace("\\", "/").removeprefix("./").rstrip("/"),
            (repair_name(row["output"].removeprefix("./"), self.path, ()), columns["frame"], columns["channel"]),
            settings,
            row.get("message", ""),
            warnings,
            failure,
            is_unread=bool(failure) and not row["frame"],
            unit=row["unit"],
            is_volume="--volume" in settings,
            channel_names=parse_channel_names(row.get("channel_names", "")),
            foreground=foreground,
            count=0 if failure else int(count),
        )

    def _drop_repeats(self, images: list[Image]) -> list[Image]:
        """Return the images with each one only once, by its last row."""
        # A rerun that fails leaves the earlier rows as stale, and adds an error row for the same input.
        stale_inputs = {image.identity[:3] for image in images if image.failure == STALE_WARNING.word}
        images = [image for image in images if not (image.is_unread and image.identity[:3] in stale_inputs)]
        last = {image.identity: image for image in images}
        if repeated := [image.path for image in images if last[image.identity] is not image]:
            self._warnings.append(
                f"{os.path.join(self.path, MEASURE_CSV)} repeats {format_count(len(repeated), 'image')}, of "
                f"{list_some(repeated)}; only the last row of each counts"
            )
        return list(last.values())


def _open_table(folder: str, name: str, known_names: Collection[str] = ()) -> Table:
    """Return measure.csv or objects.csv with its header read; without columns if the file is missing or empty.

    `known_names` are names that it may hold, which help to tell its code page.
    """
    path = os.path.join(folder, name)
    advice = f"its first line must begin with file, and name {', '.join(_NEEDED_COLUMNS[name])}"
    try:
        table = Table(path, ["file"], TableState(encoding=detect_encoding(path, known_names)))
    except OutputError:
        raise InputError(f"{path} is not as measure wrote it: {advice}") from None
    if table.columns and (missing := [column for column in _NEEDED_COLUMNS[name] if column not in table.columns]):
        raise InputError(f"{path} has no column {', '.join(missing)}: {advice}")
    table.state.ours = table.columns  # so that a last line is dropped if it was cut short in any column
    return table


def _read_columns(table: Table, columns: list[str]) -> tuple[list[tuple[str, ...]], Array, dict[str, Floats]]:
    """Read objects.csv in one pass, and return three things.

    These are the distinct texts of `_LINK_COLUMNS`; each row's index into those; and each of the `columns` as numbers.
    The arrays have the shape (rows,).
    """
    links: dict[tuple[str, ...], int] = {}
    link_indices, blocks = [np.empty(0, np.intp)], {name: [np.empty(0)] for name in columns}
    mark = _find_decimal_mark(table, "diameter")
    rows = table.read_entries([*_LINK_COLUMNS, *columns]) if table.columns else iter(())
    while block := list(islice(rows, _BLOCK_ROWS)):
        outputs, frames, channels, *texts = zip(*block, strict=True)
        indices = [links.setdefault(link, len(links)) for link in zip(outputs, frames, channels, strict=True)]
        link_indices.append(np.array(indices, np.intp))
        for name, column_texts in zip(columns, texts, strict=True):
            blocks[name].append(_parse_numbers(column_texts, mark, table.path, name))
    return list(links), np.concatenate(link_indices), {name: np.concatenate(parts) for name, parts in blocks.items()}


def _find_decimal_mark(table: Table, column: str) -> str:
    """Return "." or ",", as the first rows have it in a `column` of fractions; or "" if they do not tell."""
    texts = islice(table.read_entries([column, column]), _SAMPLED_ROWS) if column in table.columns else ()
    return next((mark for text, _ in texts for mark in ".," if text.count(mark) == 1), "")


def _parse_numbers(texts: Sequence[str], decimal_mark: str, path: str, column: str) -> Floats:
    """Return a column's texts as numbers of shape (texts,), with NaN for missing values and infinities.

    Raise `InputError` for other text. A mark other than `decimal_mark` is refused, since it may group thousands.
    """
    translation = _TO_DECIMAL_POINT[decimal_mark]

    def parse_number(text: str) -> float:
        """Return a single number, or NaN."""
        with suppress(ValueError):
            return float(text.translate(translation))
        if text.strip().lower() in _MISSING_VALUES or text.startswith("#"):
            return math.nan
        raise InputError(
            f"{path}: '{shorten(text)}' in the column {column} is not a plain number; "
            "save numbers with the same decimal "
            "mark throughout, and without separators of thousands"
        )

    # Translating all the texts at once is several times faster, and only a block with an odd cell needs more.
    plain_texts: Iterable[str] = texts if decimal_mark == "." else "\0".join(texts).translate(translation).split("\0")
    try:
        numbers = np.fromiter((float(text) if text else math.nan for text in plain_texts), float, len(texts))
    except ValueError:
        numbers = np.array([parse_number(text) for text in texts])
    return np.where(np.isinf(numbers), np.nan, numbers)


def _make_link(output: str, frame: str, channel: str) -> tuple[str, Hashable, Hashable]:
    """Return the key that an image and its objects have in common, even if a spreadsheet has respelled one table."""
    return output, make_match_key(frame), make_match_key(channel)


def _remove_guard(text: str) -> str:
    """Return an entry without the apostrophe that keeps a spreadsheet from taking it for a formula."""
    return text.strip().removeprefix("'")


@lru_cache(maxsize=64)
def _split_settings(text: str) -> tuple[str, ...]:
    """Return the words of a row's settings. A run's rows all have the same, and splitting is slow."""
    return tuple(split_shell_words(text))
