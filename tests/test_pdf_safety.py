"""PDF to PDF never loses what a page shows, and never shows what it hides."""

import io
import shutil
import subprocess
import zlib
from itertools import pairwise
from pathlib import Path

import cv2
import numpy as np
import pikepdf
import pypdfium2 as pdfium
import pytest
import tifffile
from pdfs import HIDDEN, add_page, image, images_in
from pikepdf import Dictionary, Name
from PIL import Image
from skimage import data as pictures
from support import SAMPLES, cli, frames, load, save, shell

pytestmark = pytest.mark.usefixtures("in_one_process")
SIZE, SHAPE = (240, 180), (360, 480)  # of a page in points, and of its scan in pixels
FILL = "240 0 0 180 0 0 cm"
SCAN, OVER = f"q {FILL} /Scan Do Q", f"{FILL} /Over Do"
WORDS = "BT /F 9 Tf 10 4 Td (stamped words) Tj ET"
BLEND_MODES = "Multiply Screen Overlay Darken Lighten ColorDodge ColorBurn HardLight SoftLight Difference Luminosity"
METHODS = pytest.mark.parametrize("method", ["page", "otsu"])


def writing(words, top):
    ink = np.zeros(SHAPE, np.uint8)
    for baseline in range(top, 330, 56):
        cv2.putText(ink, words, (20, baseline), cv2.FONT_HERSHEY_SIMPLEX, 0.9, 255, 3)
    return ink > 127


def scanned(ink, dark=30, paper=230):
    return np.random.default_rng(0).normal(np.where(ink, dark, paper), 3).clip(0, 255).astype(np.uint8)


INK, OTHER_INK = writing("the words of the scan", 36), writing("SECRET OR STAMPED", 64)


def new_document():
    """With the optional layers On and Off."""
    document = pikepdf.new()
    on, off = (document.make_indirect(Dictionary(Type=Name.OCG, Name=name)) for name in ("On", "Off"))
    document.Root.OCProperties = Dictionary(OCGs=[on, off], D=Dictionary(OFF=[off]))
    return document


def add_layered_page(document, content, **drawn):
    drawn = {"Scan": image(document, scanned(INK)), "Over": image(document, scanned(OTHER_INK, paper=250))} | drawn
    page = add_page(document, content, SIZE, {f"/{name}": stream for name, stream in drawn.items()})
    window = document.make_stream(
        b"1 g 0 0 0.6 1 re f 0 0 140 180 re f",
        Subtype=Name.Form,
        BBox=[0, 0, 240, 180],
        Group=Dictionary(S=Name.Transparency, CS=Name.DeviceGray),
    )
    states = {name: Dictionary(BM=Name(f"/{name}")) for name in BLEND_MODES.split()}
    states |= {name: Dictionary(ca=opacity) for name, opacity in (("Faint", 0.2), ("Half", 0.6), ("Solid", 1))}
    states["Window"] = Dictionary(SMask=Dictionary(S=Name.Luminosity, G=window))
    page.Resources.ExtGState = Dictionary(**states)
    page.Resources.Properties = Dictionary(**{str(group.Name): group for group in document.Root.OCProperties.OCGs})
    return page


def layered_page(content, path="a.pdf", **pixels):
    document = new_document()
    add_layered_page(document, content, **{name: image(document, values) for name, values in pixels.items()})
    document.save(path)
    return path


def drawn_by_pdfium(path):
    return [page.render(scale=2).to_numpy().mean(axis=2) for page in pdfium.PdfDocument(path)]


def drawn_by_poppler(path):
    subprocess.run(["pdftoppm", "-r", "144", path, Path(path).stem], check=True, capture_output=True)
    return [load(page).mean(axis=2) for page in sorted(Path().glob(f"{Path(path).stem}-*.ppm"))]


