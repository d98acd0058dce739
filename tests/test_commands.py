"""`threshold` and `quantize` as users run them: options, rows and exit statuses."""

import colorsys
import json
import os
from pathlib import Path

import numpy as np
import pytest
from support import METHODS, SAMPLES, blobs, cli, files_in, frames, load, save, shell, table

from entropy_cli import __version__, quantize, threshold

HEADER = (
    b"file,frame,channel,method,levels,thresholds,score,foreground,status,message,output,warning,settings,version"
    b",scene,time,slice\n"
)
COLOUR = np.dstack([blobs(seed) for seed in range(3)])


def test_the_plain_call():
    save("img.png")
    run, expected = shell("threshold", "--method", "Kapur", "img.png"), threshold(blobs())
    mask = load("entthresh-out/img.kapur.png")
    assert (run.code, run.stderr) == (0, "") and run.stdout.startswith(HEADER)
    assert run.row == dict.fromkeys(("scene", "time", "slice"), "") | {
        "file": "img.png",
        "frame": "0",
        "channel": "gray",
        "method": "kapur",
        "levels": "2",
        "thresholds": str(expected.thresholds[0]),
        "score": repr(expected.score),
        "foreground": str(np.count_nonzero(mask) / mask.size),
        "status": "ok",
        "message": "",
        "output": os.path.join("entthresh-out", "img.kapur.png"),
        "warning": "",
        "settings": " -m kapur",
        "version": __version__,
    }
    assert mask.dtype == np.uint8 and np.array_equal(mask, expected.apply(blobs()))
    assert table("entthresh-out/thresholds.csv") == [run.row | {"output": "img.kapur.png"}]
    assert sorted(os.listdir("entthresh-out")) == [".entthresh.ledger", "img.kapur.png", "thresholds.csv"]


@pytest.mark.parametrize("method", METHODS)
def test_every_method(method):
    expected = threshold(blobs(), method, invert=True)
    row = cli("threshold", save("a.png"), f"--method={method}", "--invert", code=int(expected.status == "none")).row
    assert row["thresholds"] == " ".join(map(repr, expected.thresholds))
    assert expected.status == "none" or np.array_equal(load(row["output"]), expected.apply(blobs()))


def test_stdin_to_stdout():
    run = shell("threshold", "-", "-o", "-", input=Path(save("a.png")).read_bytes())
    assert np.array_equal(load(run.stdout), threshold(blobs()).apply(blobs())) and os.listdir() == ["a.png"]
    assert cli("threshold", "-", stdin=Path("a.png").read_bytes()).row["output"].endswith("stdin.kapur.png")


def test_json_csv_and_no_images():
    run = cli("threshold", save("a.png"), "missing.png", "--json", "--csv", "rows.csv", "--no-images", code=1)
    good, bad = map(json.loads, run.stdout.splitlines())
    assert good["thresholds"] == list(threshold(blobs()).thresholds) and good["output"] == ""
    assert (bad["status"], bad["thresholds"]) == ("error", [])
    assert table("rows.csv")[0]["foreground"] == cli("threshold", "a.png", "-o", "m.png").row["foreground"]
    assert files_in(".") == ["a.png", "m.png", "rows.csv"] and not Path("entthresh-out").exists()


def test_statuses_and_the_rest_of_the_batch():
    Path("bad.png").write_text("no picture")
    run = cli("threshold", "bad.png", save("white.png", np.full((5, 5), 255, np.uint8)), save("a.png"), code=1)
    assert run.column("status") == ["error", "flat", "ok"]
    assert run.stderr == "entthresh: bad.png: not an image in a known format\n"
    assert load("entthresh-out/white.kapur.png").all()
    row = cli(
        "threshold", save("three.png", np.array([[1, 2, 3]], np.uint8)), "-m", "min-error", "-o", "none", code=1
    ).row
    assert (row["status"], row["output"], files_in("none")) == ("none", "", ["thresholds.csv"])


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("threshold", "no inputs"),
        ("threshold a.png -m kapoor", "did you mean 'kapur'"),
        ("threshold a.png -m li:origin=top", "zero or min"),
        ("threshold a.png --bins 1", "--bins"),
        ("threshold a.png --min-fraction nan", "--min-fraction"),
        ("threshold a.png --channel purple", "purple"),
        ("threshold a.png --ignore gray", "black or white"),
        ("threshold a.png b.png -o m.png", "one input"),
        ("threshold a.png -o m.jpg", "lossy"),
        ("threshold a.png -o m.png --format tiff", "contradicts"),
        ("threshold a.png --format webp --bilevel", "1-bit"),
        ("threshold a.png -o - --json", "stdout"),
        ("threshold a.png --csv a.png", "never replaced"),
        ("threshold a.png --window 32 -m chang", "histogram"),
        ("threshold a.png --window 32 --scope batch", "--scope"),
        ("quantize a.png -n 4 --prior 2", "not both"),
        ("quantize a.png -n 1", "at least 2"),
        ("quantize a.png -m chang", "not additive"),
        ("compare a.png -n 3 --truth b.png", "--levels"),
    ],
)
def test_wrong_usage(words, complaint):
    save("a.png"), save("b.png")
    assert complaint in cli(*words.split(), code=2).stderr
    assert sorted(os.listdir()) == ["a.png", "b.png"]


