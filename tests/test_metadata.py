"""What carries over to outputs, as GDAL, ome-types and Pillow read it."""

from pathlib import Path

import numpy as np
import ome_types
import pytest
import rasterio
import tifffile
from PIL import Image, ImageCms
from support import blobs, cli, geotiff, save

pytestmark = pytest.mark.usefixtures("in_one_process")

BANDS = np.stack([blobs(seed) for seed in range(5)])
HOLE = np.indices(BANDS.shape[1:])[1] < 10
LOSSLESS_JP2 = {"driver": "JP2OpenJPEG", "reversible": True, "quality": 100}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    "words", ["threshold", "threshold --bilevel", "quantize --values labels", "quantize", "measure"]
)
@pytest.mark.parametrize(("count", "by_mask"), [(1, False), (1, True), (5, False), (5, True)])
def test_a_map_keeps_its_bands_place_and_holes(count, by_mask, words, streamed, small_strips):
    bands = np.where(HOLE, 255, BANDS[:count]).repeat(2, 1).repeat(2, 2)
    geotiff("a.tif", bands, nodata=None if by_mask else 255)
    if by_mask:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True), rasterio.open("a.tif", "r+") as file:
            file.write_mask(bands[0] != 255)
    if streamed:
        small_strips()
    rows = cli(*words.split(), "a.tif", "-m", "otsu").rows
    with rasterio.open("a.tif") as given, rasterio.open(rows[0]["output"]) as written:
        assert (written.count, written.transform, written.crs) == (count, given.transform, given.crs)
        assert np.array_equal(written.read_masks(), given.read_masks())
        if "quantize" not in words:
            cuts = np.array([int(row["thresholds"]) for row in rows])[:, None, None]
            assert np.array_equal(written.read() > 0, (bands > cuts) & (bands != 255))


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_no_class_is_painted_with_nodata(dtype):
    with rasterio.open(
        cli(
            "quantize", geotiff("a.tif", np.array([[[-2, 2, 0, 90, 92]]], dtype), nodata=0), "-m", "otsu", "-n", "2"
        ).row["output"]
    ) as file:
        assert (file.read_masks(1) > 0).tolist() == [[True, True, False, True, True]]


def test_scale_offset_and_unit_are_for_pictures_only():
    with rasterio.open(geotiff("a.tif", BANDS[:2].astype("u2")), "r+") as file:
        file.scales, file.offsets, file.units, file.descriptions = (
            (0.02, 2),
            (-273.15, 0),
            ("degC", "<m>"),
            ("LST", "z"),
        )
    with rasterio.open(cli("quantize", "a.tif").rows[0]["output"]) as file:
        assert (file.scales, file.offsets, file.units) == ((0.02, 2), (-273.15, 0), ("degC", "<m>"))
    with rasterio.open(cli("threshold", "a.tif").rows[0]["output"]) as file:
        assert (file.scales, file.descriptions) == ((1, 1), ("LST", "z"))


def test_coordinates_carry_over_or_are_mourned():
    row = cli("threshold", geotiff("a.jp2", BANDS[:1], **LOSSLESS_JP2), "--format", "tiff").row
    with rasterio.open("a.jp2") as given, rasterio.open(row["output"]) as written:
        assert (written.transform, written.crs) == (given.transform, given.crs)
    save("b.png"), Path("b.pgw").write_text("10\n0\n0\n-10\n5\n5\n")
    assert all("metadata" in words for words in cli("threshold", "a.jp2", "b.png").column("warning"))


def test_each_series_keeps_its_pixel_size_and_names():
    with tifffile.TiffWriter("a.ome.tif") as writer:
        for size, names in ((2.0, ["DAPI", "A & B"]), (0.1, ["GFP", "DAPI"])):
            described = {"axes": "CYX", "PhysicalSizeX": size, "PhysicalSizeY": size, "Channel": {"Name": names}}
            writer.write(BANDS[:2], metadata=described | {"PhysicalSizeXUnit": "micron!"})
    Path("a.ome.tif").write_bytes(Path("a.ome.tif").read_bytes().replace(b"micron!", b"&#181;m"))
    for words, names in (([], ["DAPI", "A & B", "GFP", "DAPI"]), (["--channel", "dapi"], ["DAPI"] * 2)):
        run = cli("threshold", "a.ome.tif", *words)
        images = ome_types.from_tiff(run.rows[0]["output"]).images
        assert [one.pixels.physical_size_x for one in images] == [2.0, 0.1] and run.column("scene")[-1] == "1"
        assert [channel.name for one in images for channel in one.pixels.channels] == names


@pytest.mark.parametrize("name", ["png", "tiff", "webp"])
def test_a_colour_profile_goes_with_colour_pictures(name):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    save(f"a.{name}", np.dstack(BANDS[:3]), icc_profile=profile)
    for words, expected in (("quantize", profile), ("quantize --color gray", None), ("threshold", None)):
        output = cli(*words.split(), f"a.{name}", "--format", name).rows[0]["output"]
        assert Image.open(output).info.get("icc_profile") == expected


def test_shallow_pictures_stay_as_bright():
    shades = BANDS[:1] // 16
    painted = tifffile.imread(
        cli("quantize", geotiff("a.tif", shades, nbits=4), "-m", "otsu", "-n", "16").row["output"]
    )
    assert np.array_equal(painted, shades[0] * 17)
    geotiff("b.png", shades, driver="PNG", nbits=4, nodata=4)
    painted = np.asarray(Image.open(cli("quantize", "b.png", "-m", "otsu", "-n", "16").row["output"]))
    assert np.array_equal(painted, np.dstack([shades[0] * 17, (shades[0] != 4) * 255]))


@pytest.mark.parametrize("words", ["--format tiff", "--format tiff --bilevel", "--format png"])
def test_no_resolution_is_invented(words):
    tags = Image.Exif()
    tags[274] = 1
    save("a.jpg", exif=tags), tifffile.imwrite("b.tif", BANDS[0])
    for row in cli("threshold", "a.jpg", "b.tif", *words.split()).rows:
        with Image.open(row["output"]) as image:
            assert 282 not in image.tag_v2 if "tiff" in words else "dpi" not in image.info
            assert np.mean(np.asarray(image) > 0) == float(row["foreground"])
    row = cli("threshold", "a.jpg", *words.split(), "--dpi", "400").row
    assert Image.open(row["output"]).info["dpi"] == pytest.approx((400, 400), rel=1e-3)


def test_a_large_imagej_file_stays_one_that_imagej_opens(small_strips, monkeypatch):
    small_strips(), monkeypatch.setattr("entropy_cli.images.writers.tiff._BIGTIFF_BYTES", 100)
    tifffile.imwrite("a.tif", np.tile(BANDS, (1, 3, 3)), imagej=True, metadata={"axes": "ZYX"})
    with tifffile.TiffFile(cli("threshold", "a.tif").rows[0]["output"]) as file:
        assert file.imagej_metadata["slices"] == 5 and not file.is_bigtiff and not file.pages[0].is_tiled
