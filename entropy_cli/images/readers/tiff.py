"""TIFF, through tifffile: which pages are frames, and how they are arranged.

imageio's plugin decodes whole series only and hides what the samples mean, so this goes to tifffile itself.
"""

from __future__ import annotations

import logging
import math
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import tifffile

from entropy_cli.core.records import record
from entropy_cli.images.model import MAX_FRAMES, Frame, Layout, Picture, Source
from entropy_cli.images.readers import tiff_tags
from entropy_cli.images.readers.tiff_names import ChannelNames
from entropy_cli.images.readers.tiff_samples import channel_count, frames_of, is_colour, sample_axis
from entropy_cli.images.readers.tiff_storage import Stored

_DESCRIBED = ("imagej", "ome", "shaped", "lsm", "stk", "svs", "ndpi", "scn", "qpi", "fluoview", "scanimage", "mmstack")
_NOT_FRAMES = ("thumbnail", "label", "macro", "overview")
# tifffile only logs these, and goes on with what is left of the file.
_DAMAGE = re.compile(
    r"invalid (page )?offset|corrupted (tag list|file)|circular|failed to read|is missing|missing data"
)


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.local = threading.local()

    def emit(self, record: logging.LogRecord) -> None:
        getattr(self.local, "messages", []).append(record.getMessage())

    @contextmanager
    def raised(self) -> Iterator[None]:
        self.local.messages = messages = list[str]()
        try:
            yield
        finally:
            del self.local.messages
        for message in filter(_DAMAGE.search, messages):
            raise ValueError(re.sub(r"^<[^>]*> ", "", message))


_COMPLAINTS = _Complaints()
logging.getLogger("tifffile").addHandler(_COMPLAINTS)


@record
class _Run:
    """Pages of one kind, in an array of `sizes`."""

    page: Callable[[int], Stored]
    first: Stored
    axes: str = ""
    sizes: tuple[int, ...] = ()
    mask: Stored | None = None
    series: int = 0


def read(source: Source) -> Picture:
    with _COMPLAINTS.raised():
        tiff = source.resources.enter_context(tifffile.TiffFile(source.file, name=None if source.path else "image"))
        Layout(source.format, len(tiff.pages))
        described = any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED) and tiff.series[0].kind in _DESCRIBED
        walk = partial(_described_runs if described else _page_runs, tiff, source.max_pixels)
        runs = count = pixels = memory = 0
        has_channels, names, names_of = False, dict[str, None](), ChannelNames(tiff)
        for run in walk():
            frames_here = math.prod(run.sizes) * run.first.depth * channel_count(run.first)
            runs, count = runs + 1, count + frames_here
            pixels, memory = pixels + frames_here * math.prod(run.first.shape), max(memory, run.first.memory)
            has_channels |= "C" in _axes(run)["axes"]
            names |= dict.fromkeys(filter(None, _channel_names(run, names_of)))
    layout = Layout(source.format, count, has_channels=has_channels, channel_names=tuple(names))
    flavour, calibrations = tiff_tags.calibrations(tiff)
    calibration = calibrations[0]
    if runs == 1:
        layout = replace(layout, **_axes(run), flavour=flavour, calibration=calibration)
    elif flavour == "ome":
        layout = replace(layout, flavour=flavour, calibration=calibration)

    def frames() -> Iterator[Frame]:
        done = 0
        for run in walk():
            arranged = _axes(run)
            axes, sizes = arranged["axes"], arranged["sizes"]
            others = [axis for axis, letter in enumerate(axes) if letter != "C"]
            own_names = _channel_names(run, names_of)
            calibrated = calibrations[run.series] if run.series < len(calibrations) else {}
            pages = map(run.page, range(math.prod(run.sizes)))
            planes = (
                frame
                for page in pages
                for frame in frames_of(page, run.mask, tiff_tags.metadata(page.tags, calibrated))
            )
            for position, frame in zip(np.ndindex(sizes), planes, strict=True):
                index = (
                    int(np.ravel_multi_index([position[i] for i in others], [sizes[i] for i in others]))
                    if others
                    else 0
                )
                channel = position[axes.index("C")] if "C" in axes else None
                yield replace(frame, index=done + index, channel=channel, name=own_names[channel or 0])
            done += math.prod(sizes[i] for i in others)

    return Picture(layout, lambda first: islice(frames(), first, None), pixels, memory)


