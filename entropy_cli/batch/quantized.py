"""The step of `quantize`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from entropy_cli.batch.subjects import Job, View
from entropy_cli.batch.task import Outcome, Task
from entropy_cli.core.planes import Array, Plane, regroup, strip_rows
from entropy_cli.filters.colour import with_value
from entropy_cli.images.model import Frame, Page
from entropy_cli.pipeline.paint import Values, class_values, paint


@dataclass(frozen=True)
class QuantizeTask(Task):
    values: Values = "mean"

    def process(self, view: View, job: Job, outcome: Outcome) -> Page | None:
        (method,) = self.request.methods
        splits = [self.splits(part)[method] for part in view.parts]

        def add_rows() -> None:
            for part, split in zip(view.parts, splits, strict=True):
                outcome.rows.append(
                    self.row(job, view, part, method, split.noting(self.lost_georeferencing(view, job)))
                )

        frame = view.frame
        if frame is None or not job.staged:
            add_rows()
            return None
        tables = [class_values(split, self.values, frame.dtype, frame.limits) for split in splits]
        planes = [
            paint(part.prepared.plane, split, table, keep_left_out=self.values == "mean")
            for part, split, table in zip(view.parts, splits, tables, strict=True)
            if part.prepared
        ]
        in_hsv = view.parts[0].label == "v" and self.values != "labels"  # a label has no hue
        with_alpha = frame.alpha and view.parts[0].label != "alpha"
        dtype = np.result_type(*tables)

        def blocks() -> Iterator[Array]:
            yield from (block.astype(dtype, copy=False) for block in _assembled(frame, planes, in_hsv, with_alpha))
            add_rows()

        samples = (3 if in_hsv else len(planes)) + with_alpha
        nodata = frame.nodata if self.values == "mean" else None
        return Page(frame.shape, samples, dtype, blocks(), frame.metadata, _own_bits(frame), nodata)


def _assembled(frame: Frame, planes: list[Plane], in_hsv: bool, with_alpha: bool) -> Iterator[Array]:
    originals = regroup(frame.blocks(0), strip_rows(frame.shape[1])) if in_hsv or with_alpha else repeat(np.zeros(0))
    for *strips, original in zip(*(plane.strips() for plane in planes), originals, strict=False):
        samples = [strip.values[..., None] for strip in strips]
        if in_hsv:
            samples = [with_value(original, strips[0].values)]
        if with_alpha:
            samples.append(original[..., frame.colours, None])
        yield samples[0] if len(samples) == 1 else np.concatenate(samples, axis=2)


def _own_bits(frame: Frame) -> int | None:
    """The depth of a frame that does not fill its type."""
    black, white = frame.limits
    bits = int(white).bit_length()
    return (
        bits
        if frame.dtype.kind == "u" and black == 0 and white == 2**bits - 1 and bits < 8 * frame.dtype.itemsize
        else None
    )
