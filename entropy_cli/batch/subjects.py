"""An opened input, as the parts whose statistics are gathered: per frame, channel and way of preparing it."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.pairing import Companion, Pairing, open_pairing
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.settings import Classes, Settings
from entropy_cli.images.model import Frame, Layout, Picture
from entropy_cli.images.reading import open_input
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.methods.registry import parse
from entropy_cli.pipeline.channels import Selection, ignored_value, is_chosen
from entropy_cli.segment import Prepared, group_by_preparation, prepare
from entropy_cli.stats.gather import Need, Statistics, measure
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import Summary

Key = tuple[str, tuple[str, ...]]  # the channel and the methods: parts with the same key may be pooled

_WORKING_BYTES_PER_PIXEL, _MOST_WORKING_BYTES = 24, 400 << 20


@dataclass(frozen=True)
class Request:
    """What is asked of every input."""

    methods: tuple[str, ...]
    settings: Settings
    classes: Classes | None = None
    channel: str = "luma"
    colour: str = "gray"  # "rgb" and "hsv" choose the channels of a colour frame instead
    ignore: tuple[Number | str, ...] = ()
    scope: str = "frame"
    max_pixels: int | None = None

    def needs(self, key: Key) -> list[Need]:
        return [parse(text).need(self.settings.bins) for text in key[1]]


@dataclass(frozen=True)
class Job:
    name: str
    source: str | bytes
    staged: str = ""  # where to write its image, if one is wanted
    mask: Companion | None = None
    truth: Companion | None = None


@dataclass(frozen=True)
class Part:
    """Pixels, or a histogram, ready for some methods."""

    label: str
    specs: Sequence[ChosenMethod]
    request: Request
    prepared: Prepared | None = None
    original: Plane | None = None  # before any filter
    selection: Selection | None = None
    histogram: Summary | None = None
    seconds: float = 0.0  # that preparing took

    @property
    def key(self) -> Key:
        return "luma" if self.label == "gray" else self.label, tuple(spec.text for spec in self.specs)

    @cached_property
    def summary(self) -> Summary:
        assert self.prepared or self.histogram
        return Summary.of(self.prepared.plane) if self.prepared else self.histogram  # type: ignore[return-value]

    def measure(self, summary: Summary | None = None, also: Sequence[Need] = ()) -> Statistics:
        """The statistics on this part's own levels, or on those of a pool."""
        summary, needs = summary or self.summary, [*self.request.needs(self.key), *also]
        if self.prepared:
            return measure([self.prepared.plane], summary, needs)
        return Statistics.of_histogram_within(self.summary, summary, needs)


@dataclass(frozen=True)
class View:
    """One frame's parts. A histogram has no frame."""

    parts: list[Part]
    frame: Frame | None = None
    truth: Plane | None = None
    frames: int = 1  # in its file


@dataclass(frozen=True)
class Subject:
    request: Request
    picture: Picture | None = None
    histogram: Histogram | None = None
    mask: Pairing | None = None
    truth: Pairing | None = None

    @cached_property
    def layout(self) -> Layout:
        """Of the frames that are chosen."""
        if self.picture is None:
            return Layout("histogram")
        layout, channel = self.picture.layout, self.request.channel
        if not channel.isdigit() or not layout.has_channels:
            return layout
        chosen = sum(is_chosen(frame, channel) for frame in self.picture.frames(0))
        if not chosen:
            raise InputError(f"it has no channel {channel}")
        return layout.with_frames(chosen)

    def views(self, start: float = 0.0, end: float = 1.0) -> Iterator[View]:
        """One pass over the input, which takes the job's progress from `start` to `end`."""
        specs = list(map(parse, self.request.methods))
        if self.picture is None:
            yield View([Part("gray", specs, self.request, histogram=self._histogram_census())])
            return
        step = (end - start) / self.picture.layout.frames
        for ordinal, frame in enumerate(self.picture.frames(0)):
            if is_chosen(frame, self.request.channel):
                region, truth = (one.plane_for(frame, ordinal) if one else None for one in (self.mask, self.truth))
                frame = _reporting(frame, start + ordinal * step, step)
                yield View(list(self._parts(frame, region, specs)), frame, truth, self.picture.layout.frames)

    def _parts(self, frame: Frame, region: Plane | None, specs: list[ChosenMethod]) -> Iterator[Part]:
        request = self.request
        in_colour = {"rgb": ["r", "g", "b"], "hsv": ["v"]}.get(request.colour) if frame.rgb else None
        for channel in in_colour or [request.channel]:
            selection = Selection(frame, channel, request.ignore, region)
            plane = selection.plane()
            for group in group_by_preparation(specs, request.settings):
                started = time.perf_counter()
                prepared = prepare(plane, group[0], request.settings)
                yield Part(
                    selection.label, group, request, prepared, plane, selection, seconds=time.perf_counter() - started
                )

    def _histogram_census(self) -> Summary:
        assert self.histogram
        limits, counts = Summary.of_histogram(self.histogram).limits, self.histogram.counts
        for value in self.request.ignore:
            counts = counts * (self.histogram.levels != ignored_value(value, limits))
        return Summary.of_histogram(Histogram(counts, self.histogram.levels), limits)


def _reporting(frame: Frame, start: float, span: float) -> Frame:
    """The frame, with every block that is read moving the progress on."""
    rows_read = 0

    def blocks(top: int) -> Iterator[Array]:
        nonlocal rows_read
        for block in frame.blocks(0):
            rows_read += len(block)
            # Two passes are usual and filters add more, so the share only approaches 1.
            LINK.get().progress(start + span * math.tanh(rows_read / frame.shape[0] / 2))
            yield block

    return replace(frame, blocks=blocks)


@contextmanager
def open_subject(job: Job, request: Request) -> Iterator[Subject]:
    with ExitStack() as resources:
        content = job.source if isinstance(job.source, bytes) else None
        path = job.source if isinstance(job.source, str) else job.name
        picture = resources.enter_context(open_input(path, request.max_pixels, content))
        if isinstance(picture, Histogram):
            if job.mask or job.truth or request.settings.needs_pixels:
                raise InputError("masks and filters need the pixels, and a histogram has none")
            yield Subject(request, histogram=picture)
            return
        mask, truth = (
            resources.enter_context(open_pairing(one, picture, request.max_pixels)) for one in (job.mask, job.truth)
        )
        working = min(_MOST_WORKING_BYTES, _WORKING_BYTES_PER_PIXEL * picture.pixels // picture.layout.frames)
        LINK.get().reserve(working + picture.memory + sum(pairing.own.memory for pairing in (mask, truth) if pairing))
        yield Subject(request, picture, None, mask, truth)
