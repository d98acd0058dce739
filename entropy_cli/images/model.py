"""What readers give and writers take, whatever the format."""

from __future__ import annotations

import io
import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import field, replace
from functools import cache
from itertools import accumulate
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, Number, limits_of, limits_of_depth, to_type, usual_type
from entropy_cli.core.records import lazy, record

if TYPE_CHECKING:
    from entropy_cli.images.previews import Preview

DEFAULT_MAX_PIXELS = 1 << 30
MAX_FRAMES = 1 << 20
DEFAULT_DPI = 300  # of a PDF's page, when nothing tells
ORIENTATION_TAG = 274
TRANSPOSING = (5, 6, 7, 8)  # the orientations that swap width and height

MAY_BE_PLANES = RowWarning(
    "axes", "it is tagged as RGB, but these may be slices or channels; save it with photometric='minisblack'"
)

Affine = tuple[tuple[float, ...], ...]
Blocks = Callable[[int], Iterator[Array]]  # from a row to the rows from there on, in blocks of any height


@record
class Source:
    """What a reader is given."""

    format: str
    path: str  # empty for a pipe; the reader of a folder or a set of files opens what it needs
    file: BinaryIO  # seekable; empty for a folder
    max_pixels: int | None
    resources: ExitStack  # closed with the picture
    dpi: float | None = None  # for what states none
    scans_only: bool = field(default=False, kw_only=True)  # of a PDF, which is to be written with its scans replaced


@record
class Metadata:
    """What carries over from a frame to its output."""

    dpi: tuple[float, float] | None = None  # across, down
    tiff_resolution: tuple[Any, Any, int] | None = None  # as stored, since ImageJ keeps its pixel size there
    geotags: tuple[tuple[int, int, int, Any], ...] = ()  # code, type, count, value
    pixel_size: PixelSize | None = None
    position: tuple[float, ...] | None = None  # of a slice in space, in the unit of `pixel_size`
    directions: tuple[float, ...] | None = field(default=None, kw_only=True)  # there, along a row and then a column
    step_doubts: tuple[RowWarning, ...] = field(default=(), kw_only=True)  # about the size and shape of its voxels
    # From a pixel's column, row, slice and 1 to its centre in a scanner's or a map's space: three rows of four.
    affine: Affine | None = field(default=None, kw_only=True)
    orientation: int = field(default=1, kw_only=True)  # the EXIF or TIFF code by which its pixels were turned upright
    unkept: tuple[str, ...] = ()  # what no output can keep, in words

    def turned(self, orientation: Any) -> Metadata:
        """For the pixels as `upright` gives them."""
        if orientation not in TRANSPOSING:
            return replace(self, orientation=int(orientation)) if orientation in (2, 3, 4) else self
        stored, size = self.tiff_resolution, self.pixel_size and self.pixel_size.transposed()
        stored = stored and (stored[1], stored[0], stored[2])
        dpi = self.dpi and self.dpi[::-1]
        return replace(self, dpi=dpi, tiff_resolution=stored, pixel_size=size, orientation=int(orientation))


@record
class Meaning:
    """What a frame's values stand for. It carries over to a quantized picture, and not to a mask."""

    profile: bytes = b""  # ICC
    gdal: tuple[tuple[str, str], ...] = ()  # the band's scale, offset and unit, by role
    imagej: tuple[tuple[str, Any], ...] = ()  # the values' unit, and a calibration function that was not applied


