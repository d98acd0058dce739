"""Tables and text for people. Lines break at spaces only, so that a name can always be read and copied whole.

Widths are in the terminal's character cells.
"""

from __future__ import annotations

import os
import re
import sys
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from entropy_cli.core.files import write_to_stdout
from entropy_cli.core.text import make_printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

_NUMBER_OR_BLANK = re.compile(r"-?[\d.]+(e[-+]?\d+|%)?|inf| ?")  # a column of only these is aligned to the right
# An entry that is just one of these statuses or verdicts is coloured.
_COLOURS = {"error": "red", "none": "yellow", "differs": "yellow", "ok": "green", "matches": "green"}
_GAP_WIDTH = 2  # between a table's columns
_MIN_WRAPPED_WIDTH = 12  # to which a column may be wrapped


def is_stdout_terminal() -> bool:
    """Return whether stdout goes to a terminal, and not to a file or a pipe."""
    return sys.stdout.isatty()


def print_message(message: str) -> None:
    """Print a message on stderr, after the program's name. It is one line, unless a terminal needs it wrapped."""
    if sys.stderr.isatty():
        print_text(f"entthresh: {message}", stderr=True)
    else:
        print(f"entthresh: {make_printable(message)}", file=sys.stderr, flush=True)


def open_progress_bar(name: str, total: int) -> Any:
    """Return a new tqdm bar on stderr, or None if that is no terminal. With a total of 1 it shows only a percentage."""
    if not sys.stderr.isatty():
        return None
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, since workers are forked
    # A separate file, since a job in this process has stderr diverted.
    terminal = open(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding)  # noqa: SIM115
    count = "{n:.0f}/{total} " if total > 1 else ""
    bar_format = "{desc}{percentage:3.0f}%|{bar}| " + count + "[{elapsed}<{remaining}]"
    look: dict[str, Any] = {"bar_format": bar_format, "leave": False, "miniters": 0, "smoothing": 0}
    return tqdm(total=total, desc=name and f"{name} ", file=terminal, dynamic_ncols=True, **look)


def print_text(text: str, stderr: bool = False) -> None:
    """Print a paragraph, wrapped to the terminal's width, with its later lines indented."""
    console = _make_console(stderr)
    console.print("\n".join(_wrap(make_printable(text), console.width, "  ")))


def print_csv(header: Sequence[str], lines: Iterable[Sequence[str]]) -> None:
    """Print a header and lines of entries on stdout, as CSV."""
    from entropy_cli.batch.rows import format_csv_line

    write_to_stdout([b"".join(map(format_csv_line, [header, *lines]))])


def can_fit_in_terminal(columns: dict[str, list[str]]) -> bool:
    """Return whether a table, given as each column's entries by its heading, fits the terminal without wrapping."""
    width = sum(max(map(len, [heading, *entries])) + _GAP_WIDTH for heading, entries in columns.items()) - _GAP_WIDTH
    return width <= _make_console().width


def print_table(
    header: Sequence[str], lines: Iterable[Sequence[str]], wrapped_columns: Collection[str] = (), stderr: bool = False
) -> None:
    """Print a table with a bold header, and with its numbers aligned to the right.

    To fit the terminal, the `wrapped_columns` are narrowed, and then a long first entry gets a line to itself.
    """
    from rich.cells import cell_len
    from rich.text import Text

    console, rows = _make_console(stderr), [list(header), *(list(map(make_printable, line)) for line in lines)]
    widths = _fit_widths(rows, wrapped_columns, console.width)
    is_numeric = [all(map(_NUMBER_OR_BLANK.fullmatch, column[1:])) for column in zip(*rows, strict=True)]
    table = []
    for row in rows:
        if cell_len(row[0]) > widths[0] and header[0] not in wrapped_columns:
            table.append(Text(row[0]))
            row = ["", *row[1:]]
        wrapped_entries = [
            _wrap(text, width) if heading in wrapped_columns else [text]
            for heading, text, width in zip(header, row, widths, strict=True)
        ]
        for depth in range(max(map(len, wrapped_entries))):
            texts = [parts[depth] if depth < len(parts) else "" for parts in wrapped_entries]
            table.append(_align_line(texts, widths, is_numeric, "bold" if row is rows[0] else ""))
    console.print(Text("\n").join(table), end="\n\n")


def _fit_widths(rows: list[list[str]], wrapped_columns: Collection[str], terminal_width: int) -> list[int]:
    """Return the width of each column of a table whose first row is its header.

    If the table is too wide, the wrapped columns shrink, the widest first. If that is not enough, the first column
    shrinks to the width of its heading.
    """
    from rich.cells import cell_len

    header = rows[0]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    gaps = _GAP_WIDTH * (len(widths) - 1)
    wrapped_indices = (index for index, heading in enumerate(header) if heading in wrapped_columns)
    for index in sorted(wrapped_indices, key=lambda index: -widths[index]):
        longest_word = max((cell_len(word) for row in rows for word in row[index].split()), default=0)
        room = terminal_width - sum(widths) - gaps + widths[index]
        widths[index] = min(widths[index], max(room, longest_word, _MIN_WRAPPED_WIDTH))
    if sum(widths) + gaps > terminal_width:
        widths[0] = cell_len(header[0])
    return widths


def _align_line(texts: list[str], widths: list[int], is_numeric: list[bool], style: str) -> Text:
    """Return one line of a table, with each text padded to its column's width, and numbers aligned to the right."""
    from rich.cells import cell_len
    from rich.text import Text

    line = Text(style=style)
    for text, width, aligns_right in zip(texts, widths, is_numeric, strict=True):
        padding = " " * (width - cell_len(text))
        before, after = (padding, "") if aligns_right else ("", padding)
        line.append(before).append(text, _COLOURS.get(text)).append(after + " " * _GAP_WIDTH)
    line.rstrip()
    return line


def _make_console(stderr: bool = False) -> Console:
    """Return a rich console that prints text as it is, without markup, highlighting or wrapping."""
    from rich.console import Console

    return Console(stderr=stderr, highlight=False, markup=False, emoji=False, soft_wrap=True)


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Return the text as one line or more, broken at spaces only. `indent` goes before all lines but the first."""
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False) or [""]