def changed_pixels(before, after):
    """How many were dark and are now light, or the reverse, other than by the width of an edge."""
    before, after = (cv2.GaussianBlur(page, (0, 0), 0.8) for page in (before, after))
    near, pairs = np.ones((5, 5), np.uint8), ((before, after), (after, before))
    lost_darks = sum(np.count_nonzero((first < 90) & (cv2.erode(second, near) > 160)) for first, second in pairs)
    lost_lights = sum(np.count_nonzero((first > 160) & (cv2.dilate(second, near) < 90)) for first, second in pairs)
    return lost_darks + lost_lights


def replace_scan(path, method="otsu"):
    """The row, once it is known that the page shows what it showed."""
    row = cli("threshold", path, "-m", method, "-o", "out.pdf").row
    assert changed_pixels(*drawn_by_pdfium(path), *drawn_by_pdfium("out.pdf")) == 0
    return row


def is_replaced(ink=INK):
    return any(set(np.unique(found)) == {0, 255} and np.mean((found == 0) != ink) < 0.02 for found in scans_out())


def scans_out():
    return [found for found in images_in("out.pdf") if found.shape == SHAPE]


@METHODS
@pytest.mark.parametrize(
    "above",
    [
        f"/Faint gs {OVER}",
        f"/Multiply gs {OVER}",
        f"0 0 60 180 re W n {OVER}",
        f"/OC /Off BDC {OVER} EMC",
        f"/Faint gs {FILL} /Stencil Do",
        f"0 0 60 180 re W n {FILL} /Stencil Do",
        f"/OC /Off BDC {FILL} /Stencil Do EMC",
        f"0.8 g /Multiply gs {FILL} /Stencil Do",
        f"{FILL} /Veil Do",
    ],
)
def test_only_the_scan_changes_under_what_is_faint_cropped_or_hidden(above, method):
    document = new_document()
    veil = image(document, np.zeros(SHAPE, np.uint8), SMask=image(document, np.uint8(60) * OTHER_INK))
    add_layered_page(document, f"{SCAN} {above}", Stencil=image(document, OTHER_INK), Veil=veil)
    document.save("a.pdf")
    assert "unchanged" not in replace_scan("a.pdf", method)["warning"] and is_replaced()
    (before,), (after,) = drawn_by_pdfium("a.pdf"), drawn_by_pdfium("out.pdf")
    beside = ~cv2.dilate((INK | OTHER_INK).view(np.uint8), np.ones((5, 5), np.uint8)).view(bool)
    contrasts = [page[beside].mean() - page[OTHER_INK & ~INK].mean() for page in (before, after)]
    assert contrasts[1] == pytest.approx(contrasts[0], abs=10, rel=0.15)  # the paper is whiter now


def test_the_scan_is_the_image_that_shows():
    assert replace_scan(layered_page(f"{SCAN} {OVER}"))["thresholds"] and is_replaced(OTHER_INK)
    assert replace_scan(layered_page(f"q /OC /Off BDC {OVER} EMC Q {SCAN}"))["thresholds"] and is_replaced()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"q 0 0 100 180 re W n {SCAN} Q 140 0 100 180 re W n {OVER}", "cropped"),
        (f"/Half gs {SCAN} {OVER}", "blended"),
        (f"/OC /Off BDC {SCAN} EMC {WORDS}", "covered or faint"),
        (f"q {FILL} /Pale Do Q /Multiply gs {SCAN}", "pale background"),
        (f"q {FILL} /Dim Do Q 1 g {WORDS}", "would no longer show"),
        (f"q {FILL} /Shaded Do Q {WORDS}", "would no longer show"),
        (f"q {FILL} /Shaded Do Q 0.43 g {WORDS}", "hidden"),
    ],
)
def test_a_page_that_would_suffer_stays_as_it_is_and_says_why(content, cause):
    shaded = np.where(np.arange(360)[:, None] > 325, 110, scanned(INK, 90))
    images = {"Dim": scanned(INK, paper=150), "Shaded": np.uint8(shaded), "Pale": scanned(OTHER_INK, 205, 250)}
    row = replace_scan(layered_page(content, **images))
    assert "unchanged" in row["warning"] and cause in row["message"] and row["thresholds"] == row["foreground"] == ""
    assert np.array_equal(drawn_by_pdfium("a.pdf"), drawn_by_pdfium("out.pdf"))


