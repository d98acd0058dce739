"""An open input with its masks, frame by frame.

The channels that belong together in a file whose frames are its channels.

Opening an input as the settings describe it: from one file or from several, and with its pixel size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import field, replace
from functools import partial
from typing import TypeVar

from entropy_cli.core.calibration import parse_pixel_size
from entropy_cli.core.errors import InputError, RowWarning, unused
from entropy_cli.core.machine import usable_memory
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import in_order
from entropy_cli.images.model import Frame, Layout, Picture
from entropy_cli.images.reading import open_input, open_picture
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.pipeline.channels import (
    MODEL,
    Channel,
    answers_to,
    channel_names,
    histogram_channel,
    is_own_name,
    on_white,
    pixel_channel,
)
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.stats.histogram import Histogram


class Positions:
    """It reads the picture a second time, and holds only the latest position."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self._read = picture, picture.reader()
        self._latest: list[Frame] = []

    def around(self, frame: Frame) -> list[Frame]:
        """All the frames at its position, itself among them."""
        if frame.channel is None or not self.picture.layout.has_channels:
            return [frame]
        if not self._latest or self._latest[0].index != frame.index:
            self._latest = list(map(self._read, self.picture.ordinals_at(frame.index)))
        return self._latest


@contextmanager
def open_data(
    path: str,
    settings: Settings,
    max_pixels: int | None = None,
    content: bytes | None = None,
    slices: Sequence[str] = (),
    scans_only: bool = False,
) -> Iterator[Picture | Histogram]:
    data: Picture | Histogram
    with ExitStack() as resources:
        if slices:
            from entropy_cli.images.slices import read_slices

            data = read_slices(slices, partial(open_files, settings=settings, max_pixels=max_pixels))
        elif settings.channel_files:
            data = resources.enter_context(open_files(path, settings, max_pixels))
        else:
            data = resources.enter_context(open_input(path, max_pixels, content, settings.dpi, scans_only))
        yield calibrated(data, settings) if isinstance(data, Picture) else data


def open_files(path: str, settings: Settings, max_pixels: int | None) -> AbstractContextManager[Picture]:
    """One file, with those of its other channels."""
    if not settings.channel_files:
        return open_picture(path, max_pixels)
    from entropy_cli.images.channel_files import open_channel_files

    return open_channel_files(path, settings, max_pixels)


def calibrated(picture: Picture, settings: Settings) -> Picture:
    if not settings.pixel_size:
        return picture
    from entropy_cli.images.pixel_size import with_pixel_size

    return with_pixel_size(picture, parse_pixel_size(settings.pixel_size), settings.volume)


T = TypeVar("T")

_NO_CHANNELS = unused("--channel 0", "it is gray, and its planes are taken for frames")
_FEWEST_PIXELS = 1 << 16  # the work on a smaller frame is mostly Python's, which threads cannot share
_MOST_PIXELS_IN_HAND = 1 << 27
_BYTES_PER_PIXEL = 256  # of the usable memory, for frames in hand; the recipes take 50, and other workers the rest


