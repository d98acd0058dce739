"""Making a `Picture` from arrays of planes with named axes, as the libraries for instruments' formats give them.

A reader describes its file as `Series`, and `picture_of` does the rest. The axes T, Z and C become the axes of the
output. Each combination of any others, such as stage positions or views, is a separate *scene*.
"""

from __future__ import annotations

import io
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import field, replace
from functools import partial
from itertools import product
from typing import Any, BinaryIO

import numpy as np

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, standardise_dtype
from entropy_cli.core.records import record
from entropy_cli.images.model import (
    Affine,
    Frame,
    Layout,
    Metadata,
    Picture,
    SeriesStarts,
    Source,
    check_frame_count,
    check_frame_size,
    find_limits_from_bits,
    make_frame_position,
)

# A function that takes a plane's coordinates by axis letter, `top` and `end`, and returns its rows top:end.
RowReader = Callable[[dict[str, int], int, int], Array]

COLOUR_CHANNELS_WARNING = RowWarning(
    "axes", "its channels are stored in colour, so each is read as a scene; do not give them one threshold with --scope"
)
_MAX_READ_BYTES = 16 << 20  # asked for in a call, of a series that can read parts of a plane; this bounds the memory


@record
class Series:
    """An array of planes with named axes, and the function that reads their rows.

    Attributes
    ----------
    sizes : dict of str to int
        The length of each axis in front of Y and X, by its letter, slowest first. Any axis but T, Z and C counts as
        further scenes.
    shape : tuple of int
        The height and width of a plane.
    dtype : data-type
        The type of the pixels.
    read : callable
        `read(position, top, end)` returns the rows `top:end` of the plane at `position`, which maps each axis letter
        to an index. The result is shaped (rows, width), or (rows, width, 3) for RGB.
    rgb : bool
        Whether the planes are in colour.
    pixel_size : PixelSize or None
        The size of a pixel, and the distance between slices.
    channel_names : sequence of str
        A name for each channel.
    coverage : callable or None
        Is called as `read` is, and returns rows that are false where nothing was recorded. Those pixels are masked.
    band_rows : int
        `read` can give a multiple of this many rows without decoding others. With 0, it is asked only for whole planes.
    warnings : tuple of RowWarning
        Warnings that go with every frame.
    native : object
        What the writer of the same format needs, to make an output that lies exactly on the input.
    time_step : float or None
        The seconds between time points.
    is_thread_safe : bool
        If false, `read` is never called by two threads at once.
    affine : tuple of tuples, or None
        Three rows of four numbers, which map (column, row, slice, 1) to a pixel's centre in space.
    bits : sequence of int or None
        The significant bits of each channel, or a single number for all. With 12, white is 4,095.
    lossy : bool
        Whether the compression was lossy.
    step_doubts : tuple of RowWarning
        Warnings about the size and shape of the voxels.
    fixed : dict of str to int
        The indices on the axes that make a scene. `picture_of` sets this, so a reader does not.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Series
    >>> stack = np.zeros((3, 4, 5), np.uint16)
    >>> series = Series({"Z": 3}, (4, 5), stack.dtype, lambda position, top, end: stack[position["Z"], top:end])
    >>> series.read({"Z": 2}, 0, 4).shape
    (4, 5)
    """

    sizes: dict[str, int]
    shape: tuple[int, int]
    dtype: Any
    read: RowReader
    rgb: bool = False
    pixel_size: PixelSize | None = None
    channel_names: Sequence[str] = ()
    coverage: RowReader | None = None
    band_rows: int = 0
    warnings: tuple[RowWarning, ...] = ()
    native: Any = None
    time_step: float | None = None
    is_thread_safe: bool = False
    affine: Affine | None = field(default=None, kw_only=True)
    bits: Sequence[int | None] = field(default=(None,), kw_only=True)
    lossy: bool = field(default=False, kw_only=True)
    step_doubts: tuple[RowWarning, ...] = field(default=(), kw_only=True)
    fixed: dict[str, int] = field(default_factory=dict)


