"""PDF in and out, and pages joined into one file."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pypdfium2 as pdfium
import pytest
import tifffile
from PIL import Image
from support import SAMPLES, blobs, cli, frames, load, save

FIXED = ("-m", "fixed:t=120")
SCAN = blobs(shape=(331, 257), noise=40)


def pdf(path, pixels=SCAN, size=(123.36, 158.88), matrix=None, rotation=0, copies=1):
    """A page with images that are stored without loss."""
    document = pdfium.PdfDocument.new()
    page = document.new_page(*size)
    for _ in range(copies):
        image = pdfium.PdfImage.new(document)
        image.set_bitmap(pdfium.PdfBitmap.from_pil(Image.fromarray(pixels)))
        image.set_matrix(pdfium.PdfMatrix(*(matrix or (size[0], 0, 0, size[1], 0, 0)))), page.insert_obj(image)
    page.set_rotation(rotation), page.gen_content(), document.save(path)
    return path


def sizes(path):
    return [page.get_size() for page in pdfium.PdfDocument(path)]


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("pixels", [SCAN, np.dstack([SCAN, ~SCAN, SCAN // 2])], ids=["gray", "colour"])
def test_a_scan_is_taken_pixel_for_pixel_and_upright(pixels, turns):
    ((frame, read),) = frames(pdf("a.pdf", pixels, rotation=90 * turns))
    assert np.array_equal(read.squeeze(), np.rot90(pixels, -turns)) and frame.metadata.dpi == (150, 150)
    sideways = pdf("b.pdf", pixels, (158.88, 123.36), (0, 123.36, -158.88, 0, 158.88, 0), 90 * turns)
    assert np.array_equal(frames(sideways)[0][1].squeeze(), np.rot90(pixels, 1 - turns))


@pytest.mark.parametrize("options", [{"copies": 2}, {"copies": 0}, {"matrix": (20, 0, 0, 20, 5, 5)}], ids=str)
def test_any_other_page_is_rendered(options):
    pdf("a.pdf", size=(144, 72), **options)
    assert load(cli("threshold", "a.pdf").row["output"]).shape == (300, 600)
    assert load(cli("threshold", "a.pdf", "--dpi", "100").row["output"]).shape == (100, 200)


@pytest.mark.parametrize("name", ["book.pdf", "all.tif"])
def test_pages_are_joined_in_order_at_their_true_sizes(name):
    pages = [blobs(number, (60 + number, 90)) for number in range(11)]
    for number, page in enumerate(pages[:10], 1):
        save(f"in/p{number}.png", page, dpi=(200, 100))
    pdf("in/p11.pdf", pages[10], (45, 35)), Path("in/p5b.png").write_bytes(b"x")
    for _ in range(2):  # the second time, the book is not one of its own inputs
        run = cli("threshold", "in", *FIXED, "-o", f"in/{name}", code=1)
        assert "lacks 1 input" in run.stderr and run.column("output").count(f"in/{name}") == 11
    written = frames(f"in/{name}")
    assert all(np.array_equal(mask[..., 0] > 0, page > 120) for (_, mask), page in zip(written, pages, strict=True))
    assert [frame.metadata.dpi for frame, _ in written] == [(200, 100)] * 10 + [(144, 144)]
    assert (
        Path("in/book.pdf").read_bytes().count(b"/K -1") == 11
        if name == "book.pdf"
        else len(tifffile.TiffFile("in/all.tif").pages) == 11
    )


def test_each_input_as_a_pdf_and_pictures_too():
    run = cli("threshold", pdf("a.pdf"), save("b.png"), "--format", "pdf")
    assert sizes(run.rows[0]["output"]) == sizes("a.pdf") and "assumes 300 dpi" in run.rows[1]["message"]
    cli("quantize", "a.pdf", "-o", "q.pdf")
    assert np.array_equal(frames("q.pdf")[0][1][..., 0], load(cli("quantize", "a.pdf").row["output"]))
    assert "is an input" in cli("threshold", "a.pdf", "b.png", "-o", "a.pdf", code=2).stderr


def test_encrypted_damaged_and_absurd_files():
    data = Path(pdf("a.pdf")).read_bytes()
    lock = b"/Encrypt<</Filter/Standard/V 1/R 2/P -1/O<" + b"ab" * 32 + b">/U<" + b"cd" * 32 + b">>>/Root"
    Path("locked.pdf").write_bytes(data.replace(b"/Root", lock)), Path("cut.pdf").write_bytes(data[: len(data) // 2])
    pdf("huge.pdf", size=(14400, 14400), copies=0), Image.fromarray(SCAN).save("jpeg.pdf")
    Path("jpeg.pdf").write_bytes(re.sub(rb"\xff[\xd8\xc0]", b"\0\0", Path("jpeg.pdf").read_bytes()))
    messages = cli("threshold", "locked.pdf", "cut.pdf", "huge.pdf", "jpeg.pdf", code=1).column("message")
    assert all(map(str.__contains__, messages, ["encrypted", "damaged", "200 by 200 inches", "damaged"])), messages


@pytest.mark.skipif(not shutil.which("tesseract"), reason="needs Tesseract on the PATH")
def test_tesseract_reads_the_pages_at_their_size_and_its_own_pdf_is_a_scan():
    cli(
        "threshold",
        SAMPLES / "page.png",
        save("b.png", load(SAMPLES / "page.png")),
        "--dpi",
        "200",
        "-m",
        "page",
        "--bilevel",
        "-o",
        "all.tif",
    )
    subprocess.run(["tesseract", "all.tif", "read", "txt", "pdf"], check=True, capture_output=True)
    assert Path("read.txt").read_text().count("twelve samples") == 2
    assert np.ravel(sizes("read.pdf")) == pytest.approx([345.6, 192, 259.2, 144], abs=0.1)
    assert [frame.shape for frame, _ in frames("read.pdf")] == [(400, 720)] * 2


def test_real_files_keep_their_page_sizes(data):
    for path in set((data / "pages/pdf").iterdir()) - {data / "pages/pdf/multipage.pdf"}:
        cli("threshold", path, "-m", "otsu", "-o", "out.pdf")
        assert np.ravel(sizes("out.pdf")) == pytest.approx(np.ravel(sizes(path)), abs=0.01)
