"""Distributing one large input over a cluster.

The input is cut into *parts*: ranges of its frames, or of one frame's rows. For each part, a worker opens the file for
itself. A frame's *ordinal* is its number among all the file's frames, with each channel counted.
"""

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

from entropy_cli.batch.executors.base import EXECUTOR_LINK
from entropy_cli.batch.tasks.debug_log import collect_log, is_collecting_log, replay_log
from entropy_cli.batch.tasks.frames import MAX_HELD_PIXELS, FrameResult
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Blocks, Frame, Picture
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.quantize import render_quantized_page
from entropy_cli.pipeline.steps import process_frame
from entropy_cli.stats.summary import ValueSummary

InputOpener = Callable[[], AbstractContextManager[OpenInput]]  # opens the input anew, on any worker
PixelCounts = tuple[
    ValueSummary, Counter[str]
]  # the summary of the valid pixels, and the number of masked ones by cause

_MIN_DISTRIBUTED_PIXELS = 1 << 24  # a smaller input is done before its parts could be sent
_PARTS_PER_WORKER = 4  # or more, where parts would otherwise be too large to hold
_ROW_MULTIPLE = 1024  # parts start at a multiple of this row, as most files' tiles and chunks do


@record
class DistributedInput(OpenInput):
    """An open input that hands the work on its frames to the workers of a cluster."""

    reopen: InputOpener = field(kw_only=True)

    def distribute_frames(self, work: Callable[[list[Channel]], Any], settings: Settings) -> Iterator[Any]:
        """Yield `work(channels)` for each frame of the input, in order, with the help of the cluster's workers.

        A stack is distributed by frames, and a huge frame that can be streamed by rows. Anything else is computed
        locally.
        """
        assert isinstance(self.data, Picture)
        if self.can_parallelise_frames and self.frame_pixels <= MAX_HELD_PIXELS:
            parts = _cut_into_parts(self.data.layout.frames, self.frame_pixels)
            return chain.from_iterable(_distribute(partial(_work_on_frames, self.reopen, work, settings), parts))
        is_streamed = self.data.memory < self.frame_pixels or self.data.layout.format == "zarr"
        if is_streamed and self.frame_pixels > MAX_HELD_PIXELS and not (self.mask or self.truth or settings.model):
            return self._distribute_rows(work, settings)
        return self.map_frames(work, settings)

    def _distribute_rows(self, work: Callable[[list[Channel]], Any], settings: Settings) -> Iterator[Any]:
        """Yield `work(channels)` for each frame, with ranges of its rows handed to the cluster's workers.

        The workers count the pixel values, and render the output if it is just the image cut at its thresholds. Filters
        and neighbourhoods reach across rows, so they are computed locally.
        """
        for (ordinal, frame), channels in zip(
            self.read_chosen_frames(settings), self.read_channels(settings), strict=True
        ):
            parts = _cut_into_parts(*frame.shape, multiple=_ROW_MULTIPLE)
            counts_by_part = _distribute(partial(_count_pixels, self.reopen, settings, ordinal), parts)
            counts_by_channel = zip(*counts_by_part, strict=True)
            result = work(list(map(_attach_counts, channels, counts_by_channel)))
            if isinstance(result, FrameResult) and result.page and result.plain_thresholds:
                render = partial(_render_rows, self.reopen, settings, ordinal, result.plain_thresholds)
                blocks = chain.from_iterable(_distribute(render, parts))
                result = replace(result, page=replace(result.page, blocks=blocks))
            yield result


def distribute_if_large(image: OpenInput, reopen: InputOpener) -> OpenInput:
    """Return the input in a form that spreads its work over a cluster if it is large enough, and otherwise as it is.

    `reopen` opens the same input anew on a worker.
    """
    if isinstance(image.data, Picture) and image.data.pixels >= _MIN_DISTRIBUTED_PIXELS:
        return DistributedInput(
            image.data, image.mask, image.truth, within=image.within, seeds=image.seeds, reopen=reopen
        )
    return image


