"""TIFF, through tifffile: from runs of pages to frames, with their axes.

imageio's plugin decodes whole series only and hides what the samples mean, so this goes to tifffile itself.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import tifffile

from entropy_cli.images.model import Frame, Layout, Picture, SeriesStarts, Source, check_frames, place_of
from entropy_cli.images.readers.tiff import tags
from entropy_cli.images.readers.tiff.grouping import runs_of
from entropy_cli.images.readers.tiff.samples import channel_count, frames_of, is_colour, sample_axis
from entropy_cli.images.readers.tiff.sets import Run
from entropy_cli.images.readers.tiff.tags import ChannelNames, significant_bits
from entropy_cli.images.tiff_directories import Directories

_DECISIVE_TAGS = {258, 270, 273, 279, 320, 324, 325, 330, 338, 339, 347, 42113}  # without one, the reading would change


def read(source: Source) -> Picture:
    tiff = source.resources.enter_context(tifffile.TiffFile(source.file, name=None if source.path else "image"))
    tiff.filehandle.set_lock(True)
    check_frames(len(tiff.pages))
    _check_directories(tiff)
    walk, names_of = runs_of(tiff, source.max_pixels), ChannelNames(tiff)
    (flavour, calibrations), depths = tags.calibrations(tiff), significant_bits(tiff)

    def layout_of(run: Run) -> Layout:
        axes, sizes = _axes(run)
        channels = run.numbers.get("C") if "C" in run.axes and channel_count(run.first) == 1 else None
        count = dict(zip(axes, sizes, strict=True)).get("C", 1)
        names = () if is_colour(run.first) else names_of(run.series or 0, run.first.tags, count, channels)
        calibration = calibrations[run.series or 0] if (run.series or 0) < len(calibrations) else calibrations[0]
        has_channels = "C" in axes or bool(channels)
        return Layout(source.format, math.prod(sizes), axes, sizes, flavour, calibration, has_channels, tuple(names))

    layouts, pixels, memory, scenes = [], 0, 0, set()
    described: list[Run] = []  # a plain run of pages is walked again instead, since it may have a million
    for run in walk():
        layouts.append(layout_of(run))
        pixels, memory = pixels + layouts[-1].frames * math.prod(run.first.shape), max(memory, run.first.memory)
        scenes.add(run.series)
        if run.series is not None:
            described.append(run)
    check_frames(len(layouts))
    layout = Layout.of_series(layouts)
    if None in scenes:  # a plain run of pages
        layout = replace(layout, series=())
    if len(layouts) > 1 and flavour == "imagej":  # which describes one array only
        layout = replace(layout, flavour="", calibration={}, series=())

    starts = SeriesStarts(layouts)

    def frames(first: int) -> Iterator[Frame]:
        first_run, skipped = starts.locate(first)
        runs = islice(walk(), first_run, None) if None in scenes else iter(described[first_run:])
        for number, run in enumerate(runs, first_run):
            own, start = layouts[number], skipped if number == first_run else 0
            first_page, within_page = divmod(start, own.frames // math.prod(run.sizes))
            pages = map(run.page, range(first_page, math.prod(run.sizes)))
            described_as = own.calibration, depths[min(run.series or 0, len(depths) - 1)]
            planes = (one for page in pages for one in frames_of(page, run.mask, *described_as))
            scene = run.series if scenes != {0} else None
            for position, frame in zip(own.positions(start), islice(planes, within_page, None), strict=True):
                name = own.channel_names[position.get("C", 0)] if own.channel_names else ""
                if not is_colour(run.first) and channel_count(run.first) == 1:
                    position |= {axis: at[position.get(axis, 0)] for axis, at in run.numbers.items()}
                index, warnings = starts.positions[number] + position["index"], frame.warnings + run.warnings
                place, channel = place_of(position, scene), position.get("C")
                yield replace(frame, index=index, channel=channel, name=name, place=place, warnings=warnings)

    def locked(first: int) -> Iterator[Frame]:
        """Finding a page moves the file's position, while other threads may be reading earlier ones."""
        remaining = frames(first)
        while True:
            with tiff.filehandle.lock:
                frame = next(remaining, None)
            if frame is None:
                return
            yield frame

    return Picture(layout, locked, pixels, memory)


def _check_directories(tiff: Any) -> None:
    """tifffile goes on with what is left of a file whose list of pages is cut, or whose tags point nowhere."""
    directories, first, last = Directories(tiff.filehandle), tiff.pages[0], tiff.pages[len(tiff.pages) - 1]
    has_own_offsets = tiff.is_ndpi or tiff.is_scanimage or tiff.is_lsm  # these pass 4 GB with 32-bit pointers
    if not has_own_offsets and directories.read(last.offset)[1]:
        raise ValueError(f"the list of its pages breaks off after page {len(tiff.pages)}")
    for code, _ in directories.read(first.offset)[0]:
        if code in _DECISIVE_TAGS and code not in first.tags:
            raise ValueError(f"its tag {code} cannot be read")


def _axes(run: Run) -> tuple[str, tuple[int, ...]]:
    """A run's axes and their sizes, with those that lie inside its pages and without those of length 1."""
    outer = run.axes.replace("S", "Q" if "C" in run.axes else "C")
    if is_colour(run.first):  # a colour picture is a frame, never one channel
        outer = outer.replace("C", "Z" if "Z" not in outer else "Q")
    letters = outer + ("Q" if "Z" in outer else "Z") + (sample_axis(run.first) or "C")
    sizes = (*run.sizes, run.first.depth, channel_count(run.first))
    kept = [(letter, size) for letter, size in zip(letters, sizes, strict=True) if size > 1]
    axes = "".join(letter for letter, _ in kept)
    return axes.replace("C", "Q", max(0, axes.count("C") - 1)), tuple(size for _, size in kept)