@pytest.mark.parametrize("above", ["/OC /Off BDC", "/Faint gs", "0 0 60 180 re W n"])
def test_the_check_stops_a_scan_that_was_misread(above, monkeypatch):
    monkeypatch.setattr("entropy_cli.images.pdf.scans.probe_painting", lambda *_: {})
    row = replace_scan(layered_page(f"{SCAN} {above} {FILL} /Stencil Do", Stencil=OTHER_INK))
    assert "unchanged" in row["warning"] and "combined" in row["message"]


def test_the_check_stops_a_result_that_was_misplaced(monkeypatch):
    monkeypatch.setattr("entropy_cli.images.writers.pdf_document._cut_out_layer", lambda pixels, _: pixels[::-1])
    assert "unchanged" in replace_scan(layered_page(f"{SCAN} {WORDS}"))["warning"]


@METHODS
@pytest.mark.parametrize("beneath", ["", WORDS, HIDDEN, "1 g 0 0 240 180 re f"])
@pytest.mark.parametrize("colour", ["0 g", "1 g /DeviceGray cs 0.1 sc", "/DeviceCMYK cs 1 1 0 0.5 scn /Solid gs"])
def test_paper_and_ink_are_one_scan_whatever_is_beneath(beneath, colour, method):
    paper = scanned(np.zeros(SHAPE, bool))[::4, ::4].copy()
    path = layered_page(f"{beneath} {FILL} /Paper Do 0 0 1 1 re W n {colour} /Ink Do", Paper=paper, Ink=INK)
    assert replace_scan(path, method)["warning"] in ("", "polarity") and is_replaced()
    assert len(images_in("out.pdf")) == 1


def test_coloured_ink_is_read_in_its_colour():
    path = layered_page(
        f"{FILL} /Paper Do /DeviceRGB cs 0.8 0 0.2 sc /Ink Do", Paper=np.full((9, 12), 230, "u1"), Ink=INK
    )
    assert cli("quantize", path, "-m", "otsu", "-n", "2", "-o", "out.pdf").column("thresholds") == ["204", "0", "51"]


@METHODS
@pytest.mark.parametrize("height", [0, 158], ids=["on paper", "across print"])
def test_a_stamp_is_judged_by_its_looks(method, height):
    content = f"1 g 0 0 240 180 re f {SCAN} /DeviceGray cs 0 sc 1 0 0 1 0 {height} cm {WORDS}"
    assert replace_scan(layered_page(content), method)["thresholds"] and is_replaced()


def random_element(random, document, page, number):
    """An image, a fill or some text, painted in a random way."""
    ink = np.roll(OTHER_INK, random.integers(56), axis=0)
    gray = scanned(ink, *random.choice([(20, 245), (200, 255), (240, 30)]))
    black = np.zeros(SHAPE, np.uint8)
    images = [
        lambda: image(document, gray),
        lambda: image(document, ink),
        lambda: image(document, black, Mask=image(document, ink)),
        lambda: image(document, black, SMask=image(document, np.uint8(random.choice([50, 255])) * ink)),
        lambda: image(document, gray, OC=page.Resources.Properties[random.choice(["/On", "/Off"])]),
        lambda: image(document, gray, Mask=[220, 255]),
    ]
    drawn = f"{random.choice([FILL, FILL, '200 0 0 150 30 10 cm', '90 0 0 60 100 60 cm'])} /Im{number} Do"
    if (kind := random.integers(len(images) + 2)) < len(images):
        page.Resources.XObject[f"/Im{number}"] = images[kind]()
    else:
        drawn = random.choice(["0 0 240 180 re f", "30 100 150 50 re f", "BT /F 30 Tf 20 90 Td (real words) Tj ET"])
    return paint_randomly(random, document, page, f"{random.choice([0, 0, 0.8, 1])} g {drawn}", number, 0.25)


