"""The command `summarize`, which sums up the tables of `measure` by file, well or dose."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from entropy_cli.cli.terminal import (
    CommandWithTwoHelps,
    can_fit_in_terminal,
    is_stdout_terminal,
    print_message,
    print_table,
)
from entropy_cli.core.files import write_atomically, write_to_stdout
from entropy_cli.core.options import require
from entropy_cli.core.paths import fold_name, identify_file
from entropy_cli.core.text import join_shell_words

if TYPE_CHECKING:
    from entropy_cli.summarizing.analysis import Analysis

_FILE = click.Path(dir_okay=False, readable=False)
_WORKBOOK_EXTENSIONS = (".xlsx", ".xls", ".ods")  # a spreadsheet would refuse CSV text under such a name
# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "names": "Make columns, such as the well, from the file names.",
    "join": "Add the columns of a CSV, such as each well's dose.",
    "by": "Group by these columns; by default by file.",
    "columns": "Describe these measurements; by default area.",
    "positive": 'Count the positive objects, as in "mean_1>300".',
    "method": "The method that finds a cutoff; by default otsu.",
    "output": "Also write the summary to this file.",
    "as_json": "Write JSON Lines in place of CSV.",
    "report": "Write a web page with histograms and a plate map.",
    "strict": "Exit with status 1 if there is a warning.",
}
# The options under each heading of --help.
_SECTIONS = {
    "Grouping the images": ("names", "join", "by"),
    "Choosing the statistics": ("columns", "positive", "method"),
    "Writing the results": ("output", "as_json", "report"),
    "Controlling the run": ("strict", "quiet"),
}


@click.command("summarize", cls=CommandWithTwoHelps, essentials=_ESSENTIALS, sections=_SECTIONS)
@click.argument("folders", nargs=-1, required=True, metavar="FOLDER...")
@click.option(
    "--names",
    metavar="PATTERN",
    help='Make columns from the file names, as in "{plate}_{well}_s{site}*". Each name in braces becomes a column, '
    "and * stands for any text.",
)
@click.option("--join", type=_FILE, help="Add the columns of this CSV file, such as the dose in each well.")
@click.option("--by", metavar="A,B", multiple=True, help="Group by these columns. By default, each file is a group.")
@click.option(
    "--columns",
    metavar="A,B",
    multiple=True,
    help="Give statistics of these columns of objects.csv, or of ratios such as mean_1/mean_0. The default is area.",
)
@click.option(
    "--positive",
    metavar="A>N",
    help='Count the objects above or below a cutoff, as in "mean_1>300". If you give only the column, the cutoff is '
    "found from the objects' values.",
)
@click.option(
    "-m",
    "--method",
    metavar="NAME",
    help="If --positive gives only a column: find the cutoff with this histogram method. The default is otsu.",
)
@click.option("-o", "--output", type=_FILE, help="Also write the summary to this file.")
@click.option("--json", "as_json", is_flag=True, help="Write JSON Lines in place of CSV.")
@click.option("--report", type=_FILE, help="Write a web page with histograms and a map of the plate.")
@click.option("--strict", is_flag=True, help="Exit with status 1 if there is a warning, such as of a failed image.")
@click.option("-q", "--quiet", is_flag=True, help="Print no warnings or remarks.")
@click.pass_context
def command(
    ctx: click.Context,
    /,
    folders: tuple[str, ...],
    output: str | None,
    as_json: bool,
    report: str | None,
    strict: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Summarize the results of measure by file, well or dose, and count positives.

    \b
      entthresh summarize results/ --columns area,mean_1
      entthresh summarize results/ --names "{plate}_{well}_s{site}*" --by well
      entthresh summarize results/ --names "*_{well}_*" --join map.csv --by dose
      entthresh summarize results/ --positive mean_1 --report summary.html

    Each FOLDER is an output folder of measure.
    """
    from entropy_cli.summarizing.analysis import analyse_folders

    output = None if output == "-" else output
    paths = [path for text in folders for path in _expand_pattern(text)]
    _check_outputs({"-o": output, "--report": report}, paths, options["join"])
    analysis = analyse_folders(paths, **options)
    text = b"".join(_format_lines(analysis, as_json))
    if output:
        with write_atomically(output) as file:
            # Excel shows the µ of µM only after a byte-order mark.
            file.write(text if text.isascii() else "\ufeff".encode() + text)
    if report:
        from entropy_cli.summarizing.page import write_report

        with write_atomically(report) as file:
            write_report(file, analysis, _format_command(ctx))
    try:
        if is_stdout_terminal() and not as_json:
            _print_tables(analysis)
        else:
            write_to_stdout([text])
    finally:  # even if the reader of stdout has gone, as `head` does
        for message in analysis.remarks * (not quiet) + analysis.warnings * (
            strict or analysis.lacks_cutoff or not quiet
        ):
            print_message(message)
    ctx.exit(int(analysis.lacks_cutoff or (strict and bool(analysis.warnings))))


