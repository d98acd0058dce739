"""The library: arguments in, the pipeline's result out."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from entropy_cli.core.errors import InputError, UsageError, cause_of
from entropy_cli.core.options import options_of, require
from entropy_cli.core.planes import Array, Number, as_array
from entropy_cli.core.settings import METHOD_OPTION, Settings
from entropy_cli.core.text import join_notes, near_miss
from entropy_cli.images.readers.array import ChannelAxis, read_array
from entropy_cli.images.reading import open_input
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.methods.split import DRAWABLE, Status
from entropy_cli.pipeline.fits import Pool
from entropy_cli.pipeline.inputs import MaskFrames, OpenInput
from entropy_cli.pipeline.pools import run_as_one
from entropy_cli.pipeline.quantize import quantized_page
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run
from entropy_cli.stats.histogram import Histogram

Image = ArrayLike | str | os.PathLike[str]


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
                _raise_failure(result)
                page = quantized_page([result], settings.values) if settings.quantizes else result.mask_page()
                rows = [block[..., 0] for block in page.blocks]
                drawn.append(np.concatenate(rows) if rows else np.zeros(page.shape, page.dtype))
        if len({frame.shape for frame in drawn}) > 1:
            raise InputError("its frames differ in size, so they make no array")
        stack = drawn[0] if len(drawn) == 1 else np.stack(drawn)
        return stack.reshape((*shape[:-1], *stack.shape[-2:]) if shape[-1:] == (-1,) else shape)


def threshold(
    array: Image | Histogram,
    method: str = "kapur",
    mask: Image | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Result:
    """Find the threshold between objects and background.

    Parameters
    ----------
    array : array, path or Histogram
        The frames of a stack share one threshold. Colour gives its luma, unless `channel` is set. NaN, infinities,
        transparent pixels and a masked array's masked entries are left out.
    method : str
        A name, or `name:key=value,key=value`.
    mask : array or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto"
        The axis of an array that holds its channels; None if it has none. With "auto" it is the last of three or more
        axes, if its length is 1 (gray), 2 (gray and alpha), 3 (RGB) or 4 (RGBA).
    **options
        The command's options, such as `invert=True`, `channel=1`, `blur=1.5` or `min_fraction=0.01`.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> image = np.array([[10, 12, 200], [11, 198, 205]], np.uint8)
    >>> result = threshold(image, "otsu")
    >>> result.thresholds, result.apply(image).tolist()
    ((12,), [[0, 0, 255], [0, 255, 255]])
    """
    return _results(array, mask, channel_axis, settings_for("threshold", [method], options))[0]


def quantize(
    array: Image | Histogram,
    levels: int | None = None,
    method: str = "quweider",
    mask: Image | None = None,
    prior: float | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Result:
    """Split one channel's values into classes, at the exact optimum of an additive method.

    Parameters
    ----------
    levels : int, optional
        The number of classes: 8, unless `prior` is given.
    prior : float, optional
        What each class costs. The search then chooses their number.
    array, method, mask, channel_axis, **options
        As for `threshold`, but colour needs a `channel`.

    Examples
    --------
    >>> image = np.array([[0, 2, 100, 102, 250, 252]], np.uint8)
    >>> quantize(image, 3, "otsu").apply(image).tolist()
    [[1, 1, 101, 101, 251, 251]]
    """
    settings = settings_for("quantize", [method], options, levels=levels, prior=prior)
    return _results(array, mask, channel_axis, settings)[0]


def compare(
    array: Image | Histogram,
    methods: Iterable[str] | None = None,
    mask: Image | None = None,
    levels: int | Sequence[int] | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> list[Result]:
    """Run several methods on statistics that are gathered once. One that fails gets the status `error`.

    Parameters
    ----------
    methods : iterable of str, optional
        By default, all that apply.
    levels : int or sequence of int, optional
        Quantize to this many classes, instead of finding one threshold. Each number gives a result for every method.
    array, mask, channel_axis, **options
        As for `threshold`.

    Examples
    --------
    >>> [result.thresholds for result in compare(Histogram([9, 40, 7, 1, 12, 30, 4]), ["otsu", "mean"])]
    [(2,), (2,)]
    """
    given: Any = [] if methods is None else methods
    named = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    settings = settings_for("compare", named, options, levels=levels)
    if methods is not None and not named:
        return []
    results: list[Result] = []
    for own in settings.for_each_count():
        found = {result.method: result for result in _results(array, mask, channel_axis, own)}
        results += [found[text.strip().lower()] for text in named] or found.values()
    return results


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The keywords in a settings file, such as `entthresh tune` writes: `threshold(image, **read_settings(path))`.

    Raises
    ------
    EntthreshError
        For a key that is unknown or has a meaning only for the commands, or a wrong value.
    """
    from entropy_cli.pipeline.settings_file import read_options

    declared = {name: one for name, one in options_of(Settings).items() if one.in_library}
    return read_options(os.fspath(path), {"method": METHOD_OPTION} | declared, "the library")


