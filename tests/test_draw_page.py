"""The page of `tune --draw`, in Chromium."""

import shlex
import shutil

import numpy as np
import pytest
import tifffile
from drawing import User, chromium, discs, drawing, folder
from scipy import ndimage
from support import HAS_BROWSER, SAMPLES, blobs, cli, f_measure, load, save

pytestmark = pytest.mark.skipif(not HAS_BROWSER, reason="chromium is not on the PATH")
SHAPE = (48, 64)
STROKES = "entthresh.strokes/a.png.tif"


@pytest.fixture
def browser():
    with chromium() as one:
        yield one


def inked(user, name):
    return user.canvas(f"#{name}")[..., 3] > 0


def filled_outlines(user, shape):
    """What the outlines on the screen enclose, at the middle of each of the image's pixels."""
    box = user.page.locator("#stage").bounding_box()
    middles = np.array(user.on_screen(np.argwhere(np.ones(shape))[:, ::-1] + 0.5, shape)) - (box["x"], box["y"])
    across, down = middles.astype(int).T
    return filled(inked(user, "outlines"), 3)[down, across].reshape(shape)[1:-1]


def filled(lines, rows):
    """Outlines are open at the stage's upper and lower edge."""
    closed = lines.copy()
    closed[:rows] = closed[-rows:] = True
    return ndimage.binary_fill_holes(closed)


def teach(user):
    user.paint("o", [(5, 2), (11, 2)], SHAPE)
    user.paint("b", [(22, 2), (28, 2), (28, 10), (3, 10)], SHAPE)
    user.settle()


def test_paint_undo_reload_and_save(browser):
    shutil.copytree(SAMPLES / "culture", "in")
    truth = load(SAMPLES / "truth/culture/a.png")
    shape, depths = truth.shape, ndimage.distance_transform_edt(truth == 0)
    with drawing("in", "-o", "lab.toml") as program:
        user = User(browser, program, (1700, 1000))
        page = user.page
        assert "automatic outlines are right" in user.text("hint") and page.is_enabled("#save")
        automatic = inked(user, "outlines")
        for y, x in ndimage.center_of_mass(truth > 0, truth, np.unique(truth)[1:7]):
            user.paint("o", [(x - 2, y), (x + 2, y)], shape)
        user.settle()
        assert "Background" in user.text("hint") and np.array_equal(inked(user, "outlines"), automatic)
        for y, x in np.random.default_rng(0).permutation(np.argwhere(depths > 7))[:12]:
            user.paint("b", [(x - 4, y), (x + 4, y)], shape)
        user.settle()
        first, painted = inked(user, "outlines"), inked(user, "strokes")
        assert f_measure(filled_outlines(user, shape), truth[1:-1]) > 0.6 and user.text("count").endswith(" objects")

        user.paint("o", [(5, 5), (shape[1] - 5, shape[0] - 5)], shape), user.settle()
        assert not np.array_equal(inked(user, "outlines"), first)
        page.keyboard.press("Control+z"), user.settle()
        assert np.array_equal(inked(user, "outlines"), first)
        page.reload(), user.settle()
        assert np.array_equal(inked(user, "outlines"), first) and np.array_equal(inked(user, "strokes"), painted)
        assert page.is_checked("#from-strokes")
        page.keyboard.press("1"), user.settle()
        assert np.array_equal(inked(user, "outlines"), automatic) and "do not affect" in user.text("hint")
        page.keyboard.press("2"), page.keyboard.press("h")
        assert page.is_hidden("#outlines")
        page.keyboard.press("h"), user.settle()

        page.wait_for_selector("nav button:not(.painted):has-text('needs a stroke')")
        page.wait_for_function(
            "() => document.querySelector('nav button:last-child canvas + canvas').getContext('2d')"
            ".getImageData(0, 0, 200, 200).data.some(Boolean)"
        )
        area = filled_outlines(user, shape).sum()
        page.fill("#threshold", "1.3"), user.settle()
        assert filled_outlines(user, shape).sum() < area
        user.save()
        assert "--model" in user.text("words") and "--factor 1.3" in user.text("words")
        rows = cli("measure", *shlex.split(user.text("count-command"))[2:]).rows
        masks = [load(row["output"]) > 0 for row in cli(*shlex.split(user.text("mask-command"))[1:]).rows]
        for at, (row, mask) in enumerate(zip(rows, masks, strict=True)):
            page.locator("nav button").nth(at).click(), user.settle()
            assert user.text("count") == f"{row['objects']} objects"
            assert np.array_equal(program.outlines(input=at)[1], mask)
            assert f_measure(filled_outlines(user, shape), filled(mask, 1)[1:-1]) > 0.995
        page.check("#split"), page.fill("#min-area", "100"), user.settle()
        assert "not what was saved" in user.text("hint") and "before your last change" in user.text("result-title")
        user.save()
        rows = cli(*shlex.split(user.text("count-command"))[1:], "--overwrite").rows
        assert user.text("count") == f"{rows[-1]['objects']} objects" and page.is_hidden("#masks")
        assert "--min-area 100 --split" in user.text("words")
        assert all(address.startswith(program.address) for address in user.requests)