def _expand_pattern(text: str) -> list[str]:
    """Return the folders that a pattern such as plate* matches, since Windows's shells do not; or else the text."""
    return [text] if os.path.exists(text) else sorted(filter(os.path.isdir, glob.glob(text))) or [text]


def _check_outputs(paths: dict[str, str | None], folders: Sequence[str], map_path: str | None) -> None:
    """Raise `UsageError` if a path, by its option, is that of a table of results, the map, or the other output."""
    from entropy_cli.batch.store.intake import FIRST_COLUMNS_BY_TABLE
    from entropy_cli.batch.store.ledger import LEDGER_NAME
    from entropy_cli.images.formats import is_image_path

    reserved_names = (*FIRST_COLUMNS_BY_TABLE, LEDGER_NAME)
    inputs = [*(os.path.join(folder, name) for folder in folders for name in reserved_names), *filter(None, [map_path])]
    taken = {identify_file(path): path for path in inputs}
    for option, path in paths.items():
        if not path:
            continue
        is_reserved = fold_name(os.path.basename(path)) in reserved_names  # in any folder
        require(not is_reserved, f"{option} {path}: that name is kept for the results of other commands")
        is_other_format = is_image_path(path) or path.lower().endswith(("/", os.sep, *_WORKBOOK_EXTENSIONS))
        example = "summary.html" if option == "--report" else "summary.csv"
        require(not is_other_format, f"{option} {path}: this file will hold text, so give it a name such as {example}")
        identity = identify_file(path)
        require(identity not in taken, f"{option} {path} would overwrite {taken.get(identity)}")
        taken[identity] = f"the file of {option}"


def _format_lines(analysis: Analysis, as_json: bool) -> Iterator[bytes]:
    """Yield the rows as lines of CSV with a header, or as lines of JSON."""
    import json

    from entropy_cli.batch.rows import format_csv_line
    from entropy_cli.summarizing.text import format_for_csv

    if as_json:
        yield from (json.dumps(row).encode() + b"\n" for row in analysis.rows)
        return
    yield format_csv_line(format_for_csv("", name) for name in analysis.rows[0])
    yield from (format_csv_line(format_for_csv(*pair) for pair in row.items()) for row in analysis.rows)


def _print_tables(analysis: Analysis) -> None:
    """Print the rows for people, in as many tables as the terminal needs. Each begins with the groups' columns."""
    from entropy_cli.summarizing.figures import COUNT_COLUMNS, STATISTICS
    from entropy_cli.summarizing.text import format_for_people

    entries = {name: [format_for_people(name, row[name]) for row in analysis.rows] for name in analysis.rows[0]}
    names = list(entries)
    keys, first_statistic = names[: len(analysis.keys)], len(analysis.keys) + len(COUNT_COLUMNS)
    # A quantity's statistics stay together, and so do the three columns on positive objects, which come last.
    blocks = [names[start : start + len(STATISTICS)] for start in range(first_statistic, len(names), len(STATISTICS))]
    tables: list[Sequence[str]] = [names[:first_statistic]]
    for block in blocks:
        if can_fit_in_terminal({name: entries[name] for name in [*tables[-1], *block]}):
            tables[-1] = [*tables[-1], *block]
        else:
            tables.append(keys + block)
    for header in tables:
        print_table(header, zip(*(entries[name] for name in header), strict=True))


def _format_command(ctx: click.Context) -> str:
    """Return the shell command that makes the same summary again."""
    words = ["entthresh", "summarize", *ctx.params["folders"]]
    for parameter in command.params[1:]:
        value = ctx.params.get(str(parameter.name))  # -h has none
        for item in filter(None, value if isinstance(value, tuple) else [value]):
            words += parameter.opts[:1] if item is True else [parameter.opts[0], item]
    return join_shell_words(words)
