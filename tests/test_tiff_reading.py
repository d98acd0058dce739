"""TIFF as GDAL, ImageJ, microscopes and scanners write it."""

import struct
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from support import blobs, cli, frames, geotiff

from entropy_cli import threshold

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLANES = np.stack([blobs(seed, (64, 96)) // (1 + seed % 3) for seed in range(6)])
TILED = {"tiled": True, "blockxsize": 32, "blockysize": 32}


def as_read(path):
    """By band, with what is left out masked."""
    bands = []
    for frame, pixels in frames(path):
        out = np.zeros(pixels.shape, bool) if frame.nodata is None else pixels == frame.nodata
        out |= np.concatenate(list(frame.coverage(0))) == 0 if frame.coverage else False
        bands += list(np.ma.masked_invalid(np.ma.array(pixels, mask=out)).transpose(2, 0, 1))
    return np.ma.stack(bands)


HOLED = np.where(PLANES[:1] > 180, np.nan, PLANES[:1] / 7).astype("f4")
RGBA = np.concatenate([PLANES[:3] * (PLANES[3:4] > 60), np.uint8(255) * (PLANES[3:4] > 60)])
LOWEST = float(np.finfo("f4").min)


@pytest.mark.parametrize(
    ("bands", "options"),
    [
        (HOLED, {"compress": "lerc", "nodata": np.nan}),
        (HOLED, {"compress": "lerc_deflate", **TILED}),
        (np.concatenate([HOLED, HOLED[:, ::-1]]), {"compress": "lerc_zstd", "interleave": "band"}),
        (np.concatenate([HOLED, HOLED[:, ::-1]]), {"compress": "lerc", "interleave": "pixel"}),
        (RGBA, {"compress": "lerc", "photometric": "rgb", "alpha": "yes", **TILED}),
        (PLANES[:3], {"compress": "jpeg", "photometric": "minisblack", **TILED}),
        (PLANES[:2], {"compress": "jpeg", "photometric": "minisblack"}),
        (PLANES[:4], {"compress": "jpeg", "photometric": "minisblack"}),
        (PLANES[:3], {"compress": "jpeg", "interleave": "band", **TILED}),
        (np.where(np.arange(96) < 32, LOWEST, PLANES[:1]).astype("f4"), {"nodata": LOWEST, "sparse_ok": True, **TILED}),
        (PLANES[:1] * (np.arange(96) >= 32), {"sparse_ok": True, **TILED}),
        (PLANES[:2].astype("i2") - 99, {"compress": "lzw", "predictor": 2, "endianness": "big", "blockysize": 7}),
        (HOLED, {"compress": "zstd", "predictor": 3}),
        (PLANES[:1] // 16, {"compress": "packbits", "nbits": 4}),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_as_gdal_reads_it(bands, options):
    with rasterio.open(geotiff("a.tif", bands, **options)) as file:
        expected = np.ma.masked_invalid(file.read(masked="nodata" in options))
    found = as_read("a.tif")
    assert np.array_equal(np.ma.getmaskarray(found), np.ma.getmaskarray(expected))
    assert np.abs(found.filled(0).astype(float) - expected.filled(0)).max() <= 2 * ("jpeg" in options.values())


@pytest.mark.parametrize("stored", [LOWEST, -3.40282e38])
def test_a_rounded_extreme_is_nodata(stored):
    tifffile.imwrite("a.tif", np.nan_to_num(HOLED[0], nan=stored), extratags=[(42113, 2, 0, "-3.40282e+38", True)])
    assert threshold("a.tif", "otsu") == threshold(HOLED[0], "otsu")


@pytest.mark.parametrize(
    "storage", [{"compression": "lzw"}, {"compression": "packbits", "tile": (32, 32)}, {"compression": "zstd"}]
)
def test_a_short_segment_is_an_error(storage):
    tifffile.imwrite("a.tif", PLANES[0], **storage)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        counts = file.pages[0].tags[325 if "tile" in storage else 279]
        counts.overwrite((counts.value[0] // 2, *counts.value[1:]))
    assert "damaged" in cli("threshold", "a.tif", code=1).row["message"]


def test_a_list_of_pages_that_breaks_off_is_an_error_with_logging_off(caplog):
    caplog.set_level(100, "tifffile")
    tifffile.imwrite("a.tif", PLANES, metadata=None, compression="zlib")
    with tifffile.TiffFile("a.tif") as file:
        Path("b.tif").write_bytes(Path("a.tif").read_bytes()[: file.pages[4].offset])
    assert "damaged" in cli("threshold", "b.tif", code=1).row["message"]


def pages(path, planes, description):
    with tifffile.TiffWriter(path) as writer:
        for number, plane in enumerate(planes):
            writer.write(plane, description=None if number else description, metadata=None)


def ome(sizes, data):
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" SizeX="96" SizeY="64" {sizes}>{data}</Pixels>'
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}"><Image ID="Image:0">{pixels}</Image></OME>'


@pytest.mark.parametrize(("count", "warning"), [(1, "incomplete"), (2, "incomplete"), (3, ""), (6, "")])
@pytest.mark.parametrize(
    "description",
    ["ImageJ=1.53t\nimages=3\nslices=3\n", ome('SizeZ="3" SizeC="1" SizeT="1"', '<TiffData IFD="0" PlaneCount="3"/>')],
    ids=["imagej", "ome"],
)
def test_the_pages_count_and_not_a_stale_description(description, count, warning):
    pages("a.tif", PLANES[:count], description)
    run = cli("threshold", "a.tif", "-m", "fixed:t=50")
    assert np.array_equal(as_read("a.tif"), PLANES[:count]) and ("incomplete" in run.rows[0]["warning"]) == bool(
        warning
    )
    assert np.array_equal(as_read(run.rows[0]["output"]) > 0, PLANES[:count] > 50)


def test_each_file_of_a_set_gives_its_own_planes():
    links = "".join(
        f'<TiffData FirstT="{t}" FirstC="{c}" IFD="{t}" PlaneCount="1">'
        f'<UUID FileName="c{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for t in range(3)
        for c in range(2)
    )
    names = '<Channel ID="Channel:0:0" Name="DAPI"/><Channel ID="Channel:0:1" Name="GFP"/>'
    for c in range(2):
        pages(f"c{c}.ome.tif", PLANES[c::2], ome('SizeZ="1" SizeC="2" SizeT="3"', names + links))
    run = cli("threshold", "c0.ome.tif", "c1.ome.tif", "-m", "fixed:t=50")
    assert [row["channel"] + row["time"] for row in run.rows] == ["00", "01", "02", "10", "11", "12"]
    assert np.array_equal(as_read("c1.ome.tif"), PLANES[1::2]) and "incomplete" not in run.stderr
    Path("c0.ome.tif").unlink()
    assert all("incomplete" in word for word in cli("threshold", "c1.ome.tif", "--channel", "GFP").column("warning"))


@pytest.mark.parametrize(("offset", "slope"), [(-32768, 1), (0.5, 0.25)])
def test_imagejs_straight_line_is_applied(offset, slope):
    raw = PLANES[0].astype("u2") + 31000
    tifffile.imwrite("a.tif", raw, imagej=True, metadata={"cf": 0, "c0": offset, "c1": slope, "vunit": "HU"})
    assert np.array_equal(as_read("a.tif")[0], raw * float(slope) + offset)
    row = cli("quantize", "a.tif", "-m", "otsu").row
    assert np.abs(as_read(row["output"]) - as_read("a.tif")).mean() < 5
    assert tifffile.TiffFile(row["output"]).imagej_metadata["vunit"] == "HU"
    tifffile.imwrite("b.tif", raw, imagej=True, metadata={"cf": 10, "c0": 1, "c1": 2})
    assert "calibration" in cli("threshold", "b.tif").row["warning"]


@pytest.mark.parametrize("is_raw", [False, True])
def test_the_picture_under_a_thumbnail(is_raw):
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(
            PLANES[0, ::8, ::8],
            subfiletype=1,
            subifds=1,
            metadata=None,
            extratags=[(50706, 1, 4, (1, 4, 0, 0))] * is_raw,
        )
        writer.write(PLANES[0], metadata=None)
    row = cli("threshold", "a.tif", code=int(is_raw)).row
    assert "camera raw" in row["message"] if is_raw else np.array_equal(as_read("a.tif"), PLANES[:1])


def test_a_half_size_page_is_a_frame_unless_it_shows_the_same():
    for small, count in ((PLANES[0, ::2, ::2], 1), (blobs(2, (32, 48)), 2)):
        with tifffile.TiffWriter("a.tif") as writer:
            for page in (PLANES[0], small):
                writer.write(page, tile=(32, 32), metadata=None)
        assert len(frames("a.tif")) == count


def test_three_planes_tagged_as_rgb_get_a_warning():
    tifffile.imwrite("a.tif", PLANES[:3], photometric="rgb", planarconfig="separate")
    assert "axes" in cli("threshold", "a.tif").row["warning"]


def test_a_tag_that_points_nowhere_is_an_error():
    tifffile.imwrite("a.tif", PLANES[0], extratags=[(42113, 2, 0, "70.000000", True)])
    with tifffile.TiffFile("a.tif") as file:
        at = file.pages[0].tags[42113].offset + 8
    data = bytearray(Path("a.tif").read_bytes())
    data[at : at + 4] = struct.pack("<I", 10**9)
    Path("a.tif").write_bytes(data)
    assert "42113" in cli("threshold", "a.tif", code=1).row["message"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("mm_positions", ["0", "1", "0", "1"]), ("mm_stopped", ["0", "1", "2"]), ("ndpi_like.tif", [""])],
)
def test_micro_manager_and_ndpi(data, name, expected):
    assert cli("threshold", data / "faults/reading" / name).column("time") == expected
