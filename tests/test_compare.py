"""`compare`: scores, rankings, montages and the report."""

import json
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import HAS_BROWSER, METHODS, blobs, cli, files_in, frames, in_browser, load, save, table

from entropy_cli import quantize, threshold
from entropy_cli.report.preview import FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR
from entropy_cli.report.ranking import find_similar_pairs, group_similar_methods

pytestmark = pytest.mark.usefixtures("in_one_process")

TRUTH = blobs(noise=0) > 120
NOISY = blobs(noise=35)


def literal_drd(mask, truth):
    offsets = [(i, j) for i in range(-2, 3) for j in range(-2, 3) if i or j]
    height, width = truth.shape
    total = sum(
        (truth[y + i, x + j] != mask[y, x]) / math.hypot(i, j)
        for y, x in np.argwhere(mask != truth)
        for i, j in offsets
        if 0 <= y + i < height and 0 <= x + j < width
    )
    blocks = [truth[y : y + 8, x : x + 8] for y in range(0, height - 7, 8) for x in range(0, width - 7, 8)]
    return (
        total
        / sum(1 / math.hypot(*offset) for offset in offsets)
        / sum(block.any() and not block.all() for block in blocks)
    )


def squared_error(image, classes):
    return sum(image[classes == k].astype(float).var() * np.mean(classes == k) for k in np.unique(classes))


def test_the_default_is_every_method_and_no_image():
    run = cli("compare", save("a.png"))
    assert run.column("method") == METHODS and list(run.rows[0])[10:14] == ["output", "psnr", "uniformity", "seconds"]
    assert files_in("entthresh-out") == ["compare.csv"] and table("entthresh-out/compare.csv") == run.rows
    cli("compare", "a.png", "-m", "li", "--truth", save("t.png", TRUTH))
    rows = table("entthresh-out/compare.csv")
    assert len(rows) == len(METHODS) and [row["method"] for row in rows if row["f_measure"]] == ["li"]


@pytest.mark.parametrize("options", [{}, {"invert": True}, {"despeckle": True}, {"bins": 9}])
@pytest.mark.parametrize("continuous", [False, True])
def test_scores_follow_their_definitions(options, continuous, small_strips):
    small_strips()
    truth = blobs(shape=(75, 83), noise=0) > 120
    image = blobs(shape=truth.shape, noise=30)
    image = (image + np.random.default_rng(0).random(image.shape)) / 256 if continuous else image
    tifffile.imwrite("a.tif", image)
    flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items()]
    for row in cli("compare", "a.tif", "--truth", save("t.png", truth), "-mkapur", "-mchang", "-mauto", *flags).rows:
        mask = threshold(image, row["method"], **options).apply(image) > 0
        hits, error = np.sum(mask & truth), squared_error(image, mask)
        expected = {
            "foreground": mask.mean(),
            "psnr": 10 * math.log10((1 if continuous else 255) ** 2 / error),
            "uniformity": 1 - 2 * error / float(np.ptp(image)) ** 2,
            "f_measure": 2 * hits / (mask.sum() + truth.sum()),
            "precision": hits / max(1, mask.sum()),
            "recall": hits / truth.sum(),
            "iou": hits / np.sum(mask | truth),
            "misclassification": np.mean(mask != truth),
            "drd": literal_drd(mask, truth),
        }
        assert {name: float(row[name]) for name in expected} == pytest.approx(expected, rel=1e-6)


def test_division_by_zero_has_a_result():
    black, columns = np.zeros((16, 16), np.uint8), ("f_measure", "precision", "recall", "iou", "drd", "psnr")
    row = cli("compare", save("a.png", black), "--truth", save("t.png", black), "-m", "li").row
    assert [float(row[name]) for name in columns] == [1, 1, 1, 1, 0, math.inf]
    row = cli("compare", "a.png", "--truth", "t.png", "--invert-truth", "-m", "li").row
    assert [float(row[name]) for name in columns[:4]] == [0, 0, 0, 0] and 0 < float(row["drd"]) < math.inf


