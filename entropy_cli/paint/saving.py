"""The page's Save button: the whole of `tune --scribbles`, on the strokes as they are on the disk."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import describe_error_with_path
from entropy_cli.core.records import record
from entropy_cli.core.text import join_notes, make_printable
from entropy_cli.paint.preview_worker import PreviewWorker, TrainedState
from entropy_cli.report.tuning import explain_choice, make_score_table
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.result import TuningResult
from entropy_cli.tuning.tune import tune

_SLIDER_RESET = "these settings are of another kind than the quick ones, so the slider is back in the middle"


@record
class SavedSettings:
    """What one Save found and wrote."""

    strokes_version: int
    plan: TuningPlan
    result: TuningResult
    warnings: list[str]

    def describe_for_page(self) -> dict[str, Any]:
        """Return what the web page shows after a save, for JSON: the file, scores, choice, options and warnings."""
        problems = [f"{name}: {cause}" for name, cause in self.plan.problems.items()]
        return {
            "file": make_printable(self.plan.output),
            "table": make_score_table(self.result),
            "choice": explain_choice(self.result),
            "words": make_printable(self.result.command_line),
            "command": make_printable(self.plan.next_command),
            "doubts": list(map(make_printable, [*problems, *self.warnings])),
        }


class Saver:
    """Takes the page's requests to save, and carries them out on the main thread."""

    def __init__(self, plan: TuningPlan, options: TuningOptions, worker: PreviewWorker) -> None:
        self.plan, self.options, self.worker = plan, options, worker
        self.percent: int | None = None  # None unless a save is asked for or under way
        self.saved: SavedSettings | None = None
        self.problem = ""  # why the last save failed
        self._input_problems: dict[str, str] = {}  # which may be the reason for that

    def request_save(self) -> None:
        """Ask the main thread, in `serve_saves`, to tune and write the settings. It does nothing during a save.

        Any thread may call this.
        """
        with self.worker.change_state():
            self.percent, self.problem = self.percent or 0, ""

    def serve_saves(self) -> Iterator[SavedSettings]:
        """Each time the user presses Save, tune on the strokes, write the settings file, and yield what was saved.

        A failure is shown on the web page instead. This runs for ever, until Ctrl-C stops it as it stops any `tune`.
        """
        with ExitStack() as open_examples:
            while True:
                with self.worker.changes:
                    while self.percent is None:
                        self.worker.changes.wait(1)  # without a limit, Windows would not hear Ctrl-C
                try:
                    saved, problem = self._save(open_examples), ""
                except Exception as error:  # the strokes are safe, and the user can try again
                    saved, problem = (
                        None,
                        join_notes(describe_error_with_path(error), *map(": ".join, self._input_problems.items())),
                    )
                if saved:
                    yield saved
                with self.worker.change_state():
                    self.percent, self.saved, self.problem = None, saved, problem
                    if saved:
                        settings, factor = saved.result.best.settings, saved.result.user_factor
                        self.worker.adopt(TrainedState(saved.strokes_version, settings, saved_factor=factor))

    def _save(self, open_examples: ExitStack) -> SavedSettings:
        """Tune on the brush strokes, write the settings file and any report, and return the result and its warnings.

        If the strokes are as at the last save, that tuning is reused, with the threshold scaled by the slider's present
        factor. `open_examples` keeps the labelled images' files open from one save to the next.
        """
        version = self.worker.strokes.version
        last = self.saved if self.saved and self.saved.strokes_version == version else None
        plan = last.plan if last else self.plan.copy_for_strokes()
        self._input_problems = plan.problems
        with plan.open_outputs() as write:
            if last:
                result = last.result
            else:
                open_examples.close()
                examples, options = plan.load_examples(open_examples), replace(self.options, settings=plan.settings)
                result = tune(examples, options, plan.thread_count, self._show_progress).name_models(plan.output)
            result = replace(result, user_factor=self.worker.get_factor_for(result.settings))
            warnings = write(result)
        if result.user_factor != self.worker.factor and result.user_factor == 1:
            warnings.append(_SLIDER_RESET)
        return SavedSettings(version, plan, result, warnings)

    def _show_progress(self, fraction: float) -> None:
        """Tell the page of each further percent of the save that is finished."""
        if int(100 * fraction) > (self.percent or 0):
            with self.worker.change_state():
                self.percent = int(100 * fraction)
