"""`measure`'s sizes, further columns, parents and files of one channel; and its holes, maps and stains."""

import math
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import regionprops
from support import ROOT, blobs, cli, files_in, geotiff, load, save, table

from entropy_cli import EntthreshError, measure
from entropy_cli.core.settings import PROPERTIES, SHAPE_PROPERTIES

PLACES = ("scene", "time", "slice")
pytestmark = pytest.mark.usefixtures("in_one_process")
Y, X = np.indices((140, 200))


def discs(*circles):
    return np.any([np.hypot(X - x, Y - y) <= radius for x, y, radius in circles], axis=0)


def ring_of(count, radius=15):
    reach = 0.9 * radius / math.sin(math.pi / count)
    turns = np.arange(count) * 2 * math.pi / count
    return [(70 + reach * math.cos(turn), 70 + reach * math.sin(turn), radius) for turn in turns]


@pytest.mark.parametrize("count", [3, 4, 5, 6, 8, 10])
def test_filling_holes_leaves_a_rosettes_gap_open(count):
    nuclei = discs(*ring_of(count), (170, 70, 15))
    found = measure(np.uint8(200 * (nuclei & ~discs((168, 68, 4)))), "otsu", fill_holes=True, split=True)
    assert found.count == count + 1 and np.sum((found.labels > 0) != nuclei) < 5  # a lone pixel in a cusp


@pytest.mark.parametrize("holes", [[(70, 70, 22)], [(58, 62, 7), (82, 62, 7), (70, 84, 7)]], ids=["hollow", "nucleoli"])
def test_an_objects_own_holes_are_still_filled(holes):
    found = measure(np.uint8(200 * (discs((70, 70, 30)) & ~discs(*holes))), "otsu", fill_holes=True, split=True)
    assert np.array_equal(found.labels, discs((70, 70, 30)))


@pytest.mark.parametrize("options", [{}, {"fill_holes": True}, {"split_by": "seams"}, {"volume": True}])
@pytest.mark.parametrize("count", [1, 12])
def test_nan_does_not_shatter_an_object(count, options):
    image = np.float32(20 + 180 * discs((70, 70, 24)))
    rows, columns = np.random.default_rng(0).integers(-14, 14, (2, count)) * (np.arange(count) > 0) + 70
    image[rows, columns] = np.nan
    found = measure(np.stack([image] * 5) if "volume" in options else image, "otsu", split=True, **options)
    assert found.count == 1 and (found.labels == (image > 100)).all()


@pytest.mark.parametrize("seed", range(40))
def test_splitting_with_holes_filled_loses_no_pixel_and_skips_no_number(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(5, 30, 2 + seed % 2))
    image = np.float32(ndimage.gaussian_filter(rng.normal(size=shape), seed % 3 / 2) > -0.1 * rng.random())
    image[rng.random(shape) < 0.03 * (seed % 4)] = np.nan
    options = {"fill_holes": True, "volume": len(shape) == 3, "channel_axis": None}
    found, whole = (measure(image, "fixed:t=0.5", split=split, **options) for split in (True, False))
    assert found.labels[image == 1].all() and not found.labels[np.isnan(image)].any()
    assert np.array_equal(found.objects["label"], np.arange(found.count) + 1)
    assert not found.labels[whole.labels == 0].any() or len(shape) == 3


