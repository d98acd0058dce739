"""PDF to PDF changes only the scans; and pages that are drawn show what a viewer shows."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pikepdf
import pytest
from pdfs import FULL, HIDDEN, SCAN, SHOWN, add_field, add_page, image, images_in, one_page, shown, text_of
from pikepdf import Dictionary, Name
from support import blobs, cli, frames, load, save, shell

pytestmark = pytest.mark.usefixtures("in_one_process")
FIXED = ("-m", "fixed:t=120")


@pytest.fixture
def book():
    document = pikepdf.new()
    first, _ = add_page(document, f"{FULL} {HIDDEN}"), add_page(document, f"{SHOWN} 0 0 9 9 re f", drawn={})
    add_page(document, f"{FULL} 1 0 0 1 0 30 cm {SHOWN}", (60, 58), drawn={"/Im": image(document, ~SCAN)})
    add_field(document, first, V="filled")
    first.Annots.append(Dictionary(Subtype=Name.Link, Rect=[20, 0, 30, 5], Dest=[document.pages[2].obj, Name.Fit]))
    with document.open_outline() as outline:
        outline.root.append(pikepdf.OutlineItem("Harvest", 2))
    document.docinfo["/Title"] = "A year"
    document.save("book.pdf")
    return "book.pdf"


@pytest.mark.parametrize("options", [(), ("--scope", "file"), ("--overlay",), ("--mask", "all.png")], ids=str)
def test_all_but_the_scans_stays(book, options):
    save("all.png", np.full(SCAN.shape, 255, np.uint8))
    rows = cli("threshold", book, *FIXED, *options, "-o", "out.pdf").rows
    assert [(row["status"], row["thresholds"]) for row in rows] == [("ok", "120"), ("ok", ""), ("ok", "120")]
    assert "signature" not in rows[0]["warning"]
    assert "left as it is" in rows[1]["message"] and np.array_equal(shown("out.pdf", 1), shown(book, 1))
    assert text_of("out.pdf") == ["hidden words", "real words", "real words"]
    assert sorted(one.tolist() for one in images_in("out.pdf")) == sorted(
        (255 * (one > 120)).tolist() for one in (SCAN, ~SCAN)
    )
    with pikepdf.open("out.pdf") as document, document.open_outline() as outline:
        field, link = document.pages[0].Annots
        assert (document.docinfo.Title, outline.root[0].title, field.V) == ("A year", "Harvest", "filled")
        assert link.Dest[0] == document.pages[2].obj and document.Root.AcroForm.Fields[0] == field
        assert document.check_pdf_syntax() == []


@pytest.mark.skipif(not (shutil.which("qpdf") and shutil.which("pdftotext")), reason="needs qpdf and pdftotext")
def test_other_programs_accept_it(book):
    cli("threshold", book, "-m", "page", "-o", "out.pdf")
    subprocess.run(["qpdf", "--check", "out.pdf"], check=True, capture_output=True)
    before, after = (subprocess.check_output(["pdftotext", name, "-"]) for name in (book, "out.pdf"))
    assert before == after and b"hidden words" in after


def test_quantize_a_folder_and_a_pipe_keep_it_too(book):
    cli("quantize", book, "-o", "q.pdf")
    assert text_of("q.pdf") == text_of(book) and len(np.unique(images_in("q.pdf")[0])) > 2
    in_folder = cli("threshold", book, "--format", "pdf").rows[0]["output"]
    piped = shell("threshold", "-", "--format", "pdf", "-o", "-", input=Path(book).read_bytes()).stdout
    assert text_of(in_folder) == text_of(book) and piped == Path(in_folder).read_bytes()


def test_joined_documents_keep_their_text_and_say_what_is_lost(book):
    run = cli("threshold", book, save("b.png"), one_page(f"{FULL} {HIDDEN}"), "-o", "all.pdf")
    assert text_of("all.pdf") == [*text_of(book), "", "hidden words"] and "bookmarks" not in run.stderr
    with pikepdf.open("all.pdf") as document:
        assert document.Root.Outlines.First.Title == "Harvest" and len(document.Root.AcroForm.Fields) == 1
    assert "only its first input's bookmarks" in cli("threshold", "b.png", book, "-o", "all.pdf").stderr


@pytest.mark.parametrize("rotation", [0, 90, 180, 270])
@pytest.mark.parametrize(
    "matrix", ["60 0 0 48 5.9 6.1", "0 60 -48 0 60 0", "60 0 0 -48 3 55", "59 3 -2.4 47.2 8 3", "12 0 0 9.6 3 3"]
)
def test_a_scan_is_replaced_pixel_for_pixel_however_it_lies(matrix, rotation):
    one_page(f"q {matrix} cm /Im Do Q", (72, 60), Rotate=rotation, CropBox=[10, 0, 72, 60])
    cli("threshold", "a.pdf", *FIXED, "-o", "out.pdf")
    (written,) = images_in("out.pdf")
    assert np.array_equal(written > 0, SCAN > 120)


@pytest.mark.parametrize("turns", range(4))
def test_a_mask_fits_the_upright_scan(turns):
    region = np.indices(SCAN.shape).sum(axis=0) > 150
    mask = save("m.png", np.rot90(region, -turns).astype(np.uint8))
    cli("threshold", one_page(Rotate=90 * turns), *FIXED, "--mask", mask, "-o", "out.pdf")
    assert np.array_equal(images_in("out.pdf")[0] > 0, (SCAN > 120) & region)


@pytest.mark.parametrize("turns", range(4))
def test_margins_do_not_resample_a_page_that_is_drawn(turns):
    ((frame, read),) = frames(one_page("q 60 0 0 48 5.9 6.1 cm /Im Do Q", (72, 60), Rotate=90 * turns))
    expected = np.pad(SCAN, ((25, 25), (25, 25)), constant_values=255)
    assert np.array_equal(read.squeeze(), np.rot90(expected, -turns)) and frame.metadata.dpi == (300, 300)


def test_strips_layers_forms_and_inline_images():
    document, ink = pikepdf.new(), SCAN < 120
    strips = {"/A": image(document, SCAN[:100]), "/B": image(document, SCAN[100:])}
    add_page(document, "q 60 0 0 24 0 24 cm /A Do Q q 60 0 0 24 0 0 cm /B Do Q", drawn=strips)
    paper, black = np.full((20, 25), 230, np.uint8), np.zeros((20, 25), np.uint8)
    for text in (image(document, ink), image(document, black, Mask=image(document, ink))):
        add_page(document, "60 0 0 48 0 0 cm /P Do /T Do", drawn={"/P": image(document, paper), "/T": text})
    inner = Dictionary(XObject=Dictionary(Im=image(document, SCAN)))
    form = document.make_stream(FULL.encode(), Subtype=Name.Form, BBox=[0, 0, 60, 48], Resources=inner)
    add_page(document, "/Fm Do", drawn={"/Fm": form}), add_page(document, "/Fm Do", drawn={"/Fm": form})
    add_page(
        document, f"60 0 0 48 0 0 cm BI /W 250 /H 200 /BPC 8 /CS /G /F /AHx ID {SCAN.tobytes().hex()}> EI", drawn={}
    )
    document.save("a.pdf")
    cli("threshold", "a.pdf", "-m", "fixed:t=119", "-o", "out.pdf")
    assert all(set(np.unique(one)) == {0, 255} for one in images_in("out.pdf"))
    assert [np.array_equal(read.squeeze() < 128, ink) for _, read in frames("out.pdf")] == [True] * 6
    drawn = [read.squeeze() for _, read in frames("a.pdf")]
    assert all(np.array_equal(one < 120, ink) for one in drawn[1:])


def test_a_logo_and_a_watermark_are_no_scan():
    document = pikepdf.new()
    logo, veil = image(document, SCAN[:20, :20]), image(document, SCAN, SMask=image(document, SCAN // 9))
    add_page(document, f"q 9 0 0 9 0 0 cm /L Do Q {SHOWN}", drawn={"/L": logo})
    add_page(document, f"{SHOWN} {FULL}", drawn={"/Im": veil})
    add_page(document, f"{FULL} 9 0 0 9 0 0 cm /L Do", drawn={"/Im": image(document, SCAN), "/L": logo})
    document.save("a.pdf")
    assert cli("threshold", "a.pdf", *FIXED, "-o", "out.pdf").column("thresholds") == ["", "", "120"]
    assert all(np.array_equal(shown("out.pdf", number), shown("a.pdf", number)) for number in (0, 1))
    assert np.array_equal(shown("out.pdf", 2)[-30:, :30], shown("a.pdf", 2)[-30:, :30])


@pytest.mark.parametrize("text", [f"1.0 g {SHOWN}", " ".join([SHOWN] * 50)], ids=["white", "long"])
def test_a_picture_behind_real_text_is_no_scan(text):
    assert "left as it is" in cli("threshold", one_page(f"{FULL} {text}"), *FIXED, "-o", "out.pdf").row["message"]
    assert np.array_equal(images_in("out.pdf")[0], SCAN)


def test_a_scan_without_a_threshold_is_kept():
    document, ramp = pikepdf.new(), np.tile(np.arange(250, dtype=np.uint8), (200, 1))
    add_page(document), add_page(document, drawn={"/Im": image(document, ramp)}), document.save("a.pdf")
    assert cli("threshold", "a.pdf", "-m", "minimum", "-o", "out.pdf", code=1).column("status") == ["ok", "none"]
    assert any(np.array_equal(one, ramp) for one in images_in("out.pdf"))


def test_a_signature_shows_and_a_digital_one_no_longer_verifies():
    document = pikepdf.new()
    add_field(document, add_page(document), Name.Sig, V={"/ByteRange": [0, 1, 2, 3]}), document.save("a.pdf")
    assert cli("threshold", "a.pdf", *FIXED, "-o", "out.pdf").row["warning"] == "signature"
    for path in ("a.pdf", "out.pdf"):
        row = cli("threshold", path, "-m", "fixed:t=0").row
        assert not load(row["output"])[-24:, :49].any() and "signature" not in row["warning"]


def test_user_unit_padding_and_limits_on_use():
    ((frame, _),) = frames(one_page(UserUnit=4))
    assert frame.metadata.dpi == (75, 75) and frames(one_page(SHOWN, UserUnit=2))[0][0].shape == (400, 500)
    with pikepdf.open(one_page()) as document:
        document.save("locked.pdf", encryption=pikepdf.Encryption(owner="x", user=""))
    Path("padded.pdf").write_bytes(Path("a.pdf").read_bytes() + bytes(40000))
    Path("cut.pdf").write_bytes(Path("a.pdf").read_bytes()[:9000] + bytes(40000))
    rows = cli("threshold", "locked.pdf", "padded.pdf", "cut.pdf", *FIXED, "--format", "pdf", code=1).rows
    assert [(row["status"], row["warning"]) for row in rows] == [("ok", ""), ("ok", ""), ("error", "")]
    assert pikepdf.open(rows[0]["output"]).is_encrypted
    assert all(np.array_equal(images_in(row["output"])[0] > 0, SCAN > 120) for row in rows[:2])


@pytest.mark.parametrize("output", ["out.png", "out.pdf"])
def test_what_cannot_be_read_is_named(output):
    document = pikepdf.new()
    holes, whole = (image(document, np.uint8(255) * (least <= SCAN)) for least in (100, 0))
    scans = {
        "depth": image(document, SCAN.astype(">u2") * 257),
        "damaged": image(document, SCAN, cut=20000),
        "nodata": image(document, SCAN, SMask=holes),
        "": image(document, SCAN, SMask=whole),
    }
    for warning, scan in scans.items():
        del document.pages[:]
        add_page(document, drawn={"/Im": scan}), document.save("a.pdf")
        assert cli("threshold", "a.pdf", *FIXED, "-o", output).row["warning"].partition(" ")[0] == warning


@pytest.mark.parametrize("output", ["out.png", "out.pdf"])
@pytest.mark.parametrize(("key", "value"), [("/Height", 0), ("/Width", Name.X), ("/Filter", Name.X)])
def test_a_broken_scan_is_no_blank_page(key, value, output):
    document = pikepdf.new()
    page = add_page(document)
    page.Resources.XObject.Im[key] = value
    add_field(document, page), document.save("a.pdf")
    assert "damaged" in cli("threshold", "a.pdf", "-o", output, code=1).row["message"]


def test_a_jpeg_page_as_truth_is_cut_at_half():
    from PIL import Image

    Image.fromarray(np.uint8(255) * (blobs(noise=0) > 120)).save("truth.pdf")
    assert cli("compare", save("a.png", blobs(noise=0)), *FIXED, "--truth", "truth.pdf").row["f_measure"] == "1.0"
