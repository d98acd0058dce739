"""`tune --draw`, through its server."""

import json
import os
import signal
import socket
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from drawing import drawing
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from support import cli, f_measure, files_in, frames, load, save, shell

from entropy_cli.core.text import split_shell_words
from entropy_cli.paint.layers import Layer, Window

pytestmark = pytest.mark.usefixtures("in_one_process")


def discs(seed=0, shape=(96, 128)):
    """Bright discs around (16, 16), (48, 16) and so on; and their mask."""
    y, x = np.indices(shape)
    truth = np.hypot(y % 32 - 15.5, x % 32 - 15.5) < 8
    return np.random.default_rng(seed).normal(60 + 100 * truth, 12).clip(0, 255).astype("u1"), truth


def folder(count=2):
    for seed in range(count):
        save(f"in/{seed}.png", discs(seed)[0])


def teach(program, x=0, y=0, **place):
    for down in (y, y + 32):
        program.paint("object", (x + 11, down + 16), (x + 21, down + 16), width=5, **place)
        program.paint("background", (x + 2, down + 27), (x + 90, down + 27), **place)


def masks_of(command):
    return [page > 0 for row in cli(*split_shell_words(command)[1:]).rows for _, page in frames(row["output"])]


@given(st.integers(1, 200), st.integers(1, 40), st.data())
def test_a_layer_gives_any_window_of_its_pixels(height, width, data):
    pixels = np.random.default_rng(height).integers(0, 3, (height, width), "u1")
    pixels[64:128] = 0
    top, left = data.draw(st.integers(0, height - 1)), data.draw(st.integers(0, width - 1))
    bottom, right = data.draw(st.integers(top + 1, height)), data.draw(st.integers(left + 1, width))
    step, layer = data.draw(st.integers(1, 90)), Layer.from_blocks(pixels.shape, np.array_split(pixels, 3))
    assert np.array_equal(layer.read(Window(top, left, bottom, right), step), pixels[top:bottom:step, left:right:step])


def test_strokes_survive_a_kill_and_give_the_same_settings_without_the_page():
    folder()
    with drawing("in", "-o", "in/lab.toml") as program:
        assert program.until(lambda state: state["lacks"])["lacks"] == "object"
        program.paint("object", (48, 48))
        program.until(lambda state: state["lacks"] == "background")
        teach(program)
        said, before = program.outlines(input=1)
        assert said["count"] == 12 and f_measure(before, discs()[1]) > 0.8
        program.process.kill()
    numbers = load("in/lab.strokes/0.png.tif")
    assert (numbers[16, 16], numbers[27, 50], numbers[80, 16]) == (2, 1, 0)
    with drawing("in", "-o", "in/lab.toml") as program:
        assert program.get("inputs")["names"] == ["0.png", "1.png"]
        assert np.array_equal(program.outlines(input=1)[1], before)
        command = program.save()["saved"]["command"]
        shown = [program.outlines(input=number)[1] for number in (0, 1)]
        assert program.end() == 0 and command in program.printed
    assert np.array_equal(np.squeeze(masks_of(command)), shown)
    cli("tune", "in", "--scribbles", "in/lab.strokes", "-o", "again.toml")
    assert Path("again.toml").read_bytes() == Path("in/lab.toml").read_bytes()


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
        program.post("undo", input=0, position=0)
        assert np.array_equal(load(path), first)
        for _ in range(2):
            program.post("undo", input=0, position=0)
        assert program.end() == 130
    assert os.listdir() == ["in"]


@pytest.mark.parametrize("words", [["--plain"], ["-m", "otsu", "--min-area", "9"]])
def test_the_slider_is_saved_as_a_factor(words):
    folder()
    with drawing("in", *words) as program:
        teach(program)
        plain = program.outlines()[1]
        program.save()
        program.post("threshold", factor=1.6)
        moved = program.outlines()[1]
        assert moved.sum() < plain.sum() and not program.get("state", after=-1)["showsSaved"]
        state = program.save()
        assert state["showsSaved"] and "before you moved" in state["saved"]["choice"]
        assert np.array_equal(program.outlines()[1], moved)
    assert np.array_equal(masks_of(state["saved"]["command"])[0].squeeze(), moved)
    assert "moved by hand" in Path("entthresh.toml").read_text()


