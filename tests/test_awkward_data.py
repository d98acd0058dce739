"""Data that trips other tools, for every method."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support import METHODS, blobs, cli, load

from entropy_cli import Histogram, compare, quantize, threshold
from entropy_cli.methods.base import PixelMethod
from entropy_cli.methods.registry import parse_method

PATTERN = blobs() > 120
MAY_DECLINE = {"min-error", "kapur-anisotropy", "minimum", "intermodes"}
ON_HISTOGRAMS = [name for name in METHODS if not parse_method(name).method.needs_pixels]
PIXEL_METHODS = {name for name in METHODS if isinstance(parse_method(name).method, PixelMethod)}
BUT_PAGE = [name for name in METHODS if name != "page"]  # which makes the paper white, whatever its shade
pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]


def assert_proper(result, values):
    if result.method in PIXEL_METHODS or (result.status == "none" and result.method in MAY_DECLINE):
        assert result.status in ("ok", "none")
    else:
        assert result.status == "ok", result
        assert np.nanmin(values) <= result.thresholds[0] < np.nanmax(values)
        assert result.counts == (
            np.count_nonzero(values <= result.thresholds[0]),
            np.count_nonzero(values > result.thresholds[0]),
        )


@pytest.mark.parametrize(
    ("dtype", "low", "high"),
    [
        ("u1", 17, 18),
        ("u1", 254, 255),
        ("i1", -1, 127),
        ("i1", -128, 127),
        ("i8", 0, 2**40),
        ("i8", -(2**63), 2**63 - 1),
        ("u8", 2**64 - 2, 2**64 - 1),
        ("f4", 0.25, 0.75),
        ("f4", 2.0**24, 2.0**24 + 2),
        ("f8", -1.7e308, 1.7e308),
        ("f8", 0, 5e-324),
        ("?", False, True),
    ],
)
def test_every_method_separates_two_values(dtype, low, high):
    image = np.array([low, high], dtype)[PATTERN.astype(int)]
    for result in compare(image):
        assert (result.status, result.thresholds) == ("ok", (low,)), result
        mask = result.apply(image) > 0
        assert np.array_equal(mask, PATTERN) or (result.method == "page" and np.array_equal(mask, ~PATTERN))
    assert quantize(image, 5).thresholds == (low,)


@pytest.mark.parametrize(
    ("value", "dtype", "drawn"),
    [(255, "u1", 255), (0, "u1", 0), (65535, "u2", 255), (1.0, "f4", 255), (0, "i2", 0), (np.nan, "f8", 0)],
)
def test_a_blank_image_is_flat_and_keeps_its_shade(value, dtype, drawn):
    image = np.full((9, 9), value, dtype)
    for result in compare(image, BUT_PAGE):
        assert (result.status, result.thresholds) == ("flat", ())
        assert (result.apply(image) == drawn).all()


def test_li_with_a_class_of_zeros():
    for origin in ("zero", "min"):
        assert threshold(np.array([0, 254, 255], np.uint8), f"li:origin={origin}").thresholds == (0,)
    for result in compare(np.array([[0, 254, 255]], np.uint8)):
        assert_proper(result, np.array([0, 254, 255]))


def test_modes_at_minus_1000_and_40():
    image = (np.where(PATTERN, 40, -1000) + np.random.default_rng(0).normal(0, 20, PATTERN.shape)).astype(np.int16)
    for result in compare(image):
        assert_proper(result, image)
        if result.method in ("otsu", "li", "min-error", "isodata", "huang", "brink"):
            assert np.array_equal(result.apply(image) > 0, PATTERN)


def test_nan_and_infinity_are_left_out():
    image = blobs() / 255
    spoiled = np.where(
        np.random.default_rng(0).random(image.shape) < 0.1, [np.nan, np.inf, -np.inf, np.nan] * 16, image
    )
    assert compare(spoiled) == compare(image, mask=np.isfinite(spoiled))
    assert not threshold(spoiled, invert=True).apply(spoiled)[~np.isfinite(spoiled)].any()


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", ">u2", "u8"])
def test_whole_numbers_give_the_same_in_any_type(dtype):
    methods = [
        name for name in METHODS if name not in ("auto", "page", "minimum")
    ]  # minimum pads 8-bit data, as ImageJ does
    assert compare(blobs().astype(dtype), methods) == compare(blobs(), methods)


def test_counts_above_32_bits():
    small = Histogram.of(blobs())
    for factor in (2**33, 2**50):
        for ours, theirs in zip(compare(Histogram(small.counts * factor, small.levels)), compare(small), strict=True):
            assert ours.thresholds == theirs.thresholds, ours.method


def test_a_huge_peak_does_not_swamp_a_thin_tail():
    histogram = Histogram([2**60, 1, 1, 1, 1, 5, 5])
    assert threshold(histogram).score == pytest.approx(-(4 / 14) * np.log(1 / 14) - (10 / 14) * np.log(5 / 14))
    assert quantize(histogram, 3, "kapur").thresholds == (0, 4)
    assert quantize(histogram, 7, "otsu").levels == 7
    assert {result.status for result in compare(histogram)} <= {"ok", "none"}


def test_a_narrow_background_with_a_long_bright_tail():
    rng = np.random.default_rng(0)
    image = (rng.normal(100, 2, (80, 80)) + (rng.random((80, 80)) < 0.05) * rng.exponential(6000, (80, 80))).astype(
        np.uint16
    )
    for result in compare(image):
        assert_proper(result, image)
    for result in compare(image, ON_HISTOGRAMS, min_fraction=0.1):
        assert result.status == "none" or min(result.counts) >= 640


def test_every_method_on_a_full_range_16_bit_frame():
    image = np.random.default_rng(0).beta(2, 3, (200, 200)).__mul__(65535).astype(np.uint16)
    image[0, :2] = 0, 65535
    for result in compare(image):
        assert_proper(result, image)


any_image = st.sampled_from(["u1", "i1", "u2", "i2", "i4", "u4", "i8", "u8", "f2", "f4", "f8"]).flatmap(
    lambda dtype: arrays.arrays(dtype, arrays.array_shapes(min_dims=2, max_dims=2, max_side=7), fill=st.nothing())
)


@given(any_image, st.sampled_from([None, 2, 7, 256]))
def test_no_method_fails_on_any_data(image, bins):
    for result in compare(image, [name for name in METHODS if name not in ("huang", "shanbhag")], bins=bins) + compare(
        image, levels=3, bins=bins
    ):
        assert result.status != "error", result
        if result.status == "ok" and result.method not in PIXEL_METHODS:
            classes = [sum(value > t for t in result.thresholds) for value in image[np.isfinite(image)].tolist()]
            assert result.counts == tuple(np.bincount(classes)), result
        if result.status != "none":
            assert result.apply(image).shape == image.shape


@given(
    any_image,
    st.sampled_from([[], ["--bins=2"], ["--bins=7"], ["--smooth"]]),
    st.sampled_from(["kapur", "otsu", "chang", "mean"]),
)
def test_the_threshold_in_the_csv_gives_the_written_mask(image, options, method):
    tifffile.imwrite("in.tif", image, photometric="minisblack")
    row = cli("threshold", "in.tif", "-m", method, *options, "-o", "mask.png").row
    if row["status"] != "flat":
        t = float(row["thresholds"]) if set(row["thresholds"]) & set(".e") else int(row["thresholds"])
        expected = np.isfinite(image) & (image > t)
        assert np.array_equal(load("mask.png"), expected * 255)
        assert float(row["foreground"]) == expected.sum() / np.isfinite(image).sum()


@pytest.mark.parametrize("dtype", ["f4", "f8", "i8"])
def test_binned_data_is_split_as_it_was_scored(dtype):
    image = (np.random.default_rng(0).gamma(2, 1e7, (90, 90)) + 0.5).astype(dtype)
    for result in compare(image):
        assert_proper(result, image)
        assert result.method in PIXEL_METHODS or "binned" in result.message
