"""The images that a page draws, where they lie, and how to put others in their place."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from typing import Any

import pikepdf
from pikepdf import Matrix, Rectangle

from entropy_cli.core.records import lazy, record

Document = str | bytes  # a file's path, or its content

UNIT_SQUARE = Rectangle(0, 0, 1, 1)
_PAINTS = {"S", "s", "f", "F", "f*", "B", "B*", "b", "b*", "sh", "INLINE IMAGE"}
_WRITES = {"Tj", "TJ", "'", '"'}
_OPERATORS = " ".join(["q Q cm Tr Do BI ID EI", *_PAINTS - {"INLINE IMAGE"}, *_WRITES])
_HIDDEN_TEXT = (3, 7)  # the rendering modes that show nothing, as OCR uses them
_DEEPEST_FORM = 8
_NOT_OF_PIXELS = ("/OC", "/StructParent")  # an image's optional layer, and its place among the document's tags
_PLAIN_FILTERS = {"/FlateDecode", "/LZWDecode", "/ASCII85Decode", "/ASCIIHexDecode", "/RunLengthDecode"}


@record
class Layer:
    """An image, as the page places it."""

    image: Any
    names: tuple[Any, ...]  # of the forms that lead to it, and its own
    matrix: Matrix  # from its unit square to the page

    @property
    def parts(self) -> list[Any]:
        """The image and its masks."""
        return [part for part in (self.image, self.image.get("/Mask"), self.image.get("/SMask")) if _is_image(part)]

    @lazy
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the finest part."""
        shapes = [(part.get("/Height"), part.get("/Width")) for part in self.parts]
        if not all(isinstance(side, int) and side > 0 for shape in shapes for side in shape):
            raise ValueError("an image in it has no size")
        return max(height for height, _ in shapes), max(width for _, width in shapes)

    @property
    def area(self) -> float:
        """In the page's units."""
        return abs(self.matrix.a * self.matrix.d - self.matrix.b * self.matrix.c)

    @property
    def is_stencil(self) -> bool:
        """Whether it has no colours of its own, and is painted in one that the page sets."""
        return bool(self.image.get("/ImageMask"))

    @property
    def has_holes(self) -> bool:
        """Whether each of its pixels is either painted or not, as those of a scan's ink are."""
        return self.is_stencil or "/Mask" in self.image

    @property
    def is_opaque(self) -> bool:
        return not (self.has_holes or "/SMask" in self.image)

    def lies_in(self, other: Layer) -> bool:
        """To within one of the other's pixels."""
        box = (self.matrix @ invert(other.matrix)).transform(UNIT_SQUARE)
        down, across = (1 / pixels for pixels in other.shape)
        return box.llx > -across and box.lly > -down and box.urx < 1 + across and box.ury < 1 + down


Images = Sequence[tuple[Layer, pikepdf.Stream]]  # each with the layer whose place it takes


@record
class Mark:
    """Anything that a page draws, other than an image."""

    text: int = 0  # in bytes


def open_document(document: Document) -> pikepdf.Pdf:
    return pikepdf.open(document if isinstance(document, str) else io.BytesIO(document))


def list_content(page: pikepdf.Page) -> list[Layer | Mark]:
    """What a page draws, in order. Its inline images are first given names, so that they can be replaced."""
    page.externalize_inline_images(min_size=0)
    return list(_walk(page, page.get("/Resources"), (), Matrix(), 0))


