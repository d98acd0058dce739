"""Reading and changing the CSV tables of an output folder.

The tables are the user's, and stay as a spreadsheet has saved them: with its encoding, separator, decimal commas and
line ends, and with the columns that the user has added. A table may hold millions of rows. So it is streamed, and rows
are appended wherever that is enough.

A *record* is the text of a row in the file. It is a single line, unless a quoted entry holds line ends.
"""

from __future__ import annotations

import csv
import io
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from operator import itemgetter

from entropy_cli.batch.rows import POSITION_COLUMNS, TEXT_COLUMNS, join_entries
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import CommitStep, prepare_append, prepare_replacement
from entropy_cli.images.formats import is_image_path

# A row's text, by column. A column whose name is empty or repeated goes by its name and index, as in "note 14".
Entries = dict[str, str]

# How a table begins: perhaps a byte-order mark, perhaps Excel's line "sep=;", then the first column and the separator.
_HEADER_START = re.compile(r'(?P<mark>\ufeff?)(?P<hint>sep=.\r?\n?)?"?file"?(?P<separator>[,;\t|])')
_DECIMAL_NUMBER = re.compile(r"-?\d+([.,])\d+(e[-+]\d+)?", re.IGNORECASE)  # the first group is its point or comma
_LINE_ENDS = ("\n", "\r")  # a whole line ends in either, on any system
_MAX_CONTINUATION_LINES = 256  # a quote that is still open after this many more lines is taken to be a mistake


@dataclass
class TableState:
    """What can be known of a table only by reading all of it, or by having written it.

    The ledger stores this under the names of the fields.
    """

    stamp: list[int] | None = None  # the file's `read_stamp` when the rest was true of it; None: read the file again
    ours: list[str] = field(default_factory=list)  # the columns that entthresh fills; the others are the user's
    encoding: str = "utf-8"
    has_decimal_commas: bool = False
    width: int = 0  # the number of entries in the longest row, which may reach beyond the header
    is_torn: bool = False  # the last line lacks its line end, so nothing can be appended
    spellings: dict[str, str] = field(default_factory=dict)  # the outputs' names, by what a spreadsheet made of them
    problem: str = ""  # why it cannot be used, with {} for its path


def read_stamp(path: str) -> list[int]:
    """Return a file's [size in bytes, modification time in ns], which show if it has changed; [] if it is missing."""
    with suppress(FileNotFoundError):
        status = os.stat(path)
        return [status.st_size, status.st_mtime_ns]
    return []


