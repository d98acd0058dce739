"""Small drawings of a page with other images in it, which show what the page does with its images."""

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
from entropy_cli.images.pdf.content import Images, Layer, make_swatch, substitute_images
from entropy_cli.images.pdf.viewer import WHITE, draw_bitmap, view_new_page

_SHAPING = ("/Contents", "/MediaBox", "/CropBox", "/Group")  # what decides a page's looks, beside its resources
_PROBING_SIDE = 256  # in pixels
_CLEAR, _BLACK = (0, 0, 0, 0), (0, 0, 0, 255)


class Sketch:
    """A page that PDFium has loaded, to be drawn with `side` pixels along its longer side. It is never rotated."""

    def __init__(self, page: Any, side: int) -> None:
        self.page = page
        left, bottom, right, top = page.get_bbox()
        scale = side / max(right - left, top - bottom)
        self.shape = rows, columns = max(1, round(scale * (top - bottom))), max(1, round(scale * (right - left)))
        # From the page's units to columns and rows, with the centre of the first pixel at 0, as OpenCV counts.
        self.to_indices = Matrix().translated(-left, -top) @ Matrix(
            columns / (right - left), 0, 0, -rows / (top - bottom), -0.5, -0.5
        )

    def draw(self, paper: tuple[int, int, int, int] = WHITE) -> Array:
        """RGBA, shaped (rows, columns, 4)."""
        return draw_bitmap(self.page, self.shape, 4, paper)

    def outline(self, *layers: Layer) -> Bools:
        """The pixels that lie wholly within the images' edges, whether or not the page shows them there."""
        inside = np.zeros(self.shape, np.uint8)
        for placed in (layer.matrix @ self.to_indices for layer in layers):
            corners = np.array([placed.transform(corner) for corner in ((0, 0), (1, 0), (1, 1), (0, 1))])
            cv2.fillConvexPoly(inside, np.rint(corners.clip(-1e6, 1e6)).astype(np.int32), 1)
        return cv2.erode(inside, np.ones((3, 3), np.uint8)).view(bool)


@contextmanager
def sketch_page(
    document: pikepdf.Pdf, page: pikepdf.Page, images: Images, side: int, annotations: bool = True
) -> Iterator[Sketch]:
    """The page as it would be with these images. All its resources are copied, so drop the unused ones first."""
    resources = substitute_images(document, page, images)
    keys = (*_SHAPING, "/Annots") if annotations else _SHAPING
    entries = {key: page.obj[key] for key in keys if key in page.obj} | {"/Resources": resources}
    with view_new_page(document, entries) as view, closing(view[0]) as loaded:
        yield Sketch(loaded, side)


@record
class Painting:
    """How a page paints one image. The arrays have a sketch's shape."""

    outline: Bools  # where the image lies
    plain: Bools  # where it is painted at full opacity, and neither blended, cropped nor hidden
    colour: tuple[int, ...]  # RGB, in which a stencil is painted


def probe_painting(document: pikepdf.Pdf, page: pikepdf.Page, layers: Sequence[Layer]) -> dict[Layer, Painting]:
    """For each of `layers`, which are all the page's images in order.

    Each image gives way to a swatch, and is drawn twice: alone on nothing, and over the earlier ones on black. It is
    painted plainly where both drawings agree.
    """
    page.remove_unreferenced_resources()
    # The swatches differ in hue, since some ways of blending leave a colour alone on its like or on a lighter one.
    shifts = (number * 53 % 140 for number in range(len(layers)))
    colours = [(60 + shift, 200 - shift, 128) for shift in shifts]
    swatches = [
        (layer, make_swatch(document, None if layer.is_stencil else colour))
        for layer, colour in zip(layers, colours, strict=True)
    ]
    with sketch_page(document, page, swatches, _PROBING_SIDE, annotations=False) as sketch:
        drawn = [item for item in sketch.page.get_objects() if item.type != raw.FPDF_PAGEOBJ_FORM]
        images = [item for item in drawn if item.type == raw.FPDF_PAGEOBJ_IMAGE]
        if len(images) != len(layers):  # PDFium reads the page otherwise than we do, so nothing is plain
            nowhere = np.zeros(sketch.shape, bool)
            return dict.fromkeys(layers, Painting(nowhere, nowhere, ()))
        for item in drawn:
            raw.FPDFPageObj_SetIsActive(item, False)
        alone = []
        for image in images:
            raw.FPDFPageObj_SetIsActive(image, True)
            alone.append(_painted_alone(sketch))
            raw.FPDFPageObj_SetIsActive(image, False)
        paintings = {}
        for layer, image, (is_painted, colour) in zip(layers, images, alone, strict=True):
            raw.FPDFPageObj_SetIsActive(image, True)
            plain = is_painted & _has_colour(sketch.draw(_BLACK), colour)
            paintings[layer] = Painting(sketch.outline(layer), plain, colour[:3])
        return paintings


def _painted_alone(sketch: Sketch) -> tuple[Bools, tuple[int, ...]]:
    """Where the one active image is opaque, and its RGBA there. Of a pattern, that is only one of its colours."""
    pixels = sketch.draw(_CLEAR)
    colour = (*pixels.reshape(-1, 4)[pixels[..., 3].argmax(), :3].tolist(), 255)
    return _has_colour(pixels, colour), colour


def _has_colour(pixels: Array, colour: tuple[int, ...]) -> Bools:
    return pixels.view(np.uint32)[..., 0] == np.array(colour, np.uint8).view(np.uint32)
