"""`--blur`, `--flatten`, `--window` and `auto`."""

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import SAMPLES, blobs, cli, f_measure, load, save

from entropy_cli import threshold
from entropy_cli.cleanup.components import SEED, keep_seeded
from entropy_cli.core import planes
from entropy_cli.core.planes import Plane
from entropy_cli.filters.blur import blur
from entropy_cli.filters.resample import enlarge, shrink

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PAGE, INK = load(SAMPLES / "page.png"), load(SAMPLES / "truth/page.png")
FIELD, NUCLEI = tifffile.imread(SAMPLES / "nuclei.tif"), load(SAMPLES / "truth/nuclei.png")
CURES = [{"method": "auto"}, {"method": "otsu", "flatten": True}, {"method": "otsu", "window": 40}]
Y, X = np.indices((300, 400))
LIGHT = 1 - 0.5 * X / 400 - 0.2 * ((Y - 150) / 150) ** 2


def mask_of(image, mask=None, **options):
    return threshold(image, mask=mask, **options).apply(image, mask)


def test_blur_is_a_gaussian(small_strips):
    small_strips()
    image = blobs(shape=(90, 130)) / 255
    expected = ndimage.gaussian_filter(image, 2, mode="mirror", truncate=3)
    assert np.allclose(blur(Plane.of(image), 2).whole().values, expected)
    noisy, truth = blobs(noise=45), blobs(noise=0) > 120
    assert (
        f_measure(mask_of(noisy, method="otsu", blur=1.2), truth)
        > 0.85
        > f_measure(mask_of(noisy, method="otsu"), truth)
    )


@given(st.integers(1, 9), st.integers(0, 9), st.sampled_from([20, 200, 10**6]))
def test_resampling_in_strips(factor, seed, strip_pixels):
    rng = np.random.default_rng(seed)
    image, valid = rng.random((7 * factor, 5 * factor), np.float32), rng.random((7 * factor, 5 * factor)) < 0.7
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planes, "STRIP_PIXELS", strip_pixels)
        patch.setattr("entropy_cli.cleanup.components._MAX_SINGLE_SLAB_STRIPS", 9)
        small = shrink(Plane.of(image, valid), factor).whole().filled()
        large = enlarge(Plane.of(small), factor, image.shape).whole().values
    sums, counts = (part.reshape(7, factor, 5, factor).sum(axis=(1, 3)) for part in (image * valid, valid))
    assert np.allclose(small, sums / np.maximum(counts, 1), atol=1e-5)
    assert np.allclose(large, cv2.resize(small, image.shape[::-1]), atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_objects_are_followed_across_chunks(monkeypatch, seed):
    monkeypatch.setattr(planes, "STRIP_PIXELS", 60)
    monkeypatch.setattr("entropy_cli.cleanup.components._MAX_SINGLE_SLAB_STRIPS", 9)
    grades = np.random.default_rng(seed).choice(3, (100, 60), p=[0.6, 0.397, 0.003]).astype(np.uint8)
    expected = ndimage.binary_propagation(grades == SEED, np.ones((3, 3)), grades > 0)
    assert np.array_equal(keep_seeded(Plane.of(grades)).whole().values, expected)


@pytest.mark.parametrize("cure", CURES, ids=str)
@pytest.mark.parametrize(
    "convert", [lambda a: a, lambda a: a.astype("u4") * 1000, lambda a: (a / 4096).astype("f4"), lambda a: a * 1e200]
)
def test_uneven_light_at_any_depth(cure, convert):
    assert f_measure(mask_of(convert(PAGE), invert=True, **cure), INK) > 0.92
    assert f_measure(mask_of(convert(FIELD), **cure), NUCLEI) > 0.9


def test_a_global_threshold_fails_on_the_sample_page():
    assert f_measure(mask_of(PAGE, method="otsu", invert=True), INK) < 0.6


@pytest.mark.parametrize("cure", CURES, ids=str)
def test_pixels_that_are_left_out_have_no_effect(cure):
    region = np.hypot(*(np.indices(FIELD.shape) - 170)) < 150
    masks = [mask_of(np.where(region, FIELD, outside), region, **cure) for outside in (np.nan, 1e9)]
    assert np.array_equal(*masks) and f_measure(masks[0], NUCLEI * region) > 0.9


@pytest.mark.parametrize("cure", CURES, ids=str)
def test_strips_leave_no_seams(cure, small_strips):
    whole = mask_of(PAGE, invert=True, **cure)
    small_strips()
    assert np.mean(mask_of(PAGE, invert=True, **cure) != whole) < 0.002


@pytest.mark.parametrize("scale", [0.6, 3])
def test_auto_at_other_resolutions(scale):
    for image, truth, dark in ((PAGE, INK, True), (FIELD, NUCLEI, False)):
        image, truth = (
            cv2.resize(a, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC)
            for a in (image, truth)
        )
        assert f_measure(mask_of(image, method="auto", invert=dark), truth > 127) > 0.85


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("cure", [CURES[0], CURES[2]], ids=str)
def test_objects_of_any_size(dark, cure):
    large, dots = np.hypot(X - 100, Y - 150) < 60, (X > 200) & (np.hypot(X % 30 - 15, Y % 30 - 15) < 6)
    for truth in (large, large | dots, X > 260, np.hypot(X - 200, Y - 150) < 5):
        image = (np.where(truth != dark, 180, 70) + np.random.default_rng(0).normal(0, 4, X.shape)).astype(np.uint8)
        assert f_measure(mask_of(image, invert=dark, **cure), truth) > 0.9


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("cure", [CURES[0], {"window": 48}], ids=str)
def test_blank_pages_and_empty_fields_come_out_empty(dark, cure):
    rng = np.random.default_rng(0)
    grain = ndimage.gaussian_filter(rng.normal(0, 25, X.shape), 1.5)
    for blank in (
        rng.normal(220 * LIGHT, 4),
        220 * LIGHT,
        200 + grain,
        rng.poisson(6 * LIGHT),
        rng.normal(254, 4, X.shape),
    ):
        assert not mask_of(blank.clip(0, 255).round().astype(np.uint8), invert=dark, **cure).any()


def test_a_window_invents_nothing_in_the_empty_part_of_a_page():
    ink = np.zeros(X.shape, bool)
    ink[:90, :140] = INK[60:150, 30:170] > 0
    page = np.random.default_rng(0).normal(220 * LIGHT * np.where(ink, 0.4, 1), 4).astype(np.uint8)
    assert np.array_equal(mask_of(page, method="otsu", window=32, invert=True) > 0, ink)
    assert np.array_equal(mask_of(page, method="otsu", window=32) > 0, ~ink)


def test_rows_say_what_was_done():
    save("a.png", PAGE)
    assert (
        "threshold refers to the flattened image" in cli("threshold", "a.png", "--flatten", "--invert").row["message"]
    )
    assert "scale 40 px" in cli("threshold", "a.png", "--flatten-scale", "40").row["message"]
    assert (
        "otsu threshold refers to the flattened" in cli("threshold", "a.png", "-m", "auto", "--invert").row["message"]
    )
    row = cli("threshold", "a.png", "--window", "64").row
    assert (row["status"], row["levels"], row["thresholds"]) == ("ok", "2", "") and "varies" in row["message"]
