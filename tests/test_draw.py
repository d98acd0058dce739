"""`tune --draw`, through its server."""

import json
import os
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import counts_of, discs, drawing, folder, masks_of, teach
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import cli, f_measure, files_in, frames, load, save, shell

from entropy_cli.paint.layers import Layer, Window

pytestmark = pytest.mark.usefixtures("in_one_process")


@given(st.integers(1, 200), st.integers(1, 40), st.data())
def test_a_layer_gives_any_window_of_its_pixels(height, width, data):
    pixels = np.random.default_rng(height).integers(0, 3, (height, width), "u1")
    pixels[64:128] = 0
    top, left = data.draw(st.integers(0, height - 1)), data.draw(st.integers(0, width - 1))
    bottom, right = data.draw(st.integers(top + 1, height)), data.draw(st.integers(left + 1, width))
    step, layer = data.draw(st.integers(1, 90)), Layer.from_blocks(pixels.shape, np.array_split(pixels, 3))
    assert np.array_equal(layer.read(Window(top, left, bottom, right), step), pixels[top:bottom:step, left:right:step])


def test_strokes_and_outlines_survive_a_kill_and_the_strokes_serve_without_the_page():
    folder()
    with drawing("in", "-o", "in/lab.toml") as program:
        assert program.until(lambda state: state["lacks"])["lacks"] == "object"
        program.paint("object", (48, 48))
        assert program.until(lambda state: state["lacks"] == "background")["source"] == "automatic"
        teach(program), program.outlines()
        program.paint("background", (60, 60), (70, 60), input=1)  # this classifier builds on the one before
        said, before = program.outlines(input=1)
        assert said["count"] == 12 and f_measure(before, discs()[1]) > 0.8
        program.process.kill()
    numbers = load("in/lab.strokes/0.png.tif")
    assert (numbers[16, 16], numbers[27, 50], numbers[80, 16]) == (2, 1, 0)
    with drawing("in", "-o", "in/lab.toml") as program:
        assert program.get("inputs")["names"] == ["0.png", "1.png"]
        assert np.array_equal(program.outlines(input=1)[1], before)
        shown = [program.outlines(input=number)[1] for number in (0, 1)]
        state = program.save()
        assert state["source"] == "strokes" and state["showsSaved"]
        assert program.end() == 0 and state["saved"]["maskCommand"] in program.printed
    assert np.array_equal(np.squeeze(masks_of(state)), shown)
    assert "entthresh:" not in cli("tune", "in/0.png", "--scribbles", "in/lab.strokes", "-q").stderr


def test_automatic_outlines_need_no_stroke_and_follow_the_controls():
    image, truth = discs()
    save("in/a.png", np.dstack([255 - image, np.roll(image, 16, 0), 0 * image]))
    with drawing("in") as program:
        program.post("choose", channel="r", invert=True)
        said, shown = program.outlines()
        assert said["count"] == 12 and f_measure(shown, truth) > 0.9
        state = program.save()
        assert state["saved"]["words"] == "-m auto --invert --channel r" and program.end() == 0
    assert np.array_equal(masks_of(state)[0].squeeze(), shown)
    with drawing("in", "-m", "otsu", "--filter", "median:3") as program:
        teach(program)
        assert "--model" in program.save()["saved"]["words"]
        program.post("choose", source="automatic")
        assert program.save()["saved"]["words"] == "-m otsu --invert --channel r --filter median:3"


def test_a_restart_resumes_the_controls_but_a_new_option_wins():
    folder()
    with drawing("in", "--split") as program:
        teach(program)
        assert program.get("state", after=-1)["choices"]["split"]
        program.post("choose", strokes_factor=1.3, min_area=20, split=False)
        before, written = program.outlines()[1], (program.save(), Path("entthresh.toml").read_bytes())[1]
    with drawing("in", "--split") as program:
        assert np.array_equal(program.outlines()[1], before) and program.get("state", after=-1)["showsSaved"]
        assert "--factor 1.3" in program.save()["saved"]["words"] and Path("entthresh.toml").read_bytes() == written
    with drawing("in", "--split", "--min-area", "7") as program:
        choices = program.until(lambda state: not state["isLearning"])["choices"]
        assert (choices["min_area"], choices["strokes_factor"], choices["split"]) == (7, 1.3, False)
        assert program.end() == 130
    for path in (Path("entthresh.strokes/.page.json"), *Path("entthresh.strokes/.classifier").iterdir()):
        path.write_bytes(path.read_bytes()[:30])
    with drawing("in") as program:
        assert "controls are reset" in program.said and "must learn from the strokes again" in program.said
        assert program.outlines()[0]["count"] == 12


