"""Tables, text and help for people. Lines break at spaces only, so that a name can always be read and copied whole.

Widths are in the terminal's character cells.
"""

from __future__ import annotations

import os
import re
import sys
import textwrap
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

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
_FLAG_COLUMN_WIDTH = 22  # in a command's two helps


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


class CommandWithTwoHelps(click.Command):
    """A command whose `--help` lists all options under headings, and whose `-h` lists only the essential ones.

    `essentials` has half a line of text for each option that most people need. `sections` has the names of the options
    under each heading. The last section also gets those that none names, such as `-h` and `--help` themselves.
    """

    def __init__(
        self, name: str, essentials: Mapping[str, str], sections: Mapping[str, Sequence[str]], **details: Any
    ) -> None:
        super().__init__(name, **details)
        self.essentials, self.sections = essentials, sections
        text = "Show only the options that most people need."
        self.params.append(
            click.Option(
                ["-h"], is_flag=True, is_eager=True, expose_value=False, callback=self._show_short_help, help=text
            )
        )

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the options for `--help`, under their headings. A heading without a visible option is omitted."""
        help_lines = self._list_help_lines(ctx)
        sections = [[help_lines.pop(name) for name in names if name in help_lines] for names in self.sections.values()]
        sections[-1] += help_lines.values()
        for heading, lines in zip(self.sections, sections, strict=True):
            if lines:
                with formatter.section(heading):
                    _write_help_lines(formatter, lines)

    def _show_short_help(self, ctx: click.Context, parameter: click.Parameter, is_asked: bool) -> None:
        """If `-h` was given, print the usage, the summary, two examples and the essential options, and exit."""
        if not is_asked or ctx.resilient_parsing:
            return
        summary, examples = (self.help or "").split("\n\n")[:2]
        # A list of choices would be too long here.
        flags = {name: re.sub(r"\[.*]", "WHICH", flag) for name, (flag, _) in self._list_help_lines(ctx).items()}
        lines = [self.get_usage(ctx), "", summary, "", *examples.splitlines()[1:3], ""]
        lines += (f"  {flags[name]:{_FLAG_COLUMN_WIDTH + 1}} {text}" for name, text in self.essentials.items())
        click.echo("\n".join([*lines, "", f"All options: {ctx.command_path} --help"]))
        ctx.exit()

    def _list_help_lines(self, ctx: click.Context) -> dict[str, tuple[str, str]]:
        """Return each visible option's flags and its help text, as click words them, by the option's name."""
        options = (parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option))
        return {str(option.name): line for option in options if (line := option.get_help_record(ctx))}


def _write_help_lines(formatter: click.HelpFormatter, lines: Sequence[tuple[str, str]]) -> None:
    """Write pairs of flags and help text in two columns. Click's own wrapping would break --files-from at a hyphen."""
    indent = " " * formatter.current_indent
    margin = len(indent) + _FLAG_COLUMN_WIDTH + _GAP_WIDTH
    for flags, text in lines:
        start = indent + flags
        if len(start) + _GAP_WIDTH > margin:
            formatter.write(f"{start}\n")
            start = ""
        for line in _wrap(text, max(formatter.width - margin, _MIN_WRAPPED_WIDTH)):
            formatter.write(f"{start:{margin}}{line}\n")
            start = ""
