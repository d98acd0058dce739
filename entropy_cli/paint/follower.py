"""The thread that keeps the outlines up with the strokes. It does what is most wanted now, and drops the rest."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import NamedTuple

from entropy_cli.core.errors import cause_of
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.core.threads import threads
from entropy_cli.filters.learned.tiles import TILE_ROWS
from entropy_cli.measuring.frames import labels_of
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.quick import WHOLE_PIXELS, QuickTuner
from entropy_cli.paint.scenes import Place, Scene, Scenes
from entropy_cli.paint.strokes import Strokes
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.outlook import drawn, unsure_share
from entropy_cli.tuning.validation import moved_by

_MOST_PIXELS = 1 << 25  # to outline at once, but for saved settings on the image in view


@record
class Lesson:
    """What one version of the strokes has taught."""

    strokes: int
    settings: Settings | None = None
    lacks: str = ""  # a brush
    problem: str = ""
    saved_factor: float | None = None  # if it is what Save wrote: where the slider was


class _Job(NamedTuple):
    lesson: Lesson
    factor: float
    place: Place
    window: Window | None  # none for a thumbnail


@record
class Outlines:
    job: _Job
    number: int  # a later answer has a higher one
    remark: str = ""
    mask: Layer | None = None
    window: Window | None = None  # that was drawn
    count: int = 0
    unsure: float = 0.0

    def answers(self, job: _Job) -> bool:
        if (job.lesson, job.factor) != (self.job.lesson, self.job.factor):
            return False
        if job.window is None or job.window == self.job.window:
            return True
        return self.window is not None and self.window.contains(job.window)


class _Outdated(BaseException):
    """It is no `Exception`, since those of a method are taken for its failure."""


class Follower:
    """All that the page shows is changed under `changing`, which wakes this thread and the pages that wait."""

    def __init__(self, scenes: Scenes, strokes: Strokes, brief: Brief, cores: int) -> None:
        self.scenes, self.strokes, self.cores = scenes, strokes, cores
        self.changes, self.revision = threading.Condition(), 0
        self.lesson, self.factor = Lesson(-1), 1.0
        self.outlines: dict[Place, Outlines] = {}
        self._quick = QuickTuner(scenes, strokes, brief, cores, self._cores_if_wanted)
        self._view: tuple[Place, Scene, Window] | None = None
        self._thumbnails: Sequence[Place] = ()
        self._task: _Job | int | None = None  # to draw, or to learn from that version of the strokes
        self._channel: tuple[object, Channel, Scene] | None = None  # the last, for the slider
        self._is_learned, self._is_closed, self._numbers = brief.may_learn, False, count(1)

    @contextmanager
    def changing(self) -> Iterator[None]:
        with self.changes:
            yield
            self.revision += 1
            self.changes.notify_all()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self.changing():
                self._is_closed = True
            thread.join()

    @property
    def shows_saved(self) -> bool:
        return self.lesson.strokes == self.strokes.version and self.lesson.saved_factor == self.factor

    def look_at(self, view: tuple[Place, Scene, Window] | None, thumbnails: Sequence[Place]) -> None:
        with self.changing():
            self._view, self._thumbnails = view, thumbnails

    def factor_for(self, settings: Settings) -> float:
        """The slider's place means one thing for a probability, and another for a threshold on the image."""
        return self.factor if bool(settings.model) == self._is_learned else 1.0

    def adopt(self, lesson: Lesson) -> None:
        """Unless there are newer strokes, or it is only a quick answer to those that were saved."""
        with self.changing():
            is_news = lesson.strokes != self.lesson.strokes or lesson.saved_factor is not None
            if lesson.strokes != self.strokes.version or not is_news:
                return
            if lesson.settings:
                self.factor, self._is_learned = self.factor_for(lesson.settings), bool(lesson.settings.model)
            self.lesson = lesson
            # Those in sight stay until there are new ones.
            self.outlines = {job.place: self.outlines[job.place] for job in self._jobs() if job.place in self.outlines}

    def shown(self) -> dict[Place, tuple[Outlines, bool]]:
        """For what is in sight, with whether they are up to date."""
        is_learned = self.lesson.strokes == self.strokes.version
        found = ((job, self.outlines.get(job.place)) for job in reversed(list(self._jobs())))
        return {job.place: (own, is_learned and own.answers(job)) for job, own in found if own}

    def neediest(self) -> int | None:
        """The input in sight that the model is least sure of. One without strokes teaches more, so those come first."""
        unsure = {place.input: own.unsure for place, (own, _) in self.shown().items() if own.unsure}
        if not unsure or len(self.scenes.inputs) == 1:
            return None
        return max(unsure, key=lambda number: (number not in self.strokes.painted, unsure[number]))

    def _jobs(self) -> Iterator[_Job]:
        if not self.lesson.settings:
            return
        if self._view:
            place, scene, window = self._view
            is_whole = self.lesson.saved_factor is not None or math.prod(scene.shape) <= WHOLE_PIXELS
            yield _Job(self.lesson, self.factor, place, scene.whole if is_whole else _around(window, scene.shape))
        yield from (_Job(self.lesson, self.factor, place, None) for place in self._thumbnails)

    def _most_wanted(self) -> _Job | int | None:
        with self.changes:
            if self._is_closed:
                return None
            if self.lesson.strokes != self.strokes.version:
                return self.strokes.version
            is_open = (job for job in self._jobs() if not ((own := self.outlines.get(job.place)) and own.answers(job)))
            return next(is_open, None)

    def _cores_if_wanted(self) -> int:
        if self._most_wanted() != self._task:
            raise _Outdated
        return self.cores

    def _follow(self) -> None:
        while True:
            with self.changes:
                self.changes.wait_for(lambda: self._is_closed or self._most_wanted() is not None)
                self._task = task = self._most_wanted()
            if task is None:
                return
            try:
                with threads(self._cores_if_wanted):
                    if isinstance(task, _Job):
                        self._draw(task)
                    else:
                        self._learn(task)
            except _Outdated:
                continue

    def _learn(self, version: int) -> None:
        try:
            found = self._quick.tuned()
            self.adopt(Lesson(version, lacks=found) if isinstance(found, str) else Lesson(version, found))
        except Exception as error:  # the page tells it, and the next stroke may mend it
            self.adopt(Lesson(version, problem=cause_of(error)))

    def _draw(self, job: _Job) -> None:
        try:
            outlines = self._outlines(job)
        except Exception as error:
            outlines = Outlines(job, next(self._numbers), cause_of(error))
        with self.changing():
            self.outlines[job.place] = outlines

    def _outlines(self, job: _Job) -> Outlines:
        scene, settings, is_saved = self.scenes.at(*job.place), job.lesson.settings, job.lesson.saved_factor is not None
        assert settings
        window = job.window or scene.whole
        if math.prod(window.shape) > _MOST_PIXELS and not (is_saved and job.window):
            return Outlines(job, next(self._numbers), "zoom in to see the outlines" if job.window else "")
        if not is_saved:
            settings = self._quick.for_parts_of(job.place, scene, settings)
        key = job.lesson, job.place, window
        channel = self._channel[1] if self._channel and self._channel[0] == key else scene.channel(window, settings)
        if job.window:
            self._channel = key, channel, scene
        result = drawn(channel, moved_by(job.factor, settings))
        if not result.is_drawable:
            return Outlines(job, next(self._numbers), join_notes("no threshold", result.solution.message))
        mask, objects = _mask_and_count(result, window, scene.shape)
        warnings = result.warnings(result.object_share()) if is_saved else []
        unsure = unsure_share(channel.sample.plane) if settings.model and channel.sample.plane else 0
        remark = join_notes(*(warning.advice for warning in warnings))
        return Outlines(job, next(self._numbers), remark, mask, window, objects, unsure)


def _mask_and_count(result: ChannelResult, window: Window, shape: tuple[int, int]) -> tuple[Layer, int]:
    highest = [0]

    def blocks() -> Iterator[Array]:
        for strip in labels_of(result).strips():
            labels = strip.filled()
            highest.append(int(labels.max()))
            yield labels > 0

    return Layer.of(shape, blocks(), window.top, window.left), max(highest)


def _around(window: Window, shape: tuple[int, int]) -> Window:
    """Out to a grid, so that a small move needs no new outlines."""
    top, left = (edge - edge % TILE_ROWS for edge in window[:2])
    bottom, right = (min(edge + -edge % TILE_ROWS, side) for edge, side in zip(window[2:], shape, strict=True))
    return Window(top, left, bottom, right)
