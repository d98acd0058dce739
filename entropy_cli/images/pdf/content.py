"""List the images that a page paints and where they lie, and put others in their place.

A PDF image fills the *unit square*, and a matrix maps that onto the page. Matrices apply from left to right: `a @ b` is
first `a`, then `b`. Lengths on the page are in its units, which are usually points.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from typing import Any

import pikepdf
from pikepdf import Matrix, Rectangle

from entropy_cli.core.records import lazy, record

PathOrBytes = str | bytes  # a PDF file's path, or its content

UNIT_SQUARE = Rectangle(0, 0, 1, 1)  # where an image lies before its matrix is applied

# These stroke or fill a path, or paint a shading or an image that could not be given a name.
_PAINT_OPERATORS = {"S", "s", "f", "F", "f*", "B", "B*", "b", "b*", "sh", "INLINE IMAGE"}
_TEXT_OPERATORS = {"Tj", "TJ", "'", '"'}  # these show text
# pikepdf skips all operators but these. It reports BI, ID and EI together, as "INLINE IMAGE".
_PARSED_OPERATORS = " ".join(["q Q cm Tr Do BI ID EI", *_PAINT_OPERATORS - {"INLINE IMAGE"}, *_TEXT_OPERATORS])
_HIDDEN_TEXT_MODES = (3, 7)  # the rendering modes that show nothing, as OCR uses them
_MAX_FORM_DEPTH = 8  # what is nested deeper counts as a mark, so that a form that includes itself comes to an end
_INHERITED_KEYS = ("/OC", "/StructParent")  # a replacement keeps an image's optional content group and its tag
# These codecs work on bytes, whatever they stand for, and pikepdf can undo them.
_PLAIN_CODECS = {"/FlateDecode", "/LZWDecode", "/ASCII85Decode", "/ASCIIHexDecode", "/RunLengthDecode"}


@record
class ImageLayer:
    """An image, as the page places it."""

    image: Any  # its pikepdf stream
    names: tuple[Any, ...]  # the resource names of the forms that lead to it, and then of the image itself
    matrix: Matrix  # from its unit square to the page

    @property
    def parts(self) -> list[Any]:
        """The streams of the image and of its masks."""
        return [part for part in (self.image, self.image.get("/Mask"), self.image.get("/SMask")) if _is_image(part)]

    @lazy
    def shape(self) -> tuple[int, int]:
        """The largest number of rows, and of columns, among the image and its masks."""
        shapes = [(part.get("/Height"), part.get("/Width")) for part in self.parts]
        if not all(isinstance(side, int) and side > 0 for shape in shapes for side in shape):
            raise ValueError("an image in it has no size")
        return max(height for height, _ in shapes), max(width for _, width in shapes)

    @property
    def area(self) -> float:
        """The area that the image covers, in the page's units squared."""
        return abs(self.matrix.a * self.matrix.d - self.matrix.b * self.matrix.c)

    @property
    def is_stencil(self) -> bool:
        """Whether the image has no colours, and only says where to paint the colour that the page has set."""
        return bool(self.image.get("/ImageMask"))

    @property
    def has_holes(self) -> bool:
        """Whether a 1-bit mask or a colour key leaves some pixels unpainted, as in the layer of a scan's ink."""
        return self.is_stencil or "/Mask" in self.image

    @property
    def is_opaque(self) -> bool:
        """Whether the image has no mask of any kind, and so fills its whole rectangle."""
        return not (self.has_holes or "/SMask" in self.image)

    def is_inside(self, other: ImageLayer) -> bool:
        """Return whether this image lies inside the other on the page, to within a pixel of the other."""
        box = (self.matrix @ invert_matrix(other.matrix)).transform(UNIT_SQUARE)
        down, across = (1 / pixels for pixels in other.shape)
        return box.llx > -across and box.lly > -down and box.urx < 1 + across and box.ury < 1 + down


Replacements = Sequence[tuple[ImageLayer, pikepdf.Stream]]  # layers, each with the image that is to take its place


@record
class Mark:
    """Anything that a page paints, other than an image: text, a line, a filled shape or a shading."""

    text_bytes: int = 0  # the length of its string, if it is text


def open_document(document: PathOrBytes) -> pikepdf.Pdf:
    """Open a PDF in pikepdf, from its path or its bytes."""
    return pikepdf.open(document if isinstance(document, str) else io.BytesIO(document))


def list_content(page: pikepdf.Page) -> list[ImageLayer | Mark]:
    """Return what a PDF page paints, bottom first: an `ImageLayer` for each image, and a `Mark` for text or a shape.

    This changes the page: its inline images are given names, so that they can be replaced.
    """
    page.externalize_inline_images(min_size=0)
    return list(_walk_content(page, page.get("/Resources"), (), Matrix(), 0))


