"""One large input on a cluster. Each worker opens the file for itself, and takes some of its frames or rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import field, replace
from functools import partial, reduce
from itertools import chain
from operator import add
from typing import Any

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.tasks.debug_log import collect_log, is_collecting_log, replay_log
from entropy_cli.batch.tasks.frames import HELD_PIXELS, FrameResult
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Blocks, Frame, Picture
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.quantize import quantized_page
from entropy_cli.pipeline.steps import run
from entropy_cli.stats.summary import Summary

Opener = Callable[[], AbstractContextManager[OpenInput]]

FEWEST_PIXELS = 1 << 24  # a smaller input is done before its parts could be sent
_PARTS_PER_WORKER = 4
_ROWS = 1024  # parts start at a multiple of this, as most tiles and chunks do


@record
class SharedInput(OpenInput):
    reopen: Opener = field(kw_only=True)

    @staticmethod
    def of(image: OpenInput, reopen: Opener) -> OpenInput:
        is_large = isinstance(image.data, Picture) and image.data.pixels >= FEWEST_PIXELS
        return (
            SharedInput(image.data, image.mask, image.truth, within=image.within, reopen=reopen) if is_large else image
        )

    def spread(self, work: Callable[[list[Channel]], Any], settings: Settings) -> Iterator[Any]:
        assert isinstance(self.data, Picture)
        if self.shares_frames and self.frame_pixels <= HELD_PIXELS:
            parts = _parts(self.data.layout.frames, self.frame_pixels)
            return chain.from_iterable(_distribute(partial(_on_frames, self.reopen, work, settings), parts))
        is_streamed = self.data.memory < self.frame_pixels or self.data.layout.format == "zarr"
        if is_streamed and self.frame_pixels > HELD_PIXELS and not (self.mask or self.truth or settings.model):
            return self._by_rows(work, settings)
        return self.each_frame(work, settings)

    def _by_rows(self, work: Callable[[list[Channel]], Any], settings: Settings) -> Iterator[Any]:
        """Counting and plain cuts are shared. Filters and neighbourhoods reach across rows, and stay here."""
        for (ordinal, frame), channels in zip(self.chosen_frames(settings), self.frames(settings), strict=True):
            parts = _parts(*frame.shape, multiple=_ROWS)
            counts = zip(*_distribute(partial(_counted, self.reopen, settings, ordinal), parts), strict=True)
            result = work(list(map(_with_counts, channels, counts)))
            if isinstance(result, FrameResult) and result.page and result.plain_cut:
                drawn = _distribute(partial(_drawn, self.reopen, settings, ordinal, result.plain_cut), parts)
                result = replace(result, page=replace(result.page, blocks=chain.from_iterable(drawn)))
            yield result


def _distribute(function: Callable[[range], Any], parts: list[range]) -> Iterator[Any]:
    """Yield the result of `function` for each part, in order, computed on the cluster's workers."""
    for result, log_lines in LINK.get().share(partial(_run_with_log, function, is_collecting_log()), parts):
        replay_log(log_lines)
        yield result
        del result  # or it would stay in memory while the next part arrives


def _run_with_log(function: Callable[[range], Any], collects_log: bool, part: range) -> tuple[Any, list[str]]:
    """Return the result of `function` for a part, and the lines that it logged if `collects_log`."""
    with collect_log(collects_log) as log_lines:
        return function(part), log_lines


def _parts(count: int, pixels_of_each: int, multiple: int = 1) -> list[range]:
    size = min(HELD_PIXELS // pixels_of_each, math.ceil(count / (_PARTS_PER_WORKER * LINK.get().partners())))
    size = max(1, size // multiple) * multiple
    return [range(first, min(count, first + size)) for first in range(0, count, size)]


def _on_frames(reopen: Opener, work: Callable[[list[Channel]], Any], settings: Settings, part: range) -> list[Any]:
    with reopen() as image:
        results = replace(image, part=part).each_frame(work, settings)
        return [one.finished() if isinstance(one, FrameResult) else one for one in results]


def _counted(reopen: Opener, settings: Settings, ordinal: int, rows: range) -> list[tuple[Summary, Counter[str]]]:
    with reopen() as image:
        return [(one.sample.summary, one.left_out) for one in _channels(image, settings, ordinal, rows)]


def _with_counts(channel: Channel, counts: tuple[tuple[Summary, Counter[str]], ...]) -> Channel:
    assert channel.sample.plane
    summaries, left_out = zip(*counts, strict=True)
    reduce(add, summaries).stand_for(channel.sample.plane)
    return replace(channel, left_out=reduce(add, left_out))


def _drawn(reopen: Opener, settings: Settings, ordinal: int, cut: Pool, rows: range) -> list[Array]:
    with reopen() as image:
        results = run(_channels(image, settings, ordinal, rows), settings, cut)
        return list((quantized_page(results, settings.values) if settings.quantizes else results[0].mask_page()).blocks)


def _channels(image: OpenInput, settings: Settings, ordinal: int, rows: range) -> list[Channel]:
    """Of some rows of one frame."""
    picture = image.data
    assert isinstance(picture, Picture)

    def cut(blocks: Blocks, top: int) -> Iterator[Array]:
        missing = len(rows) - top
        for block in blocks(rows.start + top):
            yield block[:missing]
            if (missing := missing - len(block)) <= 0:
                return

    def cropped(frame: Frame) -> Frame:
        blocks, coverage = partial(cut, frame.blocks), frame.coverage and partial(cut, frame.coverage)
        return replace(frame, shape=(len(rows), frame.shape[1]), blocks=blocks, coverage=coverage)

    part = replace(picture, frames=lambda first: map(cropped, picture.frames(first)))
    return next(replace(image, data=part, part=range(ordinal, ordinal + 1)).frames(settings))
