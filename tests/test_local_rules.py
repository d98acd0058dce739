"""Sauvola, Niblack, Phansalkar and Bernsen."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.filters import threshold_niblack, threshold_sauvola
from support import SAMPLES, blobs, load

from entropy_cli import threshold

PAGE = load(SAMPLES / "page.png")[:150, :200]
LITERAL = {
    "sauvola:k=0.3,r=100": lambda m, s, low, high: m * (1 + 0.3 * (s / 100 - 1)),
    "niblack:k=-0.5": lambda m, s, low, high: m + 0.5 * s,
    "phansalkar:k=0.25": lambda m, s, low, high: m * (1 + 2 * math.exp(-10 * m / 255) + 0.25 * (s / 255 / 0.5 - 1)),
    "bernsen:contrast=45": lambda m, s, low, high: (
        (low + high) / 2 if high - low >= 45 else -1 if (low + high) / 2 > 127.5 else 256
    ),
}


@pytest.mark.parametrize("convert", [lambda a: a, lambda a: a.astype("u2") * 257, lambda a: a / 255])
@pytest.mark.parametrize(("words", "arguments"), [("", {}), (":window=51,k=0.4", {"window_size": 51, "k": 0.4})])
@pytest.mark.parametrize(("name", "theirs"), [("sauvola", threshold_sauvola), ("niblack", threshold_niblack)])
def test_masks_equal_scikit_images(name, theirs, words, arguments, convert, small_strips):
    small_strips()
    image = convert(PAGE)
    assert np.array_equal(threshold(image, name + words).apply(image) > 0, image > theirs(image, **arguments))


@given(st.sampled_from(list(LITERAL)), st.integers(0, 99), st.sampled_from([3, 5, 9]), st.booleans(), st.booleans())
def test_masks_follow_the_formulas(method, seed, window, invert, with_holes):
    image = blobs(seed, (14, 17))
    valid = np.random.default_rng(seed).random(image.shape) > 0.2 * with_holes
    padded, present = (np.pad(one, window // 2, mode="reflect") for one in (image.astype(float), valid))
    mask = threshold(image, f"{method},window={window}", valid, invert=invert).apply(image, valid) > 0
    assert not mask[~valid].any()
    for y, x in np.argwhere(valid):
        near = padded[y : y + window, x : x + window][present[y : y + window, x : x + window]]
        cut = LITERAL[method](near.mean(), near.std(), near.min(), near.max())
        assert mask[y, x] == ((image[y, x] > cut) != invert) or image[y, x] == pytest.approx(cut)


@pytest.mark.parametrize("method", ["phansalkar", "bernsen"])
def test_twelve_bits_in_a_sixteen_bit_file(method):
    deep = PAGE.astype(np.uint16) * 16 + PAGE // 16
    assert np.mean(threshold(deep, method).apply(deep) != threshold(PAGE, method).apply(PAGE)) < 0.01