@pytest.mark.parametrize(("source", "split_by"), [("automatic", "shape"), ("automatic", "seams"), ("strokes", "shape")])
def test_the_count_is_that_of_measure(source, split_by):
    y, x = np.indices((96, 128))
    distances = np.minimum(*(np.hypot(y % 32 - 15.5, x % 64 - middle) for middle in (16, 31)))
    image = np.random.default_rng(0).normal(40 + 160 * (distances < 9) * (1 - distances / 16), 4)
    image[2:6, 52:56] = 180
    with drawing(save("a.png", image.astype("u1")), "--split") as program:
        program.paint("object", (10, 16), (22, 16), width=9), program.paint("object", (54, 4), width=2)
        program.paint("background", (2, 32), (120, 32)), program.paint("background", (48, 10), (48, 90))
        found = []
        for choices in ({"split": False}, {"split": True}, {"min_area": 80}):
            program.post("choose", source=source, split_by=split_by, **choices)
            said, mask = program.outlines()
            state = program.save()
            assert counts_of(state) == [said["count"]] and not state["saved"]["maskCommand"]
            found.append(said["count"])
    assert found == [7, 13, 12]
    assert np.array_equal(mask, load(cli("measure", "a.png", "--settings", "entthresh.toml").row["output"]) > 0)


def test_a_few_strokes_find_the_other_objects():
    image, truth = discs(0, (512, 512))
    with drawing(save("a.png", image)) as program:
        teach(program)
        assert f_measure(program.outlines()[1], truth) > 0.9


def test_the_eraser_and_undo_reach_the_disk():
    folder(1)
    path = Path("entthresh.strokes/0.png.tif")
    with drawing("in") as program:
        program.paint("object", (10.5, 63.5), (100.5, 63.5), width=7)  # across two bands of rows
        first = load(path)
        assert np.flatnonzero(first[:, 50]).tolist() == list(range(60, 67))
        program.paint("eraser", (50, -9), (50, 500), width=9)
        assert not load(path)[:, 50].any() and load(path)[63, 20] == 2
        program.paint("eraser", (5, 5))  # which changes nothing, and so is nothing to undo
        program.post("undo")
        assert np.array_equal(load(path), first)
        assert program.post("undo")["place"] and not program.post("undo")["place"]
        assert program.end() == 130
    assert os.listdir() == ["in"]


def test_undo_and_redo_follow_the_order_of_painting_and_bring_back_the_outlines():
    folder()
    with drawing("in") as program:
        teach(program)
        seen = [program.outlines()[1]]
        for number, point in ((1, [80, 80]), (0, [112, 48]), (1, [48, 80])):
            program.paint("background", point, input=number, width=9)
            seen.append(program.outlines()[1])
        assert not np.array_equal(seen[1], seen[2])
        for number, outlines in zip((1, 0, 1), seen[2::-1], strict=True):
            assert program.post("undo")["place"]["input"] == number
            assert np.array_equal(program.outlines()[1], outlines)
        assert not os.path.exists("entthresh.strokes/1.png.tif")
        assert program.post("redo")["place"] == {"input": 1, "position": 0, "point": [80, 80]}
        assert np.array_equal(program.outlines()[1], seen[1])
        program.paint("object", (16, 80))
        assert not program.post("redo")["place"]


