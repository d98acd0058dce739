"""What the work on one input gives."""

from __future__ import annotations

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
    skipped: bool = False