def test_truth_is_matched_by_path_and_stem():
    for name in ("x/a.png", "y/a.png", "b.png", "missing.png", "small.png", "twice.png"):
        save(f"in/{name}", NOISY)
    (
        save("gt/x/a_gt.png", TRUTH),
        save("gt/y/a.bmp", ~TRUTH),
        save("gt/B-Mask.tif", TRUTH),
        save("gt/small.png", TRUTH[:9]),
    )
    save("gt/twice_gt.png", TRUTH), save("gt/twice_mask.png", TRUTH)
    rows = {row["file"]: row for row in cli("compare", "in", "--truth", "gt", "-m", "otsu", code=1).rows}
    assert rows["in/x/a.png"]["iou"] == rows["in/b.png"]["iou"] and float(rows["in/y/a.png"]["iou"]) < 0.2
    for name, complaint in (
        ("missing", "no truth mask"),
        ("small", "is 64x9 pixels"),
        ("twice", "several truth masks"),
    ):
        assert complaint in rows[f"in/{name}.png"]["message"]
    assert cli("compare", "in/y/a.png", "--truth", "gt", "-m", "otsu").row == rows["in/y/a.png"] | {
        "seconds": table("entthresh-out/compare.csv")[-1]["seconds"]
    }


def test_truth_beside_the_images_is_not_an_input():
    save("in/a.png", NOISY), save("in/a_gt.png", TRUTH)
    assert float(cli("compare", "in", "--truth", "in", "-m", "otsu").row["f_measure"]) > 0.7


def test_levels_compares_the_additive_methods():
    run = cli("compare", save("a.png"), "--levels", "4", "--montage", "--report", "r.html")
    assert max(run.rows, key=lambda row: float(row["psnr"]))["method"] == "otsu" and "pun" not in run.column("method")
    labels = quantize(blobs(), 4, "kapur").apply(blobs(), values="labels")
    assert float(run.rows[0]["psnr"]) == pytest.approx(10 * math.log10(255**2 / squared_error(blobs(), labels)))


def test_montage():
    run = cli("compare", save("a.png", NOISY), "--truth", save("t.png", TRUTH), "--montage", "-m", "otsu", "-m", "li")
    colours = set(map(tuple, load(run.rows[0]["output"])[40:].reshape(-1, 3).tolist()))
    assert {FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR} <= colours and files_in("entthresh-out") == [
        "a.montage.png",
        "compare.csv",
    ]
    tifffile.imwrite("stack.tif", np.stack([NOISY] * 2))
    assert len(tifffile.TiffFile(cli("compare", "stack.tif", "--montage", "-m", "li").rows[0]["output"]).pages) == 2


def test_the_report_ranks_the_methods_and_needs_no_network():
    run = cli("compare", save("a.png", NOISY), "--truth", save("t.png", TRUTH), "--report", "r.html", "--no-images")
    page = Path("r.html").read_text()
    ranked = re.findall(r"<tr><td>\d+</td><td>([^<]*)</td><td>([^<]*)", page)
    scores = {row["method"]: float(row["f_measure"] or 0) for row in run.rows}
    assert ranked == [(name, f"{scores[name]:.4f}") for name in sorted(scores, key=lambda name: -scores[name])]
    best = max(2 * np.sum(TRUTH & (t < NOISY)) / (TRUTH.sum() + np.sum(t < NOISY)) for t in range(256))
    assert f"best single threshold per image</td><td>{best:.4f}" in page and not re.search(
        r"https?:|src=\"(?!data:)", page
    )


