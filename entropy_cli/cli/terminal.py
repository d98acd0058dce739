"""Tables and text for people. Lines break at spaces only, so that a name can always be read and copied whole."""

from __future__ import annotations

import os
import re
import sys
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from entropy_cli.core.files import write_to_stdout
from entropy_cli.core.text import printable

if TYPE_CHECKING:
    from rich.console import Console

_NUMBER = re.compile(r"-?[\d.]+(e[-+]?\d+|%)?|inf| ?")
_STYLES = {"error": "red", "none": "yellow", "differs": "yellow", "ok": "green", "matches": "green"}
_GAP, _NARROWEST_PROSE = 2, 12


def on_terminal() -> bool:
    return sys.stdout.isatty()


def complain(message: str) -> None:
    """One line on stderr; a terminal gets it wrapped."""
    if sys.stderr.isatty():
        print_text(f"entthresh: {message}", stderr=True)
    else:
        print(f"entthresh: {printable(message)}", file=sys.stderr, flush=True)


def progress_bar(name: str, total: int) -> Any:
    """None unless stderr is a terminal. With a total of 1 it shows only the share that is done."""
    if not sys.stderr.isatty():
        return None
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, since workers are forked
    # A file of its own, since a job in this process has stderr diverted.
    terminal = open(os.dup(sys.stderr.fileno()), "w", encoding=sys.stderr.encoding)  # noqa: SIM115
    count = "{n:.0f}/{total} " if total > 1 else ""
    form = "{desc}{percentage:3.0f}%|{bar}| " + count + "[{elapsed}<{remaining}]"
    look: dict[str, Any] = {"bar_format": form, "leave": False, "miniters": 0, "smoothing": 0}
    return tqdm(total=total, desc=name and f"{name} ", file=terminal, dynamic_ncols=True, **look)


def _console(stderr: bool = False) -> Console:
    from rich.console import Console

    return Console(stderr=stderr, highlight=False, markup=False, emoji=False, soft_wrap=True)


def _wrapped(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False) or [""]


def print_text(text: str, stderr: bool = False) -> None:
    console = _console(stderr)
    console.print("\n".join(_wrapped(printable(text), console.width, "  ")))


def fits_terminal(columns: dict[str, list[str]]) -> bool:
    return sum(max(map(len, [name, *entries])) + _GAP for name, entries in columns.items()) - _GAP <= _console().width


def print_table(
    header: Sequence[str], lines: Iterable[Sequence[str]], prose: Collection[str] = (), stderr: bool = False
) -> None:
    """To fit the terminal, the `prose` columns wrap, and then a long first entry gets a line of its own."""
    from rich.cells import cell_len
    from rich.text import Text

    console, rows = _console(stderr), [list(header), *(list(map(printable, line)) for line in lines)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    numeric = [all(map(_NUMBER.fullmatch, column[1:])) for column in zip(*rows, strict=True)]
    for at in sorted((at for at, name in enumerate(header) if name in prose), key=lambda at: -widths[at]):
        longest_word = max((cell_len(word) for row in rows for word in row[at].split()), default=0)
        room = console.width - sum(widths) - _GAP * (len(widths) - 1) + widths[at]
        widths[at] = min(widths[at], max(room, longest_word, _NARROWEST_PROSE))
    if sum(widths) + _GAP * (len(widths) - 1) > console.width:
        widths[0] = cell_len(header[0])
    table = []
    for row in rows:
        if cell_len(row[0]) > widths[0] and header[0] not in prose:
            table.append(Text(row[0]))
            row = ["", *row[1:]]
        entries = [
            _wrapped(text, width) if name in prose else [text]
            for name, text, width in zip(header, row, widths, strict=True)
        ]
        for depth in range(max(map(len, entries))):
            line = Text(style="bold" if row is rows[0] else "")
            for parts, width, to_right in zip(entries, widths, numeric, strict=True):
                text = parts[depth] if depth < len(parts) else ""
                padding = " " * (width - cell_len(text))
                before, after = (padding, "") if to_right else ("", padding)
                line.append(before).append(text, _STYLES.get(text)).append(after + " " * _GAP)
            line.rstrip()
            table.append(line)
    console.print(Text("\n").join(table), end="\n\n")


def print_records(header: Sequence[str], lines: Iterable[Sequence[str]]) -> None:
    """CSV on stdout."""
    from entropy_cli.batch.rows import csv_line

    write_to_stdout([b"".join(map(csv_line, [header, *lines]))])
