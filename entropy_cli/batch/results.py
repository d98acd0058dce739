"""What the work on one input sends back to the command.

A file is *staged* if a worker has written it into the staging folder, from where the command installs it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from entropy_cli.batch.rows import Row
from entropy_cli.batch.store.objects import StagedObjects
from entropy_cli.core.records import record

if TYPE_CHECKING:
    from entropy_cli.report.budget import Pictures
    from entropy_cli.report.comparison import Section


@record
class FrameSummary:
    """What the ranking and the report of `compare` need to know of one frame, beyond its rows."""

    channel: str  # the name under which it is ranked
    best_f_measure: float | None  # that any single threshold reaches; None without --truth
    report_section: Section | None  # None if the report does not show this frame
    similar_pairs: set[tuple[str, str]] | None  # of methods whose masks are nearly the same; None if not looked for


@record
class RowExtras:
    """What the command needs of a row's result beyond its columns, mostly for the terminal and the reports."""

    # From `compare`.
    classes: int | None = None  # how many were asked for with --levels
    # If the masks are grouped: the methods that this row stands for, or None if another row stands for it.
    similar_methods: Sequence[str] | None = ()

    # From `measure --report`.
    pictures: Pictures | None = None  # with the objects' outlines; None if the report does not show this frame
    picture_note: str = ""  # which channel and slice those show
    size_histogram: Counter[int] | None = None  # the number of objects in each logarithmic bin of area


@dataclass
class InputResult:
    """Everything that came of one input: its rows, its staged files, and what to tell the user."""

    name: str  # of the input
    rows: list[Row] = field(default_factory=list)
    staged_path: str = ""  # the path of its staged image; empty if it has none
    extension: str = ""  # that this image is to have
    companions: dict[str, str] = field(default_factory=dict)  # the paths of its staged overlay and outlines, by ending
    objects: dict[str, StagedObjects] = field(default_factory=dict)  # its staged rows for objects.csv and parents.csv
    summaries: list[FrameSummary] = field(default_factory=list)  # from `compare`
    hints: list[str] = field(default_factory=list)  # advice for stderr, which is about no single row
    tracebacks: list[str] = field(default_factory=list)  # with -vv, of its errors
    log_lines: list[str] = field(default_factory=list)  # with -vv, what was logged during its work
    is_skipped: bool = False  # by --skip-existing; its rows are then those of an earlier run
    extras: dict[int, RowExtras] = field(default_factory=dict)  # by the index of their row

    def pair_rows_with_extras(self) -> Iterator[tuple[Row, RowExtras]]:
        """Yield each result row with its `RowExtras`: data for the terminal and reports that are not CSV columns.

        A row that has none gets an empty `RowExtras`.
        """
        empty = RowExtras()
        for index, row in enumerate(self.rows):
            # If the output could not be installed, error rows, which have no frame, have replaced the task's rows.
            yield row, self.extras.get(index, empty) if "frame" in row else empty
