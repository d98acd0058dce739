"""What `threshold`, `quantize` and `compare` return."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from entropy_cli.api.arguments import Image, as_commanded, opened
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.methods.solution import DRAWABLE, Solution, Status
from entropy_cli.pipeline.fits import Flattening, Pool, Scales
from entropy_cli.pipeline.quantize import quantized_page
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import run
from entropy_cli.stats.histogram import Histogram


@dataclass(frozen=True)
class Result:
    """What a method found. The attributes that are columns of the commands' rows mean the same here."""

    method: str
    thresholds: tuple[Number, ...]  # each the highest value of its class
    score: float | None  # the paper's criterion at the optimum
    status: Status
    message: str = field(compare=False)
    levels: int  # the classes obtained
    counts: tuple[Number, ...]  # their pixels
    means: tuple[Number, ...]
    _pool: Pool | None = field(repr=False, compare=False)  # None: each frame finds its own thresholds
    _settings: Settings = field(repr=False, compare=False)
    _channel_axis: ChannelAxis = field(repr=False, compare=False)
    warning: str = field(default="", compare=False)
    frame_thresholds: tuple[tuple[Number, ...], ...] = field(default=(), repr=False, compare=False)

    @property
    def settings(self) -> str:
        """The options, as words with which a command repeats the result."""
        return self._settings.words(self.method)

    def apply(
        self,
        array: Image,
        mask: Image | None = None,
        values: Literal["mean", "labels", "spread"] = "mean",
        *,
        channel_axis: ChannelAxis | Literal["same"] = "same",
    ) -> Array:
        """Draw an image with these thresholds, after the same filters. It need not be the one that they came from.

        Parameters
        ----------
        array, mask, channel_axis
            As for `threshold`; by default `channel_axis` is the one that was given there.
        values : "mean", "labels" or "spread"
            After `quantize`: paint a class with its mean, with its number, or evenly from black to white.

        Returns
        -------
        ndarray
            One value per pixel: a uint8 mask of 0 and 255, or after `quantize` the classes in the image's type.
        """
        if self.status not in DRAWABLE and self._pool:
            raise InputError(f"there is no threshold to apply: {self.message}")
        require(not isinstance(array, Histogram), "a histogram has no pixels to draw")
        settings = replace(self._settings, methods=(self.method,), color="gray", values=values)
        axis = self._channel_axis if channel_axis == "same" else channel_axis
        drawn = []
        with opened(array, mask, axis, settings) as (image, shape):
            for channels in image.frames(settings):
                (result,) = run(channels, settings, self._pool)
                raise_failure(result)
                page = quantized_page([result], settings.values) if settings.quantizes else result.mask_page()
                rows = [block[..., 0] for block in page.blocks]
                drawn.append(np.concatenate(rows) if rows else np.zeros(page.shape, page.dtype))
        if len({frame.shape for frame in drawn}) > 1:
            raise InputError("its frames differ in size, so they make no array")
        stack = drawn[0] if len(drawn) == 1 else np.stack(drawn)
        return stack.reshape((*shape[:-1], *stack.shape[-2:]) if shape[-1:] == (-1,) else shape)


def raise_failure(result: ChannelResult) -> None:
    if result.solution.status == "error":
        raise result.solution.error or InputError(result.solution.message)


def result_of(stack: StackResult, mask: Image | None, axis: ChannelAxis) -> Result:
    found, warnings = stack.speaker, stack.warnings
    solution, method = shared_solution(stack), found.fit.method.text
    scales: Scales = {(None, method): found.fit.scale} if found.pooled and found.fit.scale else {}
    pool = Pool({} if found.fit.answer else {(None, method): solution}, Flattening(found.fit.image.white, scales))
    return Result(
        method,
        solution.thresholds,
        solution.score,
        solution.status,
        join_notes(found.details, solution.message, *(warning.advice for warning in warnings)),
        found.solution.levels,
        solution.counts,
        solution.means,
        None if _is_frame_by_frame(stack) else pool,
        as_commanded(found, mask),
        axis,
        " ".join(dict(warnings)),
        tuple(stack.thresholds),
    )


def shared_solution(stack: StackResult) -> Solution:
    """As much of it as holds for all frames."""
    solution = stack.speaker.solution
    if not _is_frame_by_frame(stack):
        return replace(solution, error=None)
    if solution.status not in DRAWABLE:
        return Solution(solution.status, message=f"in at least one frame: {solution.message}")
    if len(set(stack.thresholds)) == 1:
        return Solution(solution.status, solution.thresholds)
    return Solution(solution.status, message="each frame has its own thresholds")


def _is_frame_by_frame(stack: StackResult) -> bool:
    return len(stack.thresholds) > 1 and not (stack.speaker.pooled or stack.speaker.solution.status == "flat")
