"""The library's arguments as the pipeline's settings and input."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from entropy_cli.core.errors import InputError, UsageError, cause_of
from entropy_cli.core.options import Stage, options_of, require
from entropy_cli.core.planes import as_array
from entropy_cli.core.settings import DEFAULT_METHOD, MODEL_METHOD, Settings, get_defaults
from entropy_cli.core.text import near_miss
from entropy_cli.images.readers.array import ChannelAxis, read_array, read_given_array
from entropy_cli.pipeline.inputs import OpenInput, calibrated, open_data
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import check
from entropy_cli.stats.histogram import Histogram

Image = ArrayLike | str | os.PathLike[str]


class _Unnamed(str):
    """The default method, as against the same one by name."""


UNNAMED: str = _Unnamed(DEFAULT_METHOD)


def settings_for(command: str, methods: list[str], options: dict[str, Any], **given: Any) -> Settings:
    require(all(isinstance(text, str) for text in methods), f"a method is given by its name, not as {methods}")
    if options.get("model") is not None:
        methods = [MODEL_METHOD if text is UNNAMED else text for text in methods]
    if command in ("threshold", "compare"):  # settings for measure make their masks here
        options = {name: value for name, value in options.items() if name not in get_defaults(Stage.SPLIT)}
    commands = {command} if command == "tune" else {"threshold", command}
    known = [
        name
        for name, one in options_of(Settings).items()
        if one.in_library and commands & set(one.commands) and name not in ("levels", "prior")
    ]
    for name in options.keys() - known:
        raise UsageError(
            f"{command} has no option '{name}'; {near_miss(name, known) or 'it takes ' + ', '.join(known)}"
        )
    settings = Settings(command, tuple(map(str, methods)), **options, **given)
    check(settings)
    return settings


def pools_frames(options: dict[str, Any], settings: Settings) -> bool:
    """Unlike the commands, the library pools a stack unless it is told not to."""
    return options.get("scope") is None or settings.scope != "frame" or settings.volume


def as_commanded(result: ChannelResult, mask: Image | None) -> Settings:
    """The settings with which a command repeats a result."""
    settings = result.settings
    if result.pooled and settings.scope == "frame" and not settings.volume:
        settings = replace(settings, scope="file")
    return replace(settings, mask=path_of(mask))


def path_of(given: Image | None) -> str | None:
    return os.fspath(given) if isinstance(given, str | os.PathLike) else None


@contextmanager
def opened(
    array: Image | Histogram, mask: Image | None, axis: ChannelAxis, settings: Settings
) -> Iterator[tuple[OpenInput, tuple[int, ...]]]:
    """As `input_of`, with its mask, and with one channel chosen."""
    is_path = isinstance(array, str | os.PathLike)
    try:
        with ExitStack() as resources:
            image, shape = input_of(array, axis, settings, _reads_channels(settings), resources)
            if image.has_several_channels(settings) and not settings.labels:
                raise InputError("it has several channels: choose one with channel=")
            yield replace(image, mask=None if mask is None else mask_frames(mask, shape, resources)), shape
    except (InputError, OSError) as error:
        if not is_path:
            raise
        raise InputError(f"{array!s}: {cause_of(error)}") from error


def input_of(
    array: Image | Histogram, axis: ChannelAxis, settings: Settings, has_channels: bool, resources: ExitStack
) -> tuple[OpenInput, tuple[int, ...]]:
    """An argument as the pipeline's input, and the shape of a result; a last -1 stands for a file's Y and X."""
    if isinstance(array, str | os.PathLike):
        image = OpenInput(resources.enter_context(open_data(os.fspath(array), settings)))
        return image, (*image.layout(settings).leading_shape, -1)
    if isinstance(array, Histogram):
        return OpenInput(array), ()
    pixels: Any = array if hasattr(array, "compressed") else as_array(array)
    picture, shape = read_given_array(pixels, axis, has_channels)
    return OpenInput(calibrated(picture, settings)), shape


def _reads_channels(settings: Settings) -> bool:
    """Whether an array's samples are separate channels, and not colour and alpha."""
    if settings.model and not settings.channel:
        return len(settings.model.channels) > 1 and not settings.model.reads_colour
    return (settings.channel or "").isdigit()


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