def test_strokes_are_never_laid_on_another_image():
    save("day1/a.png", discs(0)[0]), save("day2/a.png", discs(1)[0])
    with drawing("day1") as program:
        teach(program)
    stored = Path("entthresh.strokes/a.png.tif").read_bytes()
    mismatch = f"were painted on day1{os.sep}a.png, not on day2{os.sep}a.png"
    assert mismatch in cli("tune", "day2", "--draw", code=2).stderr
    assert mismatch in cli("tune", "day2", "--scribbles", "entthresh.strokes", code=1).stderr
    with drawing("day2", "--scribbles", "entthresh.strokes", "-o", "other.toml") as program:
        assert mismatch in program.said and not program.get("state", after=-1)["painted"]
    os.mkdir("moved"), Image.fromarray(discs(0)[0]).save("moved/a.png", compress_level=0)  # the same pixels
    with drawing("moved") as program:
        assert program.get("strokes", input=0, position=0, side=999)[16, 16] == 2
    assert Path("entthresh.strokes/a.png.tif").read_bytes() == stored


def test_a_dim_channel_with_a_bright_speck_can_be_seen():
    image, truth = discs()
    deep = image.astype("u2")
    deep[40:48, 60:68] = 60000
    with drawing(save("a.tif", deep)) as program:
        place = {"input": 0, "position": 0, "channel": 0}
        first, brighter = (program.get("picture", **place, side=999, brightness=amount) for amount in (0, 200))
        assert np.median(first[truth]) > 30 and np.median(brighter[truth]) > 150
        assert len(np.unique(brighter[truth])) > 50  # and not just those of `first`, stretched
        assert float(program.get("contrast", **place, brightness=-800)["white"]) > 60000


def test_specks_among_the_objects_are_pointed_out():
    image = discs()[0]
    image[0, ::32] = 255
    with drawing(save("a.png", image), "-m", "fixed:t=125") as program:
        said = program.outlines()[0]
        assert (said["count"], said["specks"]) == (16, 4)


def test_names_are_in_natural_order():
    for name in ("b/27", "b/3", "a10/1", "a9/1"):
        save(f"in/{name}.png")
    with drawing("in") as program:
        assert program.get("inputs")["names"] == ["a9/1.png", "a10/1.png", "b/3.png", "b/27.png"]


@pytest.mark.parametrize(("words", "source"), [(["--plain"], "strokes"), (["-m", "otsu"], "automatic")])
def test_the_slider_is_saved_as_a_factor(words, source):
    folder()
    with drawing("in", *words) as program:
        teach(program), program.post("choose", source=source)
        plain = program.outlines()[1]
        program.save()
        program.post("choose", **{f"{source}_factor": 1.3})
        moved = program.outlines()[1]
        assert moved.sum() < plain.sum() and not program.get("state", after=-1)["showsSaved"]
        state = program.save()
        assert state["showsSaved"] and "--model" not in state["saved"]["words"]
    assert np.array_equal(masks_of(state)[0].squeeze(), moved)


@pytest.mark.posix
def test_save_does_not_wait_for_the_report_and_ctrl_c_leaves_nothing_stray():
    folder()
    os.mkfifo("r.html")  # at which the report waits, until it is read
    with drawing("in", "--report", "r.html") as program:
        teach(program), program.post("save")
        assert "[model]" in Path("entthresh.toml").read_text()
        teach(program, input=1)
        assert program.outlines(input=1)[0]["count"] == 12 and program.get("state", after=-1)["isReporting"]
        assert "1.png" in Path("r.html").read_text()
        program.until(lambda state: not state["isReporting"])
        program.post("save"), program.paint("background", (80, 80))
        assert program.end() == 130
    assert sorted(os.listdir()) == ["entthresh.strokes", "entthresh.toml", "in", "r.html"]


def test_save_says_why_it_cannot():
    folder(1)
    with drawing("in", "--max-area", "500") as program:
        assert "must not exceed" in program.refusal("choose", min_area=501)
        assert "trained first" in program.refusal("choose", source="network")
        program.post("choose", source="strokes")
        assert "no outlines to save" in program.refusal("save") and "needs strokes" in program.refusal("train")
        teach(program), Path("entthresh.toml").write_text("blur = 1")
        assert "not written by tune" in program.refusal("save") and Path("entthresh.toml").read_text() == "blur = 1"