@pytest.mark.posix
def test_painting_goes_on_while_it_saves_and_ctrl_c_leaves_only_the_strokes():
    folder()
    os.mkfifo("r.html")  # at which a save waits, until it is read
    with drawing("in", "--plain", "--report", "r.html") as program:
        teach(program), program.post("save"), teach(program, input=1)
        assert program.outlines(input=1)[0]["count"] == 12 and program.get("state", after=-1)["saving"] == 0
        assert "Labelled images" in Path("r.html").read_text()
        assert program.until(lambda state: state["saved"])["saving"] is None
        stored = Path("entthresh.toml").read_bytes()
        program.paint("background", (60, 60)), program.post("save")
        assert program.end() == 130
    assert sorted(os.listdir()) == ["entthresh.strokes", "entthresh.toml", "in", "r.html"]
    assert files_in("entthresh.strokes") == ["0.png.tif", "1.png.tif"] and Path("entthresh.toml").read_bytes() == stored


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
            teach(program, position=2)
            assert f_measure(program.outlines()[1][:64], discs()[1][:64]) > 0.8
            command = program.save()["saved"]["command"]
            shown = [program.outlines(position=at)[1] for at in range(3)]
        assert [page.any() for _, page in frames("entthresh.strokes/a.tif.tif")] == [False, False, True]
        assert np.array_equal(np.squeeze(masks_of(command)[:3]), shown)


def test_pages_of_several_sizes_and_names_that_differ_only_in_their_ending():
    pages = [Image.fromarray(discs(0, shape)[0]) for shape in ((64, 70), (96, 128), (80, 64))]
    Path("in/sub").mkdir(parents=True), pages[0].save("in/sub/a.tif", save_all=True, append_images=pages[1:])
    save("in/sub/a.png", discs(1, (50, 50))[0])
    with drawing("in") as program:
        teach(program, input=1, position=1)
        state = program.save()
        assert not state["problem"] and program.end() == 0
    assert files_in("entthresh.strokes") == ["sub/a.tif.tif"] and "1 without a mask" in program.printed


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
        assert not said["isWhole"] and f_measure(mask, truth[2000:2200, 3000:3300]) > 0.8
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
        program.save()
        program.paint("background", (16, 16))
    cli("tune", "in", "--truth", "gt", "--invert-truth", "-o", "masks.toml", code=1)
    assert tomllib.loads(Path("entthresh.toml").read_text()) == tomllib.loads(Path("masks.toml").read_text())
    with drawing("in", "--truth", "gt", "--invert-truth") as program:  # what was painted since then wins
        assert program.get("strokes", input=0, position=0, side=999)[16, 16] == 1
        teach(program, input=3)  # beside which the masks are still masks
        assert f_measure(program.outlines(input=2)[1], discs()[1]) > 0.95
        assert program.save()["saved"]["table"][0][1] == "F-measure"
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
        assert "no labelled image" in program.save()["problem"]
        teach(program)
        assert program.outlines()[0]["count"] == 12
        assert f"in{os.sep}2.png: the scribbles" in "".join(program.save()["saved"]["doubts"]) and program.end() == 1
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
        ("in --draw --split", "cannot paint"),
        ("in --draw --mask in", "--mask tells"),
        ("in --draw --truth in --scribbles in", "either"),
        ("in other --draw", "would share their strokes"),
        ("other/.1.png --draw", "is hidden"),
        ("in --draw -o other/0.png", "not written by tune"),
    ],
)
def test_wrong_usage_leaves_nothing(words, complaint):
    folder(1), save("other/0.png"), save("other/.1.png")
    assert complaint in cli("tune", *words.split(), code=2).stderr and sorted(os.listdir()) == ["in", "other"]
