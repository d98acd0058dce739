"""Reading images as they really are."""

import io
import os
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageOps
from support import blobs, cli, files_in, frames, load, save

from entropy_cli import threshold

PICTURE = blobs()
ORDER = np.random.default_rng(0).permutation(256).astype(np.uint8)  # a palette in no order
INDICES = np.argsort(ORDER).astype(np.uint8)[PICTURE]
DEEP = PICTURE.astype(np.uint16) * 257
RGB = np.dstack([PICTURE] * 3)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def pillow(pixels, kind, **options):
    return lambda path: Image.fromarray(pixels).save(path, kind, **options)


def raw(data):
    return lambda path: Path(path).write_bytes(data)


def with_palette(kind):
    def write(path):
        image = Image.fromarray(INDICES)
        image.putpalette(ORDER.repeat(3).tobytes())
        image.save(path, kind)

    return write


def npy(pixels):
    buffer = io.BytesIO()
    np.save(buffer, pixels)
    return raw(buffer.getvalue())


def exif(orientation):
    tags = Image.Exif()
    tags[274] = orientation
    return tags


def dicom(path):
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(4095 - PICTURE.astype(np.uint16) * 16, "MONOCHROME1", 12)
    dataset.SOPClassUID, dataset.RescaleSlope, dataset.RescaleIntercept = pydicom.uid.CTImageStorage, 2, -1024
    dataset.save_as(path, enforce_file_format=True)


