"""The description of an image that all readers return and all writers take, whatever the file's format.

A reader turns a `Source` into a `Picture`, which has a `Layout` and yields `Frame`s. A writer takes a `Layout` and
`Page`s. Pixels travel in *blocks*: arrays of consecutive whole rows, shaped (rows, width, samples).

- A *frame* is one page, slice or time point of one channel. Its *ordinal* is its number among all frames of the file.
- A *position* is a scene, time and slice. The channels of a position share its *index*.
- A *series* is an array of frames with named axes, such as "TZC". A file may hold several.
- A *flavour* is the dialect in which a TIFF describes its axes and calibration: ImageJ's or OME's.
"""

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
from entropy_cli.core.planes import (
    Array,
    Number,
    convert_to_dtype,
    get_bit_depth_limits,
    get_dtype_limits,
    standardise_dtype,
)
from entropy_cli.core.records import lazy, record

if TYPE_CHECKING:
    from entropy_cli.images.previews import ScanPreview

DEFAULT_MAX_PIXELS = 1 << 30  # in a frame that is decoded whole, so that a damaged header cannot exhaust the memory
MAX_FRAMES = 1 << 20  # in one file, for the same reason
DEFAULT_DPI = 300  # of a PDF's page, when neither the file nor --dpi gives a resolution
ORIENTATION_TAG = 274  # in both EXIF and TIFF
TRANSPOSING_ORIENTATIONS = (5, 6, 7, 8)  # the orientations that swap width and height

RGB_MAY_BE_PLANES_WARNING = RowWarning(
    "axes", "it is tagged as RGB, but these may be slices or channels; save it with photometric='minisblack'"
)

# Three rows of four numbers, which map (column, row, slice, 1) to a pixel's centre in a scanner's or a map's space.
Affine = tuple[tuple[float, ...], ...]
# A function that takes a row's number, and yields the rows from there to the bottom in blocks of any height.
Blocks = Callable[[int], Iterator[Array]]


@record
class Source:
    """An open file and the limits on reading it, as handed to the `read` function of a reader's module.

    Attributes
    ----------
    format : str
        The `format` of the `Reader` that claimed the file.
    path : str
        The file's path, or "" for a pipe. The reader of a folder or of a set of files opens what it needs from it.
    file : binary file
        The content, which is seekable. It is empty for a folder.
    max_pixels : int or None
        The largest frame that may be decoded, from `--max-pixels`. None stands for the default limit.
    resources : contextlib.ExitStack
        Whatever the reader enters here is closed together with the picture.
    dpi : float or None
        The resolution to assume if the file states none, from `--dpi`.
    scans_only : bool
        True if the file is a PDF whose output is to be a copy with the scans replaced, so only those are wanted.

    Examples
    --------
    >>> import io
    >>> from contextlib import ExitStack
    >>> from entropy_cli.plugin import Source
    >>> source = Source("cube", "", io.BytesIO(b"CUBE" + bytes(64)), None, ExitStack())
    >>> source.file.read(4)
    b'CUBE'
    """

    format: str
    path: str
    file: BinaryIO
    max_pixels: int | None
    resources: ExitStack
    dpi: float | None = None
    scans_only: bool = field(default=False, kw_only=True)


@record
class Metadata:
    """A frame's resolution, calibration and location in space, which carry over to every output made from it."""

    dpi: tuple[float, float] | None = None  # across, down
    # The TIFF tags for x, y and the unit, as stored, since ImageJ keeps its pixel size there.
    tiff_resolution: tuple[Any, Any, int] | None = None
    geotags: tuple[tuple[int, int, int, Any], ...] = ()  # GeoTIFF tags, each as (code, type, count, value)
    pixel_size: PixelSize | None = None
    position: tuple[float, ...] | None = None  # a slice's location (x, y, z) in space, in the unit of `pixel_size`
    # Six direction cosines in that space: three along a row, then three along a column.
    directions: tuple[float, ...] | None = field(default=None, kw_only=True)
    step_doubts: tuple[RowWarning, ...] = field(default=(), kw_only=True)  # warnings about the voxels' size and shape
    affine: Affine | None = field(default=None, kw_only=True)  # from a pixel's indices to its location in space
    orientation: int = field(default=1, kw_only=True)  # the EXIF or TIFF code by which the pixels were turned upright
    unkept: tuple[str, ...] = ()  # what no output can keep, in words for a warning

    def turned(self, orientation: Any) -> Metadata:
        """Return this metadata for pixels that were turned upright according to an EXIF or TIFF orientation code.

        The code is recorded, and x and y swap in the resolution and pixel size if they swapped in the pixels.
        """
        if orientation not in TRANSPOSING_ORIENTATIONS:
            return replace(self, orientation=int(orientation)) if orientation in (2, 3, 4) else self
        resolution, size = self.tiff_resolution, self.pixel_size and self.pixel_size.transposed()
        resolution = resolution and (resolution[1], resolution[0], resolution[2])
        dpi = self.dpi and self.dpi[::-1]
        return replace(self, dpi=dpi, tiff_resolution=resolution, pixel_size=size, orientation=int(orientation))


