"""An image's pictures for a report, as layers that the viewer lays over each other and can hide.

The layers are the `picture` itself, perhaps a model's `probabilities` to show in its place, the `tints` of wrong and
masked pixels, and the `outlines`. Outlines run between pixels, so that the viewer draws them thin at any zoom, and
objects that touch are parted. Their alpha is 0, or else 252, plus 1 for a line on a pixel's left and 2 for one above.
"""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from entropy_cli.core.planes import Array, Plane, Strip
from entropy_cli.pipeline.channels import Channel
from entropy_cli.report.budget import Pictures
from entropy_cli.report.overlay import OUTLINE_COLOUR, read_background
from entropy_cli.report.preview import (
    FALSE_OBJECT_COLOUR,
    MASKED_COLOUR,
    MISSED_OBJECT_COLOUR,
    find_display_range,
    make_thumbnail,
    scale_to_uint8,
)

_MAX_DETAIL_PIXELS = 2_400_000  # a larger frame is shrunk, even in the viewer; this takes in 1920 x 1200
_MAX_DETAIL_SIDE = 16_000  # pixels, beyond which browsers refuse a canvas
_RANGE_PIXELS = 1 << 18  # so many are enough to choose black and white
_JPEG_QUALITY = 80  # lower, and faint objects turn into blocks
_PNG_EFFORT = 3  # of 9; on noisy masks more takes far longer, and saves little

# Palettes, in RGBA.
_EXACT_OUTLINES = [(*OUTLINE_COLOUR, alpha) for alpha in (0, 253, 254, 255)]
_SHRUNK_OUTLINES = [(*OUTLINE_COLOUR, alpha) for alpha in (0, 60, 130, 220)]  # by how much line a pixel holds
_TINTS = [(0, 0, 0, 0), (*FALSE_OBJECT_COLOUR, 150), (*MISSED_OBJECT_COLOUR, 150), (*MASKED_COLOUR, 150)]


def choose_detail_side(shape: tuple[int, int]) -> int:
    """Return the longer side, in pixels, at which the viewer shows a frame: in full, up to about 2 megapixels."""
    step = max(math.sqrt(math.prod(shape) / _MAX_DETAIL_PIXELS), max(shape) / _MAX_DETAIL_SIDE)
    return math.ceil(max(shape) / math.ceil(step))


def draw_pictures(
    channel: Channel,
    objects: Plane | None,
    side: int,
    truth: Plane | None = None,
    probabilities: Plane | None = None,
) -> Pictures:
    """Return a file's channel as a picture with the outlines of `objects`, a mask or labels: small and in detail.

    The small one is at most `side` pixels a side. Pixels that differ from `truth` are tinted.
    """
    background = read_background(channel)
    detail_side = choose_detail_side(background.shape)
    shown = make_thumbnail(background, detail_side)
    found = make_thumbnail(objects, detail_side) if objects else Strip(np.zeros(shown.values.shape[:2], bool))
    labels = found.filled()
    layers = {"picture": _stretch_contrast(shown)}
    if probabilities:
        layers["probabilities"] = scale_to_uint8(make_thumbnail(probabilities, detail_side).filled(), (0, 1))
    tints = _find_tints(found, make_thumbnail(truth, detail_side) if truth else None)
    if tints.any():
        layers["tints"] = tints
    layers["outlines"] = _find_edges(labels)

    detailed = _format_layers(layers, background.shape, is_exact=True)
    if max(labels.shape) <= side:
        return Pictures(detailed)
    small = _format_layers(_shrink_layers(layers, max(labels.shape) / side), background.shape, is_exact=False)
    return Pictures(small, b"<template>" + detailed + b"</template>")


def encode_jpeg(pixels: Array) -> str:
    """Return a URL that holds uint8 pixels, of shape (y, x) or (y, x, 3), as a JPEG."""
    return _encode_url(Image.fromarray(pixels), "jpeg", quality=_JPEG_QUALITY, subsampling=0)  # no coloured fringes


def encode_png(codes: Array, palette: Sequence[tuple[int, ...]] = ()) -> str:
    """Return a URL that holds uint8 codes of shape (y, x) as a PNG: as grays, or in the colours of an RGBA palette."""
    image = Image.fromarray(codes)
    if palette:
        image.putpalette(np.array(palette, np.uint8).tobytes(), "RGBA")
    return _encode_url(image, "png", compress_level=_PNG_EFFORT)