# The next answer to a request of that name reaches the page only after `release()`.
HOLD = """(name) => {
  const fetch = window.fetch;
  window.release = null;
  window.fetch = async (address, options) => {
    if (!address.startsWith(name)) return fetch(address, options);
    window.fetch = fetch;
    const answer = await fetch(address, options);
    await new Promise((resolve) => (window.release = resolve));
    return answer;
  };
}"""


def test_painting_does_not_wait_and_a_late_answer_is_not_the_last_word(browser):
    save("a.png")
    with drawing("a.png") as program:
        user = User(browser, program)
        page = user.page
        teach(user)
        page.evaluate(HOLD, "state"), page.fill("#threshold", "0.9"), page.wait_for_function("() => window.release")
        before = inked(user, "strokes").sum()
        user.paint("b", [(3, 29), (60, 29)], SHAPE)
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        assert inked(user, "strokes").sum() > before and "working" in user.text("count")
        page.evaluate("release()"), user.settle()

        page.evaluate(HOLD, "mask"), page.fill("#threshold", "0.1"), page.wait_for_function("() => window.release")
        with page.expect_response("**/choose"):
            page.fill("#threshold", "1.5")
        count = program.outlines()[0]["count"]
        page.wait_for_selector(f"#count:has-text('{count} object')")
        page.evaluate("release()"), user.settle()
        shown = inked(user, "outlines")
        page.reload(), user.settle()
        assert np.array_equal(inked(user, "outlines"), shown) and page.input_value("#threshold") == "1.5"


def test_fingers_and_a_pen(browser):
    save("a.png")
    with drawing("a.png") as program:
        user = User(browser, program, (820, 1100), has_touch=True, device_scale_factor=2)
        devices = user.page.context.new_cdp_session(user.page)

        def touch(*paths):
            for at, points in enumerate(zip(*(user.on_screen(path, SHAPE) for path in paths), strict=True)):
                touches = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(points)]
                kind = "touchMove" if at else "touchStart"
                devices.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": touches})
            devices.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
            user.settle()

        touch([(5.5, 2.5), (8.5, 2.5), (11.5, 2.5)])
        user.page.tap("#background")
        ends = user.on_screen([(3.5, 10.5), (30.5, 10.5), (30.5, 10.5)], SHAPE)
        for kind, (x, y) in zip(("mousePressed", "mouseMoved", "mouseReleased"), ends, strict=True):
            pen = {"pointerType": "pen", "button": "left", "buttons": int(kind != "mouseReleased"), "clickCount": 1}
            devices.send("Input.dispatchMouseEvent", {"type": kind, "x": x, "y": y, **pen})
        user.settle()
        stored, before = load(STROKES), inked(user, "strokes")
        assert (stored[2, 5:12] == 2).all() and (stored[10, 3:31] == 1).all() and np.count_nonzero(stored) < 45
        touch([(10, 8), (8, 8), (5, 8)], [(20, 8), (22, 8), (25, 8)])
        assert np.array_equal(load(STROKES), stored) and inked(user, "strokes").sum() > 2 * before.sum()


def test_zoom_and_pan_on_a_slide_keep_the_strokes_in_place(browser):
    shape = (3000, 4000)
    tifffile.imwrite("a.tif", blobs(0, shape), tile=(256, 256))
    with drawing("a.tif") as program:
        user = User(browser, program)
        user.page.mouse.move(*user.on_screen([(3000, 1000)], shape)[0])
        with user.page.expect_response(lambda one: "picture?" in one.url and "top=0" not in one.url):
            user.page.mouse.wheel(0, -1000)
        user.drag([(3000, 1000), (2000, 2000)], shape, button="right")
        user.paint("o", [(2000, 2000)], shape), user.settle()
        painted = np.argwhere(load("entthresh.strokes/a.tif.tif"))
        assert np.abs(painted.mean(axis=0) - (1000, 3000)).max() < 6 and len(painted) < 30


