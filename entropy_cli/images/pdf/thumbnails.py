"""Render small copies of a page with other images in it, to find what the page does to its images."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import cv2
import numpy as np
import pikepdf
from pikepdf import Matrix
from pypdfium2 import raw

from entropy_cli.core.planes import Array, Bools
from entropy_cli.core.records import record
from entropy_cli.images.pdf.content import ImageLayer, Replacements, make_swatch, substitute_images
from entropy_cli.images.pdf.viewer import WHITE_RGBA, open_page_in_pdfium, render_bitmap

_APPEARANCE_KEYS = ("/Contents", "/MediaBox", "/CropBox", "/Group")  # what decides a page's looks, beside its resources
_PROBE_SIDE_PIXELS = 256  # the longer side of the thumbnails on which each image is probed
_TRANSPARENT_RGBA = (0, 0, 0, 0)  # the background for an image alone, on which its opacity shows
_BLACK_RGBA = (0, 0, 0, 255)  # the background for an image over the earlier images, on which blending shows


class PageThumbnail:
    """A page that PDFium has loaded, to be rendered with `side` pixels along its longer side. It is never rotated."""

    def __init__(self, page: Any, side: int) -> None:
        self.page = page
        left, bottom, right, top = page.get_bbox()
        scale = side / max(right - left, top - bottom)
        self.shape = rows, columns = max(1, round(scale * (top - bottom))), max(1, round(scale * (right - left)))
        # From the page's units to columns and rows, with the centre of the first pixel at 0, as OpenCV counts.
        self.page_to_indices = Matrix().translated(-left, -top) @ Matrix(
            columns / (right - left), 0, 0, -rows / (top - bottom), -0.5, -0.5
        )

    def render(self, background: tuple[int, int, int, int] = WHITE_RGBA) -> Array:
        """Render the page on an RGBA background, as uint8 of shape (rows, columns, 4). It must still be open."""
        return render_bitmap(self.page, self.shape, 4, background)

    def find_interior(self, *layers: ImageLayer) -> Bools:
        """Return the pixels that lie wholly within the images' edges, whether or not the page shows them there."""
        inside = np.zeros(self.shape, np.uint8)
        for to_indices in (layer.matrix @ self.page_to_indices for layer in layers):
            corners = np.array([to_indices.transform(corner) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))])
            cv2.fillConvexPoly(inside, np.rint(corners.clip(-1e6, 1e6)).astype(np.int32), 1)
        return cv2.erode(inside, np.ones((3, 3), np.uint8)).view(bool)


@contextmanager
def open_thumbnail(
    document: pikepdf.Pdf, page: pikepdf.Page, replacements: Replacements, side: int, annotations: bool = True
) -> Iterator[PageThumbnail]:
    """Load a copy of a PDF page, with some of its images replaced, ready to be rendered `side` pixels long.

    `replacements` pairs old images with new. All the page's resources are copied, so drop those that it does not use
    first.
    """
    resources = substitute_images(document, page, replacements)
    keys = (*_APPEARANCE_KEYS, "/Annots") if annotations else _APPEARANCE_KEYS
    entries = {key: page.obj[key] for key in keys if key in page.obj} | {"/Resources": resources}
    with open_page_in_pdfium(document, entries) as viewer, closing(viewer[0]) as loaded_page:
        yield PageThumbnail(loaded_page, side)


@record
class LayerAppearance:
    """How a page paints an image. The arrays have the shape of the page's thumbnail."""

    interior: Bools  # where the image lies
    plain: Bools  # where it is painted at full opacity, and neither blended, cropped nor hidden
    colour: tuple[int, ...]  # RGB, in which a stencil is painted


def probe_painting(
    document: pikepdf.Pdf, page: pikepdf.Page, layers: Sequence[ImageLayer]
) -> dict[ImageLayer, LayerAppearance]:
    """Find, by trial renderings, where a PDF page shows each of its images unaltered. `layers` must be all, in order.

    Each image gives way to a flat colour, and is rendered twice: alone on nothing, and over the earlier images on
    black. It is unaltered where both renderings agree.
    """
    page.remove_unreferenced_resources()
    # The swatches differ in hue, since some blend modes do not change a colour that lies on the same or a lighter tone.
    shifts = (number * 53 % 140 for number in range(len(layers)))
    colours = [(60 + shift, 200 - shift, 128) for shift in shifts]
    swatches = [
        (layer, make_swatch(document, None if layer.is_stencil else colour))
        for layer, colour in zip(layers, colours, strict=True)
    ]
    with open_thumbnail(document, page, swatches, _PROBE_SIDE_PIXELS, annotations=False) as thumbnail:
        page_objects = [item for item in thumbnail.page.get_objects() if item.type != raw.FPDF_PAGEOBJ_FORM]
        images = [item for item in page_objects if item.type == raw.FPDF_PAGEOBJ_IMAGE]
        if len(images) != len(layers):  # PDFium reads the page differently from us, so nothing counts as plain
            nowhere = np.zeros(thumbnail.shape, bool)
            return dict.fromkeys(layers, LayerAppearance(nowhere, nowhere, ()))
        for item in page_objects:
            raw.FPDFPageObj_SetIsActive(item, False)
        when_alone = []
        for image in images:
            raw.FPDFPageObj_SetIsActive(image, True)
            when_alone.append(_probe_active_image(thumbnail))
            raw.FPDFPageObj_SetIsActive(image, False)
        appearances = {}
        for layer, image, (is_opaque, colour) in zip(layers, images, when_alone, strict=True):
            raw.FPDFPageObj_SetIsActive(image, True)
            plain = is_opaque & _match_colour(thumbnail.render(_BLACK_RGBA), colour)
            appearances[layer] = LayerAppearance(thumbnail.find_interior(layer), plain, colour[:3])
        return appearances


def _probe_active_image(thumbnail: PageThumbnail) -> tuple[Bools, tuple[int, ...]]:
    """Render a page on which only a single image, of a flat colour, is on. Return where it is opaque, and its RGBA.

    For an image mask that is painted with a pattern, this finds only a single colour of the pattern.
    """
    pixels = thumbnail.render(_TRANSPARENT_RGBA)
    colour = (*pixels.reshape(-1, 4)[pixels[..., 3].argmax(), :3].tolist(), 255)
    return _match_colour(pixels, colour), colour


def _match_colour(pixels: Array, colour: tuple[int, ...]) -> Bools:
    """Return where uint8 pixels of shape (rows, columns, 4) have exactly this RGBA colour."""
    return pixels.view(np.uint32)[..., 0] == np.array(colour, np.uint8).view(np.uint32)