def _channel_names(run: _Run, names_of: ChannelNames) -> list[str]:
    count = dict(zip(*_axes(run).values(), strict=True)).get("C", 1)
    return [""] * count if is_colour(run.first) else names_of(run.series, run.first.tags, count)


def _axes(run: _Run) -> dict[str, Any]:
    """A run's axes, with those that lie inside its pages and without those of length 1."""
    outer = run.axes.replace("S", "Q" if "C" in run.axes else "C")
    if is_colour(run.first):  # a colour picture is a frame, never one channel
        outer = outer.replace("C", "Z" if "Z" not in outer else "Q")
    letters = outer + ("Q" if "Z" in outer else "Z") + (sample_axis(run.first) or "C")
    sizes = (*run.sizes, run.first.depth, channel_count(run.first))
    kept = [(letter, size) for letter, size in zip(letters, sizes, strict=True) if size > 1]
    axes = "".join(letter for letter, _ in kept)
    return {"axes": axes.replace("C", "Q", max(0, axes.count("C") - 1)), "sizes": tuple(size for _, size in kept)}


def _described_runs(tiff: Any, max_pixels: int | None) -> Iterator[_Run]:
    """The series that the file's own metadata describes."""
    for number, series in enumerate(tiff.series):
        key = series.keyframe
        if number and (key.is_reduced or key.is_mask or series.name.lower().removesuffix(" image") in _NOT_FRAMES):
            continue
        count, sizes = series.size // key.size, list(series.shape)
        while sizes and math.prod(sizes) > count:
            sizes.pop()
        axes = series.axes[: len(sizes)]
        if math.prod(sizes) != count:
            axes, sizes = "I", [count]
        if count > MAX_FRAMES:
            Layout("tiff", count)
        page = partial(_page_of, series, max_pixels)
        page(count - 1)  # a stack that was cut short fails now, not after hours
        yield _Run(page, page(0), axes, tuple(sizes), series=number)


def _page_of(series: Any, max_pixels: int | None, number: int) -> Stored:
    key = series.keyframe
    if series.is_truncated:  # ImageJ and MetaMorph may describe only the first page, and put the rest behind it
        return Stored(key, max_pixels, shift=number * key.nbytes)
    page = series[number]
    if page is None:
        raise ValueError(f"plane {number} is missing")
    return Stored(page, max_pixels)


def _page_runs(tiff: Any, max_pixels: int | None) -> Iterator[_Run]:
    """Every page in the file's order, but for reduced copies and masks."""
    held: _Run | None = None
    for page in tiff.pages:
        page = page.aspage()
        if held and page.is_mask and (page.imagelength, page.imagewidth) == held.first.shape:
            held = replace(held, mask=Stored(page, max_pixels))
        elif not page.is_mask and not _is_copy(page, held, len(tiff.pages)):
            if held:
                yield held
            held = _single(Stored(page, max_pixels))
    if held:
        yield held


def _single(page: Stored) -> _Run:
    return _Run(lambda _: page, page)


def _is_copy(page: Any, before: _Run | None, pages: int) -> bool:
    if page.is_reduced:
        return pages > 1
    if before is None or not (page.is_tiled and before.first.page.is_tiled):
        return False
    # Some writers do not flag their pyramids: tiled pages, smaller by a power of two in both directions.
    factor = 2 ** round(math.log2(before.first.shape[1] / max(1, page.imagewidth)))
    shape = page.imagelength, page.imagewidth
    return factor > 1 and all(
        abs(full / factor - side) < 1 for full, side in zip(before.first.shape, shape, strict=True)
    )