@pytest.mark.skipif(not HAS_BROWSER, reason="needs Chromium on the PATH")
def test_the_report_in_a_browser(tmp_path):
    name = save("in/<img src=x onerror=document.title=1>&amp;.png", NOISY)
    save("in/b.png", NOISY)
    cli("compare", "in", "--truth", save("t.png", TRUTH), "--report", "r.html", "-mkapur", "-mauto", "-mmean")
    dom, shot = in_browser(tmp_path / "r.html")
    assert (
        dom.count("<canvas width") == 3 and dom.count("<polyline") == 2 and dom.count("<polygon") == 1
    )  # one image is open
    assert (
        "<title>entthresh compare</title>" in dom
        and name.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;") in dom
    )
    assert all(
        (np.abs(shot[100:] - colour).sum(axis=2) < 60).sum() > 20
        for colour in (FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR)
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs a folder that nobody can write to")
def test_a_report_that_cannot_be_written_fails_before_the_work():
    run = cli("compare", save("a.png"), "--report", "/proc/r.html", code=1)
    assert run.stdout == b"" and run.stderr.startswith("entthresh: /proc/r.html: ")


@pytest.mark.parametrize("flag", ["--truth", "--mask"])
def test_a_mask_serves_only_the_input_that_it_is_for(flag):
    names = [save(f"in/{name}", NOISY) for name in ("x/a.png", "y/a.png", "y/b.png", "y/b.2.png")]
    save("gt/y/a.png", TRUTH), save("gt/y/b.2.png", TRUTH)
    run = cli("compare", *names, flag, "gt", "-m", "otsu", code=1)
    assert run.column("status") == ["error", "ok", "error", "ok"]
    assert "in another subfolder" in run.rows[0]["message"] and "belongs to in/y/b.2.png" in run.rows[2]["message"]
    cli("compare", names[0], flag, "gt", "-m", "otsu", code=1)
    assert cli("compare", *names[:2], flag, "gt/y", "-m", "otsu").column("warning") == ["shared"] * 2


def test_channels_are_ranked_apart():
    tifffile.imwrite("a.tif", np.stack([NOISY, ~NOISY]), imagej=True, metadata={"axes": "CYX"})
    words = ["compare", "a.tif", "--truth", save("t.png", TRUTH), "-m", "otsu", "--report", "r.html", "--no-images"]
    run = cli(*words)
    ranked = re.findall(r"channel (\d)</h1>.*?<td>otsu</td><td>([^<]*)", Path("r.html").read_text())
    assert ranked == [(row["channel"], f"{float(row['f_measure']):.4f}") for row in run.rows]
    assert run.column("warning") == ["shared"] * 2 and cli(*words, "--channel", "0").row["warning"] == ""


def test_without_truth_the_report_claims_no_ranking():
    cli("compare", save("a.png"), "-m", "otsu", "-m", "li", "--report", "r.html")
    page = Path("r.html").read_text()
    assert "no ranking of quality" in page and "uniformity" not in page and "<th>#</th>" not in page


def test_masks_are_alike_by_their_objects_and_not_by_their_background():
    masks = {name: np.packbits(np.arange(8000) < area) for name, area in (("li", 50), ("otsu", 55), ("yen", 5))}
    for own in (masks, {name: ~bits for name, bits in masks.items()}):
        assert group_similar_methods([*own, "minimum"], find_similar_pairs(own, 8000)) == {
            "li": ["otsu"],
            "yen": [],
            "minimum": [],
        }


def test_grouping_takes_stacks_histograms_and_left_out_pixels():
    tifffile.imwrite("a.tif", np.stack([np.where(blobs() > 200, np.nan, blobs()), np.zeros((48, 64))]))
    Path("h.csv").write_text("\n".join(map(str, np.bincount(blobs().ravel()))))
    plain = cli("compare", "a.tif", "h.csv", "--no-images", code=None)
    run = cli("compare", "a.tif", "h.csv", "--montage", "--report", "r.html", code=plain.code)
    sections = [json.loads(one) for one in re.findall('json">(.*?)</script>', Path("r.html").read_text())]
    assert run.column("thresholds") == plain.column("thresholds") and len(sections) == 3
    assert all(1 < len(one["tiles"]) < 25 and "otsu" in str(one["tiles"]) for one in sections)
    assert len(frames("entthresh-out/a.montage.tif")) == 2