@record
class OpenInput:
    data: Picture | Histogram
    mask: MaskFrames | None = None
    truth: MaskFrames | None = None
    part: Sequence[int] | None = None  # the ordinals of the file's frames, if not all are wanted
    within: MaskFrames | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for masks in (self.mask, self.truth, self.within):
            if masks and isinstance(self.data, Picture):
                masks.fit_to(self.data.layout)

    @property
    def frame_pixels(self) -> int:
        """On average."""
        return self.data.pixels // self.data.layout.frames if isinstance(self.data, Picture) else 0

    @property
    def shares_frames(self) -> bool:
        """Whether several frames may be worked on at once."""
        return isinstance(self.data, Picture) and self.data.layout.frames > 1 and self.frame_pixels >= _FEWEST_PIXELS

    def each_frame(self, work: Callable[[list[Channel]], T], settings: Settings) -> Iterator[T]:
        """`work` on each of the `frames`, on this machine's threads."""
        ahead = min(usable_memory() // _BYTES_PER_PIXEL, _MOST_PIXELS_IN_HAND) if self.shares_frames else 0
        return in_order(work, self.frames(settings), self.frame_pixels, ahead, in_python=True)

    def spread(self, work: Callable[[list[Channel]], T], settings: Settings) -> Iterator[T]:
        """The same, for work that may as well be sent to other machines."""
        return self.each_frame(work, settings)

    def layout(self, settings: Settings) -> Layout:
        """Of the frames that are chosen."""
        if isinstance(self.data, Histogram):
            return Layout("histogram")
        if not self.picks_frames(settings):
            return self.data.layout
        chosen = [(frame.index, frame.name) for _, frame in self.chosen_frames(settings)]
        if not chosen:
            raise InputError(f"it has no channel {settings.channel}")
        if len(dict(chosen)) < len(chosen):
            raise InputError(f"several of its channels are called {settings.channel}: choose one by its index")
        return self.data.layout.with_channel(len(chosen), MODEL if settings.model else chosen[0][1])

    def picks_frames(self, settings: Settings) -> bool:
        """Whether `--channel` or a model chooses among the frames, as it does where each is one channel."""
        if isinstance(self.data, Histogram):
            return False
        channel, layout = _leading_channel(settings), self.data.layout
        if any(answers_to(name, channel) for name in layout.channel_names):
            return True
        if is_own_name(settings.channel):
            known = ", ".join(filter(None, layout.channel_names))
            raise InputError(
                f"it has no channel {channel}; " + (f"it has {known}" if known else "its own have no names")
            )
        return channel.isdigit() and layout.has_channels

    def has_several_channels(self, settings: Settings) -> bool:
        """Among the frames that are chosen."""
        return isinstance(self.data, Picture) and self.data.layout.has_channels and not self.picks_frames(settings)

    def chosen_frames(self, settings: Settings) -> Iterator[tuple[int, Frame]]:
        """With their places among all frames."""
        assert isinstance(self.data, Picture)
        channel, picks = _leading_channel(settings), self.picks_frames(settings)
        frames = (
            zip(self.part, map(self.data.reader(), self.part), strict=True)
            if self.part
            else enumerate(self.data.frames(0))
        )
        for ordinal, frame in frames:
            has_index = channel.isdigit() and frame.channel in (None, int(channel))
            if not picks or has_index or answers_to(frame.name, channel):
                yield ordinal, frame

    def frames(self, settings: Settings) -> Iterator[list[Channel]]:
        """The channels that are wanted of each frame. Only colour that is to be quantized gives more than one."""
        if isinstance(self.data, Histogram):
            if self.mask or self.truth or settings.needs_pixels:
                raise InputError("masks and filters need the pixels, and a histogram has none")
            yield [histogram_channel(self.data, settings)]
            return
        layout = self.data.layout
        positions = Positions(self.data) if settings.model and not settings.channel else None
        for ordinal, frame in self.chosen_frames(settings):
            # Channel 0 of a gray image is that image, but frames on an axis without a name may be what was meant.
            if (
                settings.channel == "0"
                and "Q" in layout.axes
                and layout.frames > 1
                and not (frame.rgb or layout.has_channels)
            ):
                frame = replace(frame, warnings=(*frame.warnings, _NO_CHANNELS))
            if settings.channel and (doubt := _doubt_number(settings.channel, frame, layout)):
                frame = replace(frame, warnings=(*frame.warnings, doubt))
            masks = (None if frame.stays_as_it_is else self.mask, self.truth, self.within)
            region, truth, parents = (one.plane_for(frame, ordinal, layout) if one else None for one in masks)
            channels = channels_of(positions.around(frame) if positions else [frame], settings, region, truth)
            doubts = tuple(warning for one in masks if one for warning in one.warnings)
            yield [replace(one, warnings=one.warnings + doubts, ordinal=ordinal, parents=parents) for one in channels]


def _doubt_number(channel: str, frame: Frame, layout: Layout) -> RowWarning | None:
    """Whether a channel's number is also what another is called."""
    numbers = [name.strip("_ ").lstrip("0") for name in layout.channel_names]
    if not channel.isdigit() or channel not in numbers or channel == frame.name.strip("_ ").lstrip("0"):
        return None
    advice = f"--channel {channel} counts from 0, and is the one called {frame.name}"
    return RowWarning("channels", f"{advice}; for the one called {channel}, give --channel {numbers.index(channel)}")


def channels_of(
    position: Sequence[Frame], settings: Settings, region: Plane | None, truth: Plane | None
) -> list[Channel]:
    """Of one frame; or for a model that reads several, of all the frames at one position."""
    if settings.model:
        from entropy_cli.pipeline.model_channel import apply_model

        return [apply_model(position, settings, region, truth)]
    frame = on_white(position[0]) if is_paper(settings) else position[0]
    return [pixel_channel(frame, name, settings, region, truth) for name in channel_names(frame, settings)]


def is_paper(settings: Settings) -> bool:
    return not settings.channel and all(chosen.draws_black for chosen in chosen_methods(settings))


def _leading_channel(settings: Settings) -> str:
    """A model gives one plane for all of a position's channels, which takes the first one's place."""
    return settings.channel or ("0" if settings.model else "")
