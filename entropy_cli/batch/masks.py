"""The step of `threshold`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from entropy_cli.batch.subjects import Job, View
from entropy_cli.batch.task import Outcome, Task
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Page
from entropy_cli.methods.solve import DRAWABLE
from entropy_cli.segment import foreground_of, mask_bytes


class ThresholdTask(Task):
    def process(self, view: View, job: Job, outcome: Outcome) -> Page | None:
        (part,) = view.parts
        ((method, split),) = self.splits(part).items()

        def add_row(foreground: float | None) -> None:
            row = self.row(job, view, part, method, split.noting(self.lost_georeferencing(view, job)))
            outcome.rows.append(row | {"foreground": foreground if split.status in DRAWABLE else None})

        countable = part.prepared is None or (part.prepared.plain and not job.staged)
        if countable and (self.pooled is None or part.summary.histogram):
            add_row(foreground_of(part.summary, split, self.request.settings.invert))
            return None
        assert part.prepared and view.frame
        mask = part.prepared.draw(split)

        def blocks() -> Iterator[Array]:
            objects = valid = 0
            for strip in mask.strips():
                pixels = mask_bytes(strip)
                objects += int(np.count_nonzero(pixels))
                valid += pixels.size if strip.valid is None else int(np.count_nonzero(strip.valid))
                yield (pixels & 1 if self.writing.bilevel else pixels)[..., None]
            add_row(objects / max(1, valid))

        return Page(
            mask.shape, 1, np.dtype(np.uint8), blocks(), view.frame.metadata, 1 if self.writing.bilevel else None
        )
