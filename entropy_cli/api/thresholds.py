"""The library's functions that find thresholds, `threshold`, `quantize` and `compare`, and their settings files."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from typing import Any

from entropy_cli.api.arguments import (
    UNSPECIFIED_METHOD,
    Image,
    is_pooling_frames,
    make_library_settings,
    open_image_and_mask,
)
from entropy_cli.api.results import Result, make_result, raise_if_failed
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import get_declared_options
from entropy_cli.core.settings import METHOD_OPTION, Settings
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.pipeline.pools import process_as_stack
from entropy_cli.stats.histogram import Histogram


def threshold(
    array: Image | Histogram,
    method: str = UNSPECIFIED_METHOD,
    mask: Image | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Result:
    """Find the threshold between an image's objects and its background.

    Parameters
    ----------
    array : array_like, path or Histogram
        The image. The frames of a stack are pooled to find a single threshold, unless `scope="frame"`. Colour gives its
        luma, unless `channel` is set. NaN, infinities, transparent pixels and a masked array's masked entries do not
        count.
    method : str, optional
        A method's name, or `name:key=value,key=value` with its parameters; `entthresh methods` lists them. The default
        is "kapur", unless a `model` is given.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels; None if it has none. With "auto" it is the last of three or more
        axes, if its length is 1 (gray), 2 (gray and alpha), 3 (RGB) or 4 (RGBA). Otherwise a number in `channel`
        picks from an axis of 2 to 4 in front.
    **options
        The command's options, with `_` for `-`, such as `invert=True`, `channel=1`, `blur=1.5` or `min_fraction=0.01`.

    Returns
    -------
    Result
        The threshold, which is the highest value of the darker class. `Result.apply` makes the mask. If no threshold
        is found, nothing is raised, and `Result.status` says why.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import threshold
    >>> image = np.array([[10, 12, 200], [11, 198, 205]], np.uint8)
    >>> result = threshold(image, "otsu")
    >>> result.thresholds, result.apply(image).tolist()
    ((12,), [[0, 0, 255], [0, 255, 255]])
    """
    return _run_methods(array, mask, channel_axis, make_library_settings("threshold", [method], options), options)[0]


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
    """Divide the values of a channel into several classes, at the exact optimum of a method's criterion.

    Parameters
    ----------
    array : array_like, path or Histogram
        The image, as for `threshold`, except that colour needs a `channel`.
    levels : int, optional
        The number of classes: 8, unless `prior` is given.
    method : str, optional
        The name of an additive method, whose criterion is a sum over the classes, with any parameters.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    prior : float, optional
        What each class costs in the criterion. The search then chooses the number of classes.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.
    **options
        The command's options, as for `threshold`.

    Returns
    -------
    Result
        The thresholds between the classes. `Result.apply` makes the quantized image.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import quantize
    >>> image = np.array([[0, 2, 100, 102, 250, 252]], np.uint8)
    >>> result = quantize(image, 3, "otsu")
    >>> result.thresholds, result.apply(image).tolist()
    ((2, 102), [[1, 1, 101, 101, 251, 251]])
    """
    settings = make_library_settings("quantize", [method], options, levels=levels, prior=prior)
    return _run_methods(array, mask, channel_axis, settings, options)[0]


def compare(
    array: Image | Histogram,
    methods: Iterable[str] | None = None,
    mask: Image | None = None,
    levels: int | Sequence[int] | None = None,
    *,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> list[Result]:
    """Run several methods on an image, whose statistics are gathered only once.

    Parameters
    ----------
    array : array_like, path or Histogram
        The image, as for `threshold`.
    methods : iterable of str, optional
        The methods' names, with any parameters. By default, all methods that apply.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    levels : int or sequence of int, optional
        Quantize to this many classes, instead of finding a single threshold.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.
    **options
        The command's options, as for `threshold`.

    Returns
    -------
    list of Result
        A result for each method, in the order given, and that for each number in `levels` in turn. A method that fails
        raises nothing, and gets the status "error".

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import Histogram, compare
    >>> results = compare(Histogram([9, 40, 7, 1, 12, 30, 4]), ["otsu", "mean"])
    >>> [(result.method, result.thresholds) for result in results]
    [('otsu', (2,)), ('mean', (2,))]
    """
    requested: Any = [] if methods is None else methods
    method_texts = (
        list(requested) if isinstance(requested, Iterable) and not isinstance(requested, str) else [requested]
    )
    settings = make_library_settings("compare", method_texts, options, levels=levels)
    if methods is not None and not method_texts:
        return []
    results: list[Result] = []
    for settings_for_count in settings.for_each_count():
        by_method = {
            result.method: result for result in _run_methods(array, mask, channel_axis, settings_for_count, options)
        }
        # Named methods come in the caller's order, repeats included.
        results += [by_method[text.strip().lower()] for text in method_texts] or by_method.values()
    return results


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a settings file, such as `entthresh tune` writes, as keywords for the library's functions.

    Parameters
    ----------
    path : str or path-like
        A TOML file whose keys are the commands' options.

    Returns
    -------
    dict
        The checked values by keyword, for use as in `threshold(image, **read_settings(path))`.

    Raises
    ------
    EntthreshError
        For a file that cannot be read or holds no setting, a key that is unknown or has a meaning only for the
        commands, or a wrong value.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from entropy_cli import read_settings
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "lab.toml")
    ...     _ = path.write_text("method = 'otsu'")
    ...     read_settings(path)
    {'method': 'otsu'}
    """
    from entropy_cli.pipeline.settings_file import read_settings_file

    declared = {name: option for name, option in get_declared_options(Settings).items() if option.in_library}
    return read_settings_file(os.fspath(path), {"method": METHOD_OPTION} | declared, "the library")


def _run_methods(
    array: Image | Histogram, mask: Image | None, channel_axis: ChannelAxis, settings: Settings, options: dict[str, Any]
) -> list[Result]:
    """Run the methods in `settings` on an image, and return a `Result` for each.

    A method's failure is raised, except for `compare`. `options` are the user's keywords, which tell whether to pool.
    """
    with open_image_and_mask(array, mask, channel_axis, settings) as (image, _):
        stacks = process_as_stack(image, settings, is_pooling_frames(options, settings))
        if settings.command == "quantize" and len(stacks) > 1:
            raise InputError("quantize takes one plane: pass each colour on its own, or choose one with channel=")
        if isinstance(image.data, Histogram) and not settings.methods:
            stacks = [stack for stack in stacks if not stack.representative.fit.method.method.needs_pixels]
        if settings.command != "compare":
            raise_if_failed(stacks[0].representative)
        return [make_result(stack, mask, channel_axis) for stack in stacks]
