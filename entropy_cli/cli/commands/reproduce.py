from __future__ import annotations

from itertools import groupby

import click

from entropy_cli.cli.terminal import on_terminal, print_records, print_table

_COLUMNS = ("paper", "table", "item", "quantity", "published", "computed", "verdict", "note")


@click.command("reproduce")
@click.option(
    "--images",
    type=click.Path(exists=True, file_okay=False),
    help="A folder with the papers' pictures: lena.png, lena-rgb.png, ...",
)
@click.option("--csv", "csv_file", type=click.Path(dir_okay=False), help="Write the rows to a file as well.")
@click.pass_context
def command(ctx: click.Context, images: str | None, csv_file: str | None) -> None:
    """Show the papers' tables beside what entthresh computes.

    The exit status is 1 if a figure that is known to be reproducible comes out otherwise.
    """
    from entropy_cli.batch.output.files import whole_file
    from entropy_cli.batch.output.rows import csv_line
    from entropy_cli.cli.display import warn
    from entropy_cli.papers.reproduce import Pictures, reproduce

    pictures = Pictures(images)
    cells = list(reproduce(pictures))
    lines = [["" if (value := getattr(cell, column)) is None else str(value) for column in _COLUMNS] for cell in cells]
    if csv_file:
        with whole_file(csv_file) as file:
            file.writelines(map(csv_line, [_COLUMNS, *lines]))
    if on_terminal():
        for title, group in groupby(lines, lambda line: f"{line[0]}, {line[1]}"):
            print_table(
                _COLUMNS[2:], (line[2:] for line in group), title, flexible=("item", "quantity", "verdict", "note")
            )
    else:
        print_records(_COLUMNS, lines)
    complaints = [f"{path}: {cause}" for path, cause in pictures.problems.items()]
    complaints += (
        f"{cell.paper}, {cell.table}, {cell.item}, {cell.quantity}: not reproduced" for cell in cells if cell.broken
    )
    for complaint in complaints:
        warn(complaint)
    ctx.exit(int(bool(complaints)))
