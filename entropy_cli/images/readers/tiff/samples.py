"""What a TIFF page's samples mean: from its photometric interpretation to gray or RGB frames."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import Array, Floats, Number, limits_of_depth, regroup, strip_rows, to_type
from entropy_cli.core.records import record
from entropy_cli.images.model import MAY_BE_PLANES, Frame, Meaning, rgb_of_inks, stated_limits
from entropy_cli.images.readers.tiff import tags
from entropy_cli.images.readers.tiff.storage import NEAR_EXTREME, YCBCR, Stored
from entropy_cli.images.readers.tiff.tags import gdal_items

_MIN_IS_WHITE, _MIN_IS_BLACK, _RGB, _PALETTE, _MASK, _CMYK = range(6)
_LAB, _ICC_LAB, _MOSAIC, _LINEAR = 8, 9, 32803, 34892
_STORED_COLOURS = dict.fromkeys((_MIN_IS_WHITE, _MIN_IS_BLACK, _PALETTE, _MASK, _MOSAIC, _LINEAR), 1)
_STORED_COLOURS |= dict.fromkeys((_RGB, YCBCR, _LAB, _ICC_LAB), 3) | {_CMYK: 4}
_PREMULTIPLIED = 1
_PHOTOMETRIC_TAG, _PROFILE_TAG, _LUMA_TAG, _REFERENCE_TAG = 262, 34675, 529, 532
_D50_XYZ_TO_SRGB = np.array(
    [[3.1338561, -1.6168667, -0.4906146], [-0.9787684, 1.9161415, 0.0334540], [0.0719453, -0.2289914, 1.4052427]]
)
_D50_WHITE = np.array([0.96422, 1.0, 0.82521])


@record
class _Meaning:
    photometric: int
    pictures: list[list[int]]  # the samples of each frame that the page holds
    alpha: int | None
    premultiplied: bool
    extras: list[int]


def sample_axis(stored: Stored) -> str:
    """The axis that the samples stand for, if the file says so: tifffile stores any axis of length 3 or 4 as RGB."""
    found = re.search(r'"axes": "(\w{3,})"', stored.page.shaped_description or "")
    letter = found[1][-3 if stored.planes > 1 else -1] if found and stored.planes * stored.interleaved > 1 else ""
    return letter if letter in ("C", "Z", "T") else ""


def _meaning(stored: Stored) -> _Meaning:
    page, count = stored.page, stored.planes * stored.interleaved
    photometric = (
        int(page.photometric)
        if _PHOTOMETRIC_TAG in stored.tags or page.bitspersample == 1
        else _RGB
        if count in (3, 4)
        else _MIN_IS_BLACK
    )
    if photometric not in _STORED_COLOURS or count < _STORED_COLOURS[photometric]:
        raise InputError(f"photometric interpretation {photometric} with {count} samples is not supported")
    if photometric == _RGB and sample_axis(stored):
        return _Meaning(_MIN_IS_BLACK, [[sample] for sample in range(count)], None, False, [])
    imagej = page.parent.imagej_metadata or {}
    # Microscopy software stores display tables this way, and 16-bit composites as RGB.
    shown_with_table = (imagej and photometric in (_PALETTE, _MIN_IS_WHITE)) or (
        page.parent.is_ome and photometric == _PALETTE
    )
    if shown_with_table or (imagej.get("channels") == count > 1 and page.bitspersample > 8) or page.parent.is_lsm:
        photometric = _MIN_IS_BLACK
    colours = _STORED_COLOURS[photometric]
    kinds = dict(zip(range(count - len(page.extrasamples), count), page.extrasamples, strict=True))
    if photometric == _RGB and count == 4 and not kinds:
        kinds = {3: 2}
    alpha = next((sample for sample, kind in kinds.items() if kind and sample >= colours), None)
    rest = [sample for sample in range(colours, count) if sample != alpha]
    premultiplied = alpha is not None and kinds[alpha] == _PREMULTIPLIED
    if colours == 1 and photometric != _PALETTE:
        return _Meaning(photometric, [[sample] for sample in (0, *rest)], alpha, premultiplied, [])
    return _Meaning(photometric, [list(range(colours))], alpha, premultiplied, rest)


def is_colour(stored: Stored) -> bool:
    return len(_meaning(stored).pictures[0]) > 1


def channel_count(stored: Stored) -> int:
    return len(_meaning(stored).pictures)


def frames_of(stored: Stored, mask: Stored | None, calibration: dict[str, Any], bits: int | None) -> Iterator[Frame]:
    """`bits` are the significant ones, if the file states them."""
    meaning, metadata = _meaning(stored), tags.metadata(stored.tags, calibration)
    limits: tuple[Number, Number] = (
        (0, 1) if stored.dtype.kind == "f" else limits_of_depth(stored.page.bitspersample, stored.dtype.kind == "i")
    )
    convert = _conversion(stored, meaning.photometric, limits)
    probe = convert(np.zeros((1, 1, len(meaning.pictures[0])), stored.dtype))
    appended = [*([] if meaning.alpha is None else [meaning.alpha]), *meaning.extras]
    as_stored = convert is np.asarray and not meaning.premultiplied

    def blocks(level: int, samples: list[int], top: int) -> Iterator[Array]:
        if as_stored and samples + appended == list(range(stored.planes * stored.interleaved)):
            yield from stored.blocks(top, level)
            return
        for block in regroup(stored.blocks(top, level), strip_rows(stored.shape[1])):
            colours = block[..., samples]
            if meaning.premultiplied:
                opacity = block[..., appended[:1]] / limits[1]
                straight = colours / np.where(opacity > 0, opacity, 1)
                colours = to_type(straight if block.dtype.kind == "f" else np.minimum(straight, limits[1]), block.dtype)
            yield np.concatenate([convert(colours), block[..., appended]], axis=2, dtype=probe.dtype, casting="unsafe")

    def indices(level: int) -> Array:
        return np.concatenate([block[..., 0] for block in stored.blocks(0, level)])

    def has_data(level: int, samples: list[int], top: int) -> Iterator[Array]:
        if is_extreme:
            return (block[..., samples] / nodata < NEAR_EXTREME for block in stored.blocks(top, level))
        return (block[..., :1] != nodata for block in stored.blocks(top, level))

    # A converted value no longer tells whether it was nodata: several indices may share a colour.
    nodata, converted = stored.nodata, convert is not np.asarray
    # Pixels may hold the extreme itself, or its rounded figure.
    is_extreme = (
        stored.dtype.kind == "f"
        and nodata is not None
        and abs(nodata) == np.finfo(stored.dtype).max
        and not is_colour(stored)
    )
    if _line(stored):
        low, high = sorted(convert(np.array(limits, stored.dtype)).tolist())
        limits = low, high
    elif as_stored and stored.dtype.kind == "u" and meaning.alpha is None:
        limits = min(limits, stated_limits(stored.dtype, bits))
    frame = Frame(
        stored.shape,
        probe.dtype,
        limits_of_depth(8 * probe.itemsize) if meaning.photometric == _PALETTE else limits,
        lambda top: iter(()),
        rgb=probe.shape[2] == 3,
        alpha=meaning.alpha is not None,
        extras=len(meaning.extras),
        black_is_true=meaning.photometric == _MIN_IS_WHITE
        and stored.page.bitspersample == 1
        and stored.page.parent.is_shaped,
        nodata=None if converted else nodata,
        metadata=metadata.turned(stored.orientation),
        lossy=stored.is_lossy(),
        warnings=tuple(_doubts(stored, probe.shape[2] == 3)),
    )
    for level in range(stored.depth):
        for samples in meaning.pictures:
            needs_look = is_extreme or (converted and nodata is not None)
            coverage = mask.blocks if mask else partial(has_data, level, samples) if needs_look else None
            coverage = coverage or (partial(stored.scanned, level=level) if stored.has_unscanned_tiles else None)
            own = _values_meaning(stored, samples[0])
            numbers = partial(indices, level) if meaning.photometric == _PALETTE else None
            yield replace(
                frame, blocks=partial(blocks, level, samples), coverage=coverage, meaning=own, indices=numbers
            )


def _line(stored: Stored) -> tuple[float, float] | None:
    """The offset and slope of ImageJ's calibration function, if that is a straight line, as for signed 16 bits."""
    described = stored.page.parent.imagej_metadata or {}
    if described.get("cf") != 0 or stored.dtype.kind != "u" or is_colour(stored):
        return None
    line = float(described.get("c0", 0)), float(described.get("c1", 1))
    return line if line != (0, 1) and line[1] else None


