"""What `threshold`, `quantize` and `compare` return."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from entropy_cli.api.arguments import Image, opened
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.methods.solution import DRAWABLE, Status
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.quantize import quantized_page
from entropy_cli.pipeline.results import ChannelResult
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
    _pool: Pool = field(repr=False, compare=False)
    _settings: Settings = field(repr=False, compare=False)
    _channel_axis: ChannelAxis = field(repr=False, compare=False)
    warning: str = field(default="", compare=False)

    @property
    def settings(self) -> str:
        """The options, as words for a command."""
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
        if self.status not in DRAWABLE:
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


def result_of(found: ChannelResult, axis: ChannelAxis) -> Result:
    solution, method = replace(found.solution, error=None), found.fit.method.text
    warnings = found.warnings(found.object_share())
    message = join_notes(found.details, solution.message, *(warning.advice for warning in warnings))
    pool = Pool({} if found.fit.answer else {(None, method): solution}, found.fit.image.white)
    shown = (
        solution.thresholds,
        solution.score,
        solution.status,
        message,
        solution.levels,
        solution.counts,
        solution.means,
    )
    return Result(method, *shown, pool, found.settings, axis, " ".join(dict(warnings)))
