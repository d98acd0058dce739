"""Which pages of a TIFF are frames, and which belong together."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array
from entropy_cli.images.model import check_frames, incomplete
from entropy_cli.images.readers.tiff.sets import Run, own_runs
from entropy_cli.images.readers.tiff.storage import SLIDES, Stored

_DESCRIBED = ("imagej", "ome", "shaped", "lsm", "stk", "fluoview", "scanimage", *SLIDES)
_OF_THE_SLIDE = re.compile(
    r"(thumbnail|macro|label|overview|map|probability)( image)?", re.IGNORECASE
)  # a series' name
_PAGE_OF_THE_SLIDE = re.compile(r"(thumbnail|macro|label|probability)([ _]image| \d+x\d+)?", re.IGNORECASE)
_RAW_PHOTOMETRICS, _DNG_TAG = (32803, 34892), 50706
_COMPARED_ROWS = 64
_TRUNCATED = '"truncated": true'


def runs_of(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[Run]]:
    """By the file's own description where that agrees with its pages, and else page by page."""
    if _DNG_TAG in tiff.pages[0].tags or any(one.photometric in _RAW_PHOTOMETRICS for one in _subpages(tiff.pages[0])):
        raise InputError("it is in the format camera raw, which is not read: develop it to TIFF")
    if (tiff.is_ome or tiff.is_mmstack) and (runs := own_runs(tiff, max_pixels)):
        return lambda: iter(runs)
    if tiff.is_imagej and not tiff.is_ome and (stale := _stale_imagej(tiff, max_pixels)):
        return stale
    if any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED) and tiff.series[0].kind in _DESCRIBED:
        return _stale_shape(tiff, max_pixels) or partial(_described_runs, tiff, max_pixels)
    if tiff.is_shaped:  # tifffile gives up the description when the data fall short of it
        _check_no_planes_follow(tiff)
    return partial(_page_runs, tiff, max_pixels, {})