def test_help_version_methods_and_completion():
    assert __version__.encode() in cli("--version").stdout
    assert b"--despeckle" in cli("threshold", "--help").stdout
    listed = {row["method"]: row for row in cli("methods").rows}
    assert [name for name in listed if name != "fixed"] == METHODS and all(
        row["paper"] and row["summary"] and row["use"] for row in listed.values()
    )
    assert "origin=zero" in listed["li"]["parameters"] and "quantize" in listed["li"]["commands"]
    asking = {"_ENTTHRESH_COMPLETE": "bash_complete", "COMP_WORDS": "entthresh quantize -m pal", "COMP_CWORD": "3"}
    assert shell(env=os.environ | asking).stdout.split() == [b"plain,pal-global"]


def test_despeckle():
    image = np.zeros((12, 12), np.uint8)
    image[2, 2] = image[6:, :] = 200
    image[9, 5] = 0
    cli("threshold", save("a.png", image), "--despeckle", "-o", "m.png")
    assert np.array_equal(load("m.png") > 0, np.indices(image.shape)[0] >= 6)


def test_channels():
    save("a.png", np.dstack([COLOUR, blobs(5)]))
    for name, plane in [
        ("r", COLOUR[..., 0]),
        ("B", COLOUR[..., 2]),
        ("1", COLOUR[..., 1]),
        ("alpha", blobs(5)),
        ("luma", COLOUR),
    ]:
        row = cli("threshold", "a.png", "--channel", name).row
        assert (row["channel"], row["score"]) == (name.lower(), repr(threshold(plane).score))
    assert "no channel 4" in cli("threshold", "a.png", "--channel", "4", code=1).stderr
    assert "no alpha" in cli("threshold", save("b.png"), "--channel", "alpha", code=1).stderr


def test_pixels_that_are_left_out():
    image, alpha, region = blobs(), np.full((48, 64), 9, np.uint8), np.ones((48, 64), bool)
    image[0], image[1], alpha[2], region[:, :4] = 255, 7, 0, False
    save("in/a.png", np.dstack([image, alpha])), save("regions/a_mask.png", region)
    row = cli("threshold", "in", "--mask", "regions", "--ignore", "white", "--ignore", "7", "--invert").row
    valid = region & (np.indices(image.shape)[0] > 2)
    assert np.array_equal(load(row["output"]), threshold(image, mask=valid, invert=True).apply(image, valid))
    assert row["message"] == "left out 372 pixels (64 transparent, 188 outside the mask, 120 ignored)"
    assert "is 9x9 pixels" in cli("threshold", "in", "--mask", save("small.png", blobs(shape=(9, 9))), code=1).stderr


def test_quantize_gray():
    row = cli("quantize", save("a.png")).row
    assert (row["method"], row["levels"], Path(row["output"]).name) == ("quweider", "8", "a.quweider-8.png")
    assert np.array_equal(load(row["output"]), quantize(blobs()).apply(blobs()))
    for values, expected in (("labels", [0, 1, 2, 3]), ("spread", [0, 85, 170, 255])):
        assert np.unique(load(cli("quantize", "a.png", "-n4", "--values", values).row["output"])).tolist() == expected
    row = cli("quantize", "a.png", "--prior", "6.5").row
    assert row["thresholds"] == " ".join(map(str, quantize(blobs(), prior=6.5).thresholds))
    row = cli("quantize", "a.png", "-n", "999", "-m", "otsu").row
    assert "all are kept" in row["message"] and np.array_equal(load(row["output"]), blobs())