def paint_randomly(random, document, page, content, number, chance):
    def wrap_in_form(inner):
        group = {"Group": Dictionary(S=Name.Transparency, I=bool(random.integers(2)))} if random.integers(2) else {}
        box = [0, 0, int(random.choice([240, 240, 130])), 180]
        form = document.make_stream(inner.encode(), Subtype=Name.Form, BBox=box, **group)
        form.Resources = Dictionary({key: Dictionary(dict(listed.items())) for key, listed in page.Resources.items()})
        page.Resources.XObject[f"/Fm{number}"] = form
        return f"/Fm{number} Do"

    wrappers = [
        lambda inner: f"/{random.choice(['Faint', 'Half', 'Solid', 'Window'])} gs {inner}",
        lambda inner: f"/{random.choice(BLEND_MODES.split())} gs {inner}",
        lambda inner: f"{random.choice(['0 0 240 180', '0 0 100 180', '10 40 220 130'])} re W n {inner}",
        lambda inner: f"/OC /{random.choice(['On', 'Off'])} BDC {inner} EMC",
        wrap_in_form,
    ]
    for at in random.permutation(len(wrappers)):
        content = wrappers[at](content) if random.random() < chance else content
    return f"q {content} Q"


def random_document(seed, pages=30):
    random, document = np.random.default_rng(seed), new_document()
    for _ in range(pages):
        page = add_layered_page(document, "")
        below = [random_element(random, document, page, number) for number in range(random.choice([0, 0, 1]))]
        scan = paint_randomly(random, document, page, SCAN, 1, 0.1)
        above = [random_element(random, document, page, number) for number in range(2, random.integers(3, 5))]
        content = paint_randomly(random, document, page, " ".join([*below, scan, *above]), 9, 0.05)
        page.Contents = document.make_stream(content.encode())
    document.save("a.pdf")
    return "a.pdf"


@pytest.mark.skipif(not shutil.which("pdftoppm"), reason="needs Poppler's pdftoppm")
@pytest.mark.parametrize("seed", range(3))
def test_random_pages_look_the_same_in_two_viewers(seed):
    rows = cli("threshold", random_document(seed), "-m", "fixed:t=128", "-o", "out.pdf").rows
    assert np.mean([bool(row["thresholds"]) for row in rows]) > 0.4
    for draw in (drawn_by_pdfium, drawn_by_poppler):
        for row, before, after in zip(rows, draw("a.pdf"), draw("out.pdf"), strict=True):
            assert changed_pixels(before, after) < 10, (draw.__name__, row)
            assert row["thresholds"] or np.array_equal(before, after)


def test_reported_files(data):
    assert "unchanged" in replace_scan(data / "faults3/cropped_pictures.pdf", "page")["warning"]
    for path in sorted((data / "pages/pdf").iterdir()):
        rows = cli("threshold", path, "-m", "page", "-o", "out.pdf").rows
        assert all(row["thresholds"] for row in rows) and Path("out.pdf").stat().st_size < 1.01 * path.stat().st_size


@METHODS
def test_a_black_and_white_scan_that_does_not_change_keeps_its_coding(method):
    document, packed = new_document(), zlib.compress(np.packbits(~INK, axis=1).tobytes())
    scan = image(document, scanned(INK), BitsPerComponent=1)
    scan.write(packed, filter=Name.FlateDecode)
    add_layered_page(document, SCAN, Scan=scan), document.save("a.pdf")
    assert cli("threshold", "a.pdf", "-m", method, "-o", "out.pdf").row["thresholds"] == "0"
    assert packed in Path("out.pdf").read_bytes()
    cli("threshold", "a.pdf", "-m", method, "--invert", "-o", "out.pdf")
    assert is_replaced(~INK)


