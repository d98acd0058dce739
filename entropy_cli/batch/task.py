"""The work on one input, from file to rows and a staged image. Each command supplies the step for one frame."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from entropy_cli.batch import pooling
from entropy_cli.batch.output.destinations import Writing
from entropy_cli.batch.output.rows import Row, error_rows
from entropy_cli.batch.subjects import Job, Part, Request, Subject, View, open_subject
from entropy_cli.core.errors import OutputError, cause_of
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writing import write_image
from entropy_cli.methods.solve import DRAWABLE, Split, join_notes, solve_each
from entropy_cli.stats.gather import Statistics

T = TypeVar("T")


@dataclass
class Outcome:
    rows: list[Row] = field(default_factory=list)
    extension: str = ""  # of the staged image, if there is one
    details: list[Any] = field(default_factory=list)  # whatever else the command wants back


@dataclass(frozen=True)
class Task(ABC):
    request: Request
    writing: Writing
    pooled: pooling.Solutions | None = None

    @abstractmethod
    def process(self, view: View, job: Job, outcome: Outcome) -> Page | None:
        """Add a frame's rows to the outcome, and return its image. Reading that to the end may complete the rows."""

    def output_layout(self, subject: Subject) -> Layout:
        return subject.layout

    def __call__(self, job: Job) -> Outcome:
        try:
            with open_subject(job, self.request) as subject:
                pool_here = self.request.scope == "file" and subject.layout.frames > 1
                task = replace(self, pooled=pooling.solve_file(subject)) if pool_here else self
                return task._run(subject, job, subject.views(0.6 * pool_here))
        except Exception as error:  # whatever happens to one input, the batch goes on
            if job.staged:
                with suppress(OSError):
                    os.unlink(job.staged)
            return self.failure(job.name, cause_of(error))

    def failure(self, name: str, message: str) -> Outcome:
        return Outcome(error_rows(name, self.request.methods, message))

    def _run(self, subject: Subject, job: Job, views: Iterator[View]) -> Outcome:
        outcome, layout = Outcome(), self.output_layout(subject)  # raises if no frame has the chosen channel

        def all_pages() -> Iterator[Page]:
            for page in filter(None, (self.process(view, job, outcome) for view in views)):
                yield page
                deque(page.blocks, maxlen=0)  # its rows come at the end, which a writer need not reach

        pages = all_pages()
        if job.staged and subject.picture:
            try:
                with open(job.staged, "w+b") as file:
                    outcome.extension = write_image(file, self.writing.extension, layout, pages)
            except OSError as error:
                raise OutputError(f"cannot write its output: {cause_of(error)}") from None
        deque(pages, maxlen=0)
        if outcome.extension and not any(row["status"] in DRAWABLE for row in outcome.rows):
            os.unlink(job.staged)
            outcome.extension = ""
        return outcome

    def splits(self, part: Part, statistics: Statistics | None = None) -> dict[str, Split]:
        """Each of a part's methods solved, on the pool if there is one."""
        if self.pooled is not None and part.key in self.pooled:
            found = self.pooled[part.key]
        else:
            found = solve_each(statistics or part.measure(), part.specs, self.request.settings, self.request.classes)
        return {text: part.prepared.conclude(split) if part.prepared else split for text, split in found.items()}

    def row(self, job: Job, view: View, part: Part, method: str, split: Split) -> Row:
        """The columns that all commands share. Call it once the part's pixels have been read."""
        pooled = self.pooled is not None and not (part.prepared and part.prepared.settled)
        notes = (
            f"pooled over the {self.request.scope}" if pooled else "",
            part.selection.note() if part.selection else "",
        )
        return {
            "file": job.name,
            "frame": view.frame.index if view.frame else 0,
            "channel": part.label,
            "method": method,
            "levels": split.levels if split.status in DRAWABLE else None,
            "thresholds": split.thresholds,
            "score": split.score,
            "status": split.status,
            "message": join_notes(split.message, *notes),
        }

    def lost_georeferencing(self, view: View, job: Job) -> str:
        lost = (
            job.staged
            and view.frame
            and view.frame.metadata.geotags
            and self.writing.extension not in (None, "tif", "tiff")
        )
        return f"{self.writing.extension} cannot keep the georeferencing" if lost else ""


def attempt(step: Callable[[Subject], T], request: Request, job: Job) -> T | None:
    """A pooling pass over one input. One that fails stays out of the pool, and reports the cause in the last pass."""
    try:
        with open_subject(job, request) as subject:
            return step(subject)
    except Exception:
        return None
