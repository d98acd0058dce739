"""Measures of colour, and channels by their own names."""

import numpy as np
import pytest
import tifffile
from skimage import color
from support import blobs, cli, frames, load, save

from entropy_cli import threshold
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.channels import extract_channel

pytestmark = pytest.mark.usefixtures("in_one_process")

RGB = np.random.default_rng(0).integers(0, 256, (40, 50, 3), np.uint8)
RGB[0, :4], RGB[1, :20, :2] = np.array([[0], [255], [128], [3]]), 200
PEERS = {"hue": (color.rgb2hsv, 0), "saturation": (color.rgb2hsv, 1)}
PEERS |= {name: (color.rgb2hed, at) for at, name in enumerate(("hematoxylin", "eosin", "dab"))}
PEERS |= {f"lab-{axis}": (color.rgb2lab, at) for at, axis in enumerate("lab")}
PLANES = np.stack([blobs(seed) // (seed + 1) for seed in range(3)])
NAMES = ["DAPI", "Alexa 488", "Red"]


def values_of(pixels, name):
    return extract_channel(Frame.of(pixels), name, Settings(channel=name)).values.plane.whole().values


@pytest.mark.parametrize("pixels", [RGB, RGB.astype("u2") * 257, RGB / 255], ids=["u1", "u2", "f8"])
def test_the_measures_equal_scikit_images(pixels):
    for name, (convert, at) in PEERS.items():
        assert np.allclose(values_of(pixels, name), convert(pixels)[..., at], rtol=1e-12, atol=1e-12), name
    assert np.allclose(values_of(pixels, "exg"), pixels @ np.array([-1.0, 2, -1]))


@pytest.mark.parametrize("name", [*PEERS, "exg"])
def test_commands_and_library_cut_a_measure_alike(name):
    row, values = cli("threshold", save("a.png", RGB), "-m", "otsu", "--channel", name).row, values_of(RGB, name)
    assert row["channel"] == name and np.array_equal(load(row["output"]) > 0, values > float(row["thresholds"]))
    assert threshold(RGB, "otsu", channel=name).thresholds == (float(row["thresholds"]),)
    row = cli("quantize", "a.png", "-m", "otsu", "-n", "2", "--channel", name, "--flatten-scale", "99").row
    assert len(np.unique(frames(row["output"])[0][1])) == 2
    painted = frames(cli("quantize", "a.png", "-m", "otsu", "-n", "9", "--channel", name).row["output"])[0][1]
    assert np.abs(painted[..., 0] - values).mean() < np.ptp(values) / 20


def test_a_measure_needs_colour_and_ignores_white_pixels():
    assert "needs colour" in cli("threshold", save("gray.png"), "--channel", "dab", code=1).row["message"]
    assert (
        "left out 1 pixel"
        in cli("threshold", save("a.png", RGB), "--channel", "dab", "--ignore", "white").row["message"]
    )


def write_named(kind, path, planes=PLANES, names=NAMES):
    items = "".join(
        f'<Item name="DESCRIPTION" sample="{at}" role="description">{n}</Item>' for at, n in enumerate(names)
    )
    options = {
        "ome": {"ome": True, "metadata": {"axes": "CYX", "Channel": {"Name": names}}},
        "imagej": {"imagej": True, "metadata": {"axes": "CYX", "Labels": names}},
        "gdal": {"planarconfig": "separate", "metadata": None, "extratags": [(42112, 2, 0, f"<G>{items}</G>", True)]},
    }
    tifffile.imwrite(path, planes, photometric="minisblack", **options[kind])
    return path


@pytest.mark.parametrize("kind", ["ome", "imagej", "gdal"])
def test_a_channel_by_its_own_name(kind):
    path = write_named(kind, "a.tif")
    for typed, plane in zip(("dapi", "Alexa 488", "red"), PLANES, strict=True):
        mask = threshold(plane, "otsu").apply(plane)
        assert np.array_equal(
            tifffile.imread(cli("threshold", path, "-m", "otsu", "--channel", typed).row["output"]), mask
        )
        assert np.array_equal(threshold(path, "otsu", channel=typed).apply(path), mask)
    assert "it has DAPI, Alexa 488, Red" in cli("threshold", path, "--channel", "GFP", code=1).row["message"]


def test_a_name_pools_channels_in_any_order():
    paths = write_named("ome", "a.tif"), write_named("ome", "b.tif", PLANES[::-1], NAMES[::-1]), save("c.png")
    run = cli("threshold", *paths, "--channel", "DAPI", "--scope", "batch", code=1)
    assert run.column("thresholds") == [str(threshold(PLANES[0]).thresholds[0])] * 2 + [""]
    assert run.column("channel")[:2] == ["DAPI"] * 2 and "no channel DAPI" in run.rows[2]["message"]


def test_a_name_that_two_channels_have_is_refused():
    path = write_named("ome", "a.tif", names=["GFP", "gfp", "x"])
    assert "several" in cli("threshold", path, "--channel", "GFP", code=1).row["message"]