@pytest.mark.parametrize("axes", ["TZYX", "ZTYX"])
def test_memory_does_not_grow_with_the_time_points(axes):
    def peak(times):
        stack = np.float32(np.broadcast_to(20 + 180 * discs((70, 70, 24)), (times, 2, *X.shape)))
        tifffile.imwrite("a.tif", stack if axes == "TZYX" else stack.swapaxes(0, 1), ome=True, metadata={"axes": axes})
        del stack
        tracemalloc.start()
        cli("measure", "-m", "otsu", "--volume", "--properties", "median", "--outlines", "roi", "a.tif", "-j", 1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(2)
    assert peak(40) - peak(4) < 36 * X.size * 4 / 3  # a third of a slice for each, which its rows and pages need


@pytest.mark.parametrize(
    ("code", "north", "doubt"),
    [(3857, 8.4e6, "3.99 times"), (4087, 6.67e6, "1.99 times"), (3857, 1e5, ""), (32633, 6e6, ""), (6933, 6e6, "")],
)
def test_a_projection_that_distorts_areas_is_named(code, north, doubt):
    geotiff("a.tif", blobs()[None])
    with rasterio.open("a.tif", "r+") as file:
        file.crs, file.transform = f"EPSG:{code}", rasterio.Affine(10, 0, 500000, 0, -10, north)
    row = cli("measure", "-m", "otsu", "a.tif").row
    assert row["warning"] == "projection" * bool(doubt) and doubt in row["message"]
    on_the_ground = cli("measure", "-m", "otsu", "a.tif", "--pixel-size", "5m").row
    assert (on_the_ground["warning"], float(on_the_ground["area"])) == ("", float(row["area"]) / 4)


STAINED = discs((40, 40, 12), (100, 90, 12))


def slide(dab):
    colours = np.where(discs((150, 40, 12))[..., None], (130, 125, 185), (225, 222, 235))
    colours = np.where(STAINED[..., None] & dab, (140, 100, 90), colours)
    return np.uint8(colours + np.random.default_rng(0).normal(0, 3, colours.shape))


@pytest.mark.parametrize("words", ["measure -m otsu", "threshold -m otsu", "measure -m li --blur 1"])
def test_a_slide_without_stain_is_warned_of(words):
    run = cli(*words.split(), "--channel", "dab", save("a.png", slide(False)), save("b.png", slide(True)))
    assert ["unstained" in word for word in run.column("warning")] == [True, False]
    assert measure(slide(False), "otsu", channel="dab", clamp="0.017:").count == 0


def test_unscanned_black_is_no_stain():
    image = slide(True)
    image[:, 170:] = 0
    found = measure(image, "otsu", channel="dab")
    assert np.array_equal(found.labels > 0, STAINED) and not found.warning
    image[:, 170:] = 2
    assert measure(image, "otsu", channel="dab").warning == "black"


@pytest.mark.parametrize(
    ("text", "x", "y", "unit"), [("0.65um", 0.65, 0.65, "um"), ("21.2, 10 µm", 21.2, 10, "um"), ("2e1nm", 20, 20, "nm")]
)
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif"])
def test_the_pixel_size_goes_into_the_table_and_the_label_image(name, text, x, y, unit):
    save(name, dpi=(50000, 50000))
    plain = measure(load(name), "otsu")
    row = cli("measure", "-m", "otsu", name, "--pixel-size", text).row
    assert (float(row["area"]), row["unit"], row["warning"]) == (pytest.approx(plain.area * x * y), unit, "")
    with tifffile.TiffFile(row["output"]) as file:
        assert file.imagej_metadata["unit"] == unit and file.pages[0].resolution == pytest.approx((1 / x, 1 / y))


@pytest.mark.parametrize("kind", ["slices", "pages", "ome", "imagej"])
def test_a_volumes_pixel_size(kind):
    stack = np.stack([blobs()] * 5)
    described = {"ome": {"axes": "ZYX", "PhysicalSizeX": 9, "PhysicalSizeY": 9, "PhysicalSizeZ": 3}}
    described["imagej"] = {"axes": "ZYX", "unit": "um", "spacing": 3}
    if kind == "slices":
        [save(f"a.tif/{z}.png", plane) for z, plane in enumerate(stack)]
    else:
        flavour = {kind: True, "resolution": (0.1, 0.1)} if kind in described else {}
        tifffile.imwrite("a.tif", stack, metadata=described.get(kind), **flavour)
    voxels = measure(stack, "otsu", volume=True).area
    row = cli("measure", "-m", "otsu", "--volume", "a.tif", "--pixel-size", "0.5,0.5,2um").row
    assert float(row["volume"]) == voxels / 2 == measure(stack, "otsu", volume=True, pixel_size="0.5,0.5,2um").area
    again = cli("measure", "--volume", row["output"], "--labels", row["output"], "-o", "again").row
    assert (float(again["volume"]), again["unit"]) == (voxels / 2, "um")
    row = cli("measure", "-m", "otsu", "--volume", "a.tif", "--pixel-size", "500nm").row
    expected = (voxels * 500 * 500 * 3000, "") if kind in described else (voxels, "calibration")
    assert (float(row["volume"]), row["warning"]) == expected


def test_labels_too_many_for_imagej_still_have_a_resolution():
    dots = np.zeros((600, 600), np.uint8)
    dots[::2, ::2] = 9
    with tifffile.TiffFile(cli("measure", save("a.png", dots), "--pixel-size", "0.5um").row["output"]) as file:
        page = file.pages[0]
        assert (page.dtype, page.resolutionunit.name, page.resolution) == ("uint32", "CENTIMETER", (20000, 20000))


@pytest.mark.parametrize("text", ["0.65", "um", "0um", "-1um", "1,2,3,4um", "1px", "nanum", "1,,2um", "0,65um,1"])
def test_a_wrong_pixel_size_is_refused(text):
    assert "--pixel-size must be" in cli("measure", save("a.png"), "--pixel-size", text, code=2).stderr


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 9999), st.sampled_from([0.003, 0.02, 0.3]), st.sampled_from([1, 3]))
def test_hulls_of_scattered_pixels_equal_those_of_scikit_image(seed, density, height):
    rng = np.random.default_rng(seed)
    labels = np.uint8(rng.integers(2, 12, (40, 50)) * (rng.random((40, 50)) < density))
    names = ["area_convex", "solidity", "feret_diameter_max"]
    found = measure(labels, labels=labels, properties=names, pixel_size=f"1,{height}um").objects
    for name in names:
        assert found[name] == pytest.approx([region[name] for region in regionprops(labels, spacing=(height, 1))])