@pytest.mark.parametrize("output", ["out.png", "out.pdf"])
@pytest.mark.parametrize("stamp", ["", WORDS], ids=["alone", "stamped"])
@pytest.mark.parametrize("coding", ["JPEG", "wrapped JPEG", "JPEG with a thumbnail", "JPEG2000"])
def test_a_picture_stream_that_ends_early_is_damaged(coding, stamp, output):
    file = io.BytesIO()
    more = {"comment": b"\xff\xd8\xff\xda\xff\xd9"} if "thumbnail" in coding else {}
    Image.fromarray(scanned(INK)).save(file, "JPEG2000" if coding == "JPEG2000" else "JPEG", **more)
    filters = [Name.FlateDecode] * ("wrapped" in coding) + [Name.JPXDecode if coding == "JPEG2000" else Name.DCTDecode]
    for stream in (file.getvalue(), file.getvalue()[: file.tell() // 2]):
        document = new_document()
        scan = add_layered_page(document, f"{SCAN} {stamp}").Resources.XObject.Scan
        scan.write(zlib.compress(stream) if "wrapped" in coding else stream, filter=filters, type_check=False)
        document.save("a.pdf", compress_streams=False, stream_decode_level=pikepdf.StreamDecodeLevel.none)
        row = cli("threshold", "a.pdf", "-m", "otsu", "-o", output, code=None).row
        assert ("damaged" in row["warning"] + row["message"]) == (stream != file.getvalue())


def test_a_white_scan_prints_nothing():
    layered_page(SCAN, Scan=np.full(SHAPE, 255, np.uint8))
    assert shell("threshold", "a.pdf", "-m", "page", "-q", "-j1", "-o", "out.pdf").stderr == ""


def archival_pdf(path, pixels):
    document = new_document()
    space = [Name.CalRGB if pixels.ndim == 3 else Name.CalGray, Dictionary(WhitePoint=[0.95, 1, 1.09])]
    add_layered_page(document, SCAN, Scan=image(document, pixels, ColorSpace=space))
    with document.open_metadata() as metadata:
        metadata["pdfaid:part"], metadata["pdfaid:conformance"], metadata["dc:title"] = "2", "B", "Minutes"
    document.save(path)
    return path


@pytest.mark.parametrize(("command", "colours"), [("threshold", 1), ("quantize", 1), ("quantize", 3)])
def test_an_archival_pdf_gets_no_device_colours(command, colours):
    pixels = np.dstack([scanned(INK, paper=paper) for paper in (230, 220, 200)[:colours]]).squeeze()
    assert cli(command, archival_pdf("a.pdf", pixels), "-m", "otsu", "-o", "out.pdf").rows[0]["thresholds"]
    with pikepdf.open("out.pdf") as document:
        assert document.open_metadata().pdfa_status == "2B"
        assert document.pages[0].Resources.XObject.Scan.ColorSpace[0] == ("/CalGray" if colours == 1 else "/CalRGB")


def test_joining_says_which_claims_and_limits_go():
    archival_pdf("a.pdf", scanned(INK))
    with pikepdf.open(layered_page(SCAN, "b.pdf")) as document:
        limits = pikepdf.Permissions(print_highres=False, extract=False)
        document.save("limited.pdf", encryption=pikepdf.Encryption(owner="x", user="", allow=limits))
    said = cli("threshold", "a.pdf", "b.pdf", "-o", "all.pdf").stderr
    with pikepdf.open("all.pdf") as document:
        assert not document.open_metadata().pdfa_status and document.open_metadata()["dc:title"] == "Minutes"
    assert "no longer marked as PDF/A" in said and "limits" not in said
    for names in (["limited.pdf", "b.pdf"], ["b.pdf", "limited.pdf"]):
        said = cli("threshold", *names, "-o", "all.pdf").stderr
        assert "limits on printing" in said and "PDF/A" not in said


@pytest.mark.parametrize("first", ["page.png", "a.pdf"])
def test_joining_keeps_hidden_layers_hidden(first):
    content = f"{SCAN} q /OC /Off BDC {OVER} EMC Q /OC /On BDC 0 0 50 9 re f EMC"
    save("page.png", scanned(INK)), layered_page(content), layered_page(content, "b.pdf")
    cli("threshold", first, "b.pdf", "-m", "otsu", "--dpi", "144", "-o", "all.pdf")
    for draw in (drawn_by_pdfium, drawn_by_poppler) if shutil.which("pdftoppm") else (drawn_by_pdfium,):
        assert changed_pixels(*draw("b.pdf"), draw("all.pdf")[1]) == 0
    assert b"Entthresh" not in Path("all.pdf").read_bytes()


PHOTOGRAPH = pictures.astronaut()


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (PHOTOGRAPH, PHOTOGRAPH),
        (PHOTOGRAPH[..., 1], PHOTOGRAPH[..., 1]),
        (PHOTOGRAPH.astype("u2") * 257, PHOTOGRAPH),
        (np.rint(PHOTOGRAPH[..., 1] * (4095 / 255)).astype("u2"), PHOTOGRAPH[..., 1]),
        (PHOTOGRAPH[..., 1] / np.float32(255), PHOTOGRAPH[..., 1]),
    ],
    ids=["colour", "gray", "16 bits", "12 bits", "floats"],
)
def test_a_plate_among_scans_keeps_its_picture(stored, expected):
    tifffile.imwrite("plate.tif", stored)
    words = ("threshold", SAMPLES / "page.png", "plate.tif", "-m", "page", "--dpi", "300", "-o", "book.pdf")
    assert "--keep-pictures" in cli(*words).rows[1]["message"] and len(np.unique(frames("book.pdf")[1][1])) == 2
    page, plate = cli(*words, "--keep-pictures").rows
    (_, text), (_, picture) = frames("book.pdf")
    assert np.array_equal(picture.squeeze(), expected) and set(np.unique(text)) == {0, 255} and page["thresholds"]
    assert (plate["status"], plate["warning"], plate["thresholds"]) == ("ok", "picture", "")


