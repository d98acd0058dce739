"""The `Result` that `threshold`, `quantize` and `compare` return, and how it is made from the pipeline's results."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from entropy_cli.api.arguments import Image, make_command_settings, open_image_and_mask
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.methods.solution import STATUSES_WITH_IMAGE, Solution, Status
from entropy_cli.pipeline.fits import Flattening, FlatteningScales, Pool
from entropy_cli.pipeline.quantize import render_quantized_page
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import process_frame
from entropy_cli.stats.histogram import Histogram


@dataclass(frozen=True)
class Result:
    """The thresholds that a method found, which `apply` turns into a mask or a quantized image.

    `threshold`, `quantize` and `compare` return it. Attributes that are also columns of the commands' rows mean the
    same as they do there.

    Attributes
    ----------
    method : str
        The method's name, with any parameters.
    thresholds : tuple of int or float
        The highest value of each class but the last. After a filter, they refer to the filtered image. It is empty if
        there are none, or if they vary across the image or from frame to frame.
    score : float or None
        The criterion of the method's paper at its optimum, if it has such a criterion.
    status : str
        "ok"; "flat" if the image has a single value; "none" if no threshold was found; or, only from
        `compare`, "error".
    message : str
        The cause of a failure, or remarks, with advice for each warning.
    levels : int
        The number of classes that were obtained.
    counts : tuple of int or float
        The number of pixels in each class, from the darkest. It is empty if the thresholds vary across the image, or
        if each frame was thresholded by itself.
    means : tuple of int or float
        The mean value of each of those classes.
    warning : str
        A word for each reason why the result deserves a look, separated by spaces; or empty.
    frame_thresholds : tuple of tuple
        The thresholds of each frame. With `scope="frame"`, a stack has no others, unless these all agree.
    settings : str
        The command-line options with which a command repeats the result.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import threshold
    >>> result = threshold(np.array([[10, 12, 200], [11, 198, 205]], np.uint8), "otsu")
    >>> result.status, result.thresholds, result.counts, result.means
    ('ok', (12,), (3, 3), (11.0, 201.0))
    """

    method: str
    thresholds: tuple[Number, ...]
    score: float | None
    status: Status
    message: str = field(compare=False)
    levels: int
    counts: tuple[Number, ...]
    means: tuple[Number, ...]
    _pool: Pool | None = field(repr=False, compare=False)  # what `apply` cuts at; None: each frame is thresholded anew
    _settings: Settings = field(repr=False, compare=False)
    _channel_axis: ChannelAxis = field(repr=False, compare=False)
    warning: str = field(default="", compare=False)
    frame_thresholds: tuple[tuple[Number, ...], ...] = field(default=(), repr=False, compare=False)

    @property
    def settings(self) -> str:
        """The command-line options with which a command repeats this result.

        Returns
        -------
        str
            The options, ready to paste into a command on this system.

        Examples
        --------
        >>> from entropy_cli import threshold
        >>> threshold([[10, 12, 200]], "otsu", invert=True).settings
        '-m otsu --invert'
        """
        return self._settings.words(self.method)

    def apply(
        self,
        array: Image,
        mask: Image | None = None,
        values: Literal["mean", "labels", "spread"] = "mean",
        *,
        channel_axis: ChannelAxis | Literal["same"] = "same",
    ) -> Array:
        """Segment or quantize an image at these thresholds, with the same filters and clean-up.

        If the result is of a stack whose frames were thresholded separately, each frame finds its thresholds anew.

        Parameters
        ----------
        array : array_like or path
            The image, as for `threshold`. It need not be the image that the thresholds came from.
        mask : array_like or path, optional
            Only the pixels where it is not zero are used. The mask that was given to `threshold` is not reused.
        values : "mean", "labels" or "spread", optional
            After `quantize`, what a class's pixels become: its mean, its number, or evenly spaced steps from black to
            white.
        channel_axis : int, None, "auto" or "same", optional
            As for `threshold`. The default, "same", takes the value with which this result was made.

        Returns
        -------
        ndarray
            A value for each pixel, in the image's shape without its channels: a uint8 mask of 0 and 255, or after
            `quantize` the classes in the image's type.

        Raises
        ------
        EntthreshError
            If the status is "none" or "error", for a wrong argument, or for a file that cannot be read.

        Examples
        --------
        >>> import numpy as np
        >>> from entropy_cli import threshold
        >>> result = threshold(np.array([[10, 12, 200, 205]], np.uint8), "otsu")
        >>> result.apply(np.array([[5, 12, 13, 90]], np.uint8)).tolist()
        [[0, 0, 255, 255]]
        """
        if self.status not in STATUSES_WITH_IMAGE and self._pool:
            raise InputError(f"there is no threshold to apply: {self.message}")
        require(not isinstance(array, Histogram), "a histogram has no pixels to draw")
        settings = replace(self._settings, methods=(self.method,), color="gray", values=values)
        axis = self._channel_axis if channel_axis == "same" else channel_axis
        frames = []
        with open_image_and_mask(array, mask, axis, settings) as (image, shape):
            for channels in image.read_channels(settings):
                (result,) = process_frame(channels, settings, self._pool)
                raise_if_failed(result)
                page = (
                    render_quantized_page([result], settings.values)
                    if settings.quantizes
                    else result.render_mask_page()
                )
                rows = [block[..., 0] for block in page.blocks]
                frames.append(np.concatenate(rows) if rows else np.zeros(page.shape, page.dtype))
        if len({frame.shape for frame in frames}) > 1:
            raise InputError("the frames differ in size, so they cannot be returned as one array")
        stack = frames[0] if len(frames) == 1 else np.stack(frames)
        # For a file, `shape` ends in -1, which stands for the height and width of its frames.
        return stack.reshape((*shape[:-1], *stack.shape[-2:]) if shape[-1:] == (-1,) else shape)


def raise_if_failed(result: ChannelResult) -> None:
    """Raise the error that a method ran into, if its result has the status "error". Otherwise do nothing."""
    if result.solution.status == "error":
        raise result.solution.error or InputError(result.solution.message)


def make_result(stack: StackResult, mask: Image | None, channel_axis: ChannelAxis) -> Result:
    """Return the library's `Result` for a method's results on all frames of an image.

    `mask` and `channel_axis` are the user's arguments, which the result keeps for `settings` and `apply`.
    """
    representative, warnings = stack.representative, stack.warnings
    solution, method = find_common_solution(stack), representative.fit.method.text
    fit = representative.fit
    # With None for its channel, an entry of the pool serves whichever channel `apply` is given.
    scales: FlatteningScales = {(None, method): fit.scale} if representative.is_pooled and fit.scale else {}
    pool = Pool({} if fit.known_solution else {(None, method): solution}, Flattening(fit.image.white, scales))
    cause, method_note = ("", solution.message) if solution.status == "ok" else (solution.message, "")
    return Result(
        method,
        solution.thresholds,
        solution.score,
        solution.status,
        join_notes(cause, *(warning.advice for warning in warnings), representative.processing_note, method_note),
        representative.solution.levels,
        solution.counts,
        solution.means,
        None if _is_frame_by_frame(stack) else pool,
        make_command_settings(representative, mask),
        channel_axis,
        " ".join(dict(warnings)),
        tuple(stack.thresholds),
    )


def find_common_solution(stack: StackResult) -> Solution:
    """Return the status and thresholds to report for a whole stack, from its frames' results.

    A single frame, or frames that were thresholded together, give their full solution. Otherwise there is only the
    status, and the thresholds if all frames agree.
    """
    solution = stack.representative.solution
    if not _is_frame_by_frame(stack):
        return replace(solution, error=None)
    if solution.status not in STATUSES_WITH_IMAGE:
        return Solution(solution.status, message=f"in at least one frame: {solution.message}")
    if len(set(stack.thresholds)) == 1:
        return Solution(solution.status, solution.thresholds)
    return Solution(solution.status, message="each frame has its own thresholds")


def _is_frame_by_frame(stack: StackResult) -> bool:
    """Return whether a stack has several frames that were thresholded separately: not pooled, and not all flat."""
    return len(stack.thresholds) > 1 and not (
        stack.representative.is_pooled or stack.representative.solution.status == "flat"
    )
