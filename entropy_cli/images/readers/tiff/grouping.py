"""Grouping of a TIFF's pages: which of them hold frames, and which form an array with axes.

A file's *description* is the text in which ImageJ, OME, tifffile or an instrument states its axes. It is *stale* if it
does not agree with the pages that the file has. Thumbnails, the lower levels of pyramids and a slide scanner's
photographs of the glass are no frames. Throughout, `tiff` is a `tifffile.TiffFile`.
"""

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
from entropy_cli.images.model import check_frame_count, warn_if_incomplete
from entropy_cli.images.readers.tiff.sets import PageGroup, group_partial_file
from entropy_cli.images.readers.tiff.storage import SLIDE_KINDS, StoredPage

# The kinds of file, as tifffile names them, whose descriptions are used.
_DESCRIBED_KINDS = ("imagej", "ome", "shaped", "lsm", "stk", "fluoview", "scanimage", *SLIDE_KINDS)
# What slide scanners call their accessory images: in a series' name, and in a page's description.
_ACCESSORY_NAME = re.compile(r"(thumbnail|macro|label|overview|map|probability)( image)?", re.IGNORECASE)
_ACCESSORY_DESCRIPTION = re.compile(r"(thumbnail|macro|label|probability)([ _]image| \d+x\d+)?", re.IGNORECASE)
_RAW_PHOTOMETRICS = (32803, 34892)  # a colour filter array and linear raw, which mark a camera's raw file
_DNG_VERSION_TAG = 50706  # which marks such a file too
_COMPARED_ROWS = 64  # how many rows from the middle of a page are decoded to tell whether it is a reduced copy
_TRUNCATED_MARK = '"truncated": true'  # in tifffile's description, if only the first plane of a stack has a page


def group_pages(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[PageGroup]]:
    """Return a function that yields a TIFF's pages in groups, each a stack with axes or a single page, whenever called.

    The groups follow the axes that the file's metadata (ImageJ's, OME's and so on) describe, where those agree with its
    pages. Otherwise each page is a group. Raises an `InputError` for a camera's raw file.
    """
    if _DNG_VERSION_TAG in tiff.pages[0].tags or any(
        page.photometric in _RAW_PHOTOMETRICS for page in _list_subpages(tiff.pages[0])
    ):
        raise InputError("it is in the format camera raw, which is not read: convert it to TIFF with a raw converter")
    if (tiff.is_ome or tiff.is_mmstack) and (groups := group_partial_file(tiff, max_pixels)):
        return lambda: iter(groups)
    if tiff.is_imagej and not tiff.is_ome and (iterate_groups := _regroup_if_imagej_is_stale(tiff, max_pixels)):
        return iterate_groups
    if any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED_KINDS) and tiff.series[0].kind in _DESCRIBED_KINDS:
        return _regroup_if_shape_is_stale(tiff, max_pixels) or partial(_group_by_description, tiff, max_pixels)
    if tiff.is_shaped:  # tifffile gives up the description when the data fall short of it
        _check_no_planes_follow(tiff)
    return partial(_group_page_by_page, tiff, max_pixels, {})