def _walk(content: Any, resources: Any, names: tuple[Any, ...], matrix: Matrix, mode: int) -> Iterator[Layer | Mark]:
    """Through a page or a form. `mode` is the text's rendering mode."""
    saved = []
    for instruction in pikepdf.parse_content_stream(content, _OPERATORS):
        operator = str(instruction.operator)
        if operator == "q":
            saved.append((matrix, mode))
        elif operator == "Q" and saved:
            matrix, mode = saved.pop()
        elif operator == "cm":
            matrix = Matrix(*map(float, instruction.operands)) @ matrix
        elif operator == "Tr":
            mode = int(instruction.operands[0])
        elif operator in _PAINTS:
            yield Mark()
        elif operator in _WRITES and mode not in _HIDDEN_TEXT:
            strings = instruction.operands[-1] if operator == "TJ" else [instruction.operands[-1]]
            yield Mark(sum(len(bytes(string)) for string in strings if isinstance(string, pikepdf.String)))
        elif operator == "Do":
            path = (*names, instruction.operands[0])
            drawn = (resources or {}).get("/XObject", {}).get(str(path[-1]))
            if not isinstance(drawn, pikepdf.Stream) or len(path) > _DEEPEST_FORM:
                yield Mark()
            elif _is_image(drawn):
                yield Layer(drawn, path, matrix)
            else:
                inner = Matrix(*map(float, drawn.get("/Matrix", Matrix().shorthand))) @ matrix
                yield from _walk(drawn, drawn.get("/Resources", resources), path, inner, mode)


def _is_image(candidate: Any) -> bool:
    return isinstance(candidate, pikepdf.Stream) and (candidate.get("/Subtype") == "/Image" or "/Width" in candidate)


def filters_of(image: Any) -> list[str]:
    """The names of its codecs, in the order in which they are undone."""
    filters = image.get("/Filter", [])
    return [str(filters)] if isinstance(filters, pikepdf.Name) else list(map(str, filters))


def read_samples(image: Any) -> bytes | None:
    """An image's packed samples; None if it has a codec for pictures, such as JPEG, and empty if it is damaged."""
    if not set(filters_of(image)) <= _PLAIN_FILTERS:
        return None
    try:
        return image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    except pikepdf.PdfError:
        return b""


def invert(matrix: Matrix) -> Matrix:
    """Its own `inverse` gives a wrong shift in the older pikepdf that some Macs need."""
    a, b, c, d, e, f = matrix.shorthand
    if not (area := a * d - b * c):
        raise ValueError("the matrix is not invertible")
    return Matrix(*(value / area for value in (d, -b, -c, a, c * f - d * e, b * e - a * f)))


def make_stream(document: pikepdf.Pdf, entries: str, data: bytes) -> pikepdf.Stream:
    """`entries` are those of its dictionary, as a file spells them."""
    return pikepdf.Stream(document, data, pikepdf.Object.parse(f"<< {entries} >>".encode()))


def make_swatch(document: pikepdf.Pdf, colour: Sequence[int] | None) -> pikepdf.Stream:
    """An image of one pixel in an RGB colour; or without one, a stencil that paints all of its area."""
    entries = "/Subtype /Image /Width 1 /Height 1"
    if colour is None:
        return make_stream(document, f"{entries} /ImageMask true", b"\0")
    return make_stream(document, f"{entries} /BitsPerComponent 8 /ColorSpace /DeviceRGB", bytes(colour))


def substitute_images(document: pikepdf.Pdf, page: pikepdf.Page, images: Images) -> pikepdf.Dictionary:
    """The resources with which the page would draw these images in place of those layers. The page is not changed."""
    by_names = {}
    for layer, image in images:
        by_names[tuple(map(str, layer.names))] = image
        for key in (key for key in _NOT_OF_PIXELS if key in layer.image):
            image[key] = layer.image[key]
    return _substitute(document, page.Resources, by_names)


def _substitute(document: pikepdf.Pdf, resources: Any, images: dict[tuple[str, ...], Any]) -> pikepdf.Dictionary:
    """Other pages may share whatever leads to an old image, so all of that is copied."""
    drawn = dict(resources.XObject.items())
    for name in dict.fromkeys(names[0] for names in images):
        if (name,) in images:
            drawn[name] = images[name,]
            continue
        form, inside = drawn[name], {names[1:]: image for names, image in images.items() if names[0] == name}
        entries = {key: value for key, value in form.items() if key not in ("/Length", "/Filter", "/DecodeParms")}
        entries["/Resources"] = _substitute(document, form.get("/Resources", resources), inside)
        drawn[name] = pikepdf.Stream(document, form.read_bytes(), pikepdf.Dictionary(entries))
    return pikepdf.Dictionary(dict(resources.items()) | {"/XObject": pikepdf.Dictionary(drawn)})
