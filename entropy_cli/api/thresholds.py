"""`threshold`, `quantize` and `compare`: arguments in, results out."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

from entropy_cli.api.arguments import UNNAMED, Image, opened, pools_frames, settings_for
from entropy_cli.api.results import Result, raise_failure, result_of
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import options_of
from entropy_cli.core.settings import METHOD_OPTION, Settings
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.pipeline.pools import run_as_one
from entropy_cli.stats.histogram import Histogram


def threshold(
    array: Image | Histogram,
    method: str = UNNAMED,
    mask: Image | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Result:
    """Find the threshold between objects and background.

    Parameters
    ----------
    array : array, path or Histogram
        The frames of a stack share one threshold, unless `scope="frame"`. Colour gives its luma, unless `channel` is
        set. NaN, infinities, transparent pixels and a masked array's masked entries are left out.
    method : str
        A name, or `name:key=value,key=value`.
    mask : array or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto"
        The axis of an array that holds its channels; None if it has none. With "auto" it is the last of three or more
        axes, if its length is 1 (gray), 2 (gray and alpha), 3 (RGB) or 4 (RGBA). Otherwise a number in `channel`
        picks from an axis of 2 to 4 in front.
    **options
        The command's options, such as `invert=True`, `channel=1`, `blur=1.5` or `min_fraction=0.01`.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.array([[10, 12, 200], [11, 198, 205]], np.uint8)
    >>> result = threshold(image, "otsu")
    >>> result.thresholds, result.apply(image).tolist()
    ((12,), [[0, 0, 255], [0, 255, 255]])
    """
    return _results(array, mask, channel_axis, settings_for("threshold", [method], options), options)[0]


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
    """Divide one channel's values into classes, at the exact optimum of an additive method.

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
    >>> import numpy as np
    >>> image = np.array([[0, 2, 100, 102, 250, 252]], np.uint8)
    >>> quantize(image, 3, "otsu").apply(image).tolist()
    [[1, 1, 101, 101, 251, 251]]
    """
    settings = settings_for("quantize", [method], options, levels=levels, prior=prior)
    return _results(array, mask, channel_axis, settings, options)[0]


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
        found = {result.method: result for result in _results(array, mask, channel_axis, own, options)}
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


def _results(
    array: Image | Histogram, mask: Image | None, axis: ChannelAxis, settings: Settings, options: dict[str, Any]
) -> list[Result]:
    with opened(array, mask, axis, settings) as (image, _):
        stacks = run_as_one(image, settings, pools_frames(options, settings))
        if settings.command == "quantize" and len(stacks) > 1:
            raise InputError("quantize takes one plane: pass each colour on its own, or choose one with channel=")
        if isinstance(image.data, Histogram) and not settings.methods:
            stacks = [stack for stack in stacks if not stack.speaker.fit.method.method.needs_pixels]
        if settings.command != "compare":
            raise_failure(stacks[0].speaker)
        return [result_of(stack, mask, axis) for stack in stacks]
