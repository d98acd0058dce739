"""The step of `compare`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.batch.subjects import Job, Part, Subject, View
from entropy_cli.batch.task import Outcome, Task
from entropy_cli.images.model import Layout, Page
from entropy_cli.measurement.entropies import LEVELS, PAIRS, Entropies
from entropy_cli.measurement.scores import Judge, Painter, cuts_of, drawn_classes
from entropy_cli.methods.solve import DRAWABLE, Split
from entropy_cli.report.preview import Preview
from entropy_cli.stats.gather import Statistics, measure
from entropy_cli.stats.summary import Summary


@dataclass(frozen=True)
class FrameDetails:
    best_f_measure: float | None
    section: bytes = b""  # of the report


@dataclass(frozen=True)
class CompareTask(Task):
    invert_truth: bool = False
    chosen: bool = True  # the user named the methods; of the default ones, those that do not apply are no error
    report_side: int = 0  # of the report's pictures; 0 for no report

    def output_layout(self, subject: Subject) -> Layout:
        return Layout("montage", subject.layout.frames)

    def process(self, view: View, job: Job, outcome: Outcome) -> Page | None:
        first, as_masks = view.parts[0], self.request.classes is None
        in_report = self._is_in_report(view)
        plain = first if _is_plain(first) else None
        summary = plain.summary if plain else Summary.of(first.original)  # type: ignore[arg-type]
        own_needs = ([LEVELS, PAIRS] if first.original else [LEVELS]) if in_report else []
        shared = plain.measure(also=own_needs) if plain and (self.pooled is None or in_report) else None
        results = {
            text: (part, found)
            for part in view.parts
            for text, found in self.splits(part, shared if part is plain else None).items()
        }

        edges = [cut for part, found in results.values() if part is plain for cut in cuts_of(found, summary, as_masks)]
        truth = (
            view.truth.map(lambda strip: ~strip.values, bool).cached()
            if view.truth and self.invert_truth
            else view.truth
        )
        judge = Judge(first.original, summary, edges, truth, self.request.settings.invert if as_masks else None)
        painter = self._painter(judge, view, job, in_report)
        for text in self.request.methods:
            part, split = results[text]
            if split.status == "error" and not self.chosen and part.prepared is None:
                split = replace(split, status="none")
            drawn = None
            row = self.row(job, view, part, text, split) | {
                "seconds": round(split.seconds + part.seconds / len(part.specs), 6)
            }
            if split.status in DRAWABLE:
                drawn = drawn_classes(part.prepared, split, as_masks) if part.prepared and part is not plain else None
                row |= judge.of_classes(drawn, max(2, split.levels)) if drawn else judge.of_cut(split)
            outcome.rows.append(row)
            if painter:
                painter.add(row, split, drawn, on_image=not part.prepared or part.prepared.plane is part.original)

        section = b""
        if painter and in_report:
            section = _section(painter.preview, shared or measure([first.original], summary, own_needs), results)  # type: ignore[list-item]
        outcome.details.append(FrameDetails(judge.best_f_measure(), section))
        if not (painter and job.staged and view.frame):
            return None
        from entropy_cli.report.montage import montage

        sheet = montage(painter.preview)
        return Page((sheet.shape[0], sheet.shape[1]), 3, np.dtype(np.uint8), [sheet])

    def _is_in_report(self, view: View) -> bool:
        if not self.report_side:
            return False
        from entropy_cli.report.html import MOST_FRAMES

        return view.frame is None or view.frame.index % -(-view.frames // MOST_FRAMES) == 0

    def _painter(self, judge: Judge, view: View, job: Job, in_report: bool) -> Painter | None:
        if not (in_report or job.staged):
            return None
        from entropy_cli.report.montage import PREVIEW_SIDE

        frame, title = view.frame, job.name
        if frame and view.frames > 1:
            title += f", frame {frame.index}" + ("" if frame.channel is None else f", channel {frame.channel}")
        return Painter(judge, title, self.report_side or PREVIEW_SIDE)


def _is_plain(part: Part) -> bool:
    return part.prepared is None or part.prepared.plain


def _section(preview: Preview, statistics: Statistics, results: dict[str, tuple[Part, Split]]) -> bytes:
    from entropy_cli.report.html import section

    own = Entropies(statistics)
    preview.entropies = {"Shannon": own.shannon(), "exponential": own.exponential(), "fuzzy": own.fuzzy("shannon")}
    if statistics.has_pixels:
        preview.entropies["second-order"] = own.second_order()
        part, found = results.get("pal-conditional", (None, None))
        if part and found and found.thresholds and _is_plain(part):
            preview.entropies["conditional"] = own.conditional(found.thresholds[0])
    if not statistics.flat:
        levels = statistics.levels(LEVELS)
        preview.histogram = levels.grid.low + levels.positions * levels.grid.width, levels.counts
    return section(preview)