@record
class ValueMeaning:
    """What a frame's values stand for. This carries over to a quantized picture, but not to a mask."""

    profile: bytes = b""  # an ICC colour profile
    gdal: tuple[tuple[str, str], ...] = ()  # the band's scale, offset and unit, each as (GDAL's role, text)
    imagej: tuple[tuple[str, Any], ...] = ()  # (key, value) of the unit, and of a calibration curve that is not applied


@record
class Frame:
    """An upright gray or RGB image. Each channel of a multi-channel image is a separate gray frame.

    `blocks(top)` yields the rows from `top` to the bottom, shaped (rows, width, samples) and in native byte order. The
    samples are gray or R, G, B; then straight alpha, if any; then any of unknown meaning. It may be called repeatedly,
    and several of its iterators may be open at once, in different threads too.
    """

    shape: tuple[int, int]
    dtype: np.dtype[Any]  # an integer type, float32 or float64; 1-bit data is uint8 with limits (0, 1)
    limits: tuple[Number, Number]  # black and white at the file's depth: (0, 4095) for 12 bits, (0, 1) for floats
    blocks: Blocks
    rgb: bool = False
    alpha: bool = False
    extras: int = 0  # how many samples of unknown meaning come last
    index: int = 0  # the number of its position in the file, which the channels of that position share
    channel: int | None = None  # its number among the channels of a multi-channel image
    name: str = ""  # of that channel, as the file gives it
    place: dict[str, int] = field(default_factory=dict)  # its "scene", "time" and "slice", as far as the file tells
    nodata: Number | None = None  # a pixel whose colour samples all equal this is masked
    coverage: Blocks | None = None  # a mask stored beside the pixels, with a single sample: 0 where they are masked
    metadata: Metadata = field(default_factory=Metadata)
    meaning: ValueMeaning = field(default_factory=ValueMeaning)
    lossy: bool = False  # it was stored with lossy compression
    black_is_true: bool = False  # it was saved from an array of booleans in which True became black
    warnings: tuple[RowWarning, ...] = ()  # about ways in which it may have been misread
    # For a palette image, a function that returns the palette indices from which the colours were made.
    indices: Callable[[], Array] | None = field(default=None, kw_only=True)
    stays_as_it_is: bool = field(default=False, kw_only=True)  # it is a placeholder for a PDF's page without a scan

    @property
    def colours(self) -> int:
        """Return the number of colour samples in a pixel: 3 for RGB, and 1 for gray."""
        return 3 if self.rgb else 1

    @staticmethod
    def of(pixels: Array, **details: Any) -> Frame:
        """Return a `Frame` whose pixels are an array shaped (rows, width) or (rows, width, samples).

        One to four samples are taken as gray, gray and alpha, RGB or RGBA. `details` sets further fields.
        """
        samples = standardise_dtype(pixels if pixels.ndim == 3 else pixels[..., None])
        details.setdefault("limits", get_dtype_limits(pixels.dtype))
        height, width, sample_count = samples.shape
        return Frame(
            (height, width),
            samples.dtype,
            blocks=lambda top: iter([samples[top:]]),
            rgb=sample_count >= 3,
            alpha=sample_count in (2, 4),
            **details,
        )