ENCODINGS = {
    "png": pillow(PICTURE, "PNG"),
    "png palette": with_palette("PNG"),
    "png 16-bit colour": raw(imagecodecs.png_encode(np.dstack([PICTURE.astype(np.uint16) + 512] * 3))),
    "png gray and alpha": pillow(np.dstack([PICTURE, blobs(3) | 1]), "PNG"),
    "png turned": pillow(np.rot90(PICTURE), "PNG", exif=exif(6)),
    "gif": with_palette("GIF"),
    "bmp": with_palette("BMP"),
    "webp turned": pillow(PICTURE[::-1, ::-1], "WEBP", lossless=True, exif=exif(3)),
    "jp2": raw(imagecodecs.jpeg2k_encode(PICTURE.astype(np.uint16) * 16, bitspersample=12, reversible=True)),
    "pgm 12-bit": raw(b"P5\n# remark\n64 48\n4095\n" + (PICTURE.astype(np.uint16) * 16).astype(">u2").tobytes()),
    "pgm plain": raw(b"P2 64 48 255\n" + " ".join(map(str, PICTURE.ravel())).encode()),
    "pfm": raw(b"Pf\n64 48\n-1.0\n" + (PICTURE[::-1] / 255).astype("<f4").tobytes()),
    "npy": npy(np.asfortranarray(PICTURE.astype(">i8") << 40)),
    "fits": lambda path: fits.writeto(path, DEEP[::-1]),
    "dicom": dicom,
    "tiff 16-bit big-endian": tiff(DEEP, byteorder=">", rowsperstrip=5),
    "tiff planar": tiff(np.stack([DEEP] * 3), photometric="rgb", planarconfig="separate", compression="lzw"),
    "tiff signed": tiff((PICTURE.astype(int) - 128).astype(np.int8), compression="zstd"),
    "tiff float": tiff((PICTURE / 255).astype(np.float32), compression="zlib", predictor=True),
    "tiff half float": tiff((PICTURE / 256).astype(np.float16)),
    "tiff min-is-white": tiff(255 - PICTURE, photometric="miniswhite", compression="packbits"),
    "tiff tiled BigTIFF": tiff(PICTURE.astype(np.uint32) << 20, tile=(32, 48), bigtiff=True),
    "tiff palette": tiff(INDICES, colormap=np.stack([ORDER.astype(np.uint16) * 257] * 3)),
    "tiff ImageJ table": tiff(PICTURE, imagej=True, colormap=np.stack([ORDER.astype(np.uint16) * 257] * 3)),
    "tiff CMYK": tiff(np.dstack([0 * RGB, 255 - PICTURE]), photometric="separated"),
    "tiff YCbCr": tiff(np.dstack([PICTURE, *[0 * PICTURE + 128] * 2]), photometric="ycbcr", subsampling=(1, 1)),
    "tiff premultiplied": tiff(
        np.dstack([PICTURE / 512, 0 * PICTURE + 0.5]), photometric="minisblack", extrasamples=["assocalpha"]
    ),
    "tiff transposed": tiff(PICTURE.T, extratags=[(274, 3, 1, 5)]),
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_one_picture_gives_one_mask_whatever_its_encoding_and_name(name):
    ENCODINGS[name]("picture")
    os.mkdir("folder"), os.rename("picture", "folder/picture.DAT")
    cli("threshold", "folder", "--format", "png")
    assert np.array_equal(load("entthresh-out/picture.kapur.png"), threshold(PICTURE).apply(PICTURE))


def test_a_large_png_takes_the_fast_path_unharmed():
    image = Image.fromarray(blobs(shape=(300, 301)))
    image.putpalette(ORDER.tobytes() * 3)
    image.save("a.png", transparency=70)
    assert np.array_equal(frames("a.png")[0][1], np.asarray(Image.open("a.png").convert("RGBA")))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_jpeg_orientations(orientation):
    save("a.jpg", exif=exif(orientation), dpi=(100, 200))
    ((frame, pixels),) = frames("a.jpg")
    assert np.array_equal(pixels[..., 0], np.asarray(ImageOps.exif_transpose(Image.open("a.jpg"))))
    assert frame.metadata.dpi == ((200, 100) if orientation > 4 else (100, 200))


def test_nodata_is_left_out_and_counted():
    raster = (PICTURE / 7).astype(np.float32)
    raster[0], raster[1, :5] = -3.4e38, np.nan
    tifffile.imwrite("a.tif", raster, extratags=[(42113, 2, 0, "-3.39999999999999996e+38")])
    row = cli("threshold", "a.tif").row
    assert row["message"] == "left out 69 pixels (5 NaN or infinite, 64 nodata)"
    assert row["thresholds"] == repr(threshold(raster, mask=raster > -1).thresholds[0])
    drawn = tifffile.TiffFile(cli("quantize", "a.tif").row["output"]).pages[0]
    assert (drawn.asarray()[0] == drawn.nodata).all() and np.isnan(drawn.asarray()[1, :5]).all()


def independent_reading(path):
    """The first frame by another decoder, as colours from 0 to 1 or as raw values, and the difference to allow."""
    if path.suffix == ".dcm":
        dataset = pydicom.dcmread(path)
        lookup = pydicom.pixels.apply_color_lut if "palette" in path.name else pydicom.pixels.apply_modality_lut
        return lookup(dataset.pixel_array, dataset), None
    if path.suffix == ".fits":
        return fits.getdata(path)[::-1], None
    if path.suffix.startswith(".tif"):
        with tifffile.TiffFile(path) as file:
            page = file.pages[0]
            if file.is_imagej or (page.photometric in (1, 2) and page.compression != 7):
                pixels = page.asarray()
                return np.moveaxis(pixels, 0, 2) if page.axes[0] == "S" else pixels, None
            if path.name == "cramps-tile.tif":  # this and the next are beyond Pillow
                return 255 - page.asarray(), None
            if path.name == "flower-separated-planar-16.tif":
                inks = np.moveaxis(page.asarray(), 0, 2) / 65535
                return (1 - inks[..., :3]) * (1 - inks[..., 3:]), 1 / 65535
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes())))
    if image.mode == "F":
        return np.asarray(image), None
    if image.mode.startswith("I"):
        return np.asarray(image) / 65535, 1 / 65535
    return np.asarray(image.convert("RGB")) / 255, (10 if image.mode == "LAB" else 1.01) / 255


@pytest.mark.filterwarnings("ignore:Palette images")
def test_real_files_agree_with_an_independent_reader(data):
    paths = sorted((data / "formats").glob("*/*"))
    assert len(paths) > 250
    for path in paths:
        (frame, ours), *_ = frames(path)
        theirs, tolerance = independent_reading(path)
        ours, theirs = ours[..., : frame.colours], np.atleast_3d(theirs)[..., : frame.colours]
        if path.name == "minisblack-2c-8b-alpha.tiff":  # stored premultiplied
            ours, theirs, tolerance = ours * (frames(path)[0][1][..., 1:] / 255), theirs / 255, 1 / 255
        if tolerance is None:
            assert np.array_equal(ours, theirs, equal_nan=True), path
        else:
            assert np.abs(ours / frame.limits[1] - theirs).max() <= tolerance, path


def test_every_real_file_is_thresholded(data):
    run = cli("threshold", data / "formats")
    assert set(run.column("status")) == {"ok", "flat"}
    assert len(set(run.column("file"))) == len(list((data / "formats").glob("*/*")))
    upright = [load(f"entthresh-out/exif_orientation/Landscape_{number}.kapur.png") for number in range(9)]
    assert all(np.mean(mask == upright[1]) > 0.95 for mask in upright)