def _values_meaning(stored: Stored, band: int) -> Meaning:
    described = stored.page.parent.imagej_metadata or {}
    unapplied = (
        (key for key in described if re.fullmatch(r"cf|c\d", key) and described["cf"] != 0) if "cf" in described else ()
    )
    imagej = tuple((key, described[key]) for key in (*unapplied, "vunit") if key in described)
    by_role = {role: gdal_items(stored.tags, role) for role in ("scale", "offset", "unittype")}
    gdal = tuple((role, items[band]) for role, items in by_role.items() if band in items)
    return Meaning(bytes(stored.tags.valueof(_PROFILE_TAG) or b""), gdal, imagej)


def _doubts(stored: Stored, is_rgb: bool) -> Iterator[RowWarning]:
    if is_rgb and stored.planes > 1 and stored.page.is_shaped and "axes" not in stored.page.shaped_description:
        yield MAY_BE_PLANES
    if (stored.page.parent.imagej_metadata or {}).get("cf", 0) != 0:
        yield RowWarning("calibration", "ImageJ's calibration curve is not applied: the values are the raw ones")


def _conversion(stored: Stored, photometric: int, limits: tuple[Number, Number]) -> Callable[[Array], Array]:
    white = limits[1]
    if line := _line(stored):
        ends = np.array(limits) * line[1] + line[0]
        whole = np.int16 if ends.min() >= -(2**15) and ends.max() < 2**15 else np.int32
        dtype = whole if all(map(float.is_integer, line)) and np.abs(ends).max() < 2**31 else np.float32
        return lambda raw: (raw * line[1] + line[0]).astype(dtype)
    if photometric == _MIN_IS_WHITE:
        return lambda gray: gray.dtype.type(sum(limits)) - gray
    if photometric == _PALETTE:
        table = _palette(stored.page.colormap)
        return lambda indices: table[indices[..., 0]]
    if photometric == _CMYK:
        return partial(rgb_of_inks, white=white)
    if photometric in (_LAB, _ICC_LAB):
        return lambda lab: to_type(_lab_to_rgb(lab, white, signed=photometric == _LAB) * white, lab.dtype)
    if photometric == YCBCR and not stored.is_rgb_now:
        return lambda ycc: to_type(_ycbcr_to_rgb(ycc, stored, white), ycc.dtype)
    return np.asarray