def test_channels_frames_and_awkward_names(browser):
    name = "<img src=x onerror=alert(1)>&amp;.tif"
    stack = np.array([[blobs(t), blobs(t + 5)] for t in range(3)], "u2") * 9
    tifffile.imwrite(name, stack, ome=True, metadata={"axes": "ZCYX", "Channel": {"Name": ["<b>GFP", "DAPI"]}})
    open("bad.png", "w").close()
    with drawing(name, "bad.png") as program:
        user = User(browser, program)
        page, pictures = user.page, [user.canvas("#picture")]
        assert user.text("name") == name and user.text("where") == "slice 1" and page.locator("img").count() == 0
        assert page.locator("#channel option").all_text_contents() == ["<b>GFP", "DAPI"]
        page.select_option("#channel", label="DAPI"), user.settle(), pictures.append(user.canvas("#picture"))
        page.evaluate("document.activeElement.blur()")
        for _ in range(2):
            page.keyboard.press("ArrowLeft")
        user.settle(), pictures.append(user.canvas("#picture"))
        assert user.text("where") == "slice 0" and page.input_value("#channel") == "1"
        assert len({one.tobytes() for one in pictures}) == 3 and all(one[..., 0].max() > 240 for one in pictures)
        page.reload(), user.settle()
        assert user.text("where") == "slice 0" and page.input_value("#channel") == "1"
        page.keyboard.press("ArrowDown"), user.settle()
        assert user.text("hint") == "bad.png: the file is empty"
        page.wait_for_selector("nav button:has-text('cannot be shown')")


def test_a_stroke_is_kept_when_the_tab_closes_and_refused_when_the_program_has(browser):
    save("a.png")
    with drawing("a.png") as program:
        user = User(browser, program)
        user.page.mouse.move(*user.on_screen([(9, 9)], SHAPE)[0]), user.page.mouse.down()
        user.page.goto("about:blank")
        program.until(lambda state: state["painted"])
        user = User(browser, program)
        before = inked(user, "strokes")
        program.end()
        user.paint("b", [(3, 29), (60, 29)], SHAPE), user.settle()
        assert "has stopped" in user.text("hint") and np.array_equal(inked(user, "strokes"), before)


def test_a_middle_slice_with_channels_is_outlined_object_by_object(browser):
    shape = (96, 128)
    stack = np.array([[discs(z)[0] * 0 + z, np.roll(discs(z)[0], 4 * z - 4, 1)] for z in range(3)], "u2")
    tifffile.imwrite("a.tif", stack, ome=True, metadata={"axes": "ZCYX", "Channel": {"Name": ["GFP", "DAPI"]}})
    with drawing("a.tif") as program:
        user = User(browser, program)
        user.page.select_option("#channel", label="DAPI"), user.settle()
        assert user.text("where") == "slice 1" and user.text("count") == "12 objects"
        user.paint("o", [(12, 16), (20, 16)], shape), user.paint("b", [(3, 30), (90, 30)], shape), user.settle()
        outlined = filled_outlines(user, shape)
        assert user.page.is_checked("#from-strokes") and user.text("count") == "12 objects"
        assert ndimage.label(outlined)[1] == 12 and f_measure(outlined, discs()[1][1:-1]) > 0.8
        first, limits = user.canvas("#picture"), user.text("range")
        user.page.fill("#brightness", "-100"), user.settle()
        assert user.canvas("#picture")[..., 0].max() < 0.7 * first[..., 0].max()
        user.page.wait_for_selector(f"#range:not(:text-is('{limits}'))")


def test_undo_goes_to_the_image_of_the_last_stroke(browser):
    folder()
    shape = (96, 128)
    with drawing("in") as program:
        user = User(browser, program)
        assert user.page.is_disabled("#undo")
        user.paint("o", [(12, 16), (20, 16)], shape), user.page.keyboard.press("ArrowDown"), user.settle()
        assert user.text("name") == "1.png"
        user.page.keyboard.press("Control+z"), user.settle()
        assert user.text("name") == "0.png" and not inked(user, "strokes").any()
        user.page.keyboard.press("Control+Shift+z"), user.settle()
        assert inked(user, "strokes").any() and user.page.is_disabled("#redo")


def test_two_tabs_and_a_break_in_the_connection(browser):
    for number in range(12):  # so that the first tab's image is not among the second's thumbnails
        save(f"in/{number}.png", discs(number)[0])
    with drawing("in") as program:
        first, second = User(browser, program), User(browser, program)
        second.page.locator("nav button").last.click(), second.settle()
        first.page.fill("#min-area", "1000")
        for user in (first, second):
            user.page.wait_for_selector("#count:text-is('0 objects')")
        first.page.context.set_offline(True), first.page.locator("nav button").nth(1).click()
        first.page.wait_for_selector("#hint:has-text('does not answer')")
        second.page.fill("#min-area", "0"), second.settle(), first.page.context.set_offline(False)
        first.page.wait_for_selector("#count:text-is('12 objects')"), first.settle()
        assert first.text("name") == "1.png" and "does not answer" not in first.text("hint")
        assert inked(first, "outlines").any()
