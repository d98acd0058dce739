"""Building PDFs for tests, and looking into them."""

import zlib

import numpy as np
import pikepdf
import pypdfium2 as pdfium
from pikepdf import Dictionary, Name
from support import blobs

SCAN = blobs(shape=(200, 250), noise=40)
FULL = "q 60 0 0 48 0 0 cm /Im Do Q"
HIDDEN, SHOWN = "BT 3 Tr /F 6 Tf 5 5 Td (hidden words) Tj ET", "BT /F 6 Tf 5 20 Td (real words) Tj ET"
FONT = {"/Type": Name.Font, "/Subtype": Name.Type1, "/BaseFont": Name.Helvetica}


def image(document, pixels, cut=None, **entries):
    described = {"Subtype": Name.Image, "Width": pixels.shape[1], "Height": len(pixels), "Filter": Name.FlateDecode}
    if pixels.dtype == bool:  # a stencil, which paints where it is 0
        return document.make_stream(
            zlib.compress(np.packbits(~pixels, axis=1).tobytes()), ImageMask=True, **described | entries
        )
    described |= {"BitsPerComponent": 8 * pixels.itemsize, "ColorSpace": Name.DeviceGray}
    return document.make_stream(zlib.compress(pixels.tobytes()[:cut]), **described | entries)


def add_page(document, content=FULL, size=(60, 48), drawn=None, **entries):
    page = document.add_blank_page(page_size=size)
    drawn = {"/Im": image(document, SCAN)} if drawn is None else drawn
    page.Resources = Dictionary(XObject=Dictionary(drawn), Font=Dictionary(F=Dictionary(FONT)))
    page.Contents = document.make_stream(content.encode())
    for key, value in entries.items():
        page[f"/{key}"] = value
    return page


def one_page(*arguments, **options):
    document = pikepdf.new()
    add_page(document, *arguments, **options), document.save("a.pdf")
    return "a.pdf"


def add_field(document, page, kind=Name.Tx, **entries):
    black = document.make_stream(b"0 g 0 0 12 6 re f", Subtype=Name.Form, BBox=[0, 0, 12, 6])
    field = Dictionary(
        Subtype=Name.Widget, FT=kind, T="field", F=4, Rect=[0, 0, 12, 6], AP=Dictionary(N=black), **entries
    )
    page.Annots = [document.make_indirect(field)]
    document.Root.AcroForm = Dictionary(Fields=list(page.Annots))


def images_in(path):
    with pikepdf.open(path) as document:
        found = (one for one in document.objects if isinstance(one, pikepdf.Stream) and "/Width" in one)
        return [np.asarray(pikepdf.PdfImage(one).as_pil_image().convert("L")) for one in found]


def shown(path, number=0):
    return pdfium.PdfDocument(path)[number].render(scale=300 / 72, grayscale=True).to_numpy().squeeze()


def text_of(path):
    return [page.get_textpage().get_text_range() for page in pdfium.PdfDocument(path)]
