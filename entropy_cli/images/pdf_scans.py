"""The scan on a PDF's page: which images make it up, and where its pixels lie. Reading and replacing it share this."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pikepdf
from pikepdf import Matrix, Rectangle

from entropy_cli.core.records import record

Document = str | bytes  # a file's path, or its content

_UNIT_SQUARE = Rectangle(0, 0, 1, 1)
_PAINTS = {"S", "s", "f", "F", "f*", "B", "B*", "b", "b*", "sh"}
_WRITES = {"Tj", "TJ", "'", '"'}
_HIDDEN_TEXT = (3, 7)  # the rendering modes that show nothing, as OCR uses them
_DEEPEST_FORM = 8
_LONGEST_STAMP = 400  # bytes of text over a scan; more makes the picture a background
_WHITE = ("1 g", "1 1 1 rg", "0 0 0 0 k")


@record
class Layer:
    """An image, as the page draws it."""

    image: Any
    names: tuple[Any, ...]  # of the forms that lead to it, and its own
    matrix: Matrix  # from its unit square to the page
    fill: str  # the operator that sets the colour in which a stencil is painted

    @property
    def parts(self) -> list[Any]:
        """The image and its masks."""
        return [one for one in (self.image, self.image.get("/Mask"), self.image.get("/SMask")) if _is_image(one)]

    @property
    def shape(self) -> tuple[int, int]:
        """Of the finest part."""
        shapes = [(one.get("/Height"), one.get("/Width")) for one in self.parts]
        if not all(isinstance(side, int) and side > 0 for shape in shapes for side in shape):
            raise ValueError("an image in it has no size")
        return max(height for height, _ in shapes), max(width for _, width in shapes)

    @property
    def area(self) -> float:
        return abs(self.matrix.a * self.matrix.d - self.matrix.b * self.matrix.c)

    @property
    def is_stencil(self) -> bool:
        return bool(self.image.get("/ImageMask")) or "/Mask" in self.image

    @property
    def is_opaque(self) -> bool:
        return not (self.is_stencil or "/SMask" in self.image)

    def lies_in(self, other: Layer) -> bool:
        box = (self.matrix @ other.matrix.inverse()).transform(_UNIT_SQUARE)
        down, across = (1 / pixels for pixels in other.shape)
        return box.llx > -across and box.lly > -down and box.urx < 1 + across and box.ury < 1 + down


@record
class Drawing:
    """Anything that a page shows, other than an image."""

    text: int = 0  # in bytes
    is_white: bool = False


@record
class Scan:
    """One image; or several, where a scanner has cut the page into strips, or into text and background."""

    layers: list[Layer]
    shape: tuple[int, int]  # upright, in pixels
    to_pixels: Matrix  # from the page to columns, and to rows that count from the bottom
    pixels_per_unit: tuple[float, float]  # of the page, across and down
    is_whole_page: bool  # it covers over half of the page, and nothing else shows


def open_document(document: Document) -> pikepdf.Pdf:
    return pikepdf.open(document if isinstance(document, str) else io.BytesIO(document))


def scan_of(page: pikepdf.Page) -> Scan | None:
    """None for a page of real text and drawings, which may have smaller pictures among them."""
    try:
        page.externalize_inline_images(min_size=0)
        shown = list(_shown(page, page.get("/Resources"), (), Matrix(), "0 g", 0))
        box = Rectangle(page.cropbox)
    except (pikepdf.PdfError, TypeError, ValueError, IndexError):  # its content makes no sense
        return None
    half = box.width * box.height / 2
    layers = _first_run(shown, half)
    if not layers or len({layer.names for layer in layers}) < len(layers):  # an image that repeats is a pattern
        return None
    is_alone, is_large = len(layers) == len(shown), sum(layer.area for layer in layers) > half
    if not (is_alone or is_large):
        return None
    over = [one for one in shown[shown.index(layers[-1]) :] if isinstance(one, Drawing)]
    if sum(one.text for one in over) > _LONGEST_STAMP or any(one.is_white for one in over):
        return None
    # The largest layer's own axes are the scan's, so that a slanted one is not resampled.
    to_base = max(layers, key=lambda layer: layer.area).matrix.inverse()
    upright = Matrix().rotated(-int(page.get("/Rotate", 0)))
    turned = to_base @ _quarter_turns(to_base.inverse() @ upright)
    fineness = np.max([_pixels_per_unit(layer.matrix @ turned, layer.shape) for layer in layers], axis=0)
    boxes = [(layer.matrix @ turned @ Matrix().scaled(*fineness)).transform(_UNIT_SQUARE) for layer in layers]
    left, bottom = min(one.llx for one in boxes), min(one.lly for one in boxes)
    width, height = max(one.urx for one in boxes) - left, max(one.ury for one in boxes) - bottom
    to_pixels = turned @ Matrix(fineness[0], 0, 0, fineness[1], -left, -bottom)
    pixel = to_pixels.inverse()
    per_unit = 1 / math.hypot(pixel.a, pixel.b), 1 / math.hypot(pixel.c, pixel.d)
    return Scan(layers, (max(1, round(height)), max(1, round(width))), to_pixels, per_unit, is_alone and is_large)


def _first_run(shown: list[Layer | Drawing], half_page: float) -> list[Layer]:
    """The images that are drawn one after another, without the pictures that were pasted on them."""
    layers: list[Layer] = []
    is_on_paper = True
    for one in shown:
        if isinstance(one, Drawing) and sum(layer.area for layer in layers) > half_page:
            break
        if isinstance(one, Drawing):
            layers, is_on_paper = [], False
        elif one.is_opaque or is_on_paper:  # the result is opaque, and must hide nothing that showed through
            is_pasted = not one.is_stencil and one.area < half_page and any(map(one.lies_in, layers))
            layers += [] if is_pasted else [one]
    return layers


def _shown(
    content: Any, resources: Any, names: tuple[Any, ...], matrix: Matrix, fill: str, text_mode: int
) -> Iterator[Layer | Drawing]:
    """What a page or a form draws, in order: images, and all else."""
    saved = []
    for instruction in pikepdf.parse_content_stream(content):
        operator, operands = str(instruction.operator), instruction.operands
        if operator == "q":
            saved.append((matrix, fill, text_mode))
        elif operator == "Q" and saved:
            matrix, fill, text_mode = saved.pop()
        elif operator == "cm":
            matrix = Matrix(*map(float, operands)) @ matrix
        elif operator in ("g", "rg", "k") or (operator in ("sc", "scn") and len(operands) == 3):
            colour = " ".join(f"{round(float(one), 4):g}" for one in operands)
            fill = f"{colour} {'rg' if len(operands) == 3 else operator}"
        elif operator == "Tr":
            text_mode = int(operands[0])
        elif operator in _PAINTS or operator == "INLINE IMAGE":
            yield Drawing()
        elif operator in _WRITES and text_mode not in _HIDDEN_TEXT:
            strings = operands[-1] if operator == "TJ" else [operands[-1]]
            yield Drawing(sum(len(bytes(one)) for one in strings if isinstance(one, pikepdf.String)), fill in _WHITE)
        elif operator == "Do":
            path = (*names, operands[0])
            drawn = (resources or {}).get("/XObject", {}).get(str(operands[0]))
            if not isinstance(drawn, pikepdf.Stream) or "/OC" in drawn or len(path) > _DEEPEST_FORM:
                yield Drawing()
            elif _is_image(drawn):
                layer = Layer(drawn, path, matrix, fill)
                if layer.area > 1:  # some programs draw a mask as a dot, only to have it in the file
                    yield layer
            else:
                inner = Matrix(*map(float, drawn.get("/Matrix", Matrix().shorthand))) @ matrix
                yield from _shown(drawn, drawn.get("/Resources", resources), path, inner, fill, text_mode)


def _is_image(one: Any) -> bool:
    return isinstance(one, pikepdf.Stream) and (one.get("/Subtype") == "/Image" or "/Width" in one)


def _quarter_turns(matrix: Matrix) -> Matrix:
    """The nearest matrix that only turns by right angles, or mirrors."""
    a, b, c, d = (math.copysign(1, value) for value in matrix.shorthand[:4])
    return Matrix(a, 0, 0, d, 0, 0) if abs(matrix.a) >= abs(matrix.b) else Matrix(0, b, c, 0, 0, 0)


def _pixels_per_unit(matrix: Matrix, shape: tuple[int, int]) -> tuple[float, float]:
    """Across and down, of an image that is placed by the matrix."""
    along_rows, along_columns = shape[1] / math.hypot(matrix.a, matrix.b), shape[0] / math.hypot(matrix.c, matrix.d)
    return (along_rows, along_columns) if abs(matrix.a) >= abs(matrix.b) else (along_columns, along_rows)