def picture_of(all_series: Sequence[Series], source: Source) -> Picture:
    """Return the `Picture` of a file that consists of these series. No pixels are read until they are needed.

    Parameters
    ----------
    all_series : sequence of Series
        The file's arrays, in order.
    source : Source
        What the reader's `read` was given. It supplies the format's name and the limit on pixels.

    Returns
    -------
    Picture
        It has a frame for each plane of each series.

    Raises
    ------
    EntthreshError
        If there are no frames or too many, or if a plane is empty or over the limit on pixels.

    Examples
    --------
    >>> import io
    >>> from contextlib import ExitStack
    >>> import numpy as np
    >>> from entropy_cli.plugin import Series, Source, picture_of
    >>> planes = np.zeros((2, 4, 5), np.uint16)
    >>> def read_rows(position, top, end):
    ...     return planes[position["C"], top:end]
    >>> series = Series({"C": 2}, (4, 5), planes.dtype, read_rows, channel_names=["DAPI", "GFP"], bits=[12])
    >>> picture = picture_of([series], Source("pair", "", io.BytesIO(), None, ExitStack()))
    >>> [(frame.name, frame.limits) for frame in picture.frames(0)]
    [('DAPI', (0, 4095)), ('GFP', (0, 4095))]
    """
    check_frame_count(sum(math.prod(series.sizes.values()) for series in all_series))
    for series in all_series:
        check_frame_size(series.shape, source.max_pixels)
    scenes, lock = [scene for series in all_series for scene in _split_into_scenes(series)], threading.Lock()
    layouts = [_make_layout(scene, source.format) for scene in scenes]
    starts = SeriesStarts(layouts)

    def read_blocks(scene: Series, read_rows: RowReader, coordinates: dict[str, int], top: int) -> Iterator[Array]:
        """Yield what `read_rows` gives for the plane at `coordinates`, in blocks of rows from `top` on.

        That is its pixels or its mask of recorded pixels, shaped (rows, width, samples).
        """
        step = _choose_rows_per_read(scene)
        for start in range(top - top % step, scene.shape[0], step):
            end = min(start + step, scene.shape[0])
            with nullcontext() if scene.is_thread_safe else lock:
                rows = np.asarray(read_rows(coordinates, start, end))
            if rows.shape[:2] != (end - start, scene.shape[1]):
                raise ValueError("a plane has the wrong size")
            yield standardise_dtype(rows if rows.ndim == 3 else rows[..., None])[max(0, top - start) :]

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield a lazily read frame for each plane of each scene, from frame number `first` on."""
        first_scene, skipped_frames = starts.locate(first)
        for scene_number in range(first_scene, len(scenes)):
            scene, layout = scenes[scene_number], layouts[scene_number]
            dtype = standardise_dtype(np.empty(0, scene.dtype)).dtype
            size = scene.pixel_size
            metadata = Metadata(size and size.dpi, pixel_size=size, affine=scene.affine, step_doubts=scene.step_doubts)
            for position in layout.positions(skipped_frames if scene_number == first_scene else 0):
                # The layout lacks the axes of length 1 and those of the scene, but the reader expects them all.
                coordinates = (
                    dict.fromkeys(scene.sizes, 0) | scene.fixed | {axis: position[axis] for axis in layout.axes}
                )
                yield Frame(
                    scene.shape,
                    dtype,
                    find_limits_from_bits(scene.dtype, scene.bits[coordinates.get("C", 0) % len(scene.bits)]),
                    partial(read_blocks, scene, scene.read, coordinates),
                    rgb=scene.rgb,
                    index=starts.first_indices[scene_number] + position["index"],
                    channel=position.get("C"),
                    name=layout.channel_names[position.get("C", 0)] if layout.channel_names else "",
                    place=make_frame_position(position, scene_number if len(scenes) > 1 else None),
                    coverage=scene.coverage and partial(read_blocks, scene, scene.coverage, coordinates),
                    metadata=metadata,
                    lossy=scene.lossy,
                    warnings=scene.warnings,
                )

    pixels = sum(layout.frames * math.prod(scene.shape) for scene, layout in zip(scenes, layouts, strict=True))
    memory = max(3 * _choose_rows_per_read(scene) * _count_row_bytes(scene) for scene in scenes)
    return Picture(Layout.of_series(layouts), read_frames, pixels, memory)


def read_exact_bytes(file: BinaryIO, start: int, length: int) -> bytes:
    """Read exactly `length` bytes at the offset `start`, or raise a `ValueError` if the file is too short.

    The file's size is checked first, so that an absurd length from a damaged header takes no memory.
    """
    if start < 0 or file.seek(0, io.SEEK_END) < start + length:
        raise ValueError("it ends before its pixels do")
    file.seek(start)
    return file.read(length)


def read_raw_rows(file: BinaryIO, start: int, dtype: np.dtype[Any], width: int, first_row: int, count: int) -> Array:
    """Read `count` uncompressed rows, shaped (count, width), from a file whose rows are contiguous from byte `start`.

    `first_row` counts through the rows of all the planes.
    """
    row_bytes = width * dtype.itemsize
    data = read_exact_bytes(file, start + first_row * row_bytes, count * row_bytes)
    return np.frombuffer(data, dtype).reshape(-1, width)


def _split_into_scenes(series: Series) -> Iterator[Series]:
    """Yield a series for each combination of indices on the axes other than T, Z and C, with those indices `fixed`.

    If the planes are in colour, each channel becomes a scene too.
    """
    kept_sizes = {
        axis: size for axis, size in series.sizes.items() if axis in ("T", "Z") or (axis == "C" and not series.rgb)
    }
    scene_axes = [axis for axis in series.sizes if axis not in kept_sizes]
    warnings = series.warnings + (COLOUR_CHANNELS_WARNING,) * (series.rgb and series.sizes.get("C", 1) > 1)
    for indices in product(*(range(series.sizes[axis]) for axis in scene_axes)):
        yield replace(series, sizes=kept_sizes, fixed=dict(zip(scene_axes, indices, strict=True)), warnings=warnings)


def _make_layout(scene: Series, format_name: str) -> Layout:
    """Return a scene's layout, without its axes of length 1 and with its calibration in OME's terms."""
    sizes = {axis: size for axis, size in scene.sizes.items() if size > 1}
    names_fit = len(scene.channel_names) == sizes.get("C", 1) and not scene.rgb
    calibration = (scene.pixel_size.as_ome() if scene.pixel_size else {}) | {"TimeIncrement": scene.time_step}
    return Layout(
        format_name,
        math.prod(sizes.values()),
        "".join(sizes),
        tuple(sizes.values()),
        "ome",
        {key: value for key, value in calibration.items() if value},
        has_channels="C" in sizes,
        channel_names=tuple(scene.channel_names) * names_fit,
        native=scene.native,
    )


def _count_row_bytes(series: Series) -> int:
    """Return the number of bytes in a decoded row of pixels."""
    return series.shape[1] * np.dtype(series.dtype).itemsize * (3 if series.rgb else 1)


def _choose_rows_per_read(series: Series) -> int:
    """Return how many rows of a plane to read at a time: the multiple of `band_rows` that fits in `_MAX_READ_BYTES`.

    It is at least `band_rows`, and is the whole height if the series cannot read parts of a plane.
    """
    if not series.band_rows:
        return series.shape[0]
    band_count = max(1, _MAX_READ_BYTES // (series.band_rows * _count_row_bytes(series)))
    return min(series.shape[0], series.band_rows * band_count)