@pytest.mark.filterwarnings("ignore:Failed to get convex hull")
@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(("size", "spacing"), [(None, (1, 1)), ("0.5,2um", (2, 0.5)), ("1,2,3um", (3, 2, 1))])
def test_properties_equal_those_of_scikit_image(size, spacing, streamed, small_strips):
    if streamed:
        small_strips()
    image = blobs(noise=35) if len(spacing) == 2 else np.stack([blobs(seed % 2, noise=22) for seed in range(5)])
    found = measure(image, "otsu", pixel_size=size, volume=len(spacing) == 3, properties=PROPERTIES)
    for at, region in enumerate(regionprops(found.labels, image, spacing=spacing)):
        for name in set(SHAPE_PROPERTIES) - {"feret_diameter_min", "length", "width"}:
            ours = found.objects[name][at]
            if name in ("solidity", "area_convex", "feret_diameter_max") and not region.image_convex.any():
                assert np.isnan(ours) == (name != "feret_diameter_max")
            elif np.isnan(ours):
                with pytest.raises(NotImplementedError):
                    getattr(region, name)
            else:
                assert ours == pytest.approx(getattr(region, name), abs=1e-6), name
        values = image[found.labels == region.label]
        assert (found.objects["std_gray"][at], found.objects["median_gray"][at]) == pytest.approx(
            (values.std(), np.median(values))
        )


def test_the_least_feret_diameter_is_the_narrowest_caliper():
    found = measure(blobs(noise=30), "otsu", pixel_size="0.5,2um", properties="feret_diameter_min")
    turns = np.linspace(0, math.pi, 20001)
    for label, ours in zip(found.objects["label"], found.objects["feret_diameter_min"], strict=True):
        centres = np.argwhere(found.labels == label)
        corners = np.concatenate([centres + step for step in np.ndindex(2, 2)]) * (2, 0.5)
        assert ours == pytest.approx(np.ptp(corners @ [np.cos(turns), np.sin(turns)], axis=0).min(), rel=1e-3)


def test_further_columns_are_appended_and_a_nan_channel_leaves_them_empty():
    stack = np.float32([blobs(), np.where(X[:48, :64] < 32, np.nan, 7)])
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "CYX"})
    words = ["measure", "-m", "otsu", "--channel", 0, "a.tif"]
    cli(*words, "-o", "plain"), cli(*words, "-o", "o", "--properties", "solidity,median", "--properties", "std")
    plain, more = table("plain/objects.csv"), table("o/objects.csv")
    assert list(more[0]) == [*list(plain[0])[:-3], "solidity", "median_0", "std_0", "median_1", "std_1", *PLACES]
    assert all(old.items() <= new.items() for old, new in zip(plain, more, strict=True))
    assert {(row["median_1"], row["std_1"]) for row in more} == {("", ""), ("7.0", "0.0")}
    cli(*words, "-o", "o")
    assert not any(row["solidity"] or row["std_0"] for row in table("o/objects.csv"))
    assert "solidity" in cli(*words, "--properties", "solidty", code=2).stderr


