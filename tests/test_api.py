"""The library's interface."""

import doctest
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import SAMPLES, blobs, cli, load, save

import entropy_cli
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
        (lambda: threshold(blobs(), invrt=True), "did you mean 'invert'"),
        (lambda: threshold(blobs(), levels=3), "no option 'levels'"),
        (lambda: threshold(blobs(), blur="2"), "blur must be a finite number"),
        (lambda: threshold(blobs(), invert="no"), "true or false"),
        (lambda: threshold(blobs(), bins=2.5), "whole number"),
        (lambda: threshold(blobs(), None), "by its name"),
        (lambda: threshold(blobs(), channel_axis=2), "channel_axis"),
        (lambda: threshold(np.zeros((6, 9, 9)), channel_axis=0), "choose one with channel="),
        (lambda: threshold(None), "cannot be thresholded"),
        (lambda: threshold([[1], [2, 3]]), "not an array"),
        (lambda: threshold("missing.png"), "missing.png: no such file"),
        (lambda: threshold(blobs(), mask="missing.png"), "the mask missing.png"),
        (lambda: threshold(blobs()).apply(blobs(), values="median"), "mean or labels"),
        (lambda: quantize(blobs(), "otsu"), "levels must be"),
        (lambda: compare(blobs(), 3), "by its name"),
        (lambda: entropy_cli.fuzzy_entropy(blobs(), kind="other"), "shannon or exponential"),
        (lambda: entropy_cli.shannon_entropy(blobs(), base=1), "base"),
        (lambda: entropy_cli.conditional_entropy(blobs(), "9"), "a number"),
        (lambda: Histogram.of("text"), "cannot be counted"),
        (lambda: Histogram([1]) + 1, "only a Histogram"),
        (lambda: Histogram([1, -1]), "not negative"),
        (lambda: Histogram([2**62] * 2), "less than 2"),
    ],
)
def test_errors_say_what_is_wrong(call, complaint):
    with pytest.raises(EntthreshError, match=complaint):
        call()


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("stacked", [False, True])
def test_arrays_are_read_as_the_commands_read_files(samples, stacked):
    array = np.stack([np.dstack([blobs(4 * frame + k) for k in range(samples)]) for frame in range(2)])
    if samples % 2 == 0:
        array[..., -1] = np.where(array[..., 0] > 175, 0, 255)
    array, layout = (array if stacked else array[0]), {"photometric": "rgb" if samples > 2 else "minisblack"}
    layout |= {"extrasamples": ["unassalpha"], "planarconfig": "contig"} if samples % 2 == 0 else {}
    tifffile.imwrite("a.tif", array[..., 0] if samples == 1 else array, **layout), np.save("a.npy", array)
    row = cli("threshold", "a.tif", "-m", "chang", "--scope", "file").rows[0]
    for given, axis in ((array, "auto"), (np.moveaxis(array, -1, 0), 0), ("a.tif", "auto"), (Path("a.npy"), "auto")):
        result = threshold(given, "chang", channel_axis=axis)
        assert (str(result.thresholds[0]), repr(result.score), result.warning) == (row["thresholds"], row["score"], "")
        assert np.array_equal(result.apply(given).squeeze(), tifffile.imread(row["output"]))


def test_channels_of_an_array_and_of_a_file():
    channels = np.stack([blobs(0), np.where(blobs(1) > 100, blobs(1), 0)])
    tifffile.imwrite("a.tif", channels, imagej=True, metadata={"axes": "CYX"})
    for k in (0, 1):
        assert threshold(channels, channel_axis=0, channel=k) == threshold(channels[k]) == threshold("a.tif", channel=k)
        assert threshold("a.tif", channel=k).apply("a.tif").shape == (48, 64)
    narrow = blobs()[:, :3].reshape(6, 8, 3)
    assert threshold(narrow, channel_axis=None) == threshold(Histogram.of(narrow)) != threshold(narrow)
    assert threshold(np.dstack([blobs(), blobs(1)])).warning == "axes"
    colour = np.dstack([blobs(seed) for seed in range(3)])
    assert quantize(save("c.png", colour), channel="g") == quantize(blobs(1))
    assert threshold("c.png", mask=save("m.png", blobs() > 90)) == threshold(colour, mask=blobs() > 90)


@pytest.mark.parametrize("invert", [False, True])
def test_a_flattened_threshold_applies_to_any_pixel_type(invert):
    page = load(SAMPLES / "page.png")
    page = page if invert else ~page
    copies = [page.astype(dtype) for dtype in ("u1", "f4", "u2", "i4")]
    for fitted in copies:
        result = threshold(fitted, "otsu", flatten=True, invert=invert)
        masks = [result.apply(copy) for copy in copies]
        assert 0.1 < np.mean(masks[0] > 0) < 0.15 and all(np.mean(mask != masks[0]) < 1e-4 for mask in masks)


def test_histograms_of_masked_arrays_and_of_fractions():
    assert Histogram.of(np.ma.masked_less([1, 2, 2, 5], 2)).counts.tolist() == [2, 1]
    total = Histogram([0.5, 0.25, 0.25]) + Histogram([10, 0, 30, 40])
    assert total.counts.tolist() == [10.5, 0.25, 30.25, 40]
    assert threshold(total, "otsu").thresholds == threshold(Histogram([42, 1, 121, 160]), "otsu").thresholds
    assert sum(threshold(total).counts) == 81


@pytest.mark.parametrize("name", entropy_cli.__all__)
def test_the_docstrings_examples_run(name):
    for example in doctest.DocTestFinder().find(getattr(entropy_cli, name)):
        assert not doctest.DocTestRunner().run(example).failed