@pytest.mark.parametrize("options", [(), ("--scope", "file"), ("--overlay",), ("--invert", "--min-area", "9")], ids=str)
def test_a_plate_in_a_pdf_keeps_its_own_data(options):
    document = new_document()
    add_layered_page(document, SCAN)
    plate = add_layered_page(document, SCAN, Scan=image(document, PHOTOGRAPH, ColorSpace=Name.DeviceRGB))
    stored = plate.Resources.XObject.Scan.read_raw_bytes()
    document.save("a.pdf")
    rows = cli("threshold", "a.pdf", "-m", "page", "--keep-pictures", *options, "-o", "out.pdf").rows
    assert [row["warning"] for row in rows] == ["", "picture"] and stored in Path("out.pdf").read_bytes()
    assert is_replaced(~INK if "--invert" in options else INK)


def test_keeping_pictures_takes_a_pdf_and_page_and_counts_as_a_setting():
    save("a.png", PHOTOGRAPH)
    assert "only a PDF" in cli("threshold", "a.png", "-m", "page", "--keep-pictures").stderr
    assert set(np.unique(load("entthresh-out/a.page.png"))) == {0, 255}
    assert "only -m page" in cli("threshold", "a.png", "--keep-pictures", "-o", "a.pdf").stderr
    words = ("threshold", "a.png", "-m", "page", "--format", "pdf", "--skip-existing")
    cli(*words)
    assert np.array_equal(frames(cli(*words, "--keep-pictures").row["output"])[0][1], PHOTOGRAPH)


@pytest.mark.parametrize("count", [7, 20, 40])
def test_thin_rules_on_the_seams_of_strips_do_not_pass_for_harm(count):
    ends = np.linspace(0, 1200, count + 1).astype(int)
    ink = np.zeros((1200, 1600), bool)
    ink[(ends[1:-1, None] + [-1, 0]).ravel(), 200:1400] = True
    strips = {f"S{at}": scanned(ink)[ends[at] : ends[at + 1]] for at in range(count)}
    boxes = (f"240 0 0 {0.15 * (end - top):.2f} 0 {180 - 0.15 * end:.2f}" for top, end in pairwise(ends))
    row = replace_scan(layered_page(" ".join(f"q {box} cm /S{at} Do Q" for at, box in enumerate(boxes)), **strips))
    assert "unchanged" not in row["warning"] and sum((strip == 0).sum() for strip in images_in("out.pdf")) == ink.sum()
