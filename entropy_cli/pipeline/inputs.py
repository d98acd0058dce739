"""Open an input as the settings describe it, and read it frame by frame, as channels with their masks.

A frame's *ordinal* is its number among all the frames of its file. In a multi-channel file each channel is a separate
frame, and the frames of all channels at the same scene, time and slice are a *position*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import field, replace
from functools import partial
from typing import TypeVar

from entropy_cli.core.calibration import parse_pixel_size
from entropy_cli.core.errors import InputError, RowWarning, make_unused_option_warning
from entropy_cli.core.machine import measure_usable_memory
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import map_in_threads
from entropy_cli.images.model import Frame, Layout, Picture
from entropy_cli.images.reading import open_input, open_picture
from entropy_cli.methods.registry import choose_methods
from entropy_cli.pipeline.channels import (
    MODEL_CHANNEL,
    Channel,
    composite_on_white,
    extract_channel,
    is_channel_match,
    is_custom_channel_name,
    list_wanted_channels,
    make_histogram_channel,
)
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.stats.histogram import Histogram

T = TypeVar("T")

_MAX_READ_AHEAD_PIXELS = 1 << 27  # bounds the frames that are held for the threads, however much memory there is
# Frames with fewer pixels are not given to threads: their work is mostly Python's, which cannot run in parallel.
_MIN_THREADED_FRAME_PIXELS = 1 << 16
# The usable memory that is set aside for each pixel read ahead. The recipes take 50 bytes, and other workers the rest.
_BYTES_PER_PIXEL = 256

_NO_CHANNELS_WARNING = make_unused_option_warning("--channel 0", "it is gray, and its planes are taken for frames")


@contextmanager
def open_data(
    path: str,
    settings: Settings,
    max_pixels: int | None = None,
    content: bytes | None = None,
    slices: Sequence[str] = (),
    scans_only: bool = False,
) -> Iterator[Picture | Histogram]:
    """Open an image or a histogram for the length of a `with` block, with `--channel-files` and `--pixel-size` applied.

    `max_pixels` limits the size of a frame, and `content` is the file's bytes if they have been read already. If
    `slices` is not empty, those files are opened as the slices of a stack, in place of `path`. `scans_only` is
    for PDFs, as in `Source`.
    """
    data: Picture | Histogram
    with ExitStack() as resources:
        if slices:
            from entropy_cli.images.slices import read_slices

            data = read_slices(slices, partial(_open_with_channel_files, settings=settings, max_pixels=max_pixels))
        elif settings.channel_files:
            data = resources.enter_context(_open_with_channel_files(path, settings, max_pixels))
        else:
            data = resources.enter_context(open_input(path, max_pixels, content, settings.dpi, scans_only))
        yield calibrate_picture(data, settings) if isinstance(data, Picture) else data


def _open_with_channel_files(path: str, settings: Settings, max_pixels: int | None) -> AbstractContextManager[Picture]:
    """Open an image file, joined with the files of its other channels if `--channel-files` is given."""
    if not settings.channel_files:
        return open_picture(path, max_pixels)
    from entropy_cli.images.channel_files import open_channel_files

    return open_channel_files(path, settings, max_pixels)


def calibrate_picture(picture: Picture, settings: Settings) -> Picture:
    """Return the picture with the pixel size of `--pixel-size`, or unchanged if that is not given."""
    if not settings.pixel_size:
        return picture
    from entropy_cli.images.pixel_size import apply_pixel_size

    return apply_pixel_size(picture, parse_pixel_size(settings.pixel_size), settings.volume)


@record
class OpenInput:
    """An open image or histogram, with the masks and labels that go with it, to be read frame by frame."""

    data: Picture | Histogram
    mask: MaskFrames | None = None  # of `--mask`: the pixels outside it are masked
    truth: MaskFrames | None = None  # the true objects, of `--truth` or `--labels`
    wanted_ordinals: Sequence[int] | None = None  # the ordinals of the frames that are wanted; None for all
    within: MaskFrames | None = field(default=None, kw_only=True)  # the parent objects, of `--within`
    seeds: MaskFrames | None = field(default=None, kw_only=True)  # the objects of `--seeds`

    def __post_init__(self) -> None:
        """Take the colours of a mask's RGB TIFF for separate frames, where that matches the image's layout."""
        for masks in (self.mask, self.truth, self.within, self.seeds):
            if masks and isinstance(self.data, Picture):
                masks.split_colours_to_match(self.data.layout)

    @property
    def frame_pixels(self) -> int:
        """The mean number of pixels in a frame; 0 for a histogram."""
        return self.data.pixels // self.data.layout.frames if isinstance(self.data, Picture) else 0

    @property
    def can_parallelise_frames(self) -> bool:
        """Whether there are several frames, and they are large enough for working on several at once to pay."""
        return (
            isinstance(self.data, Picture)
            and self.data.layout.frames > 1
            and self.frame_pixels >= _MIN_THREADED_FRAME_PIXELS
        )

    def map_frames(self, work: Callable[[list[Channel]], T], settings: Settings) -> Iterator[T]:
        """Yield `work(channels)` for each frame that the settings choose, in order, perhaps computed in threads.

        `channels` are those to threshold in that frame: usually one, or red, green and blue for quantizing.
        """
        ahead_pixels = (
            min(measure_usable_memory() // _BYTES_PER_PIXEL, _MAX_READ_AHEAD_PIXELS)
            if self.can_parallelise_frames
            else 0
        )
        return map_in_threads(work, self.read_channels(settings), self.frame_pixels, ahead_pixels)

    def distribute_frames(self, work: Callable[[list[Channel]], T], settings: Settings) -> Iterator[T]:
        """Yield `work(channels)` for each chosen frame, in order, for work that may be sent to a cluster's workers.

        This class keeps the work on local threads; a subclass distributes it.
        """
        return self.map_frames(work, settings)

    def find_chosen_layout(self, settings: Settings) -> Layout:
        """Return the number and axes of the input's frames, counting only those of the channel that is chosen.

        Raise `InputError` if `--channel` matches no channel, or several.
        """
        if isinstance(self.data, Histogram):
            return Layout("histogram")
        if not self._is_selecting_frames(settings):
            return self.data.layout
        chosen = [(frame.index, frame.name) for _, frame in self.read_chosen_frames(settings)]
        if not chosen:
            raise InputError(f"it has no channel {settings.channel}")
        if len(dict(chosen)) < len(chosen):
            raise InputError(f"several of its channels are called {settings.channel}: choose one by its index")
        return self.data.layout.with_channel(len(chosen), MODEL_CHANNEL if settings.model else chosen[0][1])

    def _is_selecting_frames(self, settings: Settings) -> bool:
        """Return whether `--channel` or a model selects some of the frames, as where each frame is a separate channel.

        Raise `InputError` if `--channel` is neither an index, a built-in name, nor a name that the file uses.
        """
        if isinstance(self.data, Histogram):
            return False
        channel, layout = _get_frame_selector(settings), self.data.layout
        if any(is_channel_match(name, channel) for name in layout.channel_names):
            return True
        if is_custom_channel_name(settings.channel):
            known_names = ", ".join(filter(None, layout.channel_names))
            raise InputError(
                f"it has no channel {channel}; "
                + (f"it has {known_names}" if known_names else "its channels have no names")
            )
        return channel.isdigit() and layout.has_channels

    def has_several_channels(self, settings: Settings) -> bool:
        """Return whether the file holds its channels as separate frames, and the settings choose none of them."""
        return (
            isinstance(self.data, Picture) and self.data.layout.has_channels and not self._is_selecting_frames(settings)
        )

    def read_chosen_frames(self, settings: Settings) -> Iterator[tuple[int, Frame]]:
        """Yield (number in the file, frame) for the frames of the channel that the settings choose, or of all.

        If `wanted_ordinals` is set, only the frames with those numbers are read.
        """
        assert isinstance(self.data, Picture)
        channel, is_selecting = _get_frame_selector(settings), self._is_selecting_frames(settings)
        frames = (
            zip(self.wanted_ordinals, map(self.data.reader(), self.wanted_ordinals), strict=True)
            if self.wanted_ordinals
            else enumerate(self.data.frames(0))
        )
        for ordinal, frame in frames:
            has_index = channel.isdigit() and frame.channel in (None, int(channel))
            if not is_selecting or has_index or is_channel_match(frame.name, channel):
                yield ordinal, frame

    def read_channels(self, settings: Settings) -> Iterator[list[Channel]]:
        """Yield, for each chosen frame, a list of the channels to threshold, with their masks, truth and warnings.

        The list has a single channel, except where red, green and blue are each to be quantized.
        """
        if isinstance(self.data, Histogram):
            if self.mask or self.truth or settings.needs_pixels:
                raise InputError("masks and filters need the pixels, and a histogram has none")
            yield [make_histogram_channel(self.data, settings)]
            return
        layout = self.data.layout
        positions = PositionReader(self.data) if settings.model and not settings.channel else None
        for ordinal, frame in self.read_chosen_frames(settings):
            # Channel 0 of a gray image is that image, but frames on an axis without a name may be what was meant.
            if (
                settings.channel == "0"
                and "Q" in layout.axes
                and layout.frames > 1
                and not (frame.rgb or layout.has_channels)
            ):
                frame = replace(frame, warnings=(*frame.warnings, _NO_CHANNELS_WARNING))
            if settings.channel and (warning := _warn_of_ambiguous_number(settings.channel, frame, layout)):
                frame = replace(frame, warnings=(*frame.warnings, warning))
            masks = (None if frame.stays_as_it_is else self.mask, self.truth, self.within, self.seeds)
            region, truth, parents, seeds = (
                mask.read_plane_for(frame, ordinal, layout) if mask else None for mask in masks
            )
            channels = make_channels(positions.read_position(frame) if positions else [frame], settings, region, truth)
            mask_warnings = tuple(warning for mask in masks if mask for warning in mask.warnings)
            yield [
                replace(
                    channel,
                    warnings=channel.warnings + mask_warnings,
                    ordinal=ordinal,
                    parent_labels=parents,
                    seed_labels=seeds,
                )
                for channel in channels
            ]


class PositionReader:
    """A reader of all the channels at a frame's position. It reads the picture anew, and keeps the latest position."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self._read_frame = picture, picture.reader()
        self._latest_frames: list[Frame] = []

    def read_position(self, frame: Frame) -> list[Frame]:
        """Return the frames of all channels at the same scene, time and slice as `frame`, its channel included."""
        if frame.channel is None or not self.picture.layout.has_channels:
            return [frame]
        if not self._latest_frames or self._latest_frames[0].index != frame.index:
            self._latest_frames = list(map(self._read_frame, self.picture.ordinals_at(frame.index)))
        return self._latest_frames


