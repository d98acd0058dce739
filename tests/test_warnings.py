"""Warnings on doubtful thresholds and masks."""

import numpy as np
import pytest
import tifffile
from support import SAMPLES, blobs, cli, f_measure, load, save

from entropy_cli import threshold

pytestmark = pytest.mark.usefixtures("in_one_process")

PAGE, FIELD = load(SAMPLES / "page.png"), tifffile.imread(SAMPLES / "nuclei.tif")
LAKE = np.hypot(*(np.indices((200, 200)) - 100)) < 50


def with_long_tail():
    image = np.random.default_rng(0).normal(np.where(LAKE, 0.02, 0.1), 0.01).astype(np.float32)
    image[0, :10] = np.geomspace(20, 2000, 10)
    return image


def with_bright_tail():
    rng = np.random.default_rng(0)
    return (blobs(shape=(200, 200)) + (rng.random((200, 200)) < 0.004) * rng.integers(0, 900, (200, 200))).astype("u2")


@pytest.mark.parametrize(
    ("image", "words", "warning", "advice"),
    [
        (FIELD, "-m otsu", "", ""),
        (FIELD, "-m auto", "", ""),
        (PAGE, "-m page", "", ""),
        (PAGE, "-m sauvola", "", ""),
        (FIELD, "-m otsu --invert", "polarity", "leave out --invert"),
        (~FIELD, "-m otsu", "polarity", "add --invert"),
        (~FIELD, "-m auto", "polarity", "try --invert"),
        (FIELD, "-m auto --invert", "polarity", "leave out --invert"),
        (with_bright_tail(), "-m kapur", "tail", "-m auto"),
        (with_bright_tail(), "-m kapur --invert", "full", "leave out --invert"),
        (with_long_tail(), "-m otsu", "binning", "--min-fraction"),
        (blobs(noise=2) // 8 + 220, "-m sauvola", "empty", "compare"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_warning_says_what_to_try(image, words, warning, advice):
    tifffile.imwrite("a.tif", image)
    for flags in ([], ["--no-images"]):
        row = cli("threshold", "a.tif", *words.split(), *flags, "--strict", code=int(bool(warning))).row
        assert row["status"] == "ok" and warning in [*row["warning"].split(), ""] and advice in row["message"]
    assert cli("compare", "a.tif", *words.split()).row["warning"] == row["warning"]
    assert threshold(image, words.split()[1], invert="--invert" in words).warning == row["warning"]


@pytest.mark.parametrize("scope", ["frame", "batch"])
@pytest.mark.parametrize("dtype", ["f4", "i8"])
def test_min_fraction_bins_past_a_long_tail(scope, dtype):
    image = (with_long_tail() * 1e6).astype(dtype)
    tifffile.imwrite("a.tif", image)
    row = cli("threshold", "a.tif", "-m", "otsu", "--invert", "--min-fraction", "0.01", "--scope", scope).row
    assert row["warning"] == "" and f_measure(load(row["output"]), LAKE) > 0.99
    assert np.array_equal(load(row["output"]) > 0, image <= float(row["thresholds"]))


def test_a_mask_that_is_thresholded_again_has_no_tail():
    assert cli("threshold", save("a.png", np.hypot(*np.indices((50, 50))) < 3)).row["warning"] == ""
