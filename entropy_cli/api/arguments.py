"""Convert the arguments of the library's functions into the pipeline's settings, input and masks."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from entropy_cli.core.errors import InputError, UsageError, describe_error
from entropy_cli.core.options import Stage, get_declared_options, require
from entropy_cli.core.planes import convert_to_array
from entropy_cli.core.settings import DEFAULT_METHOD, MODEL_METHOD, Settings, get_defaults
from entropy_cli.core.text import suggest_close_match
from entropy_cli.images.readers.array import ChannelAxis, read_array, read_image_argument
from entropy_cli.pipeline.inputs import OpenInput, calibrate_picture, open_data
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import check_methods_and_filters
from entropy_cli.stats.histogram import Histogram

Image = ArrayLike | str | os.PathLike[str]  # an array, or the path of a file


class _DefaultMethod(str):
    """The name of the default method, in a type that tells it from the same name passed by the user."""


UNSPECIFIED_METHOD: str = _DefaultMethod(
    DEFAULT_METHOD
)  # the default of `method=`, which gives way to a model's default


def make_library_settings(command: str, methods: list[str], options: dict[str, Any], **fields: Any) -> Settings:
    """Return the checked settings for a library function, or raise `UsageError`.

    `command` is the function's name, and `options` are the user's keyword arguments. `fields` are further fields of
    `Settings`, which the function takes as named arguments.
    """
    require(all(isinstance(text, str) for text in methods), f"a method is given by its name, not as {methods}")
    if options.get("model") is not None:
        methods = [MODEL_METHOD if text is UNSPECIFIED_METHOD else text for text in methods]
    if command in ("threshold", "compare"):  # settings for `measure` also serve for masks alone
        options = {name: value for name, value in options.items() if name not in get_defaults(Stage.SPLIT)}
    commands = {command} if command == "tune" else {"threshold", command}
    known_names = [
        name
        for name, declared in get_declared_options(Settings).items()
        if declared.in_library and commands & set(declared.commands) and name not in ("levels", "prior")
    ]
    for name in options.keys() - known_names:
        hint = suggest_close_match(name, known_names) or f"it takes {', '.join(known_names)}"
        raise UsageError(f"{command} has no option '{name}'; {hint}")
    settings = Settings(command, tuple(map(str, methods)), **options, **fields)
    check_methods_and_filters(settings)
    return settings


def is_pooling_frames(options: dict[str, Any], settings: Settings) -> bool:
    """Return whether a stack's frames get the same threshold. In the library they do, unless `scope="frame"` is given.

    A volume is always pooled. The commands differ: they pool only when they are told to.
    """
    return options.get("scope") is None or settings.scope != "frame" or settings.volume


def make_command_settings(result: ChannelResult, mask: Image | None) -> Settings:
    """Return the settings with which the command line repeats a result of the library.

    They add `--scope file` if the frames shared a threshold, and `--mask` if `mask` is a path.
    """
    settings = result.settings
    if result.is_pooled and settings.scope == "frame" and not settings.volume:
        settings = replace(settings, scope="file")
    return replace(settings, mask=get_argument_path(mask))


def get_argument_path(image: Image | None) -> str | None:
    """Return the path as a string if the argument is a path, and None if it is an array or None."""
    return os.fspath(image) if isinstance(image, str | os.PathLike) else None


@contextmanager
def open_image_and_mask(
    array: Image | Histogram, mask: Image | None, axis: ChannelAxis, settings: Settings
) -> Iterator[tuple[OpenInput, tuple[int, ...]]]:
    """Open an image and its mask, arrays or paths, for a `with` block, which gets (input, shape of an output array).

    `axis` is the user's `channel_axis`. For a file, the shape ends in -1, which stands for Y and X, and errors begin
    with the path. An image with several channels raises `InputError`, unless the settings choose or give labels.
    """
    is_path = isinstance(array, str | os.PathLike)
    try:
        with ExitStack() as resources:
            image, shape = open_image_argument(array, axis, settings, _wants_separate_channels(settings), resources)
            if image.has_several_channels(settings) and not settings.labels:
                raise InputError("the image has several channels: choose one with channel=")
            yield replace(image, mask=None if mask is None else open_mask_argument(mask, shape, resources)), shape
    except (InputError, OSError) as error:
        if not is_path:
            raise
        raise InputError(f"{array!s}: {describe_error(error)}") from error


def open_image_argument(
    array: Image | Histogram, axis: ChannelAxis, settings: Settings, has_channels: bool, resources: ExitStack
) -> tuple[OpenInput, tuple[int, ...]]:
    """Open an array, a path or a histogram for reading by frames, and return it with the shape that its mask will have.

    For a file, the shape ends in -1, which stands for Y and X, and `resources` closes it. For a histogram it is ().
    `axis` is the user's `channel_axis`, and `has_channels` says that separate channels are wanted rather than colour.
    """
    if isinstance(array, str | os.PathLike):
        image = OpenInput(resources.enter_context(open_data(os.fspath(array), settings)))
        return image, (*image.find_chosen_layout(settings).leading_shape, -1)
    if isinstance(array, Histogram):
        return OpenInput(array), ()
    pixels: Any = array if hasattr(array, "compressed") else convert_to_array(array)  # a masked array keeps its mask
    picture, shape = read_image_argument(pixels, axis, has_channels)
    return OpenInput(calibrate_picture(picture, settings)), shape


def _wants_separate_channels(settings: Settings) -> bool:
    """Return whether the settings take an array's samples for separate channels, and not for colour and alpha."""
    if settings.model and not settings.channel:
        return len(settings.model.channels) > 1 and not settings.model.reads_colour
    return (settings.channel or "").isdigit()


def open_mask_argument(
    mask: Image,
    shape: tuple[int, ...],
    resources: ExitStack,
    frames_class: type[MaskFrames] = MaskFrames,
    role: str = "mask",
) -> MaskFrames:
    """Open a mask or a label image, given as an array or a path, for an image whose result has this `shape`.

    An array must have that shape or that of a single frame, perhaps with a last axis of samples. `role` is what
    messages call it, and `resources` closes a file.
    """
    if isinstance(mask, str | os.PathLike):
        return frames_class.from_file(os.fspath(mask), role, None, resources)
    region = convert_to_array(mask)
    if shape[-1:] in ((), (-1,)):  # a file's frames are checked as they come
        return frames_class(read_array(region)[0], role)
    pixel_shape = shape[:-1] if len(shape) > 2 and shape[-1] == 1 else shape
    for axis, mask_shape in ((None, region.shape), (-1, region.shape[:-1])):
        if mask_shape in (pixel_shape, pixel_shape[-2:]):
            return frames_class(read_array(region, axis)[0], role)
    raise InputError(f"the {role} has shape {region.shape} but the image has {shape}")
