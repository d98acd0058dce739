"""The command `reproduce`, which shows the papers' published figures beside those that entthresh computes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import groupby

import click

from entropy_cli.batch.rows import format_csv_line
from entropy_cli.cli.options import make_settings_flag
from entropy_cli.cli.terminal import is_stdout_terminal, print_csv, print_message, print_table, print_text
from entropy_cli.core.files import write_atomically
from entropy_cli.core.options import Option
from entropy_cli.core.settings import INPUTS, OUTPUT
from entropy_cli.core.text import join_notes
from entropy_cli.papers.figures import (
    ANOTHER_SCAN,
    BY_CONVENTION,
    DIFFERS,
    MATCHES,
    NOT_SUPPLIED,
    PictureCollection,
    TableEntry,
)
from entropy_cli.papers.reproduce import reproduce_tables

# The attributes of a `TableEntry` that make its row.
_COLUMNS = ("paper", "table", "item", "quantity", "published", "computed", "verdict", "note")
# The column of the closing table in which each verdict is counted.
_TALLY_COLUMN_BY_VERDICT = {MATCHES: "matched", BY_CONVENTION: "matched", DIFFERS: "differing"}
_TALLY_COLUMN_BY_VERDICT |= dict.fromkeys((NOT_SUPPLIED, ANOTHER_SCAN), "picture not found")
# The options that --settings may give.
_SETTINGS_FILE_OPTIONS = {
    "images": Option(INPUTS, str, "", flag="--images", repeats=True),
    "csv_file": Option(OUTPUT, str, "", flag="--csv"),
}


@click.command("reproduce")
@click.argument("papers", nargs=-1, metavar="[PAPER]...")
@click.option(
    "--images",
    type=click.Path(exists=True, file_okay=False),
    multiple=True,
    metavar="FOLDER",
    help="Look in this folder for the papers' test pictures, such as lena.png and lincoln.png. May be repeated.",
)
@click.option("--csv", "csv_file", type=click.Path(dir_okay=False), help="Also write all rows to this CSV file.")
@click.pass_context
def command(ctx: click.Context, papers: tuple[str, ...], images: tuple[str, ...], csv_file: str | None) -> None:
    """Show the papers' published numbers beside those that entthresh computes.

    \b
      entthresh reproduce
      entthresh reproduce chang --images pictures/

    A PAPER is kapur, li-lee, pal, chang, quweider or wang. By default all are shown.

    The exit status is 1 if a picture cannot be read, or if a number that is known to be reproducible comes out
    differently.
    """
    pictures = PictureCollection(images)
    in_paper_order = list(reproduce_tables(pictures, papers))
    figures = sorted(in_paper_order, key=lambda figure: figure.verdict == NOT_SUPPLIED)  # what was computed comes first
    lines = [
        ["" if (value := getattr(figure, column)) is None else str(value) for column in _COLUMNS] for figure in figures
    ]
    if csv_file:
        with write_atomically(csv_file) as file:
            file.writelines(map(format_csv_line, [_COLUMNS, *lines]))
    if is_stdout_terminal():
        _print_paper_tables(figures, lines)
    else:
        print_csv(_COLUMNS, lines)
    tally_header = ("paper", *dict.fromkeys(_TALLY_COLUMN_BY_VERDICT.values()))
    print_table(tally_header, _count_verdicts(in_paper_order), stderr=not is_stdout_terminal())
    complaints = [f"{path}: {cause}" for path, cause in pictures.problems.items()]
    complaints += (
        f"{figure.paper}, {figure.table}, {figure.item}, {figure.quantity}: not reproduced"
        for figure in figures
        if figure.is_regression
    )
    for complaint in complaints:
        print_message(complaint)
    ctx.exit(int(bool(complaints)))


command.params.append(make_settings_flag(_SETTINGS_FILE_OPTIONS, "Read these options from a TOML file."))


def _print_paper_tables(figures: list[TableEntry], lines: list[list[str]]) -> None:
    """Print the published values beside the computed, in a table for each of the papers' tables.

    `lines` holds the text of each of `figures`, for `_COLUMNS`. Values whose test image was not supplied are omitted,
    and those images are named at the end.
    """
    computed = [line for line, figure in zip(lines, figures, strict=True) if figure.verdict != NOT_SUPPLIED]
    for title, group in groupby(computed, lambda line: f"{line[0]}, {line[1]}"):
        shown = [
            [*entries, join_notes(verdict, "" if note.endswith("t + 1") else note)]
            for _paper, _table, *entries, verdict, note in group
        ]
        print_text(title)
        print_table(_COLUMNS[2:7], shown, wrapped_columns=("item", "quantity", "verdict"))
    if missing_names := [figure.note.split()[-1] for figure in figures if figure.note.startswith("supply ")]:
        print_text(
            f"To compute the {len(missing_names)} numbers that need a missing picture, give --images a folder with: "
            + ", ".join(dict.fromkeys(missing_names))
        )
        print_text("")


def _count_verdicts(figures: list[TableEntry]) -> Iterator[list[str]]:
    """Yield a table row for each paper: its name, and how many of its values match, differ, and lack their image."""
    counts = Counter((figure.paper, _TALLY_COLUMN_BY_VERDICT[figure.verdict]) for figure in figures)
    for paper in dict.fromkeys(figure.paper for figure in figures):
        yield [paper, *(str(counts[paper, column]) for column in dict.fromkeys(_TALLY_COLUMN_BY_VERDICT.values()))]