def _walk_content(
    content: Any, resources: Any, names: tuple[Any, ...], matrix: Matrix, text_mode: int
) -> Iterator[ImageLayer | Mark]:
    """Yield an `ImageLayer` for each image, and a `Mark` for any text or shape, that a PDF page or form XObject paints.

    Nested forms are included. `names` are those of the forms that lead here, and `matrix` maps from here to the page.
    `text_mode` is the rendering mode of text at the start; invisible text is skipped.
    """
    saved_states = []
    for instruction in pikepdf.parse_content_stream(content, _PARSED_OPERATORS):
        operator = str(instruction.operator)
        if operator == "q":
            saved_states.append((matrix, text_mode))
        elif operator == "Q" and saved_states:
            matrix, text_mode = saved_states.pop()
        elif operator == "cm":
            matrix = Matrix(*map(float, instruction.operands)) @ matrix
        elif operator == "Tr":
            text_mode = int(instruction.operands[0])
        elif operator in _PAINT_OPERATORS:
            yield Mark()
        elif operator in _TEXT_OPERATORS and text_mode not in _HIDDEN_TEXT_MODES:
            strings = instruction.operands[-1] if operator == "TJ" else [instruction.operands[-1]]
            yield Mark(sum(len(bytes(string)) for string in strings if isinstance(string, pikepdf.String)))
        elif operator == "Do":  # paints an XObject, which is an image or a form
            path = (*names, instruction.operands[0])
            xobject = (resources or {}).get("/XObject", {}).get(str(path[-1]))
            if not isinstance(xobject, pikepdf.Stream) or len(path) > _MAX_FORM_DEPTH:
                yield Mark()
            elif _is_image(xobject):
                yield ImageLayer(xobject, path, matrix)
            else:
                form_to_page = Matrix(*map(float, xobject.get("/Matrix", Matrix().shorthand))) @ matrix
                yield from _walk_content(xobject, xobject.get("/Resources", resources), path, form_to_page, text_mode)


def _is_image(candidate: Any) -> bool:
    """Return whether a PDF object is an image: a stream that says so, or at least has a width."""
    return isinstance(candidate, pikepdf.Stream) and (candidate.get("/Subtype") == "/Image" or "/Width" in candidate)


def list_codecs(image: Any) -> list[str]:
    """Return the names of an image's codecs (PDF's "filters"), in the order in which they are undone."""
    codecs = image.get("/Filter", [])
    return [str(codecs)] if isinstance(codecs, pikepdf.Name) else list(map(str, codecs))


def read_samples(image: Any) -> bytes | None:
    """Return an image's packed samples: None if it has a codec for pictures, such as JPEG; no bytes if damaged."""
    if not set(list_codecs(image)) <= _PLAIN_CODECS:
        return None
    try:
        return image.read_bytes(pikepdf.StreamDecodeLevel.specialized)
    except pikepdf.PdfError:
        return b""


def invert_matrix(matrix: Matrix) -> Matrix:
    """Return the inverse of a matrix. `Matrix.inverse` gives a wrong shift in the older pikepdf that some Macs need."""
    a, b, c, d, e, f = matrix.shorthand
    if not (determinant := a * d - b * c):
        raise ValueError("the matrix is not invertible")
    return Matrix(*(value / determinant for value in (d, -b, -c, a, c * f - d * e, b * e - a * f)))


def make_stream(document: pikepdf.Pdf, entries: str, data: bytes) -> pikepdf.Stream:
    """Return a new stream in the document. `entries` are those of its dictionary in PDF's syntax, as "/Width 1"."""
    return pikepdf.Stream(document, data, pikepdf.Object.parse(f"<< {entries} >>".encode()))


def make_swatch(document: pikepdf.Pdf, colour: Sequence[int] | None) -> pikepdf.Stream:
    """Return a PDF image of a single pixel in an RGB colour, to stand in for a real image in a trial rendering.

    For None it is a 1-bit image mask, which fills its whole area with the page's current colour.
    """
    entries = "/Subtype /Image /Width 1 /Height 1"
    if colour is None:
        return make_stream(document, f"{entries} /ImageMask true", b"\0")
    return make_stream(document, f"{entries} /BitsPerComponent 8 /ColorSpace /DeviceRGB", bytes(colour))


def substitute_images(document: pikepdf.Pdf, page: pikepdf.Page, replacements: Replacements) -> pikepdf.Dictionary:
    """Return a copy of a PDF page's /Resources with the new image of each (old, new) pair in place of the old.

    The page itself is not changed.
    """
    images_by_names = {}
    for layer, image in replacements:
        images_by_names[tuple(map(str, layer.names))] = image
        for key in (key for key in _INHERITED_KEYS if key in layer.image):
            image[key] = layer.image[key]
    return _copy_resources_with_images(document, page.Resources, images_by_names)


def _copy_resources_with_images(
    document: pikepdf.Pdf, resources: Any, images: dict[tuple[str, ...], Any]
) -> pikepdf.Dictionary:
    """Return a copy of a PDF page's or form's resources, with some of the images replaced.

    `images` has the new images, each under the names of the nested forms that lead to the old image, and then its name.
    Other pages may share whatever leads to an old image, so the forms on the way are copied too.
    """
    xobjects = dict(resources.XObject.items())
    for name in dict.fromkeys(names[0] for names in images):
        if (name,) in images:
            xobjects[name] = images[name,]
            continue
        form, inside = xobjects[name], {names[1:]: image for names, image in images.items() if names[0] == name}
        entries = {key: value for key, value in form.items() if key not in ("/Length", "/Filter", "/DecodeParms")}
        entries["/Resources"] = _copy_resources_with_images(document, form.get("/Resources", resources), inside)
        xobjects[name] = pikepdf.Stream(document, form.read_bytes(), pikepdf.Dictionary(entries))
    return pikepdf.Dictionary(dict(resources.items()) | {"/XObject": pikepdf.Dictionary(xobjects)})