def _encode_url(image: Image.Image, image_format: str, **options: Any) -> str:
    """Return a URL that holds the image itself, in this format."""
    buffer = io.BytesIO()
    image.save(buffer, image_format, **options)
    return f"data:image/{image_format};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _stretch_contrast(shown: Strip) -> Array:
    """Return gray or RGB pixels as uint8, stretched so that dim objects show. RGB without colour comes back gray."""
    values = shown.values
    if values.ndim == 3 and (values[..., 1:] == values[..., :1]).all():
        values = values[..., 0]
    step = math.ceil(math.sqrt(values.size / _RANGE_PIXELS))
    sample = Strip(values, shown.valid)[::step, ::step]
    low, high = find_display_range(sample if values.ndim == 2 else Strip(sample.values, np.isfinite(sample.values)))
    value_range = (low if values.ndim == 2 else min(low, 0), high)  # a raised black would change the stains' hues
    if values.dtype in (np.uint8, np.uint16):  # a table of all values is much quicker
        return scale_to_uint8(np.arange(np.iinfo(values.dtype).max + 1), value_range)[values]
    return scale_to_uint8(values, value_range)


def _find_edges(labels: Array) -> Array:
    """Return uint8 codes of where labels change: 1 if a pixel differs from that on its left, plus 2 from that above."""
    edges = np.zeros(labels.shape, np.uint8)
    edges[:, 1:] = labels[:, 1:] != labels[:, :-1]
    edges[1:] += 2 * (labels[1:] != labels[:-1]).view(np.uint8)
    return edges


def _find_tints(found: Strip, truth: Strip | None) -> Array:
    """Return each pixel's index in `_TINTS` as uint8: 1 for a false object, 2 for a missed one, and 3 if masked."""
    tints = np.zeros(found.values.shape, np.uint8)
    if truth is not None:
        tints[(found.values != 0) & (truth.filled(1) == 0)] = 1
        tints[(found.values == 0) & (truth.filled() != 0)] = 2
    if found.valid is not None:
        tints[~found.valid] = 3
    return tints


def _shrink_layers(layers: Mapping[str, Array], factor: float) -> dict[str, Array]:
    """Return the layers with sides `factor` times shorter. Outlines fade, or they would fill small objects."""
    height, width = (max(1, round(side / factor)) for side in layers["outlines"].shape)

    def resize(pixels: Array, resample: Image.Resampling = Image.Resampling.BOX) -> Array:
        """Return uint8 pixels at the smaller size; by default each is the mean of those that it covers."""
        return np.asarray(Image.fromarray(pixels).resize((width, height), resample))

    small = {name: resize(layers[name]) for name in ("picture", "probabilities") if name in layers}
    if "tints" in layers:
        small["tints"] = resize(layers["tints"], Image.Resampling.NEAREST)
    # A line covers 1 / factor of a small pixel. The root is between its true faintness and a line of full strength.
    strength = resize((layers["outlines"] != 0) * np.uint8(255)) / 255 * math.sqrt(factor)
    small["outlines"] = np.ceil(np.minimum(strength, 1) * (len(_SHRUNK_OUTLINES) - 1) - 0.25).astype(np.uint8)
    return small


def _format_layers(layers: Mapping[str, Array], shape: tuple[int, int], is_exact: bool) -> bytes:
    """Return the HTML of the layers of a frame of this shape. `is_exact` tells that the outlines hold edges' codes."""
    palettes = {"tints": _TINTS, "outlines": _EXACT_OUTLINES if is_exact else _SHRUNK_OUTLINES}
    descriptions = {"probabilities": "learned channel"}
    images = "".join(
        f'<img class={name} loading=lazy alt="{descriptions.get(name, name)}"'
        f' src="{encode_png(pixels, palettes[name]) if name in palettes else encode_jpeg(pixels)}">'
        for name, pixels in layers.items()
    )
    attributes = f"data-width={shape[1]} data-height={shape[0]}{' data-exact' if is_exact else ''}"
    return f"<button class=layers {attributes}>{images}</button>".encode()
