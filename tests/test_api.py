"""The library's interface."""

import numpy as np
import pytest
from PIL import Image
from support import blobs

from entropy_cli import EntthreshError, Histogram, compare, quantize, threshold
from entropy_cli.stats import pairs


def test_a_result_applies_itself():
    image = blobs()
    result = threshold(image, method="KAPUR")
    mask = result.apply(image)
    assert (result.method, result.status, result.levels, mask.dtype) == ("kapur", "ok", 2, np.uint8)
    assert np.array_equal(mask, (image > result.thresholds[0]) * 255)
    assert np.array_equal(threshold(image, invert=True).apply(image), 255 - mask)


def test_classes_are_drawn_three_ways():
    image = blobs().astype(np.uint16) * 100
    result = quantize(image, levels=4)
    labels = result.apply(image, values="labels")
    assert np.array_equal(labels, np.searchsorted(result.thresholds, image))
    assert np.array_equal(result.apply(image), np.rint([image[labels == k].mean() for k in range(4)])[labels])
    assert np.array_equal(result.apply(image, values="spread"), labels * 21845)
    assert result.apply(image).dtype == np.uint16 and quantize(image).levels == 8


def test_class_means_are_those_of_the_pixels_when_binned():
    image = np.random.default_rng(0).gamma(2, 1, (80, 80))
    result = quantize(image, 3, "otsu", bins=10)
    labels = result.apply(image, values="labels")
    assert result.means == pytest.approx([image[labels == k].mean() for k in range(3)])


def test_colour_stacks_and_masked_arrays():
    colour = np.dstack([blobs(seed) for seed in range(3)])
    assert threshold(colour) == threshold(np.asarray(Image.fromarray(colour).convert("L")))
    assert threshold(colour).apply(colour).shape == colour.shape[:2]
    stack = np.moveaxis(colour, 2, 0)
    assert threshold(stack) == threshold(sum(map(Histogram.of, stack[1:]), Histogram.of(stack[0])))
    assert threshold(np.ma.masked_less(blobs(), 90)) == threshold(blobs(), mask=blobs() >= 90)
    assert threshold(np.zeros((0, 5))).status == "flat"


def test_compare_gathers_each_statistic_once(monkeypatch):
    calls, add = [], pairs.Cooccurrence.add
    monkeypatch.setattr(pairs.Cooccurrence, "add", lambda *arguments: calls.append(add(*arguments)))
    names = ["chang", "pal-local", "li", "joint-entropy"]
    results = compare(blobs(), methods=names)
    assert len(calls) == 1
    assert results == [threshold(blobs(), name) for name in names]


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        (lambda: threshold(blobs(), "kapoor"), "did you mean 'kapur'"),
        (lambda: threshold(blobs(), "li:orign=min"), "did you mean 'origin'"),
        (lambda: threshold(blobs(), "renyi:alpha=nan"), "alpha must be a number"),
        (lambda: threshold(blobs(), "quweider:window=4"), "odd number"),
        (lambda: threshold(blobs(), mask=np.ones((2, 2))), "mask has shape"),
        (lambda: threshold(blobs() * 1j), "complex"),
        (lambda: threshold(Histogram([1, 2, 3]), "chang"), "needs the pixels"),
        (lambda: threshold(Histogram([1, 2, 3]), "min-error").apply(blobs()), "no threshold"),
        (lambda: quantize(blobs(), 3, "pun"), "not additive"),
        (lambda: quantize(blobs(), 3, prior=1), "not both"),
        (lambda: quantize(np.dstack([blobs()] * 3)), "one plane"),
        (lambda: Histogram([1, -1]), "not negative"),
        (lambda: Histogram([2**62] * 2), "less than 2"),
    ],
)
def test_errors_say_what_is_wrong(call, complaint):
    with pytest.raises(EntthreshError, match=complaint):
        call()