def test_without_the_extra_the_page_tells_how_to_get_it():
    folder(1)
    with drawing("in", prelude="import sys; sys.modules['torch'] = None") as program:
        teach(program), program.post("train")
        network = program.until(lambda state: state["network"]["problem"])["network"]
        assert "[network]" in network["problem"] and network["percent"] is None
        assert program.outlines()[0]["count"] == 12


def test_a_stack_with_channels_and_holes():
    stack = np.array([[np.random.default_rng(t).normal(size=(96, 128)), discs(t)[0] * 9.5] for t in range(3)], "f4")
    stack[..., 70:, 100:] = np.nan
    tifffile.imwrite("a.tif", stack, ome=True, metadata={"axes": "TCYX", "Channel": {"Name": ["GFP", "DAPI"]}})
    for words, channel in (([], 0), (["--channel", "dapi"], 1)):
        with drawing("a.tif", *words) as program:
            frame = program.get("frame", input=0, position=1)
            assert (frame["positions"], frame["where"], frame["channels"]) == (3, "time 1", ["GFP", "DAPI"])
            picture = program.get("picture", input=0, position=2, channel=1, side=999)
            assert frame["channel"] == channel and np.corrcoef(picture[:70].flat, stack[2, 1, :70].flat)[0, 1] > 0.99
            assert frame["options"] == ["GFP", "DAPI"]
            program.post("choose", channel="DAPI", source="automatic"), teach(program, position=2)
            for source in ("automatic", "strokes"):
                program.post("choose", source=source)
                said, shown = zip(*(program.outlines(position=at) for at in range(3)), strict=True)
                assert all(f_measure(mask[:64], discs()[1][:64]) > 0.8 for mask in shown)
                state = program.save()
                assert np.array_equal(np.squeeze(masks_of(state)), shown)
                assert counts_of(state) == [outlines["count"] for outlines in said]
            program.post("choose", channel="GFP")
        assert [page.any() for _, page in frames("entthresh.strokes/a.tif.tif")] == [False, False, True]


def test_pages_of_several_sizes_and_names_that_differ_only_in_their_ending():
    pages = [Image.fromarray(discs(0, shape)[0]) for shape in ((64, 70), (96, 128), (80, 64))]
    Path("in/sub").mkdir(parents=True), pages[0].save("in/sub/a.tif", save_all=True, append_images=pages[1:])
    save("in/sub/a.png", discs(1, (50, 50))[0])
    with drawing("in") as program:
        teach(program, input=1, position=1)
        state = program.save()
        assert not state["problem"] and program.end() == 0
    assert [name for name in files_in("entthresh.strokes") if not name.startswith(".")] == ["sub/a.tif.tif"]


def test_a_slide_is_sent_and_outlined_in_parts():
    image, truth = discs(0, (3072, 4096))
    tifffile.imwrite("slide.tif", image, tile=(256, 256))
    window = {"top": 2000, "left": 3000, "bottom": 2200, "right": 3300}
    with drawing("slide.tif") as program:
        place = {"input": 0, "position": 0, "channel": 0, "side": 2560}
        assert max(program.get("picture", **place).shape) <= 1600
        part = program.get("picture", **place, **window)
        assert np.corrcoef(part.flat, image[2000:2200, 3000:3300].flat)[0, 1] > 0.99
        teach(program, x=1024 - 32, y=1024 - 32)  # where four of its fields meet
        said, mask = program.outlines(**window)
        assert said["count"] is None and f_measure(mask, truth[2000:2200, 3000:3300]) > 0.8
        saved = program.save()
        whole = program.until(lambda state: state["outlines"]["0/0"]["count"])["outlines"]["0/0"]
        assert [whole["count"]] == counts_of(saved) and np.array_equal(program.outlines(**window)[1], mask)
        assert np.array_equal(masks_of(saved)[0][2000:2200, 3000:3300, 0], mask)
        program.post("choose", source="automatic")
        mask = program.outlines(**window)[1]
        assert np.array_equal(masks_of(program.save())[0][2000:2200, 3000:3300, 0], mask)
    assert os.path.getsize("entthresh.strokes/slide.tif.tif") < 50_000


