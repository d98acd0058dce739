from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from itertools import groupby

import click

from entropy_cli.batch.rows import csv_line
from entropy_cli.cli.options import settings_flag
from entropy_cli.cli.terminal import complain, on_terminal, print_records, print_table, print_text
from entropy_cli.core.files import whole_file
from entropy_cli.core.options import Option
from entropy_cli.core.settings import INPUTS, OUTPUT
from entropy_cli.core.text import join_notes
from entropy_cli.papers.figures import ANOTHER_SCAN, BY_CONVENTION, DIFFERS, MATCHES, NOT_SUPPLIED, Figure, Pictures
from entropy_cli.papers.reproduce import reproduce

_COLUMNS = ("paper", "table", "item", "quantity", "published", "computed", "verdict", "note")
_TALLIED = {MATCHES: "matched", BY_CONVENTION: "matched", DIFFERS: "differing"}
_TALLIED |= dict.fromkeys((NOT_SUPPLIED, ANOTHER_SCAN), "picture not found")


@click.command("reproduce")
@click.option(
    "--images",
    type=click.Path(exists=True, file_okay=False),
    multiple=True,
    help="A folder with the papers' pictures: lena.png, lincoln.png, ... Repeats.",
)
@click.option("--csv", "csv_file", type=click.Path(dir_okay=False), help="Write the rows to a file as well.")
@click.pass_context
def command(ctx: click.Context, images: tuple[str, ...], csv_file: str | None) -> None:
    """Show the papers' tables beside what entthresh computes.

    The exit status is 1 if a figure that is known to be reproducible comes out otherwise.
    """
    pictures = Pictures(images)
    figures = list(reproduce(pictures))
    lines = [
        ["" if (value := getattr(figure, column)) is None else str(value) for column in _COLUMNS] for figure in figures
    ]
    if csv_file:
        with whole_file(csv_file) as file:
            file.writelines(map(csv_line, [_COLUMNS, *lines]))
    if on_terminal():
        computed = [line for line, figure in zip(lines, figures, strict=True) if figure.verdict != NOT_SUPPLIED]
        for title, group in groupby(computed, lambda line: f"{line[0]}, {line[1]}"):
            shown = [[*line[2:6], join_notes(line[6], "" if line[7].endswith("t + 1") else line[7])] for line in group]
            print_text(title)
            print_table(_COLUMNS[2:7], shown, prose=("item", "quantity", "verdict"))
        if len(computed) < len(lines):
            wanted = dict.fromkeys(figure.note.split()[-1] for figure in figures if figure.note.startswith("supply "))
            print_text(f"{len(lines) - len(computed)} more figures need pictures in --images: {', '.join(wanted)}")
            print_text("")
    else:
        print_records(_COLUMNS, lines)
    print_table(("paper", *dict.fromkeys(_TALLIED.values())), _tally(figures), stderr=not on_terminal())
    complaints = [f"{path}: {cause}" for path, cause in pictures.problems.items()]
    complaints += (
        f"{figure.paper}, {figure.table}, {figure.item}, {figure.quantity}: not reproduced"
        for figure in figures
        if figure.broken
    )
    for complaint in complaints:
        complain(complaint)
    ctx.exit(int(bool(complaints)))


def _tally(figures: list[Figure]) -> Iterator[list[str]]:
    counts = Counter((figure.paper, _TALLIED[figure.verdict]) for figure in figures)
    for paper in dict.fromkeys(figure.paper for figure in figures):
        yield [paper, *(str(counts[paper, kind]) for kind in dict.fromkeys(_TALLIED.values()))]


_IN_FILES = {
    "images": Option(INPUTS, str, "", flag="--images", repeats=True),
    "csv_file": Option(OUTPUT, str, "", flag="--csv"),
}
command.params.append(settings_flag(_IN_FILES))