def _stale_imagej(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[Run]] | None:
    """Programs that join or split files copy the description as it is."""
    described, first, pages = tiff.imagej_metadata or {}, tiff.pages[0], len(tiff.pages)
    planes, channels = int(described.get("images", 1)), int(described.get("channels", 1))
    all_follow_the_first = first.is_contiguous and first.dataoffsets[0] + planes * first.nbytes <= tiff.filehandle.size
    if pages in (planes, planes // first.samplesperpixel) or (pages == 1 and all_follow_the_first):
        return None
    return _by_pages(tiff, max_pixels, planes, channels)


def _stale_shape(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[Run]] | None:
    """tifffile takes what lies behind the first page for the missing ones, and skips pages that it does not expect."""
    first = tiff.series[0]
    if first.kind not in ("shaped", "fluoview"):
        return None
    arrays = [level for one in tiff.series for level in one.levels if not level.keyframe.is_subifd]
    counts = [1 if _TRUNCATED in one.keyframe.description else one.size // one.keyframe.size for one in arrays]
    if sum(counts) == len(tiff.pages):
        return None
    outer = first.ndim - first.keyframe.ndim
    channels = first.shape[outer - 1] if len(arrays) == 1 and first.axes[:outer].endswith("C") else 1
    return _by_pages(tiff, max_pixels, sum(counts), channels)


def _by_pages(tiff: Any, max_pixels: int | None, planes: int, channels: int) -> Callable[[], Iterator[Run]]:
    """Of a stale description, only the number of channels may still hold."""
    _check_no_planes_follow(tiff)
    first, pages = tiff.pages[0], len(tiff.pages)
    warnings = incomplete(pages, planes)
    if channels > 1 and pages % channels == 0 and all(page.aspage().hash == first.hash for page in tiff.pages):
        page = partial(_numbered, tiff, max_pixels)
        return lambda: iter([Run(page, page(0), "IC", (pages // channels, channels), series=0, warnings=warnings)])
    copies: dict[int, bool] = {}
    return lambda: (replace(run, warnings=warnings) for run in _page_runs(tiff, max_pixels, copies))


def _check_no_planes_follow(tiff: Any) -> None:
    """A stack may describe only its first page, and put the other planes behind it."""
    first = tiff.pages[0]
    beyond = tiff.filehandle.size - first.dataoffsets[0] - first.nbytes
    says_so = tiff.is_imagej or _TRUNCATED in first.description
    if says_so and len(tiff.pages) == 1 and first.is_contiguous and beyond > min(first.nbytes // 2, 4096):
        raise ValueError("it ends before its pixels do")


def _numbered(tiff: Any, max_pixels: int | None, number: int) -> Stored:
    return Stored(tiff.pages[number], max_pixels)


def _described_runs(tiff: Any, max_pixels: int | None) -> Iterator[Run]:
    pictures = {number: one for number, one in enumerate(tiff.series) if not _is_of_the_slide(one)}
    for number, series in (pictures or {0: tiff.series[0]}).items():
        key = series.keyframe
        if number and (key.is_reduced or key.is_mask):
            continue
        count, sizes = series.size // key.size, list(series.shape)
        while sizes and math.prod(sizes) > count:
            sizes.pop()
        axes = series.axes[: len(sizes)]
        if math.prod(sizes) != count:
            axes, sizes = "I", [count]
        check_frames(count)
        page = partial(_page_of, series, max_pixels)
        page(count - 1)  # a stack that was cut short fails now, not after hours
        masks = (one.keyframe for one in tiff.series[number + 1 : number + 2] if one.keyframe.is_mask and count == 1)
        mask = next((Stored(one, max_pixels) for one in masks if one.shape == page(0).stored_shape), None)
        yield Run(page, page(0), axes, tuple(sizes), mask, number)


def _is_of_the_slide(series: Any) -> bool:
    """A photograph of the glass or its label. A user's own series may be called label or map too, but is gray."""
    named = _OF_THE_SLIDE.fullmatch(series.name)
    is_photograph = series.kind in SLIDES or series.keyframe.samplesperpixel > 1
    return bool(named and (is_photograph or named[2] or named[1].lower() in ("thumbnail", "macro")))


def _page_of(series: Any, max_pixels: int | None, number: int) -> Stored:
    key = series.keyframe
    if series.is_truncated:  # ImageJ and MetaMorph may describe only the first page, and put the rest behind it
        return Stored(key, max_pixels, shift=number * key.nbytes)
    page = series[number]
    if page is None:
        raise ValueError(f"plane {number} is missing")
    return Stored(page, max_pixels)


def _page_runs(tiff: Any, max_pixels: int | None, copies: dict[int, bool]) -> Iterator[Run]:
    """Every page in the file's order, but for masks, labels of slides, and reduced copies, which `copies` remembers."""
    held: Run | None = None
    level = None  # the smallest version so far of the page that is held
    is_tiled = cache(lambda: any(page.aspage().is_tiled for page in tiff.pages))
    for page in map(_full_version, tiff.pages):
        if not page.is_tiled and _PAGE_OF_THE_SLIDE.fullmatch(page.description) and is_tiled():
            continue
        if held and page.is_mask and (page.imagelength, page.imagewidth) == held.first.shape:
            held = replace(held, mask=Stored(page, max_pixels))
        elif not page.is_mask and not (page.is_reduced and len(tiff.pages) > 1):
            stored = Stored(page, max_pixels)
            if level and page.offset not in copies:
                copies[page.offset] = _is_copy(stored, level)
            if not copies.get(page.offset):
                if held:
                    yield held
                held = _single(stored)
            level = stored
    if held:
        yield held


def _subpages(page: Any) -> list[Any]:
    return [one.aspage() for one in page.pages] if page.subifds else []


def _full_version(page: Any) -> Any:
    """Scanners and cameras may put a thumbnail first, and the picture under it."""
    page = page.aspage()
    return (
        next((one for one in _subpages(page) if not (one.is_reduced or one.is_mask)), page) if page.is_reduced else page
    )


def _single(page: Stored) -> Run:
    return Run(lambda _: page, page)


def _is_copy(small: Stored, large: Stored) -> bool:
    """Some writers do not flag their pyramids: tiled pages, smaller by a power of two, that show the same."""
    factor = 2 ** round(math.log2(large.shape[1] / small.shape[1]))
    is_scaled = all(abs(full / factor - side) < 1 for full, side in zip(large.shape, small.shape, strict=True))
    if not (small.page.is_tiled and large.page.is_tiled and factor > 1 and is_scaled):
        return False
    height, width = (full // factor for full in large.shape)
    top = max(0, height - _COMPARED_ROWS) // 2
    rows = min(_COMPARED_ROWS, height - top, small.shape[0] - top)
    theirs, ours = _gray_rows(large, top * factor, rows * factor, width * factor), _gray_rows(small, top, rows, width)
    squares = theirs.reshape(rows, factor, width, factor)
    versions = squares.mean(axis=(1, 3)), squares[:, 0, :, 0], squares[:, factor // 2, :, factor // 2]
    return any(np.abs(one - ours).mean() <= 0.4 * one.std() + 0.02 * np.abs(one).mean() for one in versions)


def _gray_rows(stored: Stored, top: int, rows: int, width: int) -> Array:
    parts: list[Array] = []
    for block in stored.blocks(top):
        parts.append(np.nan_to_num(block[: rows - sum(map(len, parts)), :width, 0].astype(np.float32)))
        if sum(map(len, parts)) >= rows:
            break
    return np.concatenate(parts)