def _cut_into_parts(count: int, pixels_per_item: int, multiple: int = 1) -> list[range]:
    """Cut `count` frames or rows into ranges, a few for each worker, which start at multiples of `multiple`.

    `pixels_per_item` is the size of a frame or row, by which the ranges are kept small enough to hold in memory.
    """
    size = min(
        MAX_HELD_PIXELS // pixels_per_item,
        math.ceil(count / (_PARTS_PER_WORKER * EXECUTOR_LINK.get().get_worker_count())),
    )
    size = max(1, size // multiple) * multiple
    return [range(first, min(count, first + size)) for first in range(0, count, size)]


def _distribute(function: Callable[[range], Any], parts: list[range]) -> Iterator[Any]:
    """Yield the result of `function` for each part, in order, computed on the cluster's workers."""
    for result, log_lines in EXECUTOR_LINK.get().distribute(
        partial(_run_with_log, function, is_collecting_log()), parts
    ):
        replay_log(log_lines)
        yield result
        del result  # or it would stay in memory while the next part arrives


def _run_with_log(function: Callable[[range], Any], collects_log: bool, part: range) -> tuple[Any, list[str]]:
    """Return the result of `function` for a part, and the lines that it logged if `collects_log`."""
    with collect_log(collects_log) as log_lines:
        return function(part), log_lines


def _work_on_frames(
    reopen: InputOpener, work: Callable[[list[Channel]], Any], settings: Settings, ordinals: range
) -> list[Any]:
    """Open the input with `reopen`, and return `work(channels)` for each of the frames numbered `ordinals`.

    Output images are rendered into memory, so that the results can be sent back from a cluster's worker.
    """
    with reopen() as image:
        results = replace(image, wanted_ordinals=ordinals).map_frames(work, settings)
        return [result.finish() if isinstance(result, FrameResult) else result for result in results]


def _count_pixels(reopen: InputOpener, settings: Settings, ordinal: int, rows: range) -> list[PixelCounts]:
    """Open the input with `reopen`, and count the pixels in these rows of the frame numbered `ordinal`.

    Return for each channel (a summary of its valid values, the number of masked pixels by cause).
    """
    with reopen() as image:
        channels = _crop_channels(image, settings, ordinal, rows)
        return [(channel.values.summary, channel.masked_counts) for channel in channels]


def _attach_counts(channel: Channel, counts: tuple[PixelCounts, ...]) -> Channel:
    """Return the channel with the totals of `counts` cached, so that its pixels need not be counted again.

    `counts` has (a summary of the valid values, the number of masked pixels by cause) for each range of its rows.
    """
    assert channel.values.plane
    summaries, masked_counts = zip(*counts, strict=True)
    reduce(add, summaries).cache_for(channel.values.plane)
    return replace(channel, masked_counts=reduce(add, masked_counts))


def _render_rows(reopen: InputOpener, settings: Settings, ordinal: int, thresholds: Pool, rows: range) -> list[Array]:
    """Open the input with `reopen`, and apply the thresholds to these rows of the frame numbered `ordinal`.

    Return those rows of the mask or quantized picture, as a list of arrays from top to bottom.
    """
    with reopen() as image:
        results = process_frame(_crop_channels(image, settings, ordinal, rows), settings, thresholds)
        page = render_quantized_page(results, settings.values) if settings.quantizes else results[0].render_mask_page()
        return list(page.blocks)


def _crop_channels(image: OpenInput, settings: Settings, ordinal: int, rows: range) -> list[Channel]:
    """Return the channels of the input's frame numbered `ordinal`, cropped to these rows."""
    picture = image.data
    assert isinstance(picture, Picture)

    def crop_blocks(blocks: Blocks, top: int) -> Iterator[Array]:
        """Yield a frame's pixels within the range `rows`, as blocks of rows, from row `top` of that range."""
        rows_left = len(rows) - top
        for block in blocks(rows.start + top):
            yield block[:rows_left]
            if (rows_left := rows_left - len(block)) <= 0:
                return

    def crop_frame(frame: Frame) -> Frame:
        """Return the frame with its pixels, and any stored mask of valid pixels, cut down to the range `rows`."""
        blocks, coverage = partial(crop_blocks, frame.blocks), frame.coverage and partial(crop_blocks, frame.coverage)
        return replace(frame, shape=(len(rows), frame.shape[1]), blocks=blocks, coverage=coverage)

    cropped = replace(picture, frames=lambda first: map(crop_frame, picture.frames(first)))
    return next(replace(image, data=cropped, wanted_ordinals=range(ordinal, ordinal + 1)).read_channels(settings))
