"""Turning a TIFF page's stored samples into gray or RGB frames.

The page's *photometric interpretation* says what its samples are: gray, RGB, palette indices, CMYK and so on. A page in
colour gives an RGB frame, and a gray page gives a frame for each sample that is not alpha.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.planes import (
    Array,
    Floats,
    Number,
    compute_strip_height,
    convert_to_dtype,
    get_bit_depth_limits,
    regroup_rows,
)
from entropy_cli.core.records import record
from entropy_cli.images.model import (
    RGB_MAY_BE_PLANES_WARNING,
    Frame,
    ValueMeaning,
    convert_cmyk_to_rgb,
    find_limits_from_bits,
)
from entropy_cli.images.readers.tiff import tags
from entropy_cli.images.readers.tiff.storage import NEAR_EXTREME_FRACTION, RGB, YCBCR, StoredPage
from entropy_cli.images.readers.tiff.tags import read_gdal_items

# Photometric interpretations, besides RGB and YCbCr.
_MIN_IS_WHITE = 0
_MIN_IS_BLACK = 1
_PALETTE = 3
_MASK = 4
_CMYK = 5
_LAB = 8  # with signed a and b
_ICC_LAB = 9  # with a and b offset by half their range
_MOSAIC = 32803  # a camera's colour filter array
_LINEAR_RAW = 34892
# How many colour samples each interpretation stores.
_COLOUR_COUNTS = dict.fromkeys((_MIN_IS_WHITE, _MIN_IS_BLACK, _PALETTE, _MASK, _MOSAIC, _LINEAR_RAW), 1)
_COLOUR_COUNTS |= dict.fromkeys((RGB, YCBCR, _LAB, _ICC_LAB), 3) | {_CMYK: 4}

# Kinds of extra sample. 0 is a sample of unknown meaning.
_PREMULTIPLIED_ALPHA = 1
_STRAIGHT_ALPHA = 2

_PHOTOMETRIC_TAG = 262
_LUMA_COEFFICIENTS_TAG = 529  # the weights of red, green and blue in Y
_REFERENCE_BLACK_WHITE_TAG = 532  # the ranges of Y, Cb and Cr
_ICC_PROFILE_TAG = 34675

# Lab is taken to be relative to the illuminant D50. These are its XYZ, and the matrix from there to linear sRGB.
_D50_WHITE = np.array([0.96422, 1.0, 0.82521])
_D50_XYZ_TO_SRGB = np.array(
    [[3.1338561, -1.6168667, -0.4906146], [-0.9787684, 1.9161415, 0.0334540], [0.0719453, -0.2289914, 1.4052427]]
)


@record
class _SampleRoles:
    """What each of a page's samples is for. Samples are given by their indices."""

    photometric: int  # as the samples are to be read, which is not always as the page is tagged
    frame_samples: list[list[int]]  # the colour samples of each frame that the page holds
    alpha: int | None
    is_premultiplied: bool  # the colours are stored multiplied by the alpha
    extras: list[int]  # of unknown meaning, which go along with a colour frame


def find_sample_axis(stored: StoredPage) -> str:
    """Return "C", "Z" or "T" if the page's description says that its samples stand for that axis, and otherwise "".

    tifffile stores any axis of length 3 or 4 as RGB.
    """
    match = re.search(r'"axes": "(\w{3,})"', stored.page.shaped_description or "")
    letter = match[1][-3 if stored.separate_samples > 1 else -1] if match and stored.sample_count > 1 else ""
    return letter if letter in ("C", "Z", "T") else ""