def test_it_starts_from_masks_and_leaves_them_alone():
    folder(4)
    for seed in range(3):
        save(f"gt/{seed}_mask.png", ~discs()[1])
    save("gt/3.png", discs()[1][:9])
    stored = {path: path.read_bytes() for path in Path("gt").iterdir()}
    with drawing("in", "--truth", "gt", "--invert-truth") as program:
        assert "3.png: the truth mask" in program.said
        assert np.array_equal(program.get("strokes", input=1, position=0, side=999), 1 + discs()[1])
        assert f_measure(program.outlines(input=3)[1], discs()[1]) > 0.9
        program.paint("background", (16, 16))
    with drawing("in", "--truth", "gt", "--invert-truth") as program:  # what was painted since then wins
        assert program.get("strokes", input=0, position=0, side=999)[16, 16] == 1
        teach(program, input=3)  # beside which the masks are still masks
        assert f_measure(program.outlines(input=2)[1], discs()[1]) > 0.95
        program.paint("background", (80, 80), input=3, width=7)  # and a stroke is still obeyed
        assert not program.outlines(input=3)[1][79:82, 79:82].any()
    assert stored == {path: path.read_bytes() for path in Path("gt").iterdir()}


def test_it_starts_from_scribbles_inside_a_mask():
    folder(1)
    numbers = np.zeros((96, 128), "u1")
    numbers[16], numbers[30] = 2, 1
    inside = np.indices(numbers.shape)[1] < 60
    with drawing("in/0.png", "--scribbles", save("s.png", numbers), "--mask", save("m.png", inside)) as program:
        assert np.array_equal(program.get("strokes", input=0, position=0, side=999), numbers * inside)


def test_a_bad_input_or_bad_strokes_are_named_and_kept():
    folder(4), Path("in/1.png").write_bytes(b"no image")
    save("entthresh.strokes/2.png.tif", np.ones((9, 9), "u1")), save("entthresh.strokes/3.png.tif", discs()[0])
    stored = {path: path.read_bytes() for path in Path("entthresh.strokes").iterdir()}
    with drawing("in", "gone.png") as program:
        assert "gone.png: no such file" in program.said
        for number, cause in enumerate((b"not an image", b"another size", b"0, 1 and 2"), 1):
            stroke = {"input": number, "position": 0, "brush": "object", "width": 3, "points": [[5, 5]]}
            status, text = program.request("POST", program.folder + "paint", json.dumps(stroke))
            assert status == 422 and cause in text
        teach(program)
        assert program.outlines()[0]["count"] == 12
        assert f"in{os.sep}2.png: its strokes" in "".join(program.save()["doubts"]) and program.end() == 1
    assert all(path.read_bytes() == content for path, content in stored.items())


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on another process")
def test_a_stroke_that_cannot_be_written_is_refused():
    import resource

    folder(1)
    with drawing("in") as program:
        teach(program)
        stored = load("entthresh.strokes/0.png.tif")
        resource.prlimit(program.process.pid, resource.RLIMIT_FSIZE, (100, 100))
        stroke = {"input": 0, "position": 0, "brush": "object", "width": 3, "points": [[99, 80]]}
        status, text = program.request("POST", program.folder + "paint", json.dumps(stroke))
        assert status == 500 and b"cannot write entthresh.strokes/0.png.tif" in text
        assert np.array_equal(program.get("strokes", input=0, position=0, side=999), stored)
    assert np.array_equal(load("entthresh.strokes/0.png.tif"), stored)


