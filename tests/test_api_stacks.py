"""The library on stacks, beside the commands."""

import shlex

import numpy as np
import pytest
import tifffile
from support import SAMPLES, blobs, cli, save

from entropy_cli import EntthreshError, compare, measure, quantize, threshold

pytestmark = pytest.mark.usefixtures("in_one_process")

Y, X = np.indices((64, 64))
DISCS = (np.hypot(Y - 16, X - 16) <= 8) | (np.hypot(Y - 44, X - 44) <= 8)


def stack_of(*shades, noise=2):
    clean = np.stack([np.where(DISCS, disc, ground) for ground, disc in shades])
    return np.random.default_rng(0).normal(clean, noise).round().clip(0, 255).astype(np.uint8)


FADING = stack_of((20, 200), (20, 60), (20, 200), (100, 250), (20, 200))


@pytest.mark.parametrize("scope", [None, "frame", "file", "batch"])
@pytest.mark.parametrize("method", ["otsu", "auto", "sauvola", "chang"])
def test_the_settings_repeat_a_stacks_result(method, scope):
    tifffile.imwrite("s.tif", FADING), save("m.png", Y > 3)
    result, found = (function("s.tif", method, "m.png", scope=scope) for function in (threshold, measure))
    run = cli("threshold", "s.tif", *shlex.split(result.settings))
    assert np.array_equal(result.apply("s.tif", "m.png"), tifffile.imread(run.rows[0]["output"]))
    assert [" ".join(map(repr, own)) for own in result.frame_thresholds] == run.column("thresholds")
    assert ("unused" in result.warning) == (method in ("sauvola", "auto") and scope in ("file", "batch"))
    assert ("unused" in run.rows[0]["warning"]) == (method in ("sauvola", "auto") and "--scope" in result.settings)
    run = cli("measure", "s.tif", *shlex.split(found.settings))
    assert np.array_equal(found.labels, tifffile.imread(run.rows[0]["output"]))
    assert found.frame_thresholds == result.frame_thresholds


def test_a_stack_is_pooled_unless_it_is_told_otherwise():
    pooled, each = measure(FADING, "otsu"), measure(FADING, "otsu", scope="frame")
    assert (pooled.settings, len(pooled.thresholds)) == ("-m otsu --scope file", 1) and pooled.count != 10
    assert (each.settings, each.thresholds, each.count) == ("-m otsu", (), 10)
    assert measure(FADING, "otsu", volume=True, scope="frame").thresholds == pooled.thresholds
    assert threshold(FADING[0], scope="frame") == threshold(FADING[0]) and threshold(FADING[0]).settings == "-m kapur"
    assert threshold(FADING, window=32).settings == "-m kapur --window 32"
    classes = quantize(FADING, 3, "otsu", scope="frame")
    assert np.array_equal(classes.apply(FADING), [quantize(one, 3, "otsu").apply(one) for one in FADING])
    assert [len(set(one.frame_thresholds)) > 1 for one in compare(FADING, ["li", "otsu"], scope="frame")] == [True] * 2


@pytest.mark.parametrize("noise", [0, 2])
@pytest.mark.parametrize(
    "options", [{"method": "otsu"}, {"method": "auto"}, {"method": "otsu", "window": 32}, {"method": "page"}]
)
@pytest.mark.parametrize("order", [1, -1])
def test_one_empty_frame_does_not_speak_for_the_stack(order, options, noise):
    stack = stack_of((20, 20), *[(20, 200)] * 4, noise=noise)[::order]
    stack = ~stack if options["method"] == "page" else stack
    for result in (threshold(stack, **options), measure(stack, **options), measure(stack, volume=True, **options)):
        assert (result.status, result.warning) == ("ok", "")


def test_a_stacks_warnings_are_about_all_of_it():
    assert threshold(stack_of(*[(20, 20)] * 5), "auto").warning == "empty"
    assert threshold(FADING, "fixed:t=255").warning == measure(FADING, "fixed:t=255").warning == "empty"
    assert threshold(stack_of((20, 200), *[(200, 20)] * 9), "otsu").warning == "polarity"
    for order in (1, -1):
        stack = stack_of(*[(20, 200)] * 4, (200, 20))[::order]
        assert threshold(stack, "otsu").warning == ""
        assert (
            "polarity" in threshold(stack, "auto").warning and "polarity" in measure(stack, "auto", volume=True).warning
        )


def test_a_frame_without_a_threshold_is_told_and_drawn_empty():
    stack = np.stack([*[blobs()] * 4, np.uint8(blobs() > 190)])
    result = threshold(stack, "otsu", scope="frame", min_fraction=0.1)
    assert result.status == "none" and [frame.any() for frame in result.apply(stack)] == [True] * 4 + [False]


def test_channels_in_front():
    well, options = tifffile.imread(SAMPLES / "plate/A01.tif"), {"fill_holes": True, "split": True}
    for picked in (measure(well, "auto", channel=0, **options), measure(well[0], "auto", **options)):
        assert (picked.count, picked.warning, picked.labels.shape) == (35, "", well.shape[1:])
    assert "axes" in measure(well, "otsu").warning and "axes" in threshold(well, "otsu").warning
    assert "axes" not in threshold(well, "otsu", channel_axis=None).warning
    movie = np.stack([well] * 5)
    assert np.array_equal(threshold(movie, channel=1).apply(movie), [threshold(well[1]).apply(well[1])] * 5)
    with pytest.raises(EntthreshError, match="several axes may be the channels"):
        threshold(movie[:3], channel=0)
    with pytest.raises(EntthreshError, match="no channel 2"):
        threshold(well, channel=2)


def test_channel_0_is_not_taken_for_granted_on_an_axis_without_a_name():
    np.save("s.npy", FADING), tifffile.imwrite("z.tif", FADING, imagej=True, metadata={"axes": "ZYX"})
    assert [threshold(one, "otsu", channel=0).warning for one in (FADING, "s.npy", "z.tif")] == ["unused", "unused", ""]
