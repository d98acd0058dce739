"""What the work on one input gives."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from entropy_cli.batch.rows import Row
from entropy_cli.batch.store.objects import StagedObjects
from entropy_cli.core.records import record


@record
class FrameSummary:
    """What a comparison's ranking and report need beyond the rows."""

    channel: str
    best_f_measure: float | None
    section: bytes
    alike: set[tuple[str, str]] | None  # if the masks are grouped: the methods whose masks are nearly the same


@record
class RowExtras:
    """What the terminal and the reports show of a row's result beyond its columns."""

    # From `compare`.
    classes: int | None = None  # how many were asked for with --levels
    # If the masks are grouped: the methods that this row stands for, or None if another row stands for it.
    similar_methods: Sequence[str] | None = ()

    # From `measure --report`.
    picture: bytes = b""  # a JPEG with the objects' outlines; empty if the report does not show this frame
    size_histogram: Counter[int] | None = None  # the number of objects in each logarithmic bin of area


@dataclass
class InputResult:
    name: str
    rows: list[Row] = field(default_factory=list)
    staged: str = ""  # its image, if it has one, waiting to be put in place
    extension: str = ""
    companions: dict[str, str] = field(default_factory=dict)  # likewise its overlay and outlines, by their endings
    objects: dict[str, StagedObjects] = field(default_factory=dict)  # and its rows for objects.csv and parents.csv
    summaries: list[FrameSummary] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    log_lines: list[str] = field(default_factory=list)  # with -vv, what was logged during its work
    skipped: bool = False
    extras: dict[int, RowExtras] = field(default_factory=dict)  # by the index of their row

    def pair_rows_with_extras(self) -> Iterator[tuple[Row, RowExtras]]:
        """Yield each row with its extras, which are empty if it has none."""
        empty = RowExtras()
        for index, row in enumerate(self.rows):
            # If the output could not be installed, error rows, which have no frame, have replaced the task's rows.
            yield row, self.extras.get(index, empty) if "frame" in row else empty
