"""An open input with its masks, frame by frame."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np

from entropy_cli.core.errors import InputError, cause_of, unused
from entropy_cli.core.machine import usable_memory
from entropy_cli.core.planes import Array, Plane, Strip, regroup, strip_rows
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.threads import in_order
from entropy_cli.images.model import Frame, Layout, Picture
from entropy_cli.images.reading import open_picture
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
from entropy_cli.pipeline.positions import Positions
from entropy_cli.stats.histogram import Histogram

T = TypeVar("T")

_NO_CHANNELS = unused("--channel 0", "it is gray, and its planes are taken for frames")
_FEWEST_PIXELS = 1 << 16  # the work on a smaller frame is mostly Python's, which threads cannot share
_MOST_PIXELS_IN_HAND = 1 << 27
_BYTES_PER_PIXEL = 256  # of the usable memory, for frames in hand; the recipes take 50, and other workers the rest


class MaskFrames:
    """A mask's frames, handed out in step with an image's: one for all, one per position, or one each."""

    def __init__(self, picture: Picture, role: str = "mask", path: str = "", invert: bool = False) -> None:
        self.picture, self.role, self.path, self.invert = picture, role, path, invert
        self._frames: Iterator[Frame] = iter(())
        self._at = picture.layout.frames
        self._plane: Plane | None = None

    @classmethod
    def open_slices(cls, paths: Sequence[str], role: str, max_pixels: int | None, invert: bool = False) -> Self:
        from entropy_cli.images.slices import read_slices

        with _naming(role, os.path.dirname(paths[0])):
            return cls(read_slices(paths, max_pixels), role, os.path.dirname(paths[0]), invert)

    @classmethod
    def open(cls, path: str, role: str, max_pixels: int | None, resources: ExitStack, invert: bool = False) -> Self:
        with _naming(role, path):
            return cls(resources.enter_context(open_picture(path, max_pixels)), role, path, invert)

    def plane_of(self, mask: Frame, image: Frame) -> Plane:
        return nonzero(mask, self.invert)

    def palette_numbers(self, mask: Frame) -> Array | None:
        """The readers turn a palette into colours, but in labels and strokes its numbers are the meaning."""
        from PIL import Image

        if self.picture.layout.frames == 1 and self.picture.layout.format in ("png", "gif", "bmp", "tiff"):
            with suppress(OSError, ValueError, Image.DecompressionBombError), Image.open(self.path) as file:
                if file.mode == "P" and file.size[::-1] == mask.shape:
                    return np.asarray(file)
        return None

    def plane_for(self, frame: Frame, ordinal: int, layout: Layout) -> Plane:
        count, positions = self.picture.layout.frames, layout.position_count
        if count not in (1, positions, layout.frames):
            raise InputError(f"the {self.role} has {count} frames but the image has {layout.frames}")
        wanted = 0 if count == 1 else frame.index if count == positions else ordinal
        if wanted < self._at:
            self._frames, self._at = self.picture.frames(wanted), wanted - 1
        with _naming(self.role, self.path):
            while self._at < wanted:
                self._plane, self._at = self.plane_of(next(self._frames), frame), self._at + 1
        assert self._plane is not None
        if self._plane.shape != frame.shape:
            (height, width), name = self._plane.shape, os.path.basename(self.path)
            sizes = f"is {width}x{height} pixels but the image's size is {frame.shape[1]}x{frame.shape[0]}"
            raise InputError(f"the {self.role} {name} {sizes}")
        return self._plane


@contextmanager
def _naming(role: str, path: str) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"the {role} {path}: {cause_of(error)}") from error


def nonzero(frame: Frame, invert: bool = False) -> Plane:
    """A frame as a mask: true where any colour is not zero, unless the pixel is transparent or NaN."""

    # Lossy compression leaves faint ripples around the objects.
    ripples = max(block[..., : frame.colours].max() for block in frame.blocks(0)) // 2 if frame.lossy else 0

    def strips() -> Iterator[Strip]:
        for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])):
            colours = block[..., : frame.colours] > ripples if ripples else block[..., : frame.colours]
            set_samples = np.abs(colours) > 0 if block.dtype.kind == "f" else colours != frame.black_is_true
            inside: Any = set_samples.any(axis=2) if frame.rgb else set_samples[..., 0]
            inside = inside & (block[..., frame.colours] != 0) if frame.alpha else inside
            yield Strip(~inside if invert else inside)

    return Plane(frame.shape, np.dtype(bool), (0, 1), strips).cached()


@record
class OpenInput:
    data: Picture | Histogram
    mask: MaskFrames | None = None
    truth: MaskFrames | None = None
    part: range | None = None  # of the file's frames, if not all are wanted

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
        part = self.part or range(sys.maxsize)
        for ordinal, frame in zip(part, self.data.frames(part.start), strict=False):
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
            region = self.mask.plane_for(frame, ordinal, layout) if self.mask and not frame.stays_as_it_is else None
            truth = self.truth.plane_for(frame, ordinal, layout) if self.truth else None
            yield channels_of(positions.around(frame) if positions else [frame], settings, region, truth)


def channels_of(
    position: Sequence[Frame], settings: Settings, region: Plane | None, truth: Plane | None
) -> list[Channel]:
    """Of one frame; or for a model that reads several, of all the frames at one position."""
    if settings.model:
        from entropy_cli.pipeline.learned import model_channel

        return [model_channel(position, settings, region, truth)]
    frame = on_white(position[0]) if is_paper(settings) else position[0]
    return [pixel_channel(frame, name, settings, region, truth) for name in channel_names(frame, settings)]


def is_paper(settings: Settings) -> bool:
    return not settings.channel and all(chosen.draws_black for chosen in chosen_methods(settings))


def _leading_channel(settings: Settings) -> str:
    """A model gives one plane for all of a position's channels, which takes the first one's place."""
    return settings.channel or ("0" if settings.model else "")