def _assign_sample_roles(stored: StoredPage) -> _SampleRoles:
    """Work out which of a page's samples are colours, channels, alpha or extras, from its tags and its description."""
    page, count = stored.page, stored.sample_count
    if _PHOTOMETRIC_TAG in stored.tags or page.bitspersample == 1:
        photometric = int(page.photometric)
    else:
        photometric = RGB if count in (3, 4) else _MIN_IS_BLACK
    if photometric not in _COLOUR_COUNTS or count < _COLOUR_COUNTS[photometric]:
        raise InputError(f"photometric interpretation {photometric} with {count} samples is not supported")
    if photometric == RGB and find_sample_axis(stored):
        return _SampleRoles(_MIN_IS_BLACK, [[sample] for sample in range(count)], None, False, [])
    imagej = page.parent.imagej_metadata or {}
    # Microscopy software stores display tables this way, and 16-bit composites as RGB.
    has_display_table = (imagej and photometric in (_PALETTE, _MIN_IS_WHITE)) or (
        page.parent.is_ome and photometric == _PALETTE
    )
    if has_display_table or (imagej.get("channels") == count > 1 and page.bitspersample > 8) or page.parent.is_lsm:
        photometric = _MIN_IS_BLACK
    colours = _COLOUR_COUNTS[photometric]
    extra_kinds = dict(zip(range(count - len(page.extrasamples), count), page.extrasamples, strict=True))
    if photometric == RGB and count == 4 and not extra_kinds:
        extra_kinds = {3: _STRAIGHT_ALPHA}
    alpha = next((sample for sample, kind in extra_kinds.items() if kind and sample >= colours), None)
    others = [sample for sample in range(colours, count) if sample != alpha]
    is_premultiplied = alpha is not None and extra_kinds[alpha] == _PREMULTIPLIED_ALPHA
    if colours == 1 and photometric != _PALETTE:
        return _SampleRoles(photometric, [[sample] for sample in (0, *others)], alpha, is_premultiplied, [])
    return _SampleRoles(photometric, [list(range(colours))], alpha, is_premultiplied, others)


def is_colour(stored: StoredPage) -> bool:
    """Return whether a page stores several samples as a colour: RGB, YCbCr, Lab or CMYK. A palette does not count."""
    return len(_assign_sample_roles(stored).frame_samples[0]) > 1


def count_channels(stored: StoredPage) -> int:
    """Return how many frames a page's samples make: 1 for colour, and otherwise a frame for each gray sample."""
    return len(_assign_sample_roles(stored).frame_samples)


def make_page_frames(
    stored: StoredPage, mask: StoredPage | None, calibration: dict[str, Any], bits: int | None
) -> Iterator[Frame]:
    """Yield a TIFF page as lazily decoded gray or RGB frames: a frame for each channel of each slice that it holds.

    `mask` is the page that marks its valid pixels, if any. `calibration` is the file's OME or ImageJ pixel size, as in
    `Layout`, and `bits` is the number of significant bits, if the file states it.
    """
    roles, metadata = _assign_sample_roles(stored), tags.read_page_metadata(stored.tags, calibration)
    limits: tuple[Number, Number] = (
        (0, 1)
        if stored.dtype.kind == "f"
        else get_bit_depth_limits(stored.page.bitspersample, stored.dtype.kind == "i")
    )
    convert = _choose_conversion(stored, roles.photometric, limits)
    # Converting a single pixel tells the frames' type, and whether they are RGB.
    probe = convert(np.zeros((1, 1, len(roles.frame_samples[0])), stored.dtype))
    trailing = [*([] if roles.alpha is None else [roles.alpha]), *roles.extras]  # the samples after the colours
    is_as_stored = convert is np.asarray and not roles.is_premultiplied

    def read_converted_blocks(z: int, samples: list[int], top: int) -> Iterator[Array]:
        """Yield slice `z` of the page in blocks of rows from `top` on, with the stored `samples` made gray or RGB.

        Any alpha and extra samples follow on the last axis.
        """
        if is_as_stored and samples + trailing == list(range(stored.sample_count)):
            yield from stored.read_blocks(top, z)
            return
        for block in regroup_rows(stored.read_blocks(top, z), compute_strip_height(stored.shape[1])):
            colours = block[..., samples]
            if roles.is_premultiplied:
                opacity = block[..., trailing[:1]] / limits[1]
                straight = colours / np.where(opacity > 0, opacity, 1)
                colours = convert_to_dtype(
                    straight if block.dtype.kind == "f" else np.minimum(straight, limits[1]), block.dtype
                )
            yield np.concatenate([convert(colours), block[..., trailing]], axis=2, dtype=probe.dtype, casting="unsafe")

    def read_palette_indices(z: int) -> Array:
        """Return the stored palette indices of slice `z`, shaped (rows, width)."""
        return np.concatenate([block[..., 0] for block in stored.read_blocks(0, z)])

    def read_nodata_coverage(z: int, samples: list[int], top: int) -> Iterator[Array]:
        """Return the blocks of slice `z` from the row `top`, as booleans that are false where nodata is stored."""
        if has_extreme_nodata:
            return (block[..., samples] / nodata < NEAR_EXTREME_FRACTION for block in stored.read_blocks(top, z))
        return (block[..., :1] != nodata for block in stored.read_blocks(top, z))

    # A converted value no longer tells whether it was nodata: several indices may share a colour.
    nodata, is_converted = stored.nodata, convert is not np.asarray
    # If nodata is the float type's extreme, pixels may hold the extreme itself or its rounded figure.
    has_extreme_nodata = (
        stored.dtype.kind == "f"
        and nodata is not None
        and abs(nodata) == np.finfo(stored.dtype).max
        and not is_colour(stored)
    )
    if _read_linear_calibration(stored):
        low, high = sorted(convert(np.array(limits, stored.dtype)).tolist())
        limits = low, high
    elif is_as_stored and stored.dtype.kind == "u" and roles.alpha is None:
        limits = min(limits, find_limits_from_bits(stored.dtype, bits))
    template = Frame(
        stored.shape,
        probe.dtype,
        get_bit_depth_limits(8 * probe.itemsize) if roles.photometric == _PALETTE else limits,
        lambda top: iter(()),
        rgb=probe.shape[2] == 3,
        alpha=roles.alpha is not None,
        extras=len(roles.extras),
        black_is_true=roles.photometric == _MIN_IS_WHITE
        and stored.page.bitspersample == 1
        and stored.page.parent.is_shaped,
        nodata=None if is_converted else nodata,
        metadata=metadata.turned(stored.orientation),
        lossy=stored.is_lossy(),
        warnings=tuple(_warn_of_misreading(stored, probe.shape[2] == 3)),
    )
    for z in range(stored.depth):
        for samples in roles.frame_samples:
            needs_coverage = has_extreme_nodata or (is_converted and nodata is not None)
            coverage = (
                mask.read_blocks if mask else partial(read_nodata_coverage, z, samples) if needs_coverage else None
            )
            coverage = coverage or (partial(stored.read_tile_coverage, z=z) if stored.has_unscanned_tiles else None)
            meaning = _read_value_meaning(stored, samples[0])
            indices = partial(read_palette_indices, z) if roles.photometric == _PALETTE else None
            blocks = partial(read_converted_blocks, z, samples)
            yield replace(template, blocks=blocks, coverage=coverage, meaning=meaning, indices=indices)