def test_the_server_refuses_all_but_its_own_page():
    folder(1)
    stroke = {"input": 0, "position": 0, "brush": "object", "width": 3, "points": [[5, 5]]}
    with drawing("in") as program:
        own, ask = program.folder, program.request
        assert ask("GET", own)[0] == ask("GET", own + "main.js", Host="localhost:9")[0] == 200
        for path in ("/", "/main.js", "/inputs", own[:-2] + "/inputs", own[:-1] + "x/", f"/x{own}"):
            assert ask("GET", path)[0] == ask("POST", path, "{}")[0] == 403
        for header in ({"Host": "example.org"}, {"Host": "localhost.example.org"}, {"Origin": "http://example.org"}):
            assert ask("POST", own + "paint", json.dumps(stroke), **header)[0] == 403
        for name in ("../server.py", "%2e%2e/server.py", os.path.abspath("in/0.png"), "in/0.png", "paint", "save"):
            assert ask("GET", own + name) == (404, b"there is no such request")
        for query in ("input=in/0.png", "input=1", "input=-1", "side=99999", "top=96", "top=0", "channel=1"):
            status, text = ask("GET", f"{own}picture?input=0&position=0&channel=0&side=9&{query}")
            assert status == 400 and b" must be " in text
        wrong = [{"points": one} for one in ([], [[1]], [[1, "2"]], [[1, float("nan")]], [[1, 1e99]], 5)]
        wrong += [{"brush": []}, {"width": 1e9}, {"input": True}, {"input": 0.5}]
        for body in (*(json.dumps(stroke | one) for one in wrong), "", "[]", "{", b"\xff", "[" * 99999):
            status, text = ask("POST", own + "paint", body)
            assert status == 400 and b" must be " in text, body
        for body in ({"x": 1}, {"source": []}, {"min_area": -1}, {"split": 1}, {"strokes_factor": 9}, {"channel": 1}):
            assert ask("POST", own + "choose", json.dumps(body))[0] == 400, body
        assert ask("POST", own + "look", '{"view": 3, "thumbnails": []}')[0] == 400
        assert ask("POST", own + "paint", " " * 3_000_000)[0] == 413
        assert ask("POST", own + "paint", Content_Length="-1")[0] == 411
        assert ask("DELETE", own)[0] == 501
        if sys.platform == "linux":
            listening = Path(f"/proc/{program.process.pid}/net/tcp").read_text()
            assert f"0100007F:{program.port:04X} 00000000:0000 0A" in listening
        assert program.end() == 130 and own not in program.said.replace(program.address, "")
    assert os.listdir() == ["in"]


def test_a_second_run_gets_neither_the_strokes_nor_the_port():
    folder(1)
    with drawing("in") as program:
        run = shell("tune", "in", "--draw")
        assert run.code == 1 and "entthresh.strokes is in use" in run.stderr
        run = shell("tune", "in", "--draw", "-o", "other.toml", "--port", program.port)
        assert run.code == 1 and f"cannot listen on port {program.port}" in run.stderr


def test_painting_goes_on_after_a_save():
    folder()
    with drawing("in", "-m", "otsu", "--plain") as program:
        for number in (0, 1):
            teach(program, x=32 * number)
            assert program.save()["saved"]
        program.paint("object", (80, 80))
    assert load("entthresh.strokes/0.png.tif")[80, 80] == 2


@pytest.mark.skipif(sys.platform != "linux", reason="is about Linux's displays")
def test_the_port_and_the_browser():
    folder(1)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    os.mkfifo("opened"), Path("browser").write_text('#!/bin/sh\necho "$1" > opened\n'), os.chmod("browser", 0o700)
    env = os.environ | {"BROWSER": os.path.abspath("browser"), "DISPLAY": "", "WAYLAND_DISPLAY": ""}
    with drawing("in", "--port", port, browser=True, env=env) as program:
        assert program.end(signal.SIGTERM) == 143 and f"ssh -L {port}:127.0.0.1:{port} " in program.said
    with drawing("in", browser=True, env=env | {"DISPLAY": ":9"}) as second:
        assert Path("opened").read_text().strip() == second.address and second.folder != program.folder


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("in --truth in --port 1", "go with --draw"),
        ("in --draw --plain --network", "cannot go with --plain"),
        ("in --draw --mask in", "--mask tells"),
        ("in --draw --truth in --scribbles in", "either"),
        ("in other --draw", "would share their strokes"),
        ("other/.1.png --draw", "is a hidden file"),
        ("in --draw -o other/0.png", "not written by tune"),
    ],
)
def test_wrong_usage_leaves_nothing(words, complaint):
    folder(1), save("other/0.png"), save("other/.1.png")
    assert complaint in cli("tune", *words.split(), code=2).stderr and sorted(os.listdir()) == ["in", "other"]
