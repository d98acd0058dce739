"""The CSV files of an output folder. They are the user's, and stay as a spreadsheet has saved them.

A table may hold millions of rows. So it is streamed, and rows are appended wherever that is enough.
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

from entropy_cli.batch.rows import PLACE_COLUMNS, TEXT_COLUMNS, join_entries
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import Step, prepare_appending, prepare_replacing
from entropy_cli.images.formats import names_an_image

Entries = dict[str, str]  # a row's text by column. A column with no name of its own goes by its name and number.

_BEGINNING = re.compile(r'(?P<mark>\ufeff?)(?P<hint>sep=.\r?\n?)?"?file"?(?P<separator>[,;\t|])')
_FRACTION = re.compile(r"-?\d+([.,])\d+(e[-+]\d+)?", re.IGNORECASE)
_LINE_ENDS = ("\n", "\r")
_MOST_LINES_IN_A_ROW = 256


@dataclass
class TableState:
    """What can be known of a table only by reading all of it, or by having written it."""

    stamp: list[int] | None = None  # its size and time, for as long as the rest is true of it
    ours: list[str] = field(default_factory=list)  # the columns that entthresh fills
    encoding: str = "utf-8"
    has_decimal_commas: bool = False
    width: int = 0  # of the longest row, which may reach beyond the header
    is_torn: bool = False  # its last row lacks its end
    spellings: dict[str, str] = field(default_factory=dict)  # the outputs' names, by what a spreadsheet made of them
    problem: str = ""  # why it cannot be used


def read_stamp(path: str) -> list[int]:
    with suppress(FileNotFoundError):
        status = os.stat(path)
        return [status.st_size, status.st_mtime_ns]
    return []


class Table:
    """The file as it is now. To change it, hold the folder's lock from opening it to the last step."""

    def __init__(self, path: str, first_columns: Sequence[str], state: TableState) -> None:
        self.path, self.state, self._separator = path, state, ","
        self._read_header()
        is_ours = self.columns[: len(first_columns)] == list(first_columns) and "output" in self.columns
        if self._header and not is_ours:
            problem = f"{path} is not in entthresh's format, which begins with {','.join(first_columns)}"
            raise OutputError(f"{problem}: move it away, or choose another folder with -o")

    def _read_header(self) -> None:
        with closing(self._read_records()) as records:
            start = list(islice(records, 2))
        found = _BEGINNING.match("".join(start))
        mark, hint, self._separator = found.groups("") if found else ("", "", ",")
        self._preamble, self._header = mark + hint, start[: 1 + bool(hint)]
        names = "".join(self._header).removeprefix(self._preamble)
        self._line_end = names[len(names.rstrip("\r\n")) :] or "\n"
        self.columns = self._split(names) if names else []

    def survey(self) -> Counter[str]:
        """Read all of it to fill in the state. Returns the number of rows for each output."""
        counts, decimal_mark = Counter[str](), ""
        figures = [at for at, name in enumerate(self.columns) if name in self.state.ours and name not in TEXT_COLUMNS]
        for output, _, texts in self._read_body():
            counts[output] += 1
            self.state.width = max(self.state.width, len(texts))
            if not decimal_mark:
                fractions = (_FRACTION.fullmatch(texts[at]) for at in figures if at < len(texts))
                decimal_mark = next((fraction[1] for fraction in fractions if fraction), "")
        self.state.has_decimal_commas = decimal_mark == "," if decimal_mark else self._separator == ";"
        return counts

    def read_rows(self, outputs: Collection[str] | None = None) -> Iterator[tuple[str, Entries]]:
        """Each row, or those of these outputs, after its output's name."""
        keys = _make_keys(self._padded_columns)
        for output, _, texts in self._read_body():
            if outputs is None or output in outputs:
                yield output, dict(zip(keys, texts + [""] * len(keys), strict=False))

    @property
    def users_columns(self) -> list[str]:
        return [key for key in _make_keys(self._padded_columns) if key not in self.state.ours]

    def output_of(self, row: Entries) -> str:
        spelling = row["output"].removeprefix("./")
        return self.state.spellings.get(spelling, spelling)

    def make_room(self, wanted: Collection[str], staging: str) -> list[str]:
        """Take these columns for entthresh's. Those of the user's with such a name are renamed, with a remark each."""
        renamed = {name: f"{name}_user" for name in self.columns if name in wanted and name not in self.state.ours}
        if renamed:
            header = self._join([renamed.get(name, name) for name in self.columns])
            lines = chain([self._preamble, header], (record for _, record, _ in self._read_body()))
            self._prepare_rewriting(lines, self.state, staging)()
        self.state.ours = list(dict.fromkeys([*self.state.ours, *wanted]))
        return [
            f"{self.path}: your column {old} is now called {new}, since entthresh has one of that name"
            for old, new in renamed.items()
        ]

    def prepare(
        self,
        wanted: Sequence[str],
        added: Sequence[Iterable[Entries]],
        staging: str,
        outdated: Collection[str] = (),
        is_dropped: Callable[[Entries], bool] | None = None,
    ) -> Step:
        """The step that adds the `wanted` columns and the groups of rows, and drops the rows of `outdated` outputs.

        With `is_dropped`, only those of them go for which it is true.
        """
        fresh = [name for name in dict.fromkeys(wanted) if name not in self.columns]
        columns = self._padded_columns
        # In objects.csv, scene, time and slice stay last, so the others lie where they did before those three came.
        at = len(columns) - len(PLACE_COLUMNS) * ("label" in columns[:4] and tuple(columns[-3:]) == PLACE_COLUMNS)
        columns[at:at] = fresh
        new_lines = self._format_rows(chain(*added), _make_keys(columns))
        fits = self._can_encode(chain(fresh, (text for row in chain(*added) for text in row.values())))
        if fits and not (fresh or outdated or self.state.is_torn):
            return prepare_appending(self.path, _encode(new_lines, self.state.encoding))

        def read_kept_lines() -> Iterator[str]:
            keys = _make_keys(self._padded_columns)
            for output, record, texts in self._read_body():
                if output in outdated and (not is_dropped or is_dropped(dict(zip(keys, texts, strict=False)))):
                    continue
                if fresh and any(texts):
                    record = self._join(texts[:at] + [""] * (at + len(fresh) - len(texts[:at])) + texts[at:])
                yield record

        # With the mark at its start, a spreadsheet knows UTF-8 from the code page that it has saved.
        preamble = self._preamble if fits else "\ufeff" + self._preamble.removeprefix("\ufeff")
        lines = chain([preamble, self._join(columns if fresh else self.columns)], read_kept_lines(), new_lines)
        return self._prepare_rewriting(lines, self.state if fits else replace(self.state, encoding="utf-8"), staging)

    def _prepare_rewriting(self, lines: Iterable[str], state: TableState, staging: str) -> Step:
        put_in_place = prepare_replacing(self.path, _encode(lines, state.encoding), staging)

        def step() -> None:
            put_in_place()
            self.state = replace(state, is_torn=False)
            self._read_header()

        return step

    @property
    def _padded_columns(self) -> list[str]:
        return self.columns + [""] * (self.state.width - len(self.columns))

    def _can_encode(self, texts: Iterable[str]) -> bool:
        try:
            return self.state.encoding == "utf-8" or all(text.encode(self.state.encoding) for text in texts if text)
        except UnicodeEncodeError:
            return False

    def _format_rows(self, rows: Iterable[Entries], keys: list[str]) -> Iterator[str]:
        figures = [key for key in self.state.ours if key not in TEXT_COLUMNS and self.state.has_decimal_commas]
        empty = [""] * len(keys)
        for row in rows:
            if figures:
                row = row | {
                    key: row[key].replace(".", ",") for key in figures if _FRACTION.fullmatch(row.get(key, ""))
                }
            yield self._join(list(map(row.get, keys, empty)))

    def _join(self, texts: Sequence[str]) -> str:
        return join_entries(texts, self._separator) + self._line_end

    def _split(self, record: str) -> list[str]:
        text = record.rstrip("\r\n")
        if '"' not in text:
            return text.split(self._separator)
        csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        return next(csv.reader(io.StringIO(text, newline=""), delimiter=self._separator))

    def _read_body(self) -> Iterator[tuple[str, str, list[str]]]:
        """Each whole row's output, its text with the line's end, and its entries."""
        at = self.columns.index("output") if self.columns else 0
        least = max((number for number, name in enumerate(self.columns) if name in self.state.ours), default=0)
        self.state.is_torn |= not "".join(self._header).endswith(_LINE_ENDS)
        for record in islice(self._read_records(), len(self._header), None):
            texts = self._split(record)
            output = texts[at].removeprefix("./") if at < len(texts) else ""
            # An editor may have dropped the last line's end; a kill may have cut that line short.
            if not record.endswith(_LINE_ENDS):
                self.state.is_torn, record = True, record + self._line_end
                if self._is_unclosed(record) or len(texts) <= least or (output and not names_an_image(output)):
                    return
            yield self.state.spellings.get(output, output), record, texts

    def _read_records(self) -> Generator[str]:
        """The lines with their ends, joined where a quoted entry holds one."""
        if not os.path.exists(self.path):
            return
        with open(self.path, encoding=self.state.encoding, errors="surrogateescape", newline="") as file:
            for record in file:
                more = 0
                while (
                    (is_unclosed := self._is_unclosed(record))
                    and more < _MOST_LINES_IN_A_ROW
                    and (line := file.readline())
                ):
                    record, more = record + line, more + 1
                if is_unclosed and (more > 1 or record.endswith(_LINE_ENDS)):
                    raise OutputError(f"{self.path} has an unclosed quote: mend it, or choose another folder with -o")
                yield record

    def _is_unclosed(self, record: str) -> bool:
        """Whether it ends within quotes. One in the midst of an entry, as for inches, opens none."""
        try:
            return bool(record.count('"') % 2) and not next(
                csv.reader([record], delimiter=self._separator, strict=True)
            )
        except csv.Error:
            return True


def _make_keys(columns: list[str]) -> list[str]:
    return [name if name and columns.index(name) == at else f"{name} {at}" for at, name in enumerate(columns)]


def _encode(lines: Iterable[str], encoding: str) -> Iterator[bytes]:
    return (line.encode(encoding, "surrogateescape") for line in lines)
