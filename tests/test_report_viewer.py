"""The reports in Chromium: the viewer, the links to it, and the commands to copy."""

import os
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import PATIENCE
from reports import discs, noisy, save_stack
from scipy import ndimage
from support import HAS_BROWSER, blobs, cli, load, save

from entropy_cli.report.overlay import OUTLINE_COLOUR

pytestmark = [
    pytest.mark.skipif(not HAS_BROWSER, reason="needs Chromium on the PATH"),
    pytest.mark.usefixtures("in_one_process"),
]
REPORT = ["--report", "r.html"]


@pytest.fixture
def open_report(browser):
    """Opens r.html. Its script must raise no error, and it must ask for no other file."""
    context = browser.new_context(
        viewport={"width": 1400, "height": 900}, permissions=["clipboard-read", "clipboard-write"]
    )
    page, problems = context.new_page(), []
    page.set_default_timeout(PATIENCE)
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.startswith(("data:", "file:")) or problems.append(request.url))
    yield lambda: page.goto(Path("r.html").resolve().as_uri()) and page
    context.close()
    assert not problems


def look(page):
    """The viewer's stage as the user sees it, and which of its pixels are outlines."""
    page.wait_for_selector("#viewer-stage[aria-busy=false]")
    page.evaluate("new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve)))")
    shot = load(page.locator("#viewer-stage").screenshot())[..., :3].astype(int)
    return shot, np.abs(shot - OUTLINE_COLOUR).sum(axis=2) < 60


def find_enclosed(page, shape):
    """For each of the frame's pixels, the number of the area within the outlines that its middle is shown in."""
    areas = ndimage.label(~look(page)[1])[0]
    zoom, left, top = page.evaluate("[viewer.zoom, viewer.x, viewer.y]")
    y, x = np.indices(shape) + 0.5
    return areas[(top + zoom * y).astype(int), (left + zoom * x).astype(int)]


def assert_same_objects(areas, labels):
    """Each object, and the background, is one area to itself."""
    pairs = set(zip(areas.ravel().tolist(), labels.ravel().tolist(), strict=True))
    assert areas.all() and len(pairs) == len(np.unique(areas)) == len(np.unique(labels)) > 2


def test_a_row_opens_a_middle_slice_whose_touching_objects_are_parted(open_report):
    pairs = [discs(radius=11, pitch=48, shift=z + 8) | discs(radius=11, pitch=48, shift=z - 9) for z in range(-2, 3)]
    stack = [[noisy(discs() & False, z), noisy(mask & (np.arange(128) < 96), z)] for z, mask in enumerate(pairs)]
    run = cli("measure", save_stack("a.tif", stack, "ZCYX"), "-m", "otsu", "--channel", "1", "--split", *REPORT)
    labels, page = tifffile.imread(run.rows[2]["output"])[2], open_report()
    assert (labels.max(), ndimage.label(labels)[1]) == (8, 4)
    page.get_by_role("link", name="a.tif, frame 2").click()
    assert_same_objects(find_enclosed(page, labels.shape), labels)
    assert page.text_content("#viewer-caption") == "8 objects, channel 1"

    page.keyboard.press("o")
    shot, outlines = look(page)
    zoom, left, top = page.evaluate("[viewer.zoom, viewer.x, viewer.y]")
    y, x = np.indices(labels.shape) + 0.5
    seen = shot[(top + zoom * y).astype(int), (left + zoom * x).astype(int), 0]
    assert not outlines.any() and np.array_equal(seen > 128, labels > 0)
    page.keyboard.press("O"), page.keyboard.press("ArrowRight")
    assert look(page)[1].any() and page.text_content("#viewer-title") == "a.tif, frame 3"
    page.keyboard.press("Escape")
    assert not page.is_visible("#viewer")


@pytest.mark.parametrize(("command", "target"), [("measure", ".layers"), ("compare", ".mask")])
def test_zoom_shows_each_small_object_of_a_large_field(open_report, command, target):
    cli(command, save("a.png", noisy(discs((603, 1272), radius=4, pitch=12))), "-m", "otsu", *REPORT)
    page = open_report()
    page.click(target), look(page)
    assert "1272 × 603 pixels, in full" in page.text_content("#viewer-note")  # noqa: RUF001
    page.mouse.move(700, 400), page.mouse.wheel(0, -1200)
    page.wait_for_selector("#viewer-zoom:text('881%')")
    areas = ndimage.label(~look(page)[1])[0]
    cut = np.concatenate([areas[0], areas[-1], areas[:, 0], areas[:, -1]])
    sizes = np.delete(np.bincount(areas.ravel()), [0, *cut]) / 8.81**2
    assert len(sizes) > 50 and 36 < sizes.min() <= sizes.max() < 45  # a disc has 45 pixels, less half its outline

    before = page.evaluate("viewer.x")
    page.mouse.down(), page.mouse.move(600, 400), page.mouse.up()
    assert page.evaluate("viewer.x") == pytest.approx(before - 100)
    page.keyboard.press("f"), look(page)
    assert page.text_content("#viewer-zoom") == "110%"


def test_each_of_compares_masks_has_its_warning_and_a_command_that_makes_it(open_report):
    name = save("in/it's <b> &amp; $a.png" if os.name == "posix" else "in/a b.png", 255 - noisy(discs()))
    words = ["-m", "otsu", "-m", "fixed:t=3", "--invert", "--blur", "1"]
    rows = cli("compare", name, *words, "--truth", save("t.png", discs()), *REPORT).rows
    page = open_report()
    page.wait_for_selector(".mask")
    assert page.locator(".chart line").count() == 2 and page.text_content(".name") == name
    warning = page.locator("figure .warning")
    assert warning.is_visible() and warning.text_content().startswith("empty: ")
    assert "blurred" not in warning.text_content()
    masks = []
    for row, figure in zip(rows, page.locator("figure").all(), strict=True):
        figure.get_by_text("Copy").click()
        made = cli(*shlex.split(page.evaluate("navigator.clipboard.readText()"))[1:]).row
        assert (made["settings"], made["foreground"]) == (row["settings"], row["foreground"])
        masks.append(load(made["output"]))

    page.get_by_role("link", name="otsu").click()
    assert_same_objects(find_enclosed(page, masks[0].shape), ndimage.label(masks[0])[0])
    page.keyboard.press("ArrowRight")
    assert not look(page)[1].any() and page.text_content("#viewer-warning").startswith("empty: ")


def test_a_quantized_picture_takes_turns_with_its_original(open_report):
    cli("compare", save("a.png", blobs()), "-m", "otsu", "-n", "3", *REPORT)
    page = open_report()
    page.click(".mask")
    assert len(np.unique(look(page)[0][100:-100, 300:-300])) == 3
    assert page.text_content("#viewer-command") == "entthresh quantize -m otsu --levels 3 a.png"
    page.keyboard.press("m")
    assert len(np.unique(look(page)[0][100:-100, 300:-300])) > 50


def test_tunes_pictures_open_too_and_names_stay_text(open_report):
    name = "<img src=x onerror=document.title=1>.png" if os.name == "posix" else "&lt;.png"
    save(f"in/{name}", noisy(discs())), save("in/b.png", noisy(discs(), 1)), save("gt/b.png", discs())
    cli("tune", "in", "--truth", "gt", "-m", "otsu", *REPORT)
    page = open_report()
    page.locator(".layers").last.click()
    assert_same_objects(find_enclosed(page, (96, 128)), ndimage.label(discs())[0])
    assert page.text_content("#viewer-title").endswith(name) and page.title() == "entthresh tune"