def test_a_users_column_that_is_called_like_a_property_stays_until_that_is_asked_for():
    words = ["measure", "-m", "otsu", save("a.png"), "-o", "o"]
    cli(*words)
    header, *lines = Path("o/objects.csv").read_text().splitlines()
    Path("o/objects.csv").write_text("\n".join([f"{header},extent", *(f"{line},mine" for line in lines), ""]))
    cli(*words)
    assert {row["extent"] for row in table("o/objects.csv")} == {"mine"}
    cli(*words, "--properties", "extent")
    assert all(0 < float(row["extent"]) <= 1 for row in table("o/objects.csv"))


def test_columns_follow_the_channels_names_or_are_warned_of():
    levels = {"DAPI": blobs(), "GFP": blobs() * 0 + 50, "RFP": blobs() * 0 + 120}
    for name, order in (("a.tif", ["DAPI", "GFP", "RFP"]), ("b.tif", ["DAPI", "RFP", "GFP"])):
        described = {"axes": "CYX", "Channel": {"Name": order}}
        tifffile.imwrite(name, np.stack([levels[one] for one in order]), ome=True, photometric=1, metadata=described)
    words = ["measure", "-m", "otsu", "--channel", "DAPI", "a.tif", "b.tif", "-o"]
    run = cli(*words, "plain")
    assert (
        run.column("warning") == ["", "channels"]
        and "mean_1 is RFP here, but GFP in a.tif" in run.stderr + run.rows[1]["message"]
    )
    assert cli(*words, "o", "--named-columns").column("warning") == ["", ""]
    assert {(row["mean_GFP"], row["mean_RFP"]) for row in table("o/objects.csv")} == {("50.0", "120.0")}
    assert "max_RFP" in measure("b.tif", "otsu", channel="DAPI", named_columns=True).objects


NUCLEI = discs((40, 40, 22), (110, 40, 22), (80, 100, 22))
SPOTS = discs((35, 35, 2), (48, 45, 2), (110, 60, 3), (170, 110, 2))  # the third lies on a rim, the last outside


def plate(*wells):
    for well in wells:
        (
            save(f"plate/{well}_w1.tif", np.uint8(20 + 180 * NUCLEI)),
            save(f"plate/{well}_w2.tif", np.uint8(10 + 90 * SPOTS)),
        )