@record
class Layout:
    """How a file's frames are arranged, so that an output can have the same axes."""

    format: str  # "png", "tiff", "jpeg", ...
    frames: int = 1  # how many `Frame`s there are, channels included
    axes: str = ""  # the letters of the axes in front of Y and X, as tifffile names them; empty for plain pages
    sizes: tuple[int, ...] = ()  # the length of each of those axes
    flavour: str = ""  # "imagej" or "ome"
    calibration: dict[str, Any] = field(default_factory=dict)  # pixel size and time step, under that flavour's keys
    has_channels: bool = False
    # By channel, with "" for an unnamed channel. With several series, the distinct names in all of them.
    channel_names: tuple[str, ...] = ()
    series: tuple[Layout, ...] = ()  # the layout of each series, if the file describes several
    native: Any = None  # what the writer of the same format needs, to make an output that lies exactly on the input

    def __post_init__(self) -> None:
        """Refuse a file that has no frames, or too many."""
        check_frame_count(self.frames)

    @property
    def channels(self) -> int:
        """Return the length of the C axis, or 1 if there is none."""
        return dict(zip(self.axes, self.sizes, strict=True)).get("C", 1)

    @property
    def is_of_scans(self) -> bool:
        """Return whether the frames are the scanned images of a PDF, to be replaced by results in a copy of it."""
        return self.format == "pdf" and self.native is not None

    @property
    def position_count(self) -> int:
        """Return the number of 2-D images in the file, with all the channels of a page, slice or time counted once."""
        return sum(layout.frames // layout.channels for layout in self.series or [self])

    @property
    def leading_shape(self) -> tuple[int, ...]:
        """Return the shape that an array of all frames has in front of Y and X, which is () for a single frame."""
        if self.sizes or self.frames == 1:
            return self.sizes
        return (self.frames,)

    def with_channel(self, frames: int, name: str) -> Layout:
        """Return the layout that is left when only the channel called `name` is kept, which has `frames` frames.

        Axes and series that do not add up to that number are dropped.
        """
        if frames == self.frames:
            return self
        kept = [(axis, size) for axis, size in zip(self.axes, self.sizes, strict=True) if axis != "C"]
        if math.prod(size for _, size in kept) != frames:
            kept = []
        series = tuple(layout.with_channel(layout.frames // layout.channels, name) for layout in self.series)
        axes, sizes = "".join(axis for axis, _ in kept), tuple(size for _, size in kept)
        if sum(layout.frames for layout in series) != frames:
            series = ()
        return replace(self, frames=frames, axes=axes, sizes=sizes, channel_names=(name,), series=series)

    @staticmethod
    def of_series(series: Sequence[Layout]) -> Layout:
        """Return the layout of a whole file, given the layout of each of its series (its separate arrays of frames)."""
        if len(series) == 1:
            return series[0]
        names = tuple(dict.fromkeys(name for layout in series for name in layout.channel_names))
        frames, has_channels = sum(layout.frames for layout in series), any(layout.has_channels for layout in series)
        joint = replace(series[0], frames=frames, axes="", sizes=(), has_channels=has_channels, channel_names=names)
        return replace(joint, series=tuple(series))

    def positions(self, first: int = 0) -> Iterator[dict[str, int]]:
        """Yield each frame's index on every axis, from frame `first` on. The layout must be of a single series.

        An example is {"Z": 2, "C": 1, "index": 2}, where "index" numbers the frames without regard to their channel.
        """
        position_axes = [(axis, size) for axis, size in enumerate(self.sizes) if self.axes[axis] != "C"]
        strides = [math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))]
        for ordinal in range(first, math.prod(self.sizes)):
            coordinates = [ordinal // stride % size for stride, size in zip(strides, self.sizes, strict=True)]
            index = 0
            for axis, size in position_axes:
                index = index * size + coordinates[axis]
            yield dict(zip(self.axes, coordinates, strict=True)) | {"index": index}


class SeriesStarts:
    """Where each of a file's series begins, so that a frame is found without walking through the earlier series."""

    def __init__(self, series: Sequence[Layout]) -> None:
        # By series: the ordinal of its first frame, and the index of its first position.
        self.first_ordinals = [0, *accumulate(layout.frames for layout in series)]
        self.first_indices = [0, *accumulate(layout.frames // layout.channels for layout in series)]

    def locate(self, ordinal: int) -> tuple[int, int]:
        """Return which series (array of frames) holds a file's frame `ordinal`, and the frame's number within it."""
        series_number = bisect_right(self.first_ordinals, ordinal) - 1
        return series_number, ordinal - self.first_ordinals[series_number]


@record
class Picture:
    """An open image file, whose frames are decoded on demand. A plugin's reader makes it with `picture_of`.

    Attributes
    ----------
    layout : Layout
        The file's format, number of frames, axes and channel names.
    frames : callable
        `frames(first)` yields each `Frame` from number `first` on, counting every channel as a frame. It is lazy, may
        be called repeatedly, and keeps no pixels of a frame that the caller has dropped.
    pixels : int
        The number of pixels in all frames, or an estimate.
    memory : int
        About how many bytes reading needs at its peak.

    Examples
    --------
    >>> import io
    >>> from contextlib import ExitStack
    >>> import numpy as np
    >>> from entropy_cli.plugin import Series, Source, picture_of
    >>> stack = np.zeros((3, 4, 5), np.uint8)
    >>> series = Series({"Z": 3}, (4, 5), stack.dtype, lambda position, top, end: stack[position["Z"], top:end])
    >>> picture = picture_of([series], Source("stack", "", io.BytesIO(), None, ExitStack()))
    >>> picture.layout.frames, picture.pixels
    (3, 60)
    >>> [frame.place for frame in picture.frames(1)]
    [{'slice': 1}, {'slice': 2}]
    """

    layout: Layout
    frames: Callable[[int], Iterator[Frame]]
    pixels: int
    memory: int

    def reader(self) -> Callable[[int], Frame]:
        """Return a function that reads the frame with a given ordinal, which is its number among all frames.

        Any order will do, but consecutive frames are the cheapest.
        """
        frames: Iterator[Frame] = iter(())
        next_ordinal = -1

        def read_frame(ordinal: int) -> Frame:
            """Return the file's frame number `ordinal`, reusing the open iterator if that frame is its next."""
            nonlocal frames, next_ordinal
            if ordinal != next_ordinal:
                frames = self.frames(ordinal)
            next_ordinal = ordinal + 1
            return next(frames)

        return read_frame

    def decoded_once(self) -> Picture:
        """Return this picture with its frame cached, if it has only a single frame.

        Some readers decode a frame anew whenever it is asked for.
        """
        if self.layout.frames > 1:
            return self
        list_frames = cache(lambda: list(self.frames(0)))
        return replace(self, frames=lambda first: iter(list_frames()[first:]))

    def ordinals_at(self, index: int) -> list[int]:
        """Return the frame number in the file of each channel of the page, slice or time with that `index`."""
        return self._ordinals_by_index[index] if self.layout.has_channels else [index]

    @lazy
    def _ordinals_by_index(self) -> dict[int, list[int]]:
        """Return, by the index of each page, slice or time, the numbers in the file of its channels' frames.

        They are worked out from the layout's axes, or else by going through the file.
        """
        ordinals: dict[int, list[int]] = {}
        if self.layout.sizes:
            indices = (position["index"] for position in self.layout.positions())
        else:
            indices = (frame.index for frame in self.frames(0))
        for ordinal, index in enumerate(indices):
            ordinals.setdefault(index, []).append(ordinal)
        return ordinals


@record
class Page:
    """A frame to be written. `blocks` is read only once, and yields arrays shaped (rows, width, samples)."""

    shape: tuple[int, int]
    samples: int  # 1 to 4, for gray, gray and alpha, RGB or RGBA
    dtype: np.dtype[Any]
    blocks: Iterable[Array]
    metadata: Metadata = field(default_factory=Metadata)
    bits: int | None = None  # the depth, if less than the type holds; the values then run from 0 to 2^bits - 1
    nodata: Number | None = None  # the value that marks masked pixels
    meaning: ValueMeaning | None = None  # None for a mask or labels
    coverage: Callable[[], Iterator[Array]] | None = None  # yields blocks of rows that are false at masked pixels
    indexed: bool = False  # it is to be written with a palette
    has_result: bool = True  # False for a placeholder, which keeps the other frames at their ordinals
    # For a page that is to replace a scan in a PDF: that scan as it was read, and a function that the writer calls
    # with its reason if it declines to do so.
    original: ScanPreview | None = field(default=None, kw_only=True)
    decline: Callable[[str], None] | None = field(default=None, kw_only=True)

    @property
    def profile(self) -> bytes:
        """Return the ICC profile to write with this image, or b"" if none suits its colour space, RGB or gray."""
        profile = self.meaning.profile if self.meaning else b""
        return profile if profile[16:20] == (b"RGB " if self.samples >= 3 else b"GRAY") else b""


def make_frame_position(coordinates: dict[str, int], scene: int | None) -> dict[str, int]:
    """Return a frame's "scene", "time" and "slice" for `Frame.place`, from its coordinates by axis letter.

    Those that are not known are omitted.
    """
    position = {"scene": scene, "time": coordinates.get("T"), "slice": coordinates.get("Z")}
    return {name: number for name, number in position.items() if number is not None}


def check_frame_count(count: int) -> None:
    """Raise an `InputError` if a file has no frames, or more than `MAX_FRAMES`."""
    if not 0 < count <= MAX_FRAMES:
        raise InputError(f"it has {count:,} frames; the limit is {MAX_FRAMES:,}" if count else "it holds no image")


def check_frame_size(shape: tuple[int, int], max_pixels: int | None, default_max_pixels: int | None = None) -> None:
    """Raise an `InputError` if the shape in a header is empty, or too large to decode whole.

    The limit is the user's `max_pixels`, or else the reader's default, or else `DEFAULT_MAX_PIXELS`.
    """
    if min(shape) <= 0:
        raise InputError(f"its size is {shape[1]}x{shape[0]} pixels")
    limit = max_pixels or default_max_pixels or DEFAULT_MAX_PIXELS
    if shape[0] * shape[1] > limit:
        raise InputError(f"{shape[1]}x{shape[0]} pixels is over the limit of {limit:,}; --max-pixels raises it")


def find_limits_from_bits(dtype: Any, bits: int | None) -> tuple[Number, Number]:
    """Return black and white for the number of significant bits that a file states, such as (0, 4095) for 12.

    The type's limits apply instead if it is a signed integer, has no room for more bits, or if fewer than 8 are stated.
    """
    pixel_type = np.dtype(dtype)
    is_narrower = bits and pixel_type.kind in "uf" and 8 <= bits < 8 * pixel_type.itemsize
    return get_bit_depth_limits(bits) if bits and is_narrower else get_dtype_limits(pixel_type)


def warn_if_incomplete(present_count: int, described_count: int, noun: str = "planes") -> tuple[RowWarning, ...]:
    """Return a tuple with a warning if a file holds fewer planes than it describes, and otherwise ()."""
    advice = f"its metadata describe {described_count} {noun}, but only {present_count} were found"
    return (RowWarning("incomplete", advice),) if present_count < described_count else ()


def turn_upright(pixels: Array, orientation: Any) -> Array:
    """Return pixels turned and flipped as an EXIF or TIFF orientation code asks. An unknown code changes nothing."""
    if orientation in TRANSPOSING_ORIENTATIONS:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def make_upright_frame(pixels: Array, orientation: Any, dpi: Any, **details: Any) -> Frame:
    """Return an upright frame from stored pixels and their EXIF orientation code.

    `dpi` is the stored (across, down) resolution or None, and is dropped if absurd. `details` sets further fields.
    """
    is_usable = dpi is not None and all(0 < float(value) < 1e8 for value in dpi)
    metadata = replace(details.pop("metadata", Metadata()), dpi=(float(dpi[0]), float(dpi[1])) if is_usable else None)
    return Frame.of(turn_upright(pixels, orientation), metadata=metadata.turned(orientation), **details)


def reduce_to_gray_if_colourless(pixels: Array) -> Array:
    """Return RGB or RGBA pixels as gray, keeping any alpha, if R, G and B are equal everywhere; otherwise as they are.

    This is for images whose palette has been expanded.
    """
    if (pixels[..., 0] == pixels[..., 1]).all() and (pixels[..., 0] == pixels[..., 2]).all():
        return pixels[..., 2:]
    return pixels


def decode_palette_indices(data: bytes) -> Array:
    """Return the upright (rows, width) palette indices of a single-frame file in a format that Pillow reads."""
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None  # the file's reader has checked the size
    with Image.open(io.BytesIO(data)) as file:
        return turn_upright(np.asarray(file), file.getexif().get(ORIENTATION_TAG))


def convert_cmyk_to_rgb(cmyk: Array, white: Number) -> Array:
    """Convert (..., 4) CMYK pixels to (..., 3) RGB of the same type, without a profile. `white` is the top value."""
    return convert_to_dtype((white - cmyk[..., :3].astype(float)) * (1 - cmyk[..., 3:4] / white), cmyk.dtype)
