"""What the work on one input gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from entropy_cli.batch.hints import SliceCut
from entropy_cli.batch.output.rows import Row
from entropy_cli.batch.views import FrameSummary
from entropy_cli.core.records import record
from entropy_cli.images.model import Page
from entropy_cli.pipeline.fits import Pool

HELD_PIXELS = 1 << 26  # a frame up to this size may be finished before its turn, and wait in memory


@record
class FrameNotes:
    rows: list[Row]
    is_drawn: bool
    summary: FrameSummary | None
    tracebacks: list[str]
    cut: SliceCut | None


@record
class FrameResult:
    """The pages are drawn as they are read. The `notes` come after that, when the pixels have been counted."""

    page: Page | None
    overlay: Page | None
    notes: Callable[[], FrameNotes]
    plain_cut: Pool | None = None  # the thresholds, if any row of the page can be drawn from them alone

    def finished(self) -> FrameResult:
        """With all its work done, so that it no longer needs its input."""
        page, overlay, notes = _drawn(self.page), _drawn(self.overlay), self.notes()
        return FrameResult(page, overlay, lambda: notes)


def _drawn(page: Page | None) -> Page | None:
    if page is None:
        return None
    coverage = list(page.coverage()) if page.coverage else []
    return replace(page, blocks=list(page.blocks), coverage=partial(iter, coverage) if coverage else None)


@dataclass
class InputResult:
    name: str
    rows: list[Row] = field(default_factory=list)
    staged: str = ""  # its image, if it has one, waiting to be put in place
    extension: str = ""
    overlay: tuple[str, str] | None = None  # likewise: the file and its extension
    objects: str = ""  # the file of its rows for objects.csv
    summaries: list[FrameSummary] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    skipped: bool = False