def settings_for(command: str, methods: list[str], options: dict[str, Any], **given: Any) -> Settings:
    require(all(isinstance(text, str) for text in methods), f"a method is given by its name, not as {methods}")
    known = [
        name
        for name, one in options_of(Settings).items()
        if one.in_library and {"threshold", command} & set(one.commands) and name not in ("levels", "prior")
    ]
    for name in options.keys() - known:
        raise UsageError(
            f"{command} has no option '{name}'; {near_miss(name, known) or 'it takes ' + ', '.join(known)}"
        )
    settings = Settings(command, tuple(methods), **options, **given)
    chosen_methods(settings)  # a wrong method is reported before any file is read
    return settings


def _results(array: Image | Histogram, mask: Image | None, axis: ChannelAxis, settings: Settings) -> list[Result]:
    with opened(array, mask, axis, settings) as (image, _):
        found = run_as_one(image, settings)
        if len({result.fit.channel.name for result in found}) > 1:
            raise InputError("quantize takes one plane: pass each colour on its own, or choose one with channel=")
        if isinstance(image.data, Histogram) and not settings.methods:
            found = [result for result in found if not result.fit.method.method.needs_pixels]
        if settings.command != "compare":
            _raise_failure(found[0])
        return [_result(one, axis) for one in found]


def _raise_failure(result: ChannelResult) -> None:
    if result.split.status == "error":
        raise result.split.error or InputError(result.split.message)


def _result(found: ChannelResult, axis: ChannelAxis) -> Result:
    split, method = replace(found.split, error=None), found.fit.method.text
    warnings = found.warnings(found.foreground())
    message = join_notes(found.details, split.message, *(warning.advice for warning in warnings))
    pool = Pool({} if found.fit.answer else {(None, method): split}, found.fit.image.white)
    shown = split.thresholds, split.score, split.status, message, split.levels, split.counts, split.means
    return Result(method, *shown, pool, found.settings, axis, " ".join(dict(warnings)))


@contextmanager
def opened(
    array: Image | Histogram, mask: Image | None, axis: ChannelAxis, settings: Settings
) -> Iterator[tuple[OpenInput, tuple[int, ...]]]:
    """An argument as the pipeline's input, and the shape of a result; a last -1 stands for a file's Y and X."""
    is_path = isinstance(array, str | os.PathLike)
    try:
        with ExitStack() as resources:
            if isinstance(array, str | os.PathLike):
                image = OpenInput(resources.enter_context(open_input(os.fspath(array), dpi=settings.dpi)))
                shape = (*image.layout(settings).leading_shape, -1)
            elif isinstance(array, Histogram):
                image, shape = OpenInput(array), ()
            else:
                pixels: Any = array if hasattr(array, "compressed") else as_array(array)
                picture, shape = read_array(pixels, axis, as_colour=not (settings.channel or "").isdigit())
                image = OpenInput(picture)
            if image.has_several_channels(settings) and not settings.labels:
                raise InputError("it has several channels: choose one with channel=")
            yield replace(image, mask=None if mask is None else mask_frames(mask, shape, resources)), shape
    except (InputError, OSError) as error:
        if not is_path:
            raise
        raise InputError(f"{array!s}: {cause_of(error)}") from error


def mask_frames(
    mask: Image, shape: tuple[int, ...], resources: ExitStack, kind: type[MaskFrames] = MaskFrames, role: str = "mask"
) -> MaskFrames:
    if isinstance(mask, str | os.PathLike):
        return kind.open(os.fspath(mask), role, None, resources)
    region = as_array(mask)
    if shape[-1:] in ((), (-1,)):  # a file's frames are checked as they come
        return kind(read_array(region)[0], role)
    pixel_shape = shape[:-1] if len(shape) > 2 and shape[-1] == 1 else shape
    for axis, own_shape in ((None, region.shape), (-1, region.shape[:-1])):
        if own_shape in (pixel_shape, pixel_shape[-2:]):
            return kind(read_array(region, axis)[0], role)
    raise InputError(f"the {role} has shape {region.shape} but the image has {shape}")
