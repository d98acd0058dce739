"""The thread that keeps the outlines up with the page. It does what is most wanted now, and cancels the rest."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple

from entropy_cli.core.errors import describe_error
from entropy_cli.core.threads import Cancelled, use_threads
from entropy_cli.paint.layers import Window
from entropy_cli.paint.outlines import MAX_OUTLINED_PIXELS, OutlineJob, Outliner, Outlines
from entropy_cli.paint.positions import OpenPosition, PositionKey
from entropy_cli.paint.preview_tuner import MAX_WHOLE_PIXELS, PreviewTuner
from entropy_cli.paint.state import PageState

_WINDOW_GRID = 256  # pixels; windows end on it, so that a small move needs no new outlines
_MAX_TABS = 4  # of the browser, whose views are kept up; a forgotten one tells its view again when it is used
_SPARE_ANSWERS = 50  # that are out of sight and still kept, so that going back to them takes no time


class FrameInView(NamedTuple):
    """The frame on a tab's stage, and the part of it that is in sight."""

    key: PositionKey
    image: OpenPosition  # which stays open meanwhile
    window: Window


class View(NamedTuple):
    """What a tab of the browser has in sight."""

    frame: FrameInView | None = None
    thumbnails: Sequence[PositionKey] = ()


class Answer(NamedTuple):
    """A job that is done."""

    number: int  # a later answer has a higher one
    job: OutlineJob
    outlines: Outlines

    def satisfies(self, job: OutlineJob) -> bool:
        """Return whether this also answers `job`: it is for the same frame and settings, and covers all its window."""
        if self.job.key != job.key or self.job.settings != job.settings:
            return False
        if self.job.window == job.window:
            return True
        if not self.outlines.mask:
            return False
        whole = Window.from_shape(self.outlines.mask.shape)
        return (self.job.window or whole).contains(job.window or whole)


