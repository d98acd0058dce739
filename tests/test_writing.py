"""Output formats and metadata."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import blobs, cli, frames, load, save

from entropy_cli import quantize, threshold

MASK = threshold(blobs()).apply(blobs())


@pytest.mark.parametrize("name", ["png", "TIFF", "bmp", "gif", "webp", "jp2", "pgm", "ppm", "pbm", "npy"])
def test_every_format_is_lossless(name):
    output = cli("threshold", save("a.png"), "--format", name).row["output"]
    assert output.endswith(f".{name.lower()}")
    assert np.array_equal(np.load(output) if name == "npy" else Image.open(output).convert("L"), MASK)


@pytest.mark.parametrize("name", ["png", "tif", "bmp"])
def test_bilevel(name):
    with Image.open(cli("threshold", save("a.png"), "--bilevel", "--format", name).row["output"]) as image:
        assert image.mode == "1" and np.array_equal(image, MASK > 0)
        assert name != "tif" or image.info["compression"] == "group4"


def test_a_format_that_is_too_shallow_is_never_used():
    np.save("floats.npy", blobs() / 255), save("deep.png", blobs().astype(np.uint16) * 200)
    output = cli("quantize", "floats.npy").row["output"]
    assert np.array_equal(tifffile.imread(output), quantize(blobs() / 255).apply(blobs() / 255))
    assert "png cannot hold float64" in cli("quantize", "floats.npy", "-o", "q.png", code=1).stderr
    assert "bmp cannot hold uint16" in cli("quantize", "deep.png", "--format", "bmp", code=1).stderr


def test_four_bits_stay_four_bits():
    tifffile.imwrite("a.tif", blobs() >> 4, bitspersample=4)
    cli("quantize", "a.tif", "-n", "2", "--values", "spread", "-o", "q.png")
    assert frames("q.png")[0][0].limits == (0, 15) and np.unique(load("q.png")).tolist() == [0, 255]


@pytest.mark.parametrize("source", ["a.png", "a.jpg", "a.tif", "a.bmp"])
@pytest.mark.parametrize("target", ["m.png", "m.tif"])
def test_dpi_carries_over(source, target):
    cli("threshold", save(source, dpi=(300, 600)), "-o", target)
    assert Image.open(target).info["dpi"] == pytest.approx((300, 600), abs=0.02)


def test_pixel_size_and_spacing_carry_over():
    stack = np.stack([blobs(0), blobs(1)])
    tifffile.imwrite(
        "ij.tif", stack, imagej=True, resolution=(4, 5), metadata={"axes": "ZYX", "unit": "um", "spacing": 1.5}
    )
    with tifffile.TiffFile(cli("threshold", "ij.tif").rows[0]["output"]) as file:
        assert file.pages[0].resolution == (4, 5)
        assert {"unit": "um", "spacing": 1.5, "slices": 2}.items() <= file.imagej_metadata.items()
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeXUnit": "µm", "PhysicalSizeZ": 2.5}
    tifffile.imwrite("o.ome.tif", stack, metadata={"axes": "ZYX", **sizes})
    with tifffile.TiffFile(cli("quantize", "o.ome.tif").rows[0]["output"]) as file:
        assert sizes.items() <= tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"].items()


@pytest.mark.parametrize("words", ["threshold", "threshold --bilevel", "quantize"])
def test_georeferencing_carries_over(words):
    keys = (1, 1, 0, 2, 1026, 34737, 4, 0, 3072, 0, 1, 32618)
    tags = [
        (33550, 12, 3, (30, 30, 0)),
        (33922, 12, 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, 3, 12, keys),
        (34737, 2, 0, "UTM|"),
    ]
    tifffile.imwrite("a.tif", blobs(), extratags=tags)
    written = tifffile.TiffFile(cli(*words.split(), "a.tif").row["output"])
    assert written.geotiff_metadata == tifffile.TiffFile("a.tif").geotiff_metadata
    assert "georeferencing" in cli(*words.split(), "a.tif", "--format", "png").row["message"]