class Table:
    """A CSV file of results or objects, which need not exist yet.

    Opening it reads only its header, and raises `OutputError` unless that begins with `first_columns`. To change it,
    hold the folder's lock from opening it until the last step has run.
    """

    def __init__(self, path: str, first_columns: Sequence[str], state: TableState) -> None:
        self.path, self.state, self._separator = path, state, ","
        self._read_header()
        has_our_format = self.columns[: len(first_columns)] == list(first_columns) and "output" in self.columns
        if self._header_records and not has_our_format:
            problem = f"{path} is not in entthresh's format, which begins with {','.join(first_columns)}"
            raise OutputError(f"{problem}: move it away, or choose another folder with -o")

    def _read_header(self) -> None:
        """Set the columns, the separator and the line end from the start of the file, and note what precedes them."""
        with closing(self._read_records()) as records:
            first_records = list(islice(records, 2))
        match = _HEADER_START.match("".join(first_records))
        byte_order_mark, separator_line, self._separator = match.groups("") if match else ("", "", ",")
        self._preamble = byte_order_mark + separator_line
        self._header_records = first_records[: 2 if separator_line else 1]
        header = "".join(self._header_records).removeprefix(self._preamble)
        self._line_end = header[len(header.rstrip("\r\n")) :] or "\n"
        self.columns = self._split_record(header) if header else []

    def scan(self) -> Counter[str]:
        """Read the whole CSV file, and return the number of rows for each output image.

        On the way, note in `self.state` its widest row, whether it has decimal commas, and whether its last line is
        unfinished.
        """
        row_counts = Counter[str]()
        decimal_mark = ""
        numeric_indices = [
            i for i, name in enumerate(self.columns) if name in self.state.ours and name not in TEXT_COLUMNS
        ]
        for output, _, texts in self._read_body():
            row_counts[output] += 1
            self.state.width = max(self.state.width, len(texts))
            if not decimal_mark:
                matches = (_DECIMAL_NUMBER.fullmatch(texts[i]) for i in numeric_indices if i < len(texts))
                decimal_mark = next((match[1] for match in matches if match), "")
        self.state.has_decimal_commas = decimal_mark == "," if decimal_mark else self._separator == ";"
        return row_counts

    def read_rows(self, outputs: Collection[str] | None = None) -> Iterator[tuple[str, Entries]]:
        """Yield (name of the row's output image, its text by column) for every row, or only those of `outputs`."""
        keys = _make_unique_keys(self._padded_columns)
        for output, _, texts in self._read_body():
            if outputs is None or output in outputs:
                yield output, dict(zip(keys, texts + [""] * len(keys), strict=False))

    def read_entries(self, columns: Sequence[str]) -> Iterator[tuple[str, ...]]:
        """Yield each row's text in two or more `columns`. This is much faster than `read_rows` for a few of many."""
        select, width = itemgetter(*map(self.columns.index, columns)), len(self.columns)
        for _, _, texts in self._read_body():
            yield select(texts if len(texts) >= width else texts + [""] * width)

    @property
    def user_columns(self) -> list[str]:
        """Return the keys of the columns that the user has added, including those without a name."""
        return [key for key in _make_unique_keys(self._padded_columns) if key not in self.state.ours]

    def get_output_name(self, row: Entries) -> str:
        """Return the name of the image that a row describes, as it was before any spreadsheet garbled it."""
        spelling = row["output"].removeprefix("./")
        return self.state.spellings.get(spelling, spelling)

    def claim_columns(self, columns: Collection[str], staging_folder: str) -> list[str]:
        """Reserve these column names for entthresh, renaming any column of the user's with such a name to NAME_user.

        Return a remark for the user on each renamed column. To rename, the file is rewritten at once, by way of the
        temporary `staging_folder`.
        """
        renamed = {name: f"{name}_user" for name in self.columns if name in columns and name not in self.state.ours}
        if renamed:
            header = self._join_record([renamed.get(name, name) for name in self.columns])
            lines = chain([self._preamble, header], (record for _, record, _ in self._read_body()))
            rewrite = self._prepare_rewrite(lines, self.state, staging_folder)
            rewrite()
        self.state.ours = list(dict.fromkeys([*self.state.ours, *columns]))
        return [
            f"{self.path}: your column {old} is now called {new}, since entthresh has a column of that name"
            for old, new in renamed.items()
        ]

    def prepare_update(
        self,
        needed_columns: Sequence[str],
        added_rows: Sequence[Iterable[Entries]],
        staging_folder: str,
        outdated_outputs: Collection[str] = (),
        is_dropped: Callable[[Entries], bool] | None = None,
    ) -> CommitStep:
        """Return a function that updates the CSV file when called: it adds missing columns, and drops and appends rows.

        The rows of the images in `outdated_outputs` go; with `is_dropped`, only those for which it is true.
        `added_rows` are groups of rows, which may be iterated over twice. The function appends to the file if that is
        enough. Otherwise a new file is written to `staging_folder` straight away, and the function only moves it.
        """
        new_columns = [name for name in dict.fromkeys(needed_columns) if name not in self.columns]
        columns = self._padded_columns
        # In objects.csv, scene, time and slice stay last, so that the others lie where they do without those three.
        keeps_position_last = "label" in columns[:4] and tuple(columns[-3:]) == POSITION_COLUMNS
        insert_index = len(columns) - len(POSITION_COLUMNS) if keeps_position_last else len(columns)
        columns[insert_index:insert_index] = new_columns
        new_lines = self._format_rows(chain(*added_rows), _make_unique_keys(columns))
        new_texts = chain(new_columns, (text for row in chain(*added_rows) for text in row.values()))
        fits_encoding = self._can_encode(new_texts)
        if fits_encoding and not (new_columns or outdated_outputs or self.state.is_torn):
            return prepare_append(self.path, _encode_lines(new_lines, self.state.encoding))

        def read_kept_lines() -> Iterator[str]:
            """Yield the CSV lines of the existing rows that are not dropped, with empty entries in any new columns."""
            keys = _make_unique_keys(self._padded_columns)
            for output, record, texts in self._read_body():
                if output in outdated_outputs and (not is_dropped or is_dropped(dict(zip(keys, texts, strict=False)))):
                    continue
                if new_columns and any(texts):
                    before, after = texts[:insert_index], texts[insert_index:]
                    padding = [""] * (insert_index + len(new_columns) - len(before))
                    record = self._join_record(before + padding + after)
                yield record

        # A table whose code page lacks a letter becomes UTF-8, with the byte-order mark that tells a spreadsheet so.
        preamble = self._preamble if fits_encoding else "\ufeff" + self._preamble.removeprefix("\ufeff")
        new_state = self.state if fits_encoding else replace(self.state, encoding="utf-8")
        header = self._join_record(columns if new_columns else self.columns)
        return self._prepare_rewrite(chain([preamble, header], read_kept_lines(), new_lines), new_state, staging_folder)

    def _prepare_rewrite(self, lines: Iterable[str], new_state: TableState, staging_folder: str) -> CommitStep:
        """Write these lines to a temporary file, and return a function that moves it over the table's CSV file.

        `new_state` describes the new file, including the encoding in which it is written.
        """
        install_file = prepare_replacement(self.path, _encode_lines(lines, new_state.encoding), staging_folder)

        def replace_table() -> None:
            """Move the new file over the table, and bring this object up to date with it."""
            install_file()
            self.state = replace(new_state, is_torn=False)
            self._read_header()

        return replace_table

    @property
    def _padded_columns(self) -> list[str]:
        """Return a new list of the columns' names, with "" for each column by which rows reach beyond the header."""
        return self.columns + [""] * (self.state.width - len(self.columns))

    def _can_encode(self, texts: Iterable[str]) -> bool:
        """Return whether the table's encoding has every letter of these texts."""
        try:
            return self.state.encoding == "utf-8" or all(text.encode(self.state.encoding) for text in texts if text)
        except UnicodeEncodeError:
            return False

    def _format_rows(self, rows: Iterable[Entries], keys: list[str]) -> Iterator[str]:
        """Yield each row as a line of CSV with the columns `keys`, and with decimal commas if the table has them."""
        comma_keys = [key for key in self.state.ours if key not in TEXT_COLUMNS and self.state.has_decimal_commas]
        defaults = [""] * len(keys)
        for row in rows:
            if comma_keys:
                row = row | {
                    key: row[key].replace(".", ",") for key in comma_keys if _DECIMAL_NUMBER.fullmatch(row.get(key, ""))
                }
            yield self._join_record(list(map(row.get, keys, defaults)))

    def _join_record(self, texts: Sequence[str]) -> str:
        """Return a row's entries as a line of CSV, with the table's separator and line end."""
        return join_entries(texts, self._separator) + self._line_end

    def _split_record(self, record: str) -> list[str]:
        """Return the entries in a line of CSV, without their quotes."""
        text = record.rstrip("\r\n")
        if '"' not in text:
            return text.split(self._separator)
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        return next(csv.reader(io.StringIO(text, newline=""), delimiter=self._separator))

    def _read_body(self) -> Iterator[tuple[str, str, list[str]]]:
        """Yield (name of its output image, its raw line, its entries) for each row of the CSV file below the header.

        A last line without a line end sets `state.is_torn`, and is dropped if it seems to have been cut short.
        """
        output_index = self.columns.index("output") if self.columns else 0
        our_last_index = max((i for i, name in enumerate(self.columns) if name in self.state.ours), default=0)
        self.state.is_torn |= not "".join(self._header_records).endswith(_LINE_ENDS)
        for record in islice(self._read_records(), len(self._header_records), None):
            texts = self._split_record(record)
            output = texts[output_index].removeprefix("./") if output_index < len(texts) else ""
            # An editor may have dropped the last line's end; a kill may have cut that line short.
            if not record.endswith(_LINE_ENDS):
                self.state.is_torn = True
                record += self._line_end
                if (
                    self._has_open_quote(record)
                    or len(texts) <= our_last_index
                    or (output and not is_image_path(output))
                ):
                    return
            yield self.state.spellings.get(output, output), record, texts

    def _read_records(self) -> Generator[str]:
        """Yield the file's lines with their ends, joining those that a quoted entry spans.

        Raise `OutputError` for a quote that is never closed, unless the file seems to have been cut short in it.
        """
        if not os.path.exists(self.path):
            return
        with open(self.path, encoding=self.state.encoding, errors="surrogateescape", newline="") as file:
            for record in file:
                added_lines = 0
                while (
                    (has_open_quote := self._has_open_quote(record))
                    and added_lines < _MAX_CONTINUATION_LINES
                    and (line := file.readline())
                ):
                    record += line
                    added_lines += 1
                if has_open_quote and (added_lines > 1 or record.endswith(_LINE_ENDS)):
                    raise OutputError(f"{self.path} has an unclosed quote: mend it, or choose another folder with -o")
                yield record

    def _has_open_quote(self, record: str) -> bool:
        """Return whether a line of CSV ends within quotes. A quote inside an entry, as for inches, opens none."""
        try:
            # With an odd number of quotes, the strict reader decides: it raises if any is left open.
            return bool(record.count('"') % 2) and not next(
                csv.reader([record], delimiter=self._separator, strict=True)
            )
        except csv.Error:
            return True


def _make_unique_keys(columns: list[str]) -> list[str]:
    """Return a distinct key for each column: its name, with its index added if the name is empty or repeated."""
    return [name if name and columns.index(name) == i else f"{name} {i}" for i, name in enumerate(columns)]


def _encode_lines(lines: Iterable[str], encoding: str) -> Iterator[bytes]:
    """Encode lines as they are needed. Bytes that were not text when they were read come back as they were."""
    return (line.encode(encoding, "surrogateescape") for line in lines)
