"""All that one `tune --draw` holds, and setting it up."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import InputError
from entropy_cli.core.locks import lock_folder
from entropy_cli.core.options import Stage
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.slices import make_natural_sort_key
from entropy_cli.paint.choices import ChoiceFile, Choices
from entropy_cli.paint.networks import NetworkTraining
from entropy_cli.paint.positions import PositionCache
from entropy_cli.paint.preview_tuner import PreviewTuner
from entropy_cli.paint.preview_worker import PreviewWorker
from entropy_cli.paint.saving import Saver
from entropy_cli.paint.state import PageState
from entropy_cli.paint.strokes import StrokeStore
from entropy_cli.tuning.options import TuningOptions


@record
class Workspace:
    """The images, the strokes on them, the page's state, and those who work on it."""

    positions: PositionCache
    strokes: StrokeStore
    state: PageState
    worker: PreviewWorker
    training: NetworkTraining
    saver: Saver


def make_learning_options(given: Settings, fixed_names: frozenset[str], plain_only: bool) -> TuningOptions:
    """Return the options under which the page learns from strokes, given those of the command.

    Splitting and the smallest size are left to the page's controls. A method, a filter or flattening is meant for the
    automatic outlines, unless the strokes too may give only plain settings.
    """
    settings = replace(given.reset(Stage.SPLIT), min_area=None)
    if not (plain_only or TuningOptions(settings).allows_models):
        settings = replace(settings.reset(Stage.FILTER, Stage.FLATTEN, Stage.SEARCH), methods=())
        fixed_names -= {"blur"}
    return TuningOptions(settings, fixed_names | {"min_area"}, from_strokes=True, plain_only=plain_only)


@contextmanager
def open_workspace(plan: TuningPlan, options: TuningOptions, complain: Callable[[str], None]) -> Iterator[Workspace]:
    """Set up a run of `tune --draw`, and yield all that it holds, with the preview's thread running.

    `options` are from `make_learning_options`. The strokes' folder is locked meanwhile, and any labels that there are
    become the first strokes. `complain` is called with a line for each input that cannot be used.
    """
    for name, cause in plan.problems.items():
        complain(f"{name}: {cause}")
    inputs, folder = _sort_naturally([source for source in plan.inputs if not source.problem]), plan.strokes_folder
    if not inputs:
        raise InputError("no image to paint on")
    with ExitStack() as resources:
        os.makedirs(folder, exist_ok=True)
        resources.callback(_remove_if_empty, folder)
        resources.enter_context(lock_folder(folder, wait=False))
        positions = PositionCache(inputs, plan.settings, plan.options.max_pixels)
        strokes = StrokeStore(folder, positions)
        strokes.check_origins()
        # Another program may have put strokes into the folder, under any name that `--scribbles` would match.
        for labelled in (plan.copy_for_strokes(), plan):
            for problem in strokes.import_labels(labelled):
                complain(problem)
        resources.callback(strokes.lock.acquire)  # a stroke that is being written is finished, and none is begun
        choice_file = ChoiceFile(folder, Choices.from_settings(plan.settings))
        state = PageState(plan.settings, choice_file, _fit_to_inputs(choice_file.read(complain), positions))
        resources.callback(state.changes.acquire)  # and likewise a Save
        tuner = PreviewTuner(positions, strokes, options)
        tuner.restore(complain)
        worker = PreviewWorker(state, tuner, plan.thread_count)
        training = NetworkTraining(state, options, folder, plan.thread_count)
        training.restore(complain)
        resources.enter_context(worker.run_in_background())
        resources.callback(training.close)
        yield Workspace(positions, strokes, state, worker, training, Saver(plan, worker))


def _sort_naturally(inputs: list[Input]) -> list[Input]:
    """Return the inputs with 3 before 27, since neither a shell nor the search of a folder sorts them so."""
    return sorted(inputs, key=lambda source: make_natural_sort_key(source.name))


def _fit_to_inputs(choices: Choices, positions: PositionCache) -> Choices:
    """Return the choices with a channel that the first readable input has, and a size that `--max-area` allows.

    Without a channel, a method would outline every channel of a file that has several.
    """
    if choices.min_area > (positions.settings.max_area or choices.min_area):
        choices = choices._replace(min_area=0)
    for input_index in range(len(positions.inputs)):
        with suppress(Exception):  # the page tells of it when that input is opened
            image = positions.open(input_index, None)
            return choices._replace(channel=image.display_channels[image.find_display_index(choices.channel)].option)
    return choices


def _remove_if_empty(folder: str) -> None:
    """Remove a folder if nothing is in it."""
    with suppress(OSError):
        os.rmdir(folder)