def _palette(colormap: Array) -> Array:
    """One row per index: 8 bits if that is all the table holds, and one sample if it is gray."""
    table = colormap.T
    high, low = table >> 8, table & 255
    if not high.any() or not low.any() or (high == low).all():
        table = (high | low).astype(np.uint8)
    return table[:, :1] if (table == table[:, :1]).all() else table


def _lab_to_rgb(lab: Array, white: Number, signed: bool) -> Floats:
    half = (white + 1) / 2
    chroma = lab[..., 1:].astype(float)
    a, b = (
        np.moveaxis(np.where(chroma >= half, chroma - 2 * half, chroma) if signed else chroma - half, 2, 0) * 128 / half
    )
    y = (lab[..., 0] * (100 / white) + 16) / 116
    f = np.stack([y + a / 500, y, y - b / 200], axis=2)
    xyz = np.where(f > 6 / 29, f**3, 3 * (6 / 29) ** 2 * (f - 4 / 29)) * _D50_WHITE
    linear = np.clip(xyz @ _D50_XYZ_TO_SRGB.T, 0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


def _ycbcr_to_rgb(ycc: Array, stored: Stored, white: Number) -> Floats:
    def fractions(tag: int, default: list[float]) -> Floats:
        value = stored.tags.valueof(tag)
        return np.array(default if value is None else np.divide(value[::2], value[1::2]))

    half = (white + 1) / 2
    red_share, green_share, blue_share = fractions(_LUMA_TAG, [0.299, 0.587, 0.114])
    black, top = fractions(_REFERENCE_TAG, [0, white, half, white, half, white]).reshape(3, 2).T
    y, cb, cr = np.moveaxis((ycc - black) / (top - black) * [white, half - 1, half - 1], 2, 0)
    red, blue = y + cr * (2 - 2 * red_share), y + cb * (2 - 2 * blue_share)
    return np.stack([red, (y - red_share * red - blue_share * blue) / green_share, blue], axis=2)