@record
class Frame:
    """One upright gray or RGB picture. Each channel of a multi-channel image is a gray frame of its own.

    `blocks(top)` yields the rows from `top` to the bottom, shaped (rows, width, samples) and in native byte order. The
    samples are gray or R, G, B; then straight alpha if there is one; then any of unknown meaning. It may be called
    repeatedly, and several of its iterators may be open at once, in different threads too.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]  # an integer type, float32 or float64; 1-bit data is uint8 with limits (0, 1)
    limits: tuple[Number, Number]  # black and white at the file's own depth: (0, 4095) for 12 bits, (0, 1) for floats
    blocks: Blocks
    rgb: bool = False
    alpha: bool = False
    extras: int = 0
    index: int = 0  # the position among the file's frames; the channels of one position share it
    channel: int | None = None  # the position among the channels of a multi-channel image
    name: str = ""  # the file's own for that channel
    place: dict[str, int] = field(default_factory=dict)  # its scene, time and slice, as far as the file tells
    nodata: Number | None = None  # a pixel whose colour samples all equal this is left out
    coverage: Blocks | None = None  # a mask stored beside the pixels, with one sample: 0 where they are left out
    metadata: Metadata = field(default_factory=Metadata)
    meaning: Meaning = field(default_factory=Meaning)
    lossy: bool = False
    black_is_true: bool = False  # it was saved from an array of booleans in which True became black
    warnings: tuple[RowWarning, ...] = ()  # where its reading is in doubt
    indices: Callable[[], Array] | None = field(default=None, kw_only=True)  # into its palette, which made the colours
    stays_as_it_is: bool = field(default=False, kw_only=True)  # it only holds the place of a PDF's page without a scan

    @property
    def colours(self) -> int:
        return 3 if self.rgb else 1

    @staticmethod
    def of(pixels: Array, **details: Any) -> Frame:
        """A frame over an array of one to four samples: gray, gray and alpha, RGB or RGBA."""
        samples = usual_type(pixels if pixels.ndim == 3 else pixels[..., None])
        details.setdefault("limits", limits_of(pixels.dtype))
        height, width, count = samples.shape
        return Frame(
            (height, width),
            samples.dtype,
            blocks=lambda top: iter([samples[top:]]),
            rgb=count >= 3,
            alpha=count in (2, 4),
            **details,
        )


@record
class Layout:
    """How a file's frames are arranged, so that an output can have the same axes."""

    format: str  # "png", "tiff", "jpeg", ...
    frames: int = 1  # how many `Frame`s there are, channels included
    axes: str = ""  # in front of Y and X, as tifffile names them; empty for a plain run of pages
    sizes: tuple[int, ...] = ()
    flavour: str = ""  # "imagej" or "ome"
    calibration: dict[str, Any] = field(default_factory=dict)  # in that flavour's own terms
    has_channels: bool = False
    channel_names: tuple[str, ...] = ()  # by channel, and empty where one has none; or all those of its series
    series: tuple[Layout, ...] = ()  # if it has several that are described
    native: Any = None  # what the writer of its own format needs, to put an output exactly on it

    def __post_init__(self) -> None:
        check_frames(self.frames)

    @property
    def channels(self) -> int:
        return dict(zip(self.axes, self.sizes, strict=True)).get("C", 1)

    @property
    def is_of_scans(self) -> bool:
        """Whether its frames are the scans in a PDF, which their outputs are to replace."""
        return self.format == "pdf" and self.native is not None

    @property
    def position_count(self) -> int:
        """Its frames, if the channels of one position count as one."""
        return sum(one.frames // one.channels for one in self.series or [self])

    @property
    def leading_shape(self) -> tuple[int, ...]:
        """Of an array of its frames, in front of Y and X."""
        if self.sizes or self.frames == 1:
            return self.sizes
        return (self.frames,)

    def with_channel(self, frames: int, name: str) -> Layout:
        """The layout of the frames of one channel."""
        if frames == self.frames:
            return self
        kept = [(axis, size) for axis, size in zip(self.axes, self.sizes, strict=True) if axis != "C"]
        if math.prod(size for _, size in kept) != frames:
            kept = []
        series = tuple(one.with_channel(one.frames // one.channels, name) for one in self.series)
        axes, sizes = "".join(axis for axis, _ in kept), tuple(size for _, size in kept)
        if sum(one.frames for one in series) != frames:
            series = ()
        return replace(self, frames=frames, axes=axes, sizes=sizes, channel_names=(name,), series=series)

    @staticmethod
    def of_series(series: Sequence[Layout]) -> Layout:
        if len(series) == 1:
            return series[0]
        names = tuple(dict.fromkeys(name for one in series for name in one.channel_names))
        frames, has_channels = sum(one.frames for one in series), any(one.has_channels for one in series)
        whole = replace(series[0], frames=frames, axes="", sizes=(), has_channels=has_channels, channel_names=names)
        return replace(whole, series=tuple(series))

    def positions(self, first: int = 0) -> Iterator[dict[str, int]]:
        """For each frame of one series, its place on every axis, and under "index" its number among the positions."""
        others = [(at, size) for at, size in enumerate(self.sizes) if self.axes[at] != "C"]
        strides = [math.prod(self.sizes[at + 1 :]) for at in range(len(self.sizes))]
        for ordinal in range(first, math.prod(self.sizes)):
            position = [ordinal // stride % size for stride, size in zip(strides, self.sizes, strict=True)]
            index = 0
            for at, size in others:
                index = index * size + position[at]
            yield dict(zip(self.axes, position, strict=True)) | {"index": index}


class SeriesStarts:
    """Where each of a file's series begins, so that a frame is found without walking through the earlier ones."""

    def __init__(self, series: Sequence[Layout]) -> None:
        self.frames = [0, *accumulate(one.frames for one in series)]
        self.positions = [0, *accumulate(one.frames // one.channels for one in series)]

    def locate(self, ordinal: int) -> tuple[int, int]:
        """The number of a frame's series, and its own number there."""
        number = bisect_right(self.frames, ordinal) - 1
        return number, ordinal - self.frames[number]


@record
class Picture:
    """An open image file. `frames(first)` is lazy and repeatable, and keeps no pixels of a frame that was dropped."""

    layout: Layout
    frames: Callable[[int], Iterator[Frame]]  # from that one on
    pixels: int  # in all frames, or an estimate
    memory: int  # about how many bytes reading needs at its peak

    def reader(self) -> Callable[[int], Frame]:
        """A function from a frame's number among all frames, its ordinal, to that frame. Any order will do."""
        frames: Iterator[Frame] = iter(())
        upcoming = -1

        def read(ordinal: int) -> Frame:
            nonlocal frames, upcoming
            if ordinal != upcoming:
                frames = self.frames(ordinal)
            upcoming = ordinal + 1
            return next(frames)

        return read

    def decoded_once(self) -> Picture:
        """A lone frame is kept, since some readers decode it anew whenever it is asked for."""
        if self.layout.frames > 1:
            return self
        kept = cache(lambda: list(self.frames(0)))
        return replace(self, frames=lambda first: iter(kept()[first:]))

    def ordinals_at(self, index: int) -> list[int]:
        """Of the channels of one position."""
        return self._ordinals[index] if self.layout.has_channels else [index]

    @lazy
    def _ordinals(self) -> dict[int, list[int]]:
        ordinals: dict[int, list[int]] = {}
        layout = self.layout
        indices = (at["index"] for at in layout.positions()) if layout.sizes else (one.index for one in self.frames(0))
        for ordinal, index in enumerate(indices):
            ordinals.setdefault(index, []).append(ordinal)
        return ordinals


@record
class Page:
    """A frame to write. `blocks` is read once; its samples are gray or R, G, B, and then alpha if there are 2 or 4."""

    shape: tuple[int, int]
    samples: int
    dtype: np.dtype[Any]
    blocks: Iterable[Array]
    metadata: Metadata = field(default_factory=Metadata)
    bits: int | None = None  # if fewer than the type holds; the values then run from 0 to 2^bits - 1
    nodata: Number | None = None
    meaning: Meaning | None = None  # only a picture has one, and not a mask or labels
    coverage: Callable[[], Iterator[Array]] | None = None  # rows that are false where pixels are left out
    indexed: bool = False  # it is to have a palette
    has_result: bool = True  # or else it only holds a frame's place
    # Where it is to replace a scan in a PDF: that scan as it was read, and whom to tell why, if it does not.
    original: Preview | None = field(default=None, kw_only=True)
    decline: Callable[[str], None] | None = field(default=None, kw_only=True)

    @property
    def profile(self) -> bytes:
        """The colour profile, if it is one for these samples."""
        profile = self.meaning.profile if self.meaning else b""
        return profile if profile[16:20] == (b"RGB " if self.samples >= 3 else b"GRAY") else b""


def place_of(position: dict[str, int], scene: int | None) -> dict[str, int]:
    known = {"scene": scene, "time": position.get("T"), "slice": position.get("Z")}
    return {name: at for name, at in known.items() if at is not None}


def check_frames(count: int) -> None:
    if not 0 < count <= MAX_FRAMES:
        raise InputError(f"it has {count:,} frames; the limit is {MAX_FRAMES:,}" if count else "it holds no image")


def check_size(shape: tuple[int, int], max_pixels: int | None, default: int | None = None) -> None:
    """Refuse, from its header, a frame that is empty or too large to decode whole."""
    if min(shape) <= 0:
        raise InputError(f"its size is {shape[1]}x{shape[0]} pixels")
    limit = max_pixels or default or DEFAULT_MAX_PIXELS
    if shape[0] * shape[1] > limit:
        raise InputError(f"{shape[1]}x{shape[0]} pixels is over the limit of {limit:,}; --max-pixels raises it")


def stated_limits(dtype: Any, bits: int | None) -> tuple[Number, Number]:
    """Black and white by the significant bits that a file states, if its type has room for more."""
    kind = np.dtype(dtype)
    is_narrower = bits and kind.kind in "uf" and 8 <= bits < 8 * kind.itemsize
    return limits_of_depth(bits) if bits and is_narrower else limits_of(kind)


def incomplete(present: int, described: int, what: str = "planes") -> tuple[RowWarning, ...]:
    advice = f"it describes {described} {what}, and {present} are here"
    return (RowWarning("incomplete", advice),) if present < described else ()


def upright(pixels: Array, orientation: Any) -> Array:
    """Pixels turned as an EXIF or TIFF orientation asks. Values that the standard does not know change nothing."""
    if orientation in TRANSPOSING:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def oriented_frame(pixels: Array, orientation: Any, dpi: Any, **details: Any) -> Frame:
    usable = dpi is not None and all(0 < float(value) < 1e8 for value in dpi)
    metadata = replace(details.pop("metadata", Metadata()), dpi=(float(dpi[0]), float(dpi[1])) if usable else None)
    return Frame.of(upright(pixels, orientation), metadata=metadata.turned(orientation), **details)


def without_needless_colour(pixels: Array) -> Array:
    """An expanded palette as gray, if every colour in use is gray."""
    if (pixels[..., 0] == pixels[..., 1]).all() and (pixels[..., 0] == pixels[..., 2]).all():
        return pixels[..., 2:]
    return pixels


def palette_indices(data: bytes) -> Array:
    """Of a file with one frame, in a format that Pillow reads."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None  # its reader has checked the size
    with Image.open(io.BytesIO(data)) as file:
        return upright(np.asarray(file), file.getexif().get(ORIENTATION_TAG))


def rgb_of_inks(inks: Array, white: Number) -> Array:
    """From CMYK."""
    return to_type((white - inks[..., :3].astype(float)) * (1 - inks[..., 3:4] / white), inks.dtype)