def _read_linear_calibration(stored: StoredPage) -> tuple[float, float] | None:
    """Return the (offset, slope) of ImageJ's calibration function, or None if there is no straight line to apply.

    ImageJ stores signed 16-bit images in this way.
    """
    description = stored.page.parent.imagej_metadata or {}
    if description.get("cf") != 0 or stored.dtype.kind != "u" or is_colour(stored):
        return None
    line = float(description.get("c0", 0)), float(description.get("c1", 1))
    return line if line != (0, 1) and line[1] else None


def _read_value_meaning(stored: StoredPage, band: int) -> ValueMeaning:
    """Return a band's ICC profile, GDAL's scale, offset and unit, and ImageJ's unit and unapplied calibration curve."""
    description = stored.page.parent.imagej_metadata or {}
    has_curve = "cf" in description and description["cf"] != 0
    curve_keys = (key for key in description if re.fullmatch(r"cf|c\d", key)) if has_curve else ()
    imagej = tuple((key, description[key]) for key in (*curve_keys, "vunit") if key in description)
    by_role = {role: read_gdal_items(stored.tags, role) for role in ("scale", "offset", "unittype")}
    gdal = tuple((role, items[band]) for role, items in by_role.items() if band in items)
    return ValueMeaning(bytes(stored.tags.valueof(_ICC_PROFILE_TAG) or b""), gdal, imagej)


def _warn_of_misreading(stored: StoredPage, is_rgb: bool) -> Iterator[RowWarning]:
    """Yield a warning if a page's RGB may really be slices or channels, and if ImageJ's curve is not applied."""
    page = stored.page
    if is_rgb and stored.separate_samples > 1 and page.is_shaped and "axes" not in page.shaped_description:
        yield RGB_MAY_BE_PLANES_WARNING
    if (page.parent.imagej_metadata or {}).get("cf", 0) != 0:
        yield RowWarning("calibration", "ImageJ's calibration curve is not applied: the values are the raw ones")


