"""Save: the whole of `tune --scribbles`, on the strokes as they are on the disk."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import named_cause
from entropy_cli.core.records import record
from entropy_cli.core.text import join_notes, printable
from entropy_cli.paint.follower import Follower, Lesson
from entropy_cli.report.tuning import choice, score_table
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.validation import Tuned, tune

_SLIDER_RESET = "these settings are of another kind than the quick ones, so the slider is back in the middle"


@record
class Saved:
    strokes: int  # their version
    plan: TuningPlan
    tuned: Tuned
    doubts: list[str]

    def for_the_page(self) -> dict[str, Any]:
        problems = [f"{name}: {cause}" for name, cause in self.plan.problems.items()]
        return {
            "file": printable(self.plan.output),
            "table": score_table(self.tuned),
            "choice": choice(self.tuned),
            "words": printable(self.tuned.words),
            "command": printable(self.plan.command),
            "doubts": list(map(printable, [*problems, *self.doubts])),
        }


class Saving:
    def __init__(self, plan: TuningPlan, brief: Brief, follower: Follower) -> None:
        self.plan, self.brief, self.follower = plan, brief, follower
        self.percent: int | None = None  # while one is asked for or under way
        self.saved: Saved | None = None
        self.problem = ""
        self._problems: dict[str, str] = {}  # of the inputs, which may be why a save failed

    def ask(self) -> None:
        with self.follower.changing():
            self.percent, self.problem = self.percent or 0, ""

    def each_save(self) -> Iterator[Saved]:
        """For ever. It is for the main thread, where Ctrl-C stops it as it stops any `tune`."""
        with ExitStack() as examples:
            while True:
                with self.follower.changes:
                    while self.percent is None:
                        self.follower.changes.wait(1)  # without a limit, Windows would not hear Ctrl-C
                try:
                    saved, problem = self._save(examples), ""
                except Exception as error:  # the strokes are safe, and the user can try again
                    saved, problem = None, join_notes(named_cause(error), *map(": ".join, self._problems.items()))
                if saved:
                    yield saved
                with self.follower.changing():
                    self.percent, self.saved, self.problem = None, saved, problem
                    if saved:
                        tuned = saved.tuned
                        self.follower.adopt(Lesson(saved.strokes, tuned.best.settings, saved_factor=tuned.moved))

    def _save(self, examples: ExitStack) -> Saved:
        version = self.follower.strokes.version
        # On the same strokes, only the slider can have moved.
        last = self.saved if self.saved and self.saved.strokes == version else None
        plan = last.plan if last else self.plan.with_strokes()
        self._problems = plan.problems
        with plan.writer() as write:
            if last:
                tuned = last.tuned
            else:
                examples.close()
                brief = replace(self.brief, given=plan.settings)
                tuned = tune(plan.examples(examples), brief, plan.threads, self._show).stored_as(plan.output)
            tuned = replace(tuned, moved=self.follower.factor_for(tuned.settings))
            doubts = write(tuned)
        if tuned.moved != self.follower.factor and tuned.moved == 1:
            doubts.append(_SLIDER_RESET)
        return Saved(version, plan, tuned, doubts)

    def _show(self, done: float) -> None:
        if int(100 * done) > (self.percent or 0):
            with self.follower.changing():
                self.percent = int(100 * done)