def _regroup_if_imagej_is_stale(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[PageGroup]] | None:
    """Return None if a TIFF has as many planes as its ImageJ metadata say, and otherwise a way to read it without them.

    That is a function that yields groups of the pages that are really there. Programs that join or split files copy the
    metadata as they are.
    """
    description, first, page_count = tiff.imagej_metadata or {}, tiff.pages[0], len(tiff.pages)
    planes, channels = int(description.get("images", 1)), int(description.get("channels", 1))
    all_follow_the_first = first.is_contiguous and first.dataoffsets[0] + planes * first.nbytes <= tiff.filehandle.size
    if page_count in (planes, planes // first.samplesperpixel) or (page_count == 1 and all_follow_the_first):
        return None
    return _regroup_stale_file(tiff, max_pixels, planes, channels)


def _regroup_if_shape_is_stale(tiff: Any, max_pixels: int | None) -> Callable[[], Iterator[PageGroup]] | None:
    """Return None unless the shape in a TIFF's tifffile or FluoView metadata disagrees with its number of pages.

    If it does, return a function that yields groups of the pages that are really there. tifffile would take what lies
    behind the first page for the missing pages, and skip pages that it does not expect.
    """
    first = tiff.series[0]
    if first.kind not in ("shaped", "fluoview"):
        return None
    arrays = [level for series in tiff.series for level in series.levels if not level.keyframe.is_subifd]
    page_counts = [
        1 if _TRUNCATED_MARK in array.keyframe.description else array.size // array.keyframe.size for array in arrays
    ]
    if sum(page_counts) == len(tiff.pages):
        return None
    outer_ndim = first.ndim - first.keyframe.ndim
    channels = first.shape[outer_ndim - 1] if len(arrays) == 1 and first.axes[:outer_ndim].endswith("C") else 1
    return _regroup_stale_file(tiff, max_pixels, sum(page_counts), channels)


def _regroup_stale_file(
    tiff: Any, max_pixels: int | None, described_planes: int, channels: int
) -> Callable[[], Iterator[PageGroup]]:
    """Return a function that yields the pages, in groups, of a TIFF whose metadata state the wrong number of planes.

    They make a single stack with that many `channels` if that divides their number and they are all alike. Otherwise
    each page is a group. The groups carry a warning if there are fewer pages than `described_planes`.
    """
    _check_no_planes_follow(tiff)
    first, page_count = tiff.pages[0], len(tiff.pages)
    warnings = warn_if_incomplete(page_count, described_planes)
    if channels > 1 and page_count % channels == 0 and all(page.aspage().hash == first.hash for page in tiff.pages):
        open_page, sizes = partial(_open_file_page, tiff, max_pixels), (page_count // channels, channels)
        return lambda: iter([PageGroup(open_page, open_page(0), "IC", sizes, series_number=0, warnings=warnings)])
    is_copy: dict[int, bool] = {}
    return lambda: (replace(group, warnings=warnings) for group in _group_page_by_page(tiff, max_pixels, is_copy))


def _check_no_planes_follow(tiff: Any) -> None:
    """Raise a `ValueError` if a single page is followed by what must be the rest of a stack that was cut short.

    A stack may have a page only for its first plane, and put the other planes behind it.
    """
    first = tiff.pages[0]
    trailing_bytes = tiff.filehandle.size - first.dataoffsets[0] - first.nbytes
    may_be_stack = tiff.is_imagej or _TRUNCATED_MARK in first.description
    if may_be_stack and len(tiff.pages) == 1 and first.is_contiguous and trailing_bytes > min(first.nbytes // 2, 4096):
        raise ValueError("it ends before its pixels do")


def _open_file_page(tiff: Any, max_pixels: int | None, number: int) -> StoredPage:
    """Return the file's page of that number, counted from 0, ready to be decoded."""
    return StoredPage(tiff.pages[number], max_pixels)


def _group_by_description(tiff: Any, max_pixels: int | None) -> Iterator[PageGroup]:
    """Yield the pages and axes of each series that tifffile finds in a file's metadata, as a `PageGroup`.

    Transparency masks, reduced copies, and a slide scanner's thumbnail, label and overview images are skipped.
    """
    main_series = {number: series for number, series in enumerate(tiff.series) if not _is_slide_accessory(series)}
    for number, series in (main_series or {0: tiff.series[0]}).items():
        keyframe = series.keyframe
        if number and (keyframe.is_reduced or keyframe.is_mask):
            continue
        page_count, sizes = series.size // keyframe.size, list(series.shape)
        while sizes and math.prod(sizes) > page_count:  # drop the axes that lie within a page
            sizes.pop()
        axes = series.axes[: len(sizes)]
        if math.prod(sizes) != page_count:
            axes, sizes = "I", [page_count]
        check_frame_count(page_count)
        open_page = partial(_open_series_page, series, max_pixels)
        open_page(page_count - 1)  # so that a stack that was cut short fails now, and not after hours
        next_series = tiff.series[number + 1 : number + 2]
        masks = (other.keyframe for other in next_series if other.keyframe.is_mask and page_count == 1)
        mask = next((StoredPage(page, max_pixels) for page in masks if page.shape == open_page(0).stored_shape), None)
        yield PageGroup(open_page, open_page(0), axes, tuple(sizes), mask, number)


def _is_slide_accessory(series: Any) -> bool:
    """Return whether a series is a slide scanner's thumbnail, or its photograph of the glass or the label.

    A user's series may be called "label" or "map" too, but is gray.
    """
    match = _ACCESSORY_NAME.fullmatch(series.name)
    is_photograph = series.kind in SLIDE_KINDS or series.keyframe.samplesperpixel > 1
    return bool(match and (is_photograph or match[2] or match[1].lower() in ("thumbnail", "macro")))


def _open_series_page(series: Any, max_pixels: int | None, number: int) -> StoredPage:
    """Return a tifffile series' page of that number, ready to be decoded, or raise a `ValueError` if it is missing."""
    keyframe = series.keyframe
    if series.is_truncated:  # ImageJ and MetaMorph may describe only the first page, and put the rest behind it
        return StoredPage(keyframe, max_pixels, shift_bytes=number * keyframe.nbytes)
    page = series[number]
    if page is None:
        raise ValueError(f"plane {number} is missing")
    return StoredPage(page, max_pixels)


def _group_page_by_page(tiff: Any, max_pixels: int | None, is_copy: dict[int, bool]) -> Iterator[PageGroup]:
    """Yield each page of a TIFF as a separate `PageGroup`, skipping reduced copies and a slide's label and overview.

    A transparency mask is attached to the page before it. `is_copy` remembers, by a page's offset, whether it proved to
    be a reduced copy.
    """
    pending: PageGroup | None = None  # held back, since its mask may follow
    smallest = None  # the smallest version so far of the pending page
    has_tiled_pages = cache(lambda: any(page.aspage().is_tiled for page in tiff.pages))
    for page in map(_find_full_size_page, tiff.pages):
        if not page.is_tiled and _ACCESSORY_DESCRIPTION.fullmatch(page.description) and has_tiled_pages():
            continue
        if pending and page.is_mask and (page.imagelength, page.imagewidth) == pending.first_page.shape:
            pending = replace(pending, mask=StoredPage(page, max_pixels))
        elif not page.is_mask and not (page.is_reduced and len(tiff.pages) > 1):
            stored = StoredPage(page, max_pixels)
            if smallest and page.offset not in is_copy:
                is_copy[page.offset] = _is_reduced_copy(stored, smallest)
            if not is_copy.get(page.offset):
                if pending:
                    yield pending
                pending = _make_single_page_group(stored)
            smallest = stored
    if pending:
        yield pending


def _list_subpages(page: Any) -> list[Any]:
    """Return the tifffile pages in a page's sub-directories (SubIFDs), if it has any."""
    return [subpage.aspage() for subpage in page.pages] if page.subifds else []


def _find_full_size_page(page: Any) -> Any:
    """Return a tifffile page itself, or if it is a thumbnail with the full image in a sub-directory, that image.

    Scanners and cameras may store their images so.
    """
    page = page.aspage()
    if not page.is_reduced:
        return page
    return next((subpage for subpage in _list_subpages(page) if not (subpage.is_reduced or subpage.is_mask)), page)


def _make_single_page_group(page: StoredPage) -> PageGroup:
    """Return a group that has only this page, and no axes."""
    return PageGroup(lambda _: page, page)


def _is_reduced_copy(small: StoredPage, large: StoredPage) -> bool:
    """Return whether `small` is a lower level of `large`'s pyramid, which some writers do not flag.

    Both must be tiled, differ in size by a power of two, and show the same in their middle rows.
    """
    factor = 2 ** round(math.log2(large.shape[1] / small.shape[1]))
    is_scaled = all(abs(full / factor - side) < 1 for full, side in zip(large.shape, small.shape, strict=True))
    if not (small.page.is_tiled and large.page.is_tiled and factor > 1 and is_scaled):
        return False
    height, width = (full // factor for full in large.shape)
    top = max(0, height - _COMPARED_ROWS) // 2
    rows = min(_COMPARED_ROWS, height - top, small.shape[0] - top)
    large_rows = _read_first_sample(large, top * factor, rows * factor, width * factor)
    small_rows = _read_first_sample(small, top, rows, width)
    # A writer may have reduced each square to its mean, its corner or its centre.
    squares = large_rows.reshape(rows, factor, width, factor)
    reductions = squares.mean(axis=(1, 3)), squares[:, 0, :, 0], squares[:, factor // 2, :, factor // 2]
    return any(
        np.abs(reduced - small_rows).mean() <= 0.4 * reduced.std() + 0.02 * np.abs(reduced).mean()
        for reduced in reductions
    )


def _read_first_sample(stored: StoredPage, top: int, rows: int, width: int) -> Array:
    """Return the first sample of a page's pixels from the row `top`, as float32 shaped (rows, width), with NaN as 0."""
    parts: list[Array] = []
    for block in stored.read_blocks(top):
        parts.append(np.nan_to_num(block[: rows - sum(map(len, parts)), :width, 0].astype(np.float32)))
        if sum(map(len, parts)) >= rows:
            break
    return np.concatenate(parts)
