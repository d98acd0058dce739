"""The thread that keeps the outlines up with the strokes. It does what is most wanted now, and cancels the rest."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple

from entropy_cli.core.errors import describe_error
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.core.threads import Cancelled, use_threads
from entropy_cli.measuring.frames import label_objects_in_result
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OpenPosition, PositionCache, PositionKey
from entropy_cli.paint.preview_tuner import MAX_WHOLE_PIXELS, MissingBrush, PreviewTuner
from entropy_cli.paint.strokes import StrokeStore
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.model_channel import measure_uncertainty
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.outcomes import threshold_channel
from entropy_cli.tuning.result import scale_threshold

_MAX_OUTLINED_PIXELS = 1 << 25  # at once, except for saved settings on the image in view
_WINDOW_GRID = 256  # pixels; windows end on it, so that a small move needs no new outlines


@record
class TrainedState:
    """What was learned from one version of the strokes."""

    strokes_version: int
    settings: Settings | None = None
    missing_brush: str = ""  # which must be used before anything can be learned
    problem: str = ""
    saved_factor: float | None = None  # if the settings are those that Save wrote: where the slider was


class _OutlineJob(NamedTuple):
    """A request to outline part of a frame, with these settings and this factor from the slider."""

    trained: TrainedState
    factor: float
    key: PositionKey  # of the position to outline
    window: Window | None  # None for a thumbnail


@record
class Outlines:
    """The answer to an `_OutlineJob`."""

    job: _OutlineJob
    number: int  # a later answer has a higher one
    remark: str = ""
    mask: Layer | None = None
    window: Window | None = None  # that the mask covers
    object_count: int = 0
    uncertainty: float = 0.0  # of a model, from 0 to 1

    def satisfies(self, job: _OutlineJob) -> bool:
        """Return whether these outlines also answer `job`: the same settings and factor, and all its rectangle."""
        if (job.trained, job.factor) != (self.job.trained, self.job.factor):
            return False
        if job.window is None or job.window == self.job.window:
            return True
        return self.window is not None and self.window.contains(job.window)


class PreviewWorker:
    """The state that the page shows, and the thread that brings it up to date.

    All of it is changed within `change_state`, which wakes that thread and the pages that wait.
    """

    def __init__(
        self, positions: PositionCache, strokes: StrokeStore, options: TuningOptions, thread_count: int
    ) -> None:
        self.positions, self.strokes, self.thread_count = positions, strokes, thread_count
        self.changes, self.revision = threading.Condition(), 0
        self.trained, self.factor = TrainedState(-1), 1.0
        self.outlines: dict[PositionKey, Outlines] = {}
        self._tuner = PreviewTuner(positions, strokes, options)
        self._in_view: tuple[PositionKey, OpenPosition, Window] | None = None
        self._thumbnails: Sequence[PositionKey] = ()
        self._task: _OutlineJob | int | None = None  # under way: outlining, or learning that version of the strokes
        self._cancel = threading.Event()  # of that task
        self._last_channel: tuple[object, Channel, OpenPosition] | None = None  # so that the slider can reuse it
        self._has_model, self._is_closed, self._answer_numbers = options.allows_models, False, count(1)

    @contextmanager
    def change_state(self) -> Iterator[None]:
        """Lock the state that the web page shows, for a `with` block that changes it.

        Afterwards, wake all threads that wait for a change, and cancel the worker's task if it is now outdated.
        """
        with self.changes:
            yield
            self.revision += 1
            if self._choose_task() != self._task:
                self._cancel.set()
            self.changes.notify_all()

    @contextmanager
    def run_in_background(self) -> Iterator[None]:
        """Run the thread that learns from the strokes and computes outlines, for the length of a `with` block."""
        thread = threading.Thread(target=self._work_until_closed, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self.change_state():
                self._is_closed = True
            thread.join()

    @property
    def shows_saved(self) -> bool:
        """Whether the saved settings are shown: neither strokes nor threshold slider have changed since Save."""
        return self.trained.strokes_version == self.strokes.version and self.trained.saved_factor == self.factor

    def set_view(
        self, in_view: tuple[PositionKey, OpenPosition, Window] | None, thumbnails: Sequence[PositionKey]
    ) -> None:
        """Note which part of which frame, and which thumbnails, the user sees. Only those are outlined."""
        with self.change_state():
            self._in_view, self._thumbnails = in_view, thumbnails

    def get_factor_for(self, settings: Settings) -> float:
        """Return the factor by which the user's slider scales the threshold of these settings.

        It is 1 if the slider was set for a model's probabilities and these settings have no model, or the reverse.
        """
        return self.factor if bool(settings.model) == self._has_model else 1.0

    def adopt(self, trained: TrainedState) -> None:
        """Make newly tuned settings, or the reason why there are none, the ones that the preview shows.

        They are ignored if the strokes have changed since, or if they are unsaved and these strokes already have
        settings.
        """
        with self.change_state():
            is_news = trained.strokes_version != self.trained.strokes_version or trained.saved_factor is not None
            if trained.strokes_version != self.strokes.version or not is_news:
                return
            if trained.settings:
                self.factor, self._has_model = self.get_factor_for(trained.settings), bool(trained.settings.model)
            self.trained = trained
            # Those in sight stay until there are new ones.
            in_sight = (job.key for job in self._list_jobs())
            self.outlines = {key: self.outlines[key] for key in in_sight if key in self.outlines}

    def get_visible_outlines(self) -> dict[PositionKey, tuple[Outlines, bool]]:
        """Return the outlines of each frame and thumbnail on the user's screen, each with whether it is up to date."""
        is_trained = self.trained.strokes_version == self.strokes.version
        answers = ((job, self.outlines.get(job.key)) for job in reversed(list(self._list_jobs())))
        return {job.key: (answer, is_trained and answer.satisfies(job)) for job, answer in answers if answer}

    def find_most_uncertain(self) -> int | None:
        """Return the number of the input in sight that most needs strokes, or None if there is no telling.

        That is the one of which the model is least sure. One without strokes teaches more, so those come first.
        """
        visible = self.get_visible_outlines().items()
        uncertainty = {key.input: outlines.uncertainty for key, (outlines, _) in visible if outlines.uncertainty}
        if not uncertainty or len(self.positions.inputs) == 1:
            return None
        return max(uncertainty, key=lambda number: (number not in self.strokes.painted_inputs, uncertainty[number]))

    def _list_jobs(self) -> Iterator[_OutlineJob]:
        """Yield a request for outlines, whether computed or not, for the frame on screen and then for each thumbnail.

        Nothing is yielded until settings have been learned.
        """
        if not self.trained.settings:
            return
        if self._in_view:
            key, image, window = self._in_view
            is_whole = self.trained.saved_factor is not None or math.prod(image.shape) <= MAX_WHOLE_PIXELS
            window = image.whole_window if is_whole else _expand_to_grid(window, image.shape)
            yield _OutlineJob(self.trained, self.factor, key, window)
        yield from (_OutlineJob(self.trained, self.factor, key, None) for key in self._thumbnails)

    def _choose_task(self) -> _OutlineJob | int | None:
        """Return the worker's next task: the version of strokes not yet learned, else a request for missing outlines.

        It is None if all is up to date, or the worker is closed.
        """
        if self._is_closed:
            return None
        if self.trained.strokes_version != self.strokes.version:
            return self.strokes.version
        for job in self._list_jobs():
            if job.key not in self.outlines or not self.outlines[job.key].satisfies(job):
                return job
        return None

    def _work_until_closed(self) -> None:
        """Run the worker's loop: learn from new strokes, compute missing outlines, and otherwise wait, until closed."""
        while True:
            with self.changes:
                self.changes.wait_for(lambda: self._is_closed or self._choose_task() is not None)
                self._task, self._cancel = task, cancel = self._choose_task(), threading.Event()
            if task is None:
                return
            with suppress(Cancelled), use_threads(self.thread_count, cancel):
                if isinstance(task, _OutlineJob):
                    self._answer_job(task)
                else:
                    self._learn_strokes(task)

    def _learn_strokes(self, version: int) -> None:
        """Tune on this version of the brush strokes, and publish the settings, or the reason why there are none."""
        try:
            trained = TrainedState(version, self._tuner.find_settings())
        except MissingBrush as brush:
            trained = TrainedState(version, missing_brush=str(brush))
        except Exception as error:  # the page tells it, and the next stroke may mend it
            trained = TrainedState(version, problem=describe_error(error))
        self.adopt(trained)

    def _answer_job(self, job: _OutlineJob) -> None:
        """Compute the outlines that `job` asks for, and store them for the web page; or else the error's message."""
        try:
            outlines = self._compute_outlines(job)
        except Exception as error:
            outlines = Outlines(job, next(self._answer_numbers), describe_error(error))
        with self.change_state():
            self.outlines[job.key] = outlines

    def _compute_outlines(self, job: _OutlineJob) -> Outlines:
        """Threshold the rectangle of a frame that `job` names, and return its mask with the count of its objects.

        If the rectangle is too large or has no threshold, the result has no mask, and at most a remark for the user.
        """
        image, settings = self.positions.open(*job.key), job.trained.settings
        assert settings
        window, is_saved = job.window or image.whole_window, job.trained.saved_factor is not None
        if math.prod(window.shape) > _MAX_OUTLINED_PIXELS and not (is_saved and job.window):
            return Outlines(job, next(self._answer_numbers), "zoom in to see the outlines" if job.window else "")
        if not is_saved:
            settings = self._tuner.adapt_to_position(settings, job.key, image)
        channel_key, last = (job.trained, job.key, window), self._last_channel
        channel = last[1] if last and last[0] == channel_key else image.read_channel(window, settings)
        if job.window:
            self._last_channel = channel_key, channel, image
        result = threshold_channel(channel, scale_threshold(settings, job.factor))
        if not result.can_render:
            return Outlines(job, next(self._answer_numbers), join_notes("no threshold", result.solution.message))
        mask, object_count = _compress_and_count(result, window, image.shape)
        warnings = result.list_warnings(result.compute_object_fraction()) if is_saved else []
        uncertainty = (
            measure_uncertainty(channel.values.plane).of_objects if settings.model and channel.values.plane else 0
        )
        remark = join_notes(*(warning.advice for warning in warnings))
        return Outlines(job, next(self._answer_numbers), remark, mask, window, object_count, uncertainty)


def _compress_and_count(result: ChannelResult, window: Window, shape: tuple[int, int]) -> tuple[Layer, int]:
    """Return the mask of a thresholded `window`, compressed within a blank frame of `shape`, and its object count."""
    highest_labels = [0]

    def read_mask() -> Iterator[Array]:
        """Yield the mask in blocks of rows, and append each block's highest object number to `highest_labels`."""
        for strip in label_objects_in_result(result).strips():
            labels = strip.filled()
            highest_labels.append(int(labels.max()))
            yield labels > 0

    return Layer.from_blocks(shape, read_mask(), window.top, window.left), max(highest_labels)


def _expand_to_grid(window: Window, shape: tuple[int, int]) -> Window:
    """Return the smallest window around this one whose edges lie on `_WINDOW_GRID`, or on those of the frame."""
    top, left = (edge - edge % _WINDOW_GRID for edge in window[:2])
    bottom, right = (min(edge + -edge % _WINDOW_GRID, side) for edge, side in zip(window[2:], shape, strict=True))
    return Window(top, left, bottom, right)
