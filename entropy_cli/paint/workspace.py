"""All that one `tune --draw` holds."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import InputError
from entropy_cli.core.locks import locked
from entropy_cli.core.records import record
from entropy_cli.paint.follower import Follower
from entropy_cli.paint.saving import Saving
from entropy_cli.paint.scenes import Scenes
from entropy_cli.paint.strokes import Strokes
from entropy_cli.tuning.brief import Brief


@record
class Workspace:
    scenes: Scenes
    strokes: Strokes
    follower: Follower
    saving: Saving


@contextmanager
def open_workspace(plan: TuningPlan, brief: Brief, complain: Callable[[str], None]) -> Iterator[Workspace]:
    for name, cause in plan.problems.items():
        complain(f"{name}: {cause}")
    inputs, folder = [one for one in plan.inputs if not one.problem], plan.strokes_folder
    if not inputs:
        raise InputError("no image to paint on")
    with ExitStack() as resources:
        os.makedirs(folder, exist_ok=True)
        resources.callback(_remove_if_empty, folder)
        resources.enter_context(locked(folder, wait=False))
        strokes = Strokes(folder, inputs)
        # Whatever Save will read must be on the page, such as strokes that another program has put in the folder.
        for source in (plan.with_strokes(), plan):
            for problem in strokes.start_from(source):
                complain(problem)
        resources.callback(strokes.lock.acquire)  # a stroke that is being written is finished, and none is begun
        scenes = Scenes(inputs, plan.settings, plan.options.max_pixels)
        follower = Follower(scenes, strokes, brief, plan.threads)
        resources.enter_context(follower.running())
        yield Workspace(scenes, strokes, follower, Saving(plan, brief, follower))


def _remove_if_empty(folder: str) -> None:
    with suppress(OSError):
        os.rmdir(folder)
