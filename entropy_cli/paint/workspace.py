"""All that one `tune --draw` holds, and setting it up."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import InputError
from entropy_cli.core.locks import lock_folder
from entropy_cli.core.records import record
from entropy_cli.paint.positions import PositionCache
from entropy_cli.paint.preview_worker import PreviewWorker
from entropy_cli.paint.saving import Saver
from entropy_cli.paint.strokes import StrokeStore
from entropy_cli.tuning.options import TuningOptions


@record
class Workspace:
    """The images, the strokes on them, the worker that outlines them, and the saver of the settings."""

    positions: PositionCache
    strokes: StrokeStore
    worker: PreviewWorker
    saver: Saver


@contextmanager
def open_workspace(plan: TuningPlan, options: TuningOptions, complain: Callable[[str], None]) -> Iterator[Workspace]:
    """Set up a session of `tune --draw`, and yield its images, strokes, saver and running preview thread.

    The strokes' folder is locked meanwhile, and any labels that there are become the first strokes. `complain` is
    called with a line for each input that cannot be used.
    """
    for name, cause in plan.problems.items():
        complain(f"{name}: {cause}")
    inputs, folder = [source for source in plan.inputs if not source.problem], plan.strokes_folder
    if not inputs:
        raise InputError("no image to paint on")
    with ExitStack() as resources:
        os.makedirs(folder, exist_ok=True)
        resources.callback(_remove_if_empty, folder)
        resources.enter_context(lock_folder(folder, wait=False))
        strokes = StrokeStore(folder, inputs)
        # Whatever Save will read must be on the page, such as strokes that another program has put in the folder.
        for labelled in (plan.copy_for_strokes(), plan):
            for problem in strokes.import_labels(labelled):
                complain(problem)
        resources.callback(strokes.lock.acquire)  # a stroke that is being written is finished, and none is begun
        positions = PositionCache(inputs, plan.settings, plan.options.max_pixels)
        worker = PreviewWorker(positions, strokes, options, plan.thread_count)
        resources.enter_context(worker.run_in_background())
        yield Workspace(positions, strokes, worker, Saver(plan, options, worker))


def _remove_if_empty(folder: str) -> None:
    """Remove a folder if nothing is in it."""
    with suppress(OSError):
        os.rmdir(folder)
