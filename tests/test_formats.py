"""The rarer formats, what they call missing, and files that are passed over."""

import gzip
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
from astropy.io import fits
from instruments import dicom
from support import SAMPLES, blobs, cli, f_measure, frames, geotiff, load, save

from entropy_cli import threshold

GRAY = blobs()
BANDS = np.stack([blobs(seed) for seed in range(5)])
HOLE = np.indices(GRAY.shape)[1] < 10


@pytest.mark.parametrize("name", ["tga", "pcx", "sgi", "im", "dds", "qoi", "dib", "avif"])
def test_what_pillow_decodes(name):
    save(f"in/a.{name}", np.dstack([GRAY] * 3), quality=100)
    assert cli("threshold", "in", "-m", "otsu").row["thresholds"] == str(threshold(GRAY, "otsu").thresholds[0])


@pytest.mark.parametrize("shape", [(48, 64), (300, 17), (9, 600), (50, 50)])
@pytest.mark.parametrize("container", [False, True])
def test_jpeg_xl(shape, container):
    pixels = blobs(shape=shape) * np.uint16(257)
    Path("a.jxl").write_bytes(imagecodecs.jpegxl_encode(pixels, lossless=True, usecontainer=container))
    assert np.array_equal(frames("a.jxl")[0][1][..., 0], pixels)
    assert (
        f"{shape[1]}x{shape[0]} pixels is over" in cli("threshold", "a.jxl", "--max-pixels", "9", code=1).row["message"]
    )


def test_what_cannot_be_read_whole_says_so():
    Path("a.avif").write_bytes(imagecodecs.avif_encode(np.dstack([GRAY * np.uint16(4)] * 3), bitspersample=10))
    (
        Path("b.jxl").write_bytes(imagecodecs.jpegxl_encode(BANDS[..., None])),
        Path("c.png").write_bytes(b"%!PS-Adobe-3.0 EPSF"),
    )
    deep, animated, script = cli("threshold", "a.avif", "b.jxl", "c.png", code=1).rows
    assert "depth" in deep["warning"] and "several frames" in animated["message"] and "PostScript" in script["message"]


def test_jpeg_2000_components_are_what_its_boxes_say():
    lossless = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}
    for count in (2, 4, 5):
        geotiff("a.jp2", BANDS[:count].astype("u2"), **lossless)
        assert np.array_equal([pixels[..., 0] for frame, pixels in frames("a.jp2") if not frame.alpha], BANDS[:count])
    save("rgba.jp2", np.dstack(BANDS[:4])), save("la.jp2", np.dstack(BANDS[:2]))
    assert [(frame.rgb, frame.alpha) for name in ("rgba.jp2", "la.jp2") for frame, _ in frames(name)] == [
        (1, 1),
        (0, 1),
    ]
    data = imagecodecs.jpeg2k_encode(
        np.dstack([255 - BANDS[0], 255 - BANDS[1], 255 - BANDS[2], GRAY * 0]), reversible=True
    )
    at = data.index(b"colr") + 10
    Path("cmyk.jp2").write_bytes(data[:at] + b"\x0c" + data[at + 1 :].replace(b"cdef", b"free"))
    assert np.array_equal(frames("cmyk.jp2")[0][1], np.dstack(BANDS[:3]))


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (None, None),
        (pydicom.uid.JPEGLosslessSV1, lambda pixels: imagecodecs.jpeg8_encode(pixels, lossless=True, bitspersample=12)),
        (pydicom.uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
    ids=["plain", "lossless JPEG", "JPEG-LS"],
)
def test_dicom_padding_is_left_out(syntax, encode):
    stored = GRAY.astype("i2") - 99
    stored[HOLE] = -2000 + stored[HOLE] % 3
    dicom(
        "a.dcm",
        stored,
        syntax,
        encode,
        PixelPaddingValue=-2000,
        PixelPaddingRangeLimit=-1998,
        RescaleSlope=1,
        RescaleIntercept=-1024,
    )
    assert threshold("a.dcm", "otsu") == threshold(stored - 1024, "otsu", ~HOLE)


@pytest.mark.parametrize(("scale", "zero"), [(1, 32768), (1, 0), (0.5, 10)])
def test_fits_blank_scaling_and_gzip(scale, zero):
    unit = fits.PrimaryHDU(np.where(HOLE, -32768, GRAY.astype("i2")))
    unit.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768), unit.writeto("a.fits")
    Path("b.fits.gz").write_bytes(gzip.compress(Path("a.fits").read_bytes()))
    expected = threshold(GRAY * float(scale) + zero, "otsu", ~HOLE)
    assert threshold("a.fits", "otsu") == threshold("b.fits.gz", "otsu") == expected


def test_fits_cut_inside_a_header():
    fits.HDUList([fits.PrimaryHDU(GRAY), fits.ImageHDU(GRAY)]).writeto("a.fits")
    data = Path("a.fits").read_bytes()
    Path("a.fits").write_bytes(data[: data.index(b"XTENSION") + 300])
    assert "damaged" in cli("threshold", "a.fits", code=1).row["message"]


def test_a_picture_in_the_alpha_channel():
    ink = load(SAMPLES / "truth/page.png")
    assert "--channel alpha" in cli("threshold", save("a.png", np.dstack([ink * 0, ink]))).row["message"]
    assert np.array_equal(load(cli("threshold", "a.png", "-m", "page").row["output"]), 255 - ink)


def test_a_lossy_truth_is_cut_midway():
    truth = load(SAMPLES / "truth/nuclei.png")
    row = cli("compare", save("a.png", truth), "--truth", save("t.jpg", truth, quality=60), "-m", "otsu").row
    assert f_measure(load("t.jpg"), truth) < 0.9 < 0.99 < float(row["f_measure"])


@pytest.mark.parametrize("text", ['3\n40\n""\n25\n7\n', "3\n40\n\n25\n7\n", "level,count\n0,3\n,40\n2,9\n"])
def test_an_empty_cell_in_a_histogram_is_refused(text):
    Path("h.csv").write_text(text)
    assert "line 3 has" in cli("threshold", "h.csv", code=1).row["message"]


def test_minimum_gives_the_same_for_the_same_values():
    image = np.random.default_rng(3).choice([30, 31, 60, 90, 91, 200], (40, 40)).astype(np.uint8)
    assert len({threshold(image.astype(dtype), "minimum").thresholds for dtype in ("u1", "u2", "f4")}) == 1


def test_what_a_search_passes_over_is_counted(monkeypatch):
    (
        monkeypatch.setitem(sys.modules, "pi_heif", None),
        monkeypatch.delitem(sys.modules, "entropy_cli.images.readers.heic", False),
    )
    save("in/a.png"), Path("in/notes.txt").write_text("x"), Path("in/c.vsi").write_bytes(b"II*\0")
    for name in ("in/b.heic", "in/b2"):
        Path(name).write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    advice = "in entthresh's source folder, run " + 'pip install ".[heic]"'
    remark = f"passed over 4 files: 2 HEIC ({advice}), 1 Olympus VSI, 1 .txt"
    assert remark in cli("threshold", "in", "-m", "otsu").stderr
    assert remark in cli("threshold", "in", "-m", "otsu", "--strict", "-q", code=1).stderr
    assert "HEIC needs" in cli("threshold", "in/b.heic", code=1).row["message"]