def _warn_of_ambiguous_number(channel: str, frame: Frame, layout: Layout) -> RowWarning | None:
    """Return a warning if the index that `--channel` gives is also the name of another channel, and otherwise None."""
    bare_names = [name.strip("_ ").lstrip("0") for name in layout.channel_names]
    if not channel.isdigit() or channel not in bare_names or channel == frame.name.strip("_ ").lstrip("0"):
        return None
    advice = f"--channel {channel} counts from 0, and so means the channel called {frame.name}"
    return RowWarning(
        "channels", f"{advice}; for the channel called {channel}, give --channel {bare_names.index(channel)}"
    )


def make_channels(
    position: Sequence[Frame], settings: Settings, region: Plane | None, truth: Plane | None
) -> list[Channel]:
    """Return the channels to threshold in a frame: those that the settings choose, or a model's prediction.

    `position` holds that frame alone, or for a model the frames of all channels at its scene, time and slice. Pixels
    outside `region` are masked, and `truth` marks the true objects; either may be None.
    """
    if settings.model:
        from entropy_cli.pipeline.model_channel import apply_model

        return [apply_model(position, settings, region, truth)]
    frame = composite_on_white(position[0]) if is_read_as_paper(settings) else position[0]
    return [extract_channel(frame, name, settings, region, truth) for name in list_wanted_channels(frame, settings)]


def is_read_as_paper(settings: Settings) -> bool:
    """Return whether transparency is to be read as white paper: all methods are for ink, and no channel is chosen."""
    return not settings.channel and all(chosen.draws_black for chosen in choose_methods(settings))


def _get_frame_selector(settings: Settings) -> str:
    """Return the name or index of the channel whose frames are read: `--channel`, "0" for a model, or "" for all.

    A model makes a single image from all the channels, and that image takes the place of channel 0.
    """
    return settings.channel or ("0" if settings.model else "")