def _choose_conversion(stored: StoredPage, photometric: int, limits: tuple[Number, Number]) -> Callable[[Array], Array]:
    """Return the function that converts stored colour samples, shaped (rows, width, samples), to gray or RGB.

    It is `np.asarray` itself if they need no conversion. `limits` is the range of the stored samples.
    """
    white = limits[1]
    if line := _read_linear_calibration(stored):
        offset, slope = line
        ends = np.array(limits) * slope + offset
        integer_type = np.int16 if ends.min() >= -(2**15) and ends.max() < 2**15 else np.int32
        dtype = integer_type if all(map(float.is_integer, line)) and np.abs(ends).max() < 2**31 else np.float32
        return lambda raw: (raw * slope + offset).astype(dtype)
    if photometric == _MIN_IS_WHITE:
        return lambda gray: gray.dtype.type(sum(limits)) - gray
    if photometric == _PALETTE:
        table = _make_palette_table(stored.page.colormap)
        return lambda indices: table[indices[..., 0]]
    if photometric == _CMYK:
        return partial(convert_cmyk_to_rgb, white=white)
    if photometric in (_LAB, _ICC_LAB):
        return lambda lab: convert_to_dtype(
            _convert_lab_to_rgb(lab, white, is_signed=photometric == _LAB) * white, lab.dtype
        )
    if photometric == YCBCR and not stored.decodes_ycbcr_to_rgb:
        return lambda ycbcr: convert_to_dtype(_convert_ycbcr_to_rgb(ycbcr, stored, white), ycbcr.dtype)
    return np.asarray


def _make_palette_table(colormap: Array) -> Array:
    """Turn a TIFF's (3, colours) 16-bit colour map into a lookup table shaped (colours, 3), or (colours, 1) if gray.

    The table has 8 bits if the map holds no more than that.
    """
    table = colormap.T
    high, low = table >> 8, table & 255
    if not high.any() or not low.any() or (high == low).all():
        table = (high | low).astype(np.uint8)
    return table[:, :1] if (table == table[:, :1]).all() else table


def _convert_lab_to_rgb(lab: Array, white: Number, is_signed: bool) -> Floats:
    """Convert (rows, width, 3) Lab samples, stored from 0 to `white`, to sRGB from 0 to 1.

    With `is_signed`, a and b are in two's complement. Otherwise they are offset by half their range.
    """
    half = (white + 1) / 2
    chroma = lab[..., 1:].astype(float)
    a, b = (
        np.moveaxis(np.where(chroma >= half, chroma - 2 * half, chroma) if is_signed else chroma - half, 2, 0)
        * 128
        / half
    )
    y = (lab[..., 0] * (100 / white) + 16) / 116
    f = np.stack([y + a / 500, y, y - b / 200], axis=2)
    xyz = np.where(f > 6 / 29, f**3, 3 * (6 / 29) ** 2 * (f - 4 / 29)) * _D50_WHITE
    linear = np.clip(xyz @ _D50_XYZ_TO_SRGB.T, 0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)


def _convert_ycbcr_to_rgb(ycbcr: Array, stored: StoredPage, white: Number) -> Floats:
    """Convert (rows, width, 3) YCbCr samples to unclipped RGB from 0 to `white`, by the page's weights and ranges."""

    def read_rationals(tag: int, default: list[float]) -> Floats:
        """Return a tag's pairs of numerator and denominator as floats, or `default` if the page lacks the tag."""
        value = stored.tags.valueof(tag)
        return np.array(default if value is None else np.divide(value[::2], value[1::2]))

    half = (white + 1) / 2
    red_weight, green_weight, blue_weight = read_rationals(_LUMA_COEFFICIENTS_TAG, [0.299, 0.587, 0.114])
    zero, top = read_rationals(_REFERENCE_BLACK_WHITE_TAG, [0, white, half, white, half, white]).reshape(3, 2).T
    y, cb, cr = np.moveaxis((ycbcr - zero) / (top - zero) * [white, half - 1, half - 1], 2, 0)
    red, blue = y + cr * (2 - 2 * red_weight), y + cb * (2 - 2 * blue_weight)
    return np.stack([red, (y - red_weight * red - blue_weight * blue) / green_weight, blue], axis=2)