def png_header(width, height):
    body = b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\x0d" + body + struct.pack(">I", zlib.crc32(body))


def test_the_size_limit_is_checked_from_the_header():
    Path("a.png").write_bytes(png_header(40000, 40000))
    Path("a.pgm").write_bytes(b"P5 40000 40000 255\n")
    tifffile.imwrite("a.tif", PICTURE)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(40000)
    assert all("--max-pixels" in text for text in cli("threshold", "a.png", "a.pgm", "a.tif", code=1).column("message"))
    for name, write in ENCODINGS.items():
        write(name)
    assert all(
        "--max-pixels" in text for text in cli("threshold", *ENCODINGS, "--max-pixels", 3071, code=1).column("message")
    )
    cli("threshold", *ENCODINGS, "--max-pixels", 3072)


def test_pillows_own_limit_does_not_apply():
    Image.new("1", (14000, 13000)).save("large.bmp")
    assert cli("threshold", "large.bmp", "--no-images").row["status"] == "flat"


def test_frames_are_capped(monkeypatch):
    monkeypatch.setattr("entropy_cli.images.model.MAX_FRAMES", 4)
    np.save("a.npy", np.zeros((5, 8, 8)))
    assert "5 frames; the limit is 4" in cli("threshold", "a.npy", code=1).stderr


@pytest.mark.parametrize(("name", "package"), [("dicom", "pydicom"), ("fits", "astropy")])
def test_a_missing_extra_is_named(monkeypatch, name, package):
    ENCODINGS[name]("picture")
    for module in [module for module in sys.modules if module.startswith(package)]:
        monkeypatch.setitem(sys.modules, module, None)
    for module in [module for module in sys.modules if module.startswith(f"entropy_cli.images.readers.{name}")]:
        monkeypatch.delitem(sys.modules, module)
    assert f'pip install ".[{name}]"' in cli("threshold", "picture", code=1).stderr


def test_truncated_files_are_errors():
    writers = ENCODINGS | {
        "jpeg": pillow(PICTURE, "JPEG"),
        "stack": tiff(np.stack([PICTURE] * 5)),
        "hyperstack": tiff(np.stack([PICTURE] * 5), imagej=True),
        "pages": tiff(np.stack([PICTURE] * 5), metadata=None, compression="zlib"),
        "empty": raw(b""),
    }
    for name, write in writers.items():
        write(name)
        os.truncate(name, int(os.path.getsize(name) * 0.6))
    run = cli("threshold", *writers, code=1)
    assert {row["file"]: row["status"] for row in run.rows} == dict.fromkeys(writers, "error")
    assert len(run.stderr.splitlines()) == len(writers) and files_in("entthresh-out") == ["thresholds.csv"]


def test_mutated_files_give_only_rows_and_clear_errors():
    rng, names = np.random.default_rng(0), []
    writers = [
        *ENCODINGS.values(),
        pillow(RGB, "JPEG"),
        *(pillow(RGB, kind) for kind in ("PDF", "AVIF", "JPEG2000", "SGI")),
        lambda path: Path(path).write_bytes(imagecodecs.jpegxl_encode(RGB, usecontainer=True)),
        tiff(np.stack([DEEP] * 2), imagej=True, compression="lzw", predictor=True),
        pillow(PICTURE > 99, "TIFF", compression="group4"),
        tiff(np.stack([DEEP] * 2), ome=True),
    ]
    for number, write in enumerate(
        [*writers, raw(b"value,count\n" + b"".join(b"%d,%d\n" % (i, i * i % 97) for i in range(40)))]
    ):
        write(f"seed{number}")
        for trial in range(10):
            mutant = bytearray(Path(f"seed{number}").read_bytes())
            for place in rng.integers(0, len(mutant) if trial % 2 else min(200, len(mutant)), rng.integers(1, 5)):
                mutant[place] = rng.integers(256)
            names.append(f"{number}-{trial}.{'csv' if number == len(writers) else 'img'}")
            Path(names[-1]).write_bytes(mutant)
    run = cli("threshold", *names, "--max-pixels", 10**6, code=1)
    assert list(dict.fromkeys(run.column("file"))) == names
    for row in run.rows:
        assert row["status"] in ("ok", "flat") or (
            row["message"] and not row["message"].split(":")[0].endswith("Error")
        ), row