def test_spots_per_nucleus_in_two_commands():
    plate("A01", "A02")
    words = ["measure", "-m", "otsu", "plate", "--channel-files", "_w1,_w2"]
    cli(*words, "--channel", "w1", "-o", "nuclei")
    assert files_in("nuclei")[0] == "A01.otsu.labels.tif"
    for _ in range(2):
        cli(*words, "--channel", 1, "--within", "nuclei", "--named-columns", "-o", "o")
    spots, parents = table("o/objects.csv"), table("o/parents.csv")
    assert [row["parent"] for row in spots] == ["1", "1", "2", "0"] * 2 and list(spots[0])[-4:] == ["parent", *PLACES]
    assert (spots[0]["mean_w1"], spots[0]["mean_w2"]) == ("200.0", "100.0")
    assert [(row["parent"], row["objects"], row["area"]) for row in parents] == [
        ("1", "2", "26"),
        ("2", "1", "29"),
        ("3", "0", "0"),
    ] * 2
    assert {row["parent_area"] for row in parents} == {str(NUCLEI.sum() // 3)}
    cli("measure", "-m", "otsu", "plate/A01_w2.tif", "--channel-files", "_w1,_w2", "--channel", 1, "-o", "o")
    assert {row["file"] for row in table("o/parents.csv")} == {"plate/A02_w1.tif"}
    cli("measure", "-m", "otsu", "plate/A01_w1.tif", "-o", "alone")
    cli(*words[:3], "plate/A01_w1.tif", *words[4:], "--channel", 1, "--within", "alone", "-o", "one.tif")
    assert [row["objects"] for row in table("one.parents.csv")] == ["2", "1", "0"]


@pytest.mark.parametrize("volume", [False, True])
def test_parents_keep_their_numbers_in_stacks_and_with_given_labels(volume):
    numbered = ndimage.label(NUCLEI)[0] * 100
    spots = np.stack([ndimage.label(SPOTS)[0] * 5] * 5)
    found = measure(spots, labels=spots, within=numbered, volume=volume)
    frames = 1 if volume else 5
    assert found.objects["parent"].tolist() == [100, 100, 200, 0] * frames
    assert (found.parents["parent"].tolist(), found.parents["objects"].tolist()) == (
        [100, 200, 300] * frames,
        [2, 1, 0] * frames,
    )
    assert measure(spots[0] * 0, "otsu", within=NUCLEI).parents["objects"].tolist() == [0, 0, 0]
    assert measure(SPOTS, "otsu", within=NUCLEI * 0).objects["parent"].tolist() == [0] * 4
    with pytest.raises(EntthreshError, match="shape"):
        measure(spots, "otsu", within=NUCLEI[1:])


def test_the_options_go_with_a_model():
    folder = ROOT / "tests/model_version_1"
    options = {"pixel_size": "2um", "properties": "extent", "outlines": "geojson", "within": np.ones((180, 240), bool)}
    found = measure(folder / "cells.png", model=folder / "gray.toml", split=True, **options)
    assert len(found.outlines["features"]) == len(found.objects["extent"]) == found.count > 1 and found.unit == "um"
    assert found.parents["objects"].sum() == np.count_nonzero(found.objects["parent"]) > 1


def test_a_missing_or_unlike_partner_is_that_images_error():
    plate("A01", "A02", "A03", "A04", "A05")
    Path("plate/A02_w1.tif").unlink(), save("plate/A03_w2.tif"), Path("plate/A04_w2.tif").write_text("no image")
    save("plate/A01_w10.tif")
    run = cli("measure", "-m", "otsu", "--channel", 0, "--channel-files", "_w1,_w2", "plate", code=1)
    assert run.column("status") == ["ok", "error", "error", "error", "ok"] and "1 without _w1 or _w2" in run.stderr
    for row, cause in zip(
        run.rows[1:], ("A02_w1.tif is missing", "A03_w2.tif: its size", "A04_w2.tif: not an image"), strict=False
    ):
        assert cause in row["message"]
    assert "two or more" in cli("measure", "plate", "--channel-files", "_w1", code=2).stderr


def test_channel_files_make_stacks_volumes_and_examples():
    for z in range(3):
        (
            save(f"v/s{z}_a.png", blobs()),
            save(f"v/s{z}_b.png", blobs() * 0 + z),
            save(f"truth/s{z}.png", blobs(noise=0) > 120),
        )
    words = ["-m", "otsu", "--channel-files", "_a,_b"]
    assert cli("threshold", *words, "v").column("channel") == ["0", "1"] * 3
    row = cli("measure", *words, "--channel", "a", "--volume", "v", "-o", "o").row
    assert {one["mean_1"] for one in table("o/objects.csv")} == {"1.0"}
    (
        tifffile.imwrite("t_a.tif", np.stack([blobs()] * 3), photometric=1),
        tifffile.imwrite("t_b.tif", np.stack([blobs(1)] * 3), photometric=1),
    )
    assert cli("measure", *words, "--channel", "a", "--volume", "t_a.tif").row["volume"] == row["volume"]
    cli("tune", *words, "v", "--truth", "truth", "--plain", "--pixel-size", "2um", "-o", "lab.toml")
    assert cli("measure", "--settings", "lab.toml", "v", "-o", "tuned").column("unit") == ["um"] * 3


@pytest.mark.parametrize("name", ["bmp", "gif", "webp", "pdf", "pbm"])
def test_a_format_that_holds_no_labels_is_refused_before_the_work(name):
    save("a.png", blobs())
    for words in (("--format", name), ("-o", f"labels.{name}")):
        assert f"{name} cannot hold label images" in cli("measure", "a.png", *words, code=2).stderr
    assert [path.name for path in Path().iterdir()] == ["a.png"]
    assert cli("measure", "a.png", "--format", name, "--no-images").row["status"] == "ok"


@pytest.mark.parametrize("name", ["png", "tif", "jp2", "pgm", "ppm", "npy"])
def test_the_other_formats_hold_labels(name):
    save("a.png", blobs())
    assert Path(cli("measure", "a.png", "--format", name).row["output"]).suffix == f".{name}"
