"""What the literature on multilevel thresholds reports, and small pictures."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import SimpleITK
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import data as photographs
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from support import SAMPLES, blobs, cli, frames, load, save, table

from entropy_cli import Histogram, compare, quantize, threshold
from entropy_cli.filters.colour import compute_luma

pytestmark = pytest.mark.usefixtures("in_one_process")

SCENE = load(SAMPLES / "scene.png")[::2, ::2]
WANG = {"gaussian_weights": True, "use_sample_covariance": False}


@given(st.lists(st.integers(1, 300), min_size=6, max_size=11), st.integers(2, 6), st.sampled_from([0.1, 0.8, 1.5, 4]))
def test_the_sum_plus_product_equals_brute_force(counts, classes, q):
    def total(cuts):
        parts = np.split(counts, np.add(cuts, 1))
        values = [(1 - math.fsum((part / part.sum()) ** q)) / (q - 1) for part in parts]
        return sum(values) + (1 - q) * math.prod(values)

    result = quantize(Histogram(counts), classes, f"tsallis:q={q},form=product")
    best = max(map(total, itertools.combinations(range(len(counts) - 1), classes - 1)))
    assert total(result.thresholds) == pytest.approx(best, rel=1e-11) == result.score


def test_the_sum_plus_product_has_its_limits():
    deep = Histogram(np.random.default_rng(0).integers(1, 99, 2000))
    assert "binned 2000 levels to 512" in quantize(deep, 3, "tsallis:form=product").message
    for words in ("-n 17", "--prior 1"):
        assert (
            "up to 16"
            in cli("quantize", save("a.png"), "-m", "tsallis:form=product", *words.split(), code=1).row["message"]
        )


def test_masi_rules_out_classes_without_a_score_and_is_exact_on_deep_data(monkeypatch):
    assert quantize(Histogram(np.ones(400)), 2, "masi:r=1.2").status == "none"
    assert quantize(Histogram(np.ones(400)), 3, "masi:r=1.2").status == "ok"
    deep = Histogram(np.random.default_rng(0).integers(1, 999, 900) ** 2)
    bounded = quantize(deep, 4, "masi")
    monkeypatch.setattr("entropy_cli.search.partition._MAX_PLAIN_LEVELS", 9999)
    assert quantize(deep, 4, "masi") == bounded


@pytest.mark.parametrize("scope", ["frame", "file"])
def test_abutaleb_with_both_thresholds(scope, small_strips):
    disc = np.hypot(*(np.indices((90, 90)) - 45)) < 30
    stack = np.random.default_rng(0).normal([90 + 70 * disc] * 2, 25).clip(0, 255).astype(np.uint8)
    tifffile.imwrite("a.tif", stack), save("t.png", disc), small_strips()
    row = cli("threshold", "a.tif", "-m", "abutaleb:rule=both", "--scope", scope).rows[0]
    means = np.floor(ndimage.correlate(stack[0].astype(int), np.ones((3, 3), int), mode="nearest") / 9 + 0.5)
    second, mask = int(row["message"].split("mean above ")[1].split()[0]), tifffile.imread(row["output"])[0] > 0
    assert np.array_equal(mask, (stack[0] > int(row["thresholds"])) | (means > second))
    level, both = cli(
        "compare", "a.tif", "--truth", "t.png", "--scope", scope, "-mabutaleb", "-mabutaleb:rule=both"
    ).rows[:2]
    assert level["thresholds"] == both["thresholds"] and float(both["misclassification"]) == np.mean(mask != disc)
    assert float(both["misclassification"]) < float(level["misclassification"])


@pytest.mark.parametrize("scale", [1, np.uint16(257), 1 / 255], ids=["u1", "u2", "f8"])
@pytest.mark.parametrize("words", ["", "--blur 1", "--values cells", "--color hsv", "--color gray"])
def test_scores_equal_scikit_images(words, scale, small_strips):
    image, peak = SCENE * scale, 255 * float(scale)
    tifffile.imwrite("a.tif", image, photometric="rgb"), small_strips()
    rows = cli("quantize", "a.tif", "-m", "otsu", "-n", "4", "--scores", *words.split()).rows
    picture = frames(rows[0]["output"])[0][1]
    if "gray" in words:
        image = compute_luma(image)[..., None]
    for row, part in zip(rows, [np.s_[:]] if len(rows) == 1 else [[0], [1], [2]], strict=True):
        pair = image[..., part].astype(float), picture[..., part].astype(float)
        assert float(row["psnr"]) == pytest.approx(peak_signal_noise_ratio(*pair, data_range=peak), rel=1e-5)
        assert float(row["ssim"]) == pytest.approx(
            structural_similarity(*pair, data_range=peak, channel_axis=2, **WANG), rel=1e-5
        )


def test_scores_pass_over_what_is_left_out_and_come_with_a_rerun():
    image = blobs().astype(np.float32) / 255
    tifffile.imwrite("a.tif", np.pad(image, 7, constant_values=np.nan)), tifffile.imwrite("b.tif", image)
    cli("quantize", "a.tif", "b.tif", "-m", "otsu")
    padded, plain = cli("quantize", "a.tif", "b.tif", "-m", "otsu", "--scores", "--skip-existing").rows
    assert [float(padded[key]) for key in ("psnr", "ssim")] == pytest.approx(
        [float(plain[key]) for key in ("psnr", "ssim")]
    )
    Path("h.csv").write_text("3\n9\n4\n1\n7\n")
    assert (
        cli("quantize", "h.csv", "-m", "otsu", "-n", "2", "--scores").row["psnr"]
        == cli("compare", "h.csv", "-m", "otsu", "-n", "2").row["psnr"]
    )


@pytest.mark.parametrize("scope", ["frame", "batch"])
def test_one_command_gives_a_papers_table(scope):
    words = save("a.png"), save("b.png", blobs(1)), "-m", "kapur", "-m", "otsu", "--scope", scope
    rows = cli("compare", *words, "-n", "3-4,6", "--montage", "--report", "r.html").rows
    assert len(table("entthresh-out/compare.csv")) == 12 and len(frames(rows[0]["output"])) == 3
    for count in ("3", "4", "6"):
        alone = cli("quantize", *words[:2], *words[4:], "-n", count, "--scores").rows
        own = [row for row in rows if (row["levels"], row["method"]) == (count, "otsu")]
        assert [[row[key] for key in ("thresholds", "ssim", "settings")] for row in own] == [
            [row[key] for key in ("thresholds", "ssim", "settings")] for row in alone
        ]
    assert [result.levels for result in compare(blobs(), ["otsu"], levels=range(3, 6))] == [3, 4, 5]
    assert all("--levels" in cli("compare", "a.png", "-n", wrong, code=2).stderr for wrong in ("6-3", "1-3", "3,", "x"))


def test_cells_get_their_own_mean_colours():
    rows = cli("quantize", save("a.png", SCENE), "-m", "otsu", "-n", "3", "--values", "cells", "--ignore", "110").rows
    cuts, picture = [list(map(int, row["thresholds"].split())) for row in rows], load(rows[0]["output"])
    cells = sum(3**at * np.searchsorted(cuts[at], SCENE[..., at]) for at in range(3))
    whole = (SCENE != 110).all(axis=2)
    assert all(
        (picture[own] == np.rint(SCENE[own].mean(axis=0))).all()
        for own in ((cells == k) & whole for k in np.unique(cells[whole]))
    )
    assert (picture[SCENE == 110] == 110).all()


@pytest.mark.parametrize(
    ("image", "classes", "bits"),
    [
        (blobs(), 2, 1),
        (blobs(), 3, 2),
        (blobs(), 16, 4),
        (SCENE, 6, 8),
        (np.dstack([blobs(), (blobs(1) > 99) * np.uint8(255)]), 2, 8),
    ],
    ids=["2", "3", "16", "colour", "alpha"],
)
def test_a_palette_png_holds_the_same_picture(image, classes, bits, small_strips):
    small_strips()
    words = "quantize", save("a.tif", image), "-m", "otsu", "-n", classes
    plain, indexed = (cli(*words, *more).rows[0]["output"] for more in (["-o", "plain.png"], ["--indexed"]))
    assert Path(indexed).read_bytes()[24:26] == bytes([bits, 3])
    assert np.array_equal(Image.open(indexed).convert("RGBA"), Image.open(plain).convert("RGBA"))


def test_what_no_palette_holds():
    assert (
        "more than 256 colours"
        in cli("quantize", save("a.png", SCENE), "-m", "otsu", "-n", "32", "--indexed", code=1).rows[0]["message"]
    )
    assert "uint16" in cli("quantize", SAMPLES / "nuclei.tif", "--indexed", code=1).row["message"]
    assert "writes PNG" in cli("quantize", "a.png", "--indexed", "--format", "tiff", code=2).stderr


@pytest.mark.parametrize("name", ["MaximumEntropy", "RenyiEntropy", "Yen", "Shanbhag", "Moments", "Otsu"])
def test_masks_equal_itk(name):
    for image in (photographs.camera(), photographs.coins(), photographs.page(), photographs.text()):
        rule = getattr(SimpleITK, f"{name}ThresholdImageFilter")()
        rule.SetNumberOfHistogramBins(256)
        darker = SimpleITK.GetArrayFromImage(rule.Execute(SimpleITK.GetImageFromArray(image)))
        assert np.array_equal(threshold(image, name).apply(image) > 0, darker == 0)


def test_lincoln_wang_and_the_priors_both_ways(data):
    rows = cli("reproduce", "--images", data / "classic", "--images", data / "printed").rows
    lincoln = [(row["computed"], "pairs=twice" in row["note"]) for row in rows if row["item"] == "lincoln"]
    assert lincoln == [("15", False), ("16", True), ("9", False), ("16", False), ("15", False)]
    assert [row["verdict"] for row in rows if row["paper"].startswith("Wang")] == ["matches"] * 12
    offsets = [float(row["computed"]) for row in rows if row["item"] == "60 cells"]
    assert offsets == pytest.approx([1.97, 0.45, -1.2, 0.07], abs=0.02)