class PreviewWorker:
    """Learns from the strokes whenever they change, and outlines what is in sight. It shares the state's lock."""

    def __init__(self, state: PageState, tuner: PreviewTuner, thread_count: int) -> None:
        self.state, self.strokes, self.thread_count = state, tuner.strokes, thread_count
        self._tuner, self._outliner = tuner, Outliner(tuner.positions, tuner)
        self._views: dict[int, View] = {}  # by the tab's number; the tab that was used last comes first
        self._answers: dict[PositionKey, list[Answer]] = {}  # the latest of each frame comes first
        self._task: OutlineJob | int | None = None  # under way: outlining, or learning that version of the strokes
        self._cancel = threading.Event()  # of that task
        self._is_closed, self._answer_numbers = False, count(1)
        state.after_change = self._cancel_outdated_task

    @contextmanager
    def run_in_background(self) -> Iterator[None]:
        """Run the thread that learns from the strokes and computes outlines, for the length of a `with` block."""
        thread = threading.Thread(target=self._work_until_closed, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self.state.change():
                self._is_closed = True
            thread.join()

    @property
    def is_learning(self) -> bool:
        """Whether the strokes have changed since they were last learned from."""
        return self.state.trained.strokes_version != self.strokes.version

    def wait_until_learned(self) -> None:
        """Return once the latest strokes have been learned from. The state must be locked, and is freed meanwhile."""
        self.state.changes.wait_for(lambda: self._is_closed or not self.is_learning)

    def set_view(self, tab: int, view: View) -> None:
        """Note what a tab has in sight. Only that is outlined."""
        with self.state.change():
            others = [(number, other) for number, other in self._views.items() if number != tab]
            self._views = dict([(tab, view), *others][:_MAX_TABS])

    def get_answers_in_sight(self, tab: int) -> dict[PositionKey, tuple[Answer, bool]]:
        """Return the outlines of each frame that a tab has in sight, each with whether they are up to date.

        Until there are such, a frame keeps the last that it had.
        """
        found: dict[PositionKey, tuple[Answer, bool]] = {}
        for job in self._list_jobs([self._views.get(tab, View())]):
            if job.key not in found and job.key in self._answers:
                answer = self._find_answer(job)
                found[job.key] = answer or self._answers[job.key][0], bool(answer) and not self.is_learning
        return found

    def find_outlines(self, key: PositionKey, number: int) -> Outlines | None:
        """Return a frame's outlines of that number, or if those are forgotten, its latest; None if it has none."""
        answers = self._answers.get(key, [])
        return next((answer.outlines for answer in sorted(answers, key=lambda answer: answer.number != number)), None)

    def find_most_uncertain(self, tab: int) -> int | None:
        """Return the number of the input in sight that most needs strokes, or None if there is no telling.

        That is the one of which the model is least sure. One without strokes teaches more, so those come first.
        """
        in_sight = ((key, answer.outlines) for key, (answer, _) in self.get_answers_in_sight(tab).items())
        uncertainty = {key.input: outlines.uncertainty for key, outlines in in_sight if outlines.uncertainty}
        if not uncertainty or len(self.strokes.inputs) == 1:
            return None
        return max(uncertainty, key=lambda number: (number not in self.strokes.painted_inputs, uncertainty[number]))

    def _list_jobs(self, views: Sequence[View]) -> Iterator[OutlineJob]:
        """Yield the requests for outlines, computed or not, that these views need; the most urgent first.

        A model gives a part of a large frame the same outlines as the whole would have there, so it does the part in
        sight first. A method finds its threshold from all pixels, and so needs the whole frame at once.
        """
        if not (settings := self.state.settings):
            return
        frames = [view.frame for view in views if view.frame]
        for key, image, window in frames:
            pixels = math.prod(image.shape)
            is_in_parts = settings.model and pixels > MAX_WHOLE_PIXELS
            window = window.snap_to_grid(_WINDOW_GRID, image.shape) if is_in_parts else image.whole_window
            is_usual = window == image.whole_window and pixels <= MAX_OUTLINED_PIXELS
            yield OutlineJob(settings, key, None if is_usual else window)
        thumbnails = (key for view in views for key in view.thumbnails)
        yield from (OutlineJob(settings, key) for key in (*thumbnails, *(frame.key for frame in frames)))

    def _find_answer(self, job: OutlineJob) -> Answer | None:
        """Return an answer that satisfies a job, or None. One for the whole frame is preferred, since it counts."""
        answers = [answer for answer in self._answers.get(job.key, ()) if answer.satisfies(job)]
        return max(answers, key=lambda answer: answer.outlines.object_count is not None, default=None)

    def _choose_task(self) -> OutlineJob | int | None:
        """Return the worker's next task: the version of strokes not yet learned, else a request for missing outlines.

        It is None if all is up to date, or the worker is closed.
        """
        if self._is_closed:
            return None
        if self.is_learning:
            return self.strokes.version
        return next((job for job in self._list_jobs(list(self._views.values())) if not self._find_answer(job)), None)

    def _cancel_outdated_task(self) -> None:
        """Stop the task that is under way if another is now more wanted."""
        if self._choose_task() != self._task:
            self._cancel.set()

    def _work_until_closed(self) -> None:
        """Run the worker's loop: learn from new strokes, compute missing outlines, and otherwise wait, until closed."""
        while True:
            with self.state.changes:
                self.state.changes.wait_for(lambda: self._is_closed or self._choose_task() is not None)
                self._task, self._cancel = task, cancel = self._choose_task(), threading.Event()
                in_view = [view.frame.key for view in self._views.values() if view.frame]
            if task is None:
                return
            with suppress(Cancelled), use_threads(self.thread_count, cancel):
                if isinstance(task, OutlineJob):
                    self._answer_job(task, task.key in in_view)
                else:
                    trained = self._tuner.learn(task)
                    with self.state.change():
                        self.state.trained = trained

    def _answer_job(self, job: OutlineJob, is_in_view: bool) -> None:
        """Compute the outlines that `job` asks for, and store them for the web page; or else the error's message."""
        try:
            outlines = self._outliner.find_outlines(job, is_in_view)
        except Exception as error:
            outlines = Outlines(describe_error(error))
        with self.state.change():
            answer = Answer(next(self._answer_numbers), job, outlines)
            self._answers[job.key] = [answer, *self._answers.get(job.key, ())]
            self._forget_old_answers(answer.number - _SPARE_ANSWERS)

    def _forget_old_answers(self, last_old_number: int) -> None:
        """Drop the answers up to that number, except those that some tab needs or still shows."""
        jobs = [job for job in self._list_jobs(list(self._views.values())) if job.key in self._answers]
        needed = {(self._find_answer(job) or self._answers[job.key][0]).number for job in jobs}
        kept = {
            key: [answer for answer in answers if answer.number > last_old_number or answer.number in needed]
            for key, answers in self._answers.items()
        }
        self._answers = {key: answers for key, answers in kept.items() if answers}