def test_quantize_colour_keeps_depth_and_alpha():
    import imagecodecs

    deep = np.dstack([COLOUR, blobs(4)]).astype(np.uint16) * 200 + 1
    Path("a.png").write_bytes(imagecodecs.png_encode(deep))
    run = cli("quantize", "a.png", "-m", "otsu", "-n", "3")
    drawn = imagecodecs.png_decode(Path(run.rows[0]["output"]).read_bytes())
    planes = [quantize(deep[..., k], 3, "otsu").apply(deep[..., k]) for k in range(3)]
    assert run.column("channel") == ["r", "g", "b"] and np.array_equal(drawn, np.dstack([*planes, deep[..., 3]]))
    row = cli("quantize", "a.png", "--color", "gray").row
    assert row["channel"] == "luma" and frames(row["output"])[0][1].shape == (48, 64, 2)


def test_quantize_hsv_keeps_hue_and_saturation():
    row = cli("quantize", save("a.png", COLOUR), "--color", "hsv", "-n", "4").row
    value = quantize(COLOUR.max(axis=2), 4).apply(COLOUR.max(axis=2))
    expected = [
        colorsys.hsv_to_rgb(*colorsys.rgb_to_hsv(*rgb)[:2], v)
        for rgb, v in zip(COLOUR.reshape(-1, 3).tolist(), value.ravel().tolist(), strict=True)
    ]
    assert row["channel"] == "v" and np.abs(load(row["output"]).reshape(-1, 3) - expected).max() <= 0.5 + 1e-9


@pytest.mark.parametrize(
    ("words", "flag"),
    [
        ("threshold gray.png --channel r", "--channel r"),
        ("threshold counts.csv --channel 2", "--channel 2"),
        ("threshold gray.png --ignore 300", "--ignore 300"),
        ("threshold gray.png -m chang --smooth", "--smooth"),
        ("threshold gray.png -m auto --flatten", "--flatten"),
        ("quantize gray.png --color hsv", "--color hsv"),
        ("quantize gray.png --invert", "--invert"),
    ],
)
def test_an_option_without_effect_on_an_input_is_a_warning(words, flag):
    save("gray.png"), Path("counts.csv").write_text("9\n40\n7\n1\n12\n30\n4\n")
    run = cli(*words.split())
    assert (run.row["status"], run.row["warning"]) == ("ok", "unused") and f"{flag} has no effect" in run.row["message"]
    assert run.stderr == "entthresh: 1 done, 0 skipped, 0 failed; 1 warning (1 unused)\n"
    assert cli(*words.split(), "-q").stderr == ""
    assert cli(*words.split(), "--strict", "-q", code=1).stderr == run.stderr


@pytest.mark.parametrize(
    ("words", "remark"),
    [
        ("threshold -o results.csv", "--csv FILE"),
        ("threshold --no-images --bilevel", "--bilevel has no effect"),
        ("threshold --no-images -o out", "-o has no effect"),
        ("threshold -o m.png --suffix x", "--suffix has no effect"),
        ("threshold --scope file", "--scope batch pools"),
        ("compare -m li --format tiff", "--format has no effect"),
    ],
)
def test_an_option_without_effect_on_a_run_gets_a_remark(words, remark):
    run = cli(*words.split(), save("a.png"), "--strict")
    assert remark in run.stderr and run.row["warning"] == ""


def test_a_colour_without_a_partition_leaves_no_picture():
    colour = COLOUR.copy()
    colour[..., 1] = 9
    colour[0, 0, 1] = 200
    words = ["quantize", "-m", "otsu", "-n", "2", "--min-fraction", "0.1"]
    run = cli(*words, save("a.png", colour), code=1)
    assert run.column("status") == ["ok", "none", "ok"] and run.column("warning") == ["undrawn", "", "undrawn"]
    assert run.column("output") == [""] * 3 and files_in("entthresh-out") == ["thresholds.csv"]
    np.save("b.npy", np.stack([COLOUR, colour]))
    good, failed = frames(cli(*words, "b.npy", code=1).rows[0]["output"])
    assert good[1].all() and not failed[1].any()


@pytest.mark.parametrize("white", [15, 1000, 4095])
def test_a_flattened_picture_stays_within_its_depth(white):
    page = np.rint(load(SAMPLES / "page.png") / 255 * white).astype(">u2" if white > 255 else "u1")
    Path("a.pgm").write_bytes(b"P5 %d %d %d " % (*page.shape[::-1], white) + page.tobytes())
    cli("quantize", "a.pgm", "-m", "otsu", "-n", "6", "--flatten", "--invert", "-o", "b.pgm")
    ((_, painted),) = frames("b.pgm")
    assert 0.95 * white <= painted.max() <= white and painted.min() < 0.6 * white
