"""Tables for people."""

from __future__ import annotations

import sys
from collections.abc import Collection, Iterable, Sequence

from entropy_cli.core.text import printable

_RIGHT_ALIGNED = {
    "#",
    "frame",
    "levels",
    "score",
    "foreground",
    "psnr",
    "uniformity",
    "seconds",
    "published",
    "computed",
    "failed",
}
_RIGHT_ALIGNED |= {
    "f_measure",
    "precision",
    "recall",
    "iou",
    "misclassification",
    "drd",
    "F-measure",
    "IoU",
    "DRD",
    "PSNR",
}
_STYLES = {"error": "red", "none": "yellow", "differs": "yellow", "ok": "green", "matches": "green"}


def on_terminal() -> bool:
    return sys.stdout.isatty()


def print_table(
    header: Sequence[str],
    lines: Iterable[Sequence[str]],
    title: str | None = None,
    caption: str | None = None,
    flexible: Collection[str] = (),
    stderr: bool = False,
) -> None:
    """A Rich table. Only the `flexible` columns give way on a narrow terminal, and they wrap: nothing is cut off."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = [list(map(printable, line)) for line in lines]
    console = Console(stderr=stderr, highlight=False)
    table = Table(
        title=title, caption=caption, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0)
    )
    widths = [max(len(name), *(len(row[column]) for row in rows), 0) for column, name in enumerate(header)]
    needed = sum(
        min(width, 10) + 2 if name in flexible else width + 2 for name, width in zip(header, widths, strict=True)
    )
    for name in header:
        fixed = name not in flexible and needed <= console.width
        table.add_column(name, justify="right" if name in _RIGHT_ALIGNED else "left", overflow="fold", no_wrap=fixed)
    for row in rows:
        table.add_row(*(Text(text, _STYLES.get(text, "")) for text in row))
    console.print(table)
    console.print()


def print_records(header: Sequence[str], lines: Iterable[Sequence[str]]) -> None:
    """CSV on stdout."""
    from entropy_cli.batch.output.rows import csv_line

    sys.stdout.buffer.write(b"".join(map(csv_line, [header, *lines])))
    sys.stdout.buffer.flush()
