"""Reading of TIFF files: from groups of pages to a `Picture`, whose frames know their axes and channels.

imageio's plugin decodes only whole series and hides what the samples mean, so this uses tifffile directly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import tifffile

from entropy_cli.images.model import (
    Frame,
    Layout,
    Picture,
    SeriesStarts,
    Source,
    check_frame_count,
    make_frame_position,
)
from entropy_cli.images.readers.tiff.grouping import group_pages
from entropy_cli.images.readers.tiff.samples import count_channels, find_sample_axis, is_colour, make_page_frames
from entropy_cli.images.readers.tiff.sets import PageGroup
from entropy_cli.images.readers.tiff.tags import ChannelNames, read_calibrations, read_significant_bits
from entropy_cli.images.tiff_directories import TiffDirectories

# If tifffile dropped any of these as unreadable, the pixels would be misread. They are the bits per sample, the
# description, the strips' offsets and lengths, the palette, the tiles' offsets and lengths, the sub-directories, the
# extra samples, the sample format, the JPEG tables and GDAL's nodata.
_ESSENTIAL_TAGS = {258, 270, 273, 279, 320, 324, 325, 330, 338, 339, 347, 42113}


def read(source: Source) -> Picture:
    """Open a TIFF file as a `Picture`, whose frames are decoded on demand, with the axes that its metadata describe."""
    tiff = source.resources.enter_context(tifffile.TiffFile(source.file, name=None if source.path else "image"))
    tiff.filehandle.set_lock(True)
    check_frame_count(len(tiff.pages))
    _check_directories(tiff)
    iterate_groups, channel_names = group_pages(tiff, source.max_pixels), ChannelNames(tiff)
    (flavour, calibrations), bits_by_series = read_calibrations(tiff), read_significant_bits(tiff)

    def make_layout(group: PageGroup) -> Layout:
        """Return the axes, channel names and calibration of a stack of TIFF pages, or of a single page."""
        axes, sizes = _find_axes(group)
        first_page, series = group.first_page, group.series_number or 0
        channels_in_set = group.set_indices.get("C") if "C" in group.axes and count_channels(first_page) == 1 else None
        count = dict(zip(axes, sizes, strict=True)).get("C", 1)
        names = () if is_colour(first_page) else channel_names.look_up(series, first_page.tags, count, channels_in_set)
        calibration = calibrations[series] if series < len(calibrations) else calibrations[0]
        has_channels = "C" in axes or bool(channels_in_set)
        return Layout(source.format, math.prod(sizes), axes, sizes, flavour, calibration, has_channels, tuple(names))

    layouts, pixels, memory, series_numbers = [], 0, 0, set()
    described_groups: list[PageGroup] = []  # plain pages are iterated again instead, since there may be a million
    for group in iterate_groups():
        layouts.append(make_layout(group))
        pixels += layouts[-1].frames * math.prod(group.first_page.shape)
        memory = max(memory, group.first_page.peak_bytes)
        series_numbers.add(group.series_number)
        if group.series_number is not None:
            described_groups.append(group)
    check_frame_count(len(layouts))
    layout = Layout.of_series(layouts)
    has_plain_pages = None in series_numbers
    if has_plain_pages:
        layout = replace(layout, series=())
    if len(layouts) > 1 and flavour == "imagej":  # which can describe only a single array
        layout = replace(layout, flavour="", calibration={}, series=())

    starts = SeriesStarts(layouts)

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield the frames from number `first` on, each with its scene, time, slice, channel and channel name."""
        first_group, skipped_frames = starts.locate(first)
        if has_plain_pages:
            groups: Iterator[PageGroup] = islice(iterate_groups(), first_group, None)
        else:
            groups = iter(described_groups[first_group:])
        for number, group in enumerate(groups, first_group):
            group_layout, start = layouts[number], skipped_frames if number == first_group else 0
            start_page, within_page = divmod(start, group_layout.frames // math.prod(group.sizes))
            pages = map(group.open_page, range(start_page, math.prod(group.sizes)))
            calibration = group_layout.calibration
            bits = bits_by_series[min(group.series_number or 0, len(bits_by_series) - 1)]
            frames = (frame for page in pages for frame in make_page_frames(page, group.mask, calibration, bits))
            scene = group.series_number if series_numbers != {0} else None
            for position, frame in zip(group_layout.positions(start), islice(frames, within_page, None), strict=True):
                name = group_layout.channel_names[position.get("C", 0)] if group_layout.channel_names else ""
                if not is_colour(group.first_page) and count_channels(group.first_page) == 1:
                    position |= {axis: indices[position.get(axis, 0)] for axis, indices in group.set_indices.items()}
                index, warnings = starts.first_indices[number] + position["index"], frame.warnings + group.warnings
                place, channel = make_frame_position(position, scene), position.get("C")
                yield replace(frame, index=index, channel=channel, name=name, place=place, warnings=warnings)

    def read_frames_under_lock(first: int) -> Iterator[Frame]:
        """Yield the file's frames from number `first` on, holding the file's lock while each is being found.

        Finding a page moves the file's offset, while other threads may be reading earlier pages.
        """
        remaining = read_frames(first)
        while True:
            with tiff.filehandle.lock:
                frame = next(remaining, None)
            if frame is None:
                return
            yield frame

    return Picture(layout, read_frames_under_lock, pixels, memory)


def _check_directories(tiff: Any) -> None:
    """Raise a `ValueError` if the list of pages breaks off, or if an essential tag of the first page points nowhere.

    tifffile would go on with what is left of such a file.
    """
    directories, first, last = TiffDirectories(tiff.filehandle), tiff.pages[0], tiff.pages[len(tiff.pages) - 1]
    has_special_offsets = tiff.is_ndpi or tiff.is_scanimage or tiff.is_lsm  # these pass 4 GB with 32-bit pointers
    if not has_special_offsets and directories.read(last.offset)[1]:
        raise ValueError(f"the list of its pages breaks off after page {len(tiff.pages)}")
    for code, _ in directories.read(first.offset)[0]:
        if code in _ESSENTIAL_TAGS and code not in first.tags:
            raise ValueError(f"its tag {code} cannot be read")


def _find_axes(group: PageGroup) -> tuple[str, tuple[int, ...]]:
    """Return the letters and lengths of a TIFF stack's axes in front of Y and X, omitting those of length 1.

    The axes of its pages come first, and then those within a page: its depth and its channels. Q is an unnamed axis.
    """
    page = group.first_page
    page_axes = group.axes.replace("S", "Q" if "C" in group.axes else "C")
    if is_colour(page):  # a colour picture is a frame, never a channel
        page_axes = page_axes.replace("C", "Z" if "Z" not in page_axes else "Q")
    letters = page_axes + ("Q" if "Z" in page_axes else "Z") + (find_sample_axis(page) or "C")
    sizes = (*group.sizes, page.depth, count_channels(page))
    kept = [(letter, size) for letter, size in zip(letters, sizes, strict=True) if size > 1]
    axes = "".join(letter for letter, _ in kept)
    return axes.replace("C", "Q", max(0, axes.count("C") - 1)), tuple(size for _, size in kept)
