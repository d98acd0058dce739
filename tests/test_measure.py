"""`measure`: its figures against scikit-image's, calibration, given labels, splitting and volumes."""

import re
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage.measure import label, regionprops
from skimage.segmentation import clear_border
from support import SAMPLES, blobs, cli, frames, load, save, table

from entropy_cli import EntthreshError, measure
from entropy_cli.report.overlay import OUTLINE_COLOUR

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
IMAGE = blobs(shape=(70, 90), noise=20)
LABELS = label(IMAGE > 120)
FIXED = ("-m", "fixed:t=120")
Y, X = np.indices((90, 140))


def objects(folder="entthresh-out"):
    rows = table(f"{folder}/objects.csv")
    texts = ("file", "channel", "unit", "method", "output")
    return {key: np.array([row[key] if key in texts else float(row[key] or "nan") for row in rows]) for key in rows[0]}


def assert_as_regionprops(found, labels, channels, spacing=None):
    for name, image in channels.items():
        regions = regionprops(labels, image, spacing=spacing)
        expected = {key: [region[key] for region in regions] for key in ("label", "area")}
        expected["diameter"] = [region.equivalent_diameter_area for region in regions]
        expected |= dict(zip("xyz", np.transpose([region.centroid[::-1] for region in regions]), strict=False))
        expected |= {f"{k}_{name}": [region[f"intensity_{k}"] for region in regions] for k in ("mean", "min", "max")}
        expected[f"sum_{name}"] = ndimage.sum_labels(image, labels, expected["label"])
        expected["border"] = ~np.isin(expected["label"], clear_border(labels)) if labels.ndim == 2 else found["border"]
        if labels.ndim == 2 and (spacing is None or spacing[0] == spacing[1]):
            lengths = expected["perimeter"] = np.array([region.perimeter for region in regions])
            expected["circularity"] = 4 * np.pi * np.array(expected["area"]) / np.where(lengths, lengths**2, np.nan)
        for key, values in expected.items():
            assert np.allclose(found[key], values, rtol=1e-9, equal_nan=True), key


@given(
    st.integers(0, 999), st.floats(0.2, 0.7), st.sampled_from(["u1", "i2", "u4", "f8"]), st.sampled_from([23, 1 << 19])
)
def test_any_objects_whole_and_in_strips(seed, share, dtype, pixels):
    noise = np.random.default_rng(seed).random((60, 23))
    image = (250 * noise).astype(dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("entropy_cli.core.planes.STRIP_PIXELS", pixels)
        patch.setattr("entropy_cli.cleanup.components._MAX_SINGLE_SLAB_STRIPS", 9)
        found = measure(image, f"fixed:t={250 * (1 - share)}")
    assert np.array_equal(found.labels, label(image > found.thresholds[0])) and found.area == (found.labels > 0).sum()
    assert_as_regionprops(found.objects, found.labels, {"gray": image})


@pytest.mark.parametrize("axes", ["TCYX", "CTYX"])
@pytest.mark.parametrize("words", ["--channel 1 --blur 1 --flatten --scope file", "--fill-holes --min-area 9 --split"])
def test_intensities_are_the_originals_of_every_channel(axes, words, small_strips):
    stack = np.array([[blobs(3 * t + c, (70, 90)) * np.uint16(c + 1) for c in range(2)] for t in range(3)])
    described = {"axes": axes, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite(
        "a.tif", stack if axes[0] == "T" else stack.swapaxes(0, 1), ome=True, metadata=described, photometric=1
    )
    small_strips()
    run, masks = (
        cli(command, "a.tif", "-m", "otsu", *words.split(" --split")[0].split(), *more)
        for command, more in (("measure", ["--split"] * ("--split" in words)), ("threshold", []))
    )
    found, written = objects(), frames(run.rows[0]["output"])
    assert list(run.rows[0]) == [*masks.rows[0], "objects", "area", "unit", "channel_names"] and run.column(
        "thresholds"
    ) == masks.column("thresholds")
    for row, (frame, labels), (_, mask) in zip(run.rows, written, frames(masks.rows[0]["output"]), strict=True):
        own = (found["frame"] == int(row["frame"])) & (found["channel"] == row["channel"])
        assert np.array_equal(labels > 0, mask > 0) and frame.metadata.pixel_size[:3] == (0.5, 0.5, "um")
        assert (int(row["objects"]), float(row["area"]), row["unit"]) == (labels.max(), (mask > 0).sum() / 4, "um")
        channels = dict(enumerate(stack[int(row["frame"])]))
        assert_as_regionprops({key: column[own] for key, column in found.items()}, labels[..., 0], channels, (0.5, 0.5))


def test_colour_nan_and_a_region():
    rgb = np.dstack([IMAGE, 255 - IMAGE, IMAGE // 2])
    found = measure(rgb, "otsu", channel="dab")
    assert_as_regionprops(found.objects, found.labels, dict(zip("rgb", np.moveaxis(rgb, 2, 0), strict=True)))
    assert (found.objects["min_dab"] > found.thresholds[0]).all()
    image = np.array([[[9, 9, 0, 9, 0, 9]] * 3, [[1, np.nan, 0, np.nan, 0, 5]] * 3])
    found = measure(image, "otsu", image[0] >= [0, 0, 0, 0, 0, 99], channel_axis=0, channel=0)
    assert np.array_equal(found.objects["mean_1"], [1, np.nan], equal_nan=True) and found.area == 9


def imagej(unit, per_unit=(4, 4), **more):
    return {"imagej": True, "resolution": per_unit, "metadata": {"unit": unit, **more}}


GEO = [(33550, 12, 3, (30, 30, 0), True), (34735, 3, 8, (1, 1, 0, 1, 3076, 0, 1, 9001), True)]


@pytest.mark.parametrize(
    ("options", "unit", "area"),
    [
        (imagej("micron"), "um", 1 / 16),
        (imagej("\\u00B5m", (2, 4)), "um", 1 / 8),
        (imagej("mm", yunit="um", per_unit=(1000, 1)), "mm", 1e-6),
        (
            {"ome": True, "metadata": {"PhysicalSizeX": 80, "PhysicalSizeY": 0.08, "PhysicalSizeXUnit": "nm"}},
            "nm",
            6400,
        ),
        ({"resolution": (20000, 20000), "resolutionunit": "centimeter"}, "um", 0.25),
        ({"extratags": GEO}, "m", 900),
        ({}, "px", 1),
        (imagej("pixel"), "px", 1),
        (imagej("inch", (400, 400)), "px", 1),
        (imagej("micron", (1 / 21.2, 1 / 21.2)), "um", 21.2**2),
        ({"ome": True, "metadata": {"PhysicalSizeX": 352.78, "PhysicalSizeY": 352.78}}, "um", 352.78**2),
        ({"resolution": (1e4 / 5.3, 1e4 / 5.3), "resolutionunit": "centimeter"}, "um", 5.3**2),
        *(({"resolution": (dpi, dpi), "resolutionunit": "inch"}, "px", 1) for dpi in (72, 300, 4800)),
        *(({"resolution": (dots, dots), "resolutionunit": "centimeter"}, "px", 1) for dots in (118, 1574.8)),
    ],
    ids=str,
)
def test_only_a_real_calibration_gives_units(options, unit, area):
    tifffile.imwrite("a.tif", IMAGE, **options)
    row = cli("measure", "a.tif", *FIXED).row
    assert (row["unit"], float(row["area"])) == (unit, pytest.approx(area * (LABELS > 0).sum()))
    assert ("72 dpi" in row["message"]) == (area == 352.78**2)
    assert np.isnan(objects()["perimeter"]).all() == (area == 1 / 8) == ("not square" in row["message"])
    assert measure(row["output"], "fixed:t=0").area == pytest.approx(
        float(row["area"])
    )  # the labels are calibrated too
    assert measure(save("a.png", IMAGE, dpi=(50000, 50000))).unit == "px"


def test_each_series_has_its_own_pixel_size():
    with tifffile.TiffWriter("a.tif", ome=True) as writer:
        for size in (2.0, 0.1):
            writer.write(IMAGE, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    areas = list(map(float, cli("measure", "a.tif", *FIXED).column("area")))
    assert areas[0] == pytest.approx(400 * areas[1])


def test_more_objects_than_16_bits_hold_and_none():
    dots = np.zeros((3, 520, 520), np.uint8)
    dots[1, ::2, ::2] = 200
    tifffile.imwrite("a.tif", dots, **imagej("um", axes="TYX"))
    run = cli("measure", "a.tif", *FIXED)
    frame, labels = frames(run.rows[0]["output"])[1]
    assert (
        run.column("objects") == ["0", "67600", "0"] and labels.max() == 67600 and frame.metadata.pixel_size.x == 0.25
    )
    assert cli("measure", save("black.png", dots[0]), "-o", "none").row["objects"] == "0" and not table(
        "none/objects.csv"
    )


def test_on_a_page_the_ink_is_measured():
    row = cli("measure", SAMPLES / "page.png", "-m", "page").row
    assert 200 < int(row["objects"]) < 300 and float(row["foreground"]) < 0.2 and not row["warning"]


def test_given_labels_keep_their_numbers():
    numbers = np.select([X < 20, X < 30, X > 130], [7, 2**40, 7]) * (Y > 9) * (Y < 50)
    stack = np.stack([blobs(seed, X.shape) for seed in range(2)])
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "CYX"}), np.save("l.npy", numbers)
    row = cli("measure", "a.tif", "--labels", "l.npy").row
    found = objects()
    assert found["label"].tolist() == [7, 2**40] and np.array_equal(tifffile.imread(row["output"]), numbers)
    assert_as_regionprops(found | {"label": [1, 2]}, np.unique(numbers, return_inverse=True)[1], dict(enumerate(stack)))
    assert cli("measure", "a.tif", *row["settings"].split(), "--clear-border").row["objects"] == "1"
    assert "is for masks" in cli("measure", "a.tif", "--labels", "l.npy", "--split", code=1).row["message"]
    assert measure(stack, labels=numbers, channel_axis=0, channel=1, max_area=400).objects["label"].tolist() == [2**40]


def test_given_masks_of_any_kind():
    save("in/a.png", IMAGE), save("in/b.png", IMAGE), save("in/c.png", IMAGE), save("in/d.png", IMAGE), save("in/e.png")
    save("m/a_mask.png", LABELS > 0), save("m/b.png", np.uint8((LABELS > 0)[..., None] * [255, 0, 0]))
    palette = Image.fromarray(LABELS.astype(np.uint8)).convert("P")
    palette.putpalette([0, 0, 0] + [9, 200, 9] * 255), palette.save("m/c.png"), save("m/d.jpg", IMAGE)
    run = cli("measure", "in", "--labels", "m", code=1)
    assert run.column("objects") == [str(LABELS.max())] * 3 + ["", ""] and "JPEG" in run.rows[3]["message"]
    assert measure(IMAGE, labels=LABELS == 0, invert=True).count == LABELS.max()
    with pytest.raises(EntthreshError, match="whole numbers"):
        measure(IMAGE, labels=IMAGE / 255)


def discs(*circles):
    return np.any([np.hypot(X - x, Y - y) <= radius for x, y, radius in circles], axis=0)


@pytest.mark.parametrize(
    ("mask", "count"),
    [
        (discs((30, 40, 15), (58, 40, 15), (44, 64, 15), (110, 30, 3)), 4),
        (discs((30, 40, 22), (59, 45, 10)), 2),
        (discs(*((10 + 9 * k, 20 + k % 2 * 3, 5) for k in range(12))), 12),
        (np.hypot((X - 70 + Y / 2 - 20) / 50, (Y - 45) / 12) < 1, 1),
        ((abs(X - 2 * Y) < 8) & (abs(Y - 35) < 25), 1),
        (X < 0, 0),
        (X >= 0, 1),
    ],
    ids=["clump", "unequal", "chain", "ellipse", "rod", "empty", "full"],
)
def test_splitting_parts_what_has_a_neck_and_keeps_every_pixel(mask, count):
    found = measure(mask, "fixed:t=0", split=True)
    assert found.count == count == found.labels.max() and np.array_equal(found.labels > 0, mask)


def rods(gap=0.35):
    """Five that lie side by side, with a dim seam between them."""
    inside = (abs(Y - 45) < 30) & (X >= 20) & (X < 70)
    return np.random.default_rng(0).normal(20 + 200 * inside * (1 - gap * ((X % 10 == 0) & (X > 20))), 3), inside


@pytest.mark.parametrize("dark", [False, True])
def test_seams_part_what_has_no_neck(dark):
    image, inside = rods()
    image[50, 35] = np.nan
    options = {"invert": dark, "split_scale": 8}
    found = measure(-image if dark else image, "otsu", split_by="seams", **options)
    assert found.count == 5 and np.array_equal(found.labels > 0, inside & np.isfinite(image))
    assert found.objects["x"] == pytest.approx([25, 35, 45, 55, 65], abs=1.5) and "seams" in found.message
    assert measure(rods(gap=0)[0], "otsu", split_by="seams", split_scale=8).count == 1
    assert measure(rods()[0], "otsu", split_by="shape").count == 1


def test_seams_in_given_masks_and_across_slices():
    image, inside = rods()
    assert measure(image, labels=inside, split_by="seams", split_scale=8).count == 5
    for volume in (np.array([image] * 9), np.array([image.T] * 9).swapaxes(0, 1)):
        assert measure(volume, "otsu", volume=True, split_by="seams", split_scale=8).count == 5


def test_the_scale_can_be_set_and_limits_come_after_splitting():
    mask = discs((10, 40, 12), (30, 40, 12), (50, 40, 12))
    assert measure(mask, "fixed:t=0", split_scale=200).count == 1
    found = measure(mask, "fixed:t=0", split=True, max_area=600, clear_border=True)
    assert found.objects["label"].tolist() == [1, 2] and not found.labels[:, :15].any()


VOLUME = (
    (ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 600, (12, 40, 50)), 1.5) + 100)
    .clip(0, 255)
    .astype("u1")
)


@pytest.mark.parametrize("axes", ["TZCYX", "CZTYX"])
def test_a_volume_for_each_time_point(axes):
    stack = np.array([[VOLUME, VOLUME // 3], [VOLUME[::-1], VOLUME // 2]])
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    ordered = stack.transpose(["TCZYX".index(axis) for axis in axes])
    tifffile.imwrite("a.tif", ordered, ome=True, metadata={"axes": axes, **sizes}, photometric="minisblack")
    run = cli("measure", "a.tif", "--volume", "--channel", "0", "-m", "otsu", "--factor", "1.3", "--overlay")
    found, written = objects(), tifffile.imread(run.rows[0]["output"])
    for time, row in enumerate(run.rows):
        labels = label(stack[time, 0] > float(row["thresholds"]))
        assert np.array_equal(written[time] if axes[0] == "T" else written[:, time], labels)
        assert (float(row["volume"]), float(row["foreground"])) == ((labels > 0).sum() / 2, (labels > 0).mean())
        own = {key: column[found["frame"] == time] for key, column in found.items()}
        assert_as_regionprops(own, labels, dict(enumerate(stack[time])), (2, 0.5, 0.5))
    assert len(run.rows) == 2 and len(set(run.column("thresholds"))) == 1
    assert len(cli("measure", "a.tif", "--volume", "--no-images").rows) == 4


def test_a_folder_of_slices_in_natural_order():
    for z, plane in enumerate(VOLUME):
        save(f"ct/core.1/s{z}.png", plane), save(f"masks/core.1/s{z}.png", plane > 140)
    tifffile.imwrite("ct/other.tif", VOLUME)
    expected = measure(VOLUME, "otsu", volume=True, invert=True, min_area=5)
    run = cli("measure", "ct", "--volume", "-m", "otsu", "--invert", "--min-area", "5")
    assert run.column("output") == [f"entthresh-out/{name}.otsu.labels.tif" for name in ("core.1", "other")]
    assert all(
        np.array_equal(tifffile.imread(row["output"]), expected.labels) and not row["warning"] for row in run.rows
    )
    for inputs, masks in ((["ct/core.1"], "masks/core.1"), (sorted(Path("ct/core.1").iterdir()), "masks")):
        assert cli("measure", *inputs, "--volume", "--labels", masks).row["objects"] == str(label(VOLUME > 140).max())
    Path("ct/core.1/s4.png").unlink()
    assert "s3.png is followed by s5.png" in cli("measure", "ct/core.1", "--volume").row["message"]
    for damage in (lambda: save("ct/core.1/s4.png"), lambda: Path("ct/core.1/s4.png").write_bytes(b"x")):
        damage()
        assert "the slice s4.png" in cli("measure", "ct/core.1", "--volume", code=1).row["message"]


def test_clean_up_and_splitting_in_three_dimensions():
    z, y, x = np.indices((26, 30, 60))
    balls = [np.sqrt((z - 13) ** 2 + (y - 15) ** 2 + (x - at) ** 2) for at in (15, 31)]
    volume = ((np.minimum(*balls) < 10) & (balls[0] > 2)) | (
        (np.hypot(y - 15, x - 52) < 5) & (np.hypot(y - 15, x - 52) > 2)
    )
    found = measure(volume, "fixed:t=0", volume=True, fill_holes=True)
    assert np.array_equal(found.labels > 0, ndimage.binary_fill_holes(volume)) and found.objects["border"].tolist() == [
        1,
        0,
    ]
    found = measure(volume, "fixed:t=0", volume=True, fill_holes=True, split=True, clear_border=True)
    assert found.objects["x"] == pytest.approx([15, 31], abs=0.6)


@pytest.mark.parametrize("face", [0, -1])
def test_an_object_in_the_first_or_last_slice_is_on_the_border(face):
    volume = np.zeros((5, 20, 20), np.uint8)
    volume[face, 3:6, 3:6] = volume[2, 12:15, 12:15] = 9
    assert measure(volume, "fixed:t=0", volume=True, clear_border=True).objects["z"].tolist() == [2]


@pytest.mark.parametrize("coarse", "ZYX")
def test_splitting_goes_by_real_distances(coarse):
    z, y, x = np.indices((60, 60, 60)) - 30
    along = {"Z": z, "Y": y, "X": x}[coarse]
    across = z**2 + y**2 + x**2 - along**2
    balls = (across + (abs(along) - 10) ** 2 < 12**2)[tuple(slice(0, 60, 3 if axis == coarse else 1) for axis in "ZYX")]
    sizes = {f"PhysicalSize{axis}": 3 if axis == coarse else 1 for axis in "ZYX"}
    tifffile.imwrite("a.tif", balls.astype("u1"), ome=True, metadata={"axes": "ZYX", **sizes})
    found = measure("a.tif", "fixed:t=0", volume=True, split=True)
    diameter = float(re.search(r"scale of ([\d.]+) px", found.message)[1]) * sizes["PhysicalSizeX"]
    assert found.count == 2 and diameter == pytest.approx(24, abs=2)


def test_the_objects_share_is_of_the_valid_pixels():
    image = np.where(X < 70, Y < 9, np.nan).astype("f4")
    tifffile.imwrite("a.tif", image)
    assert float(cli("measure", "a.tif", "-m", "fixed:t=0.5").row["foreground"]) == pytest.approx(0.1)


def test_a_volume_without_a_known_depth_is_in_voxels():
    tifffile.imwrite("a.tif", VOLUME, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": 4, "PhysicalSizeY": 4})
    row = cli("measure", "a.tif", "--volume").row
    assert row["unit"] == "px" and "calibration" in row["warning"]


@pytest.mark.parametrize("flag", ["--split", "--volume"])
def test_what_does_not_fit_in_memory_is_refused(flag, monkeypatch):
    monkeypatch.setattr("entropy_cli.measuring.frames.measure_usable_memory", lambda: 100_000)
    tifffile.imwrite("a.tif", VOLUME)
    assert f"{flag} it would need" in cli("measure", "a.tif", flag, code=1).row["message"]


@pytest.mark.parametrize("command", ["threshold", "measure"])
def test_a_hint_when_slices_differ(command):
    for name, stack in (("even.tif", [IMAGE] * 2), ("fading.tif", [IMAGE, IMAGE // 3])):
        tifffile.imwrite(name, np.array(stack))
        assert ("--scope file" in cli(command, name, "-m", "otsu").stderr) == (name == "fading.tif")
    assert not cli(command, name, "-m", "otsu", "--scope", "file", "-o", "pooled").stderr.count("vary")


@pytest.mark.parametrize("command", ["threshold", "measure"])
def test_an_overlay_shows_the_outlines_on_the_picture(command, small_strips):
    mask = discs((30, 40, 15), (90, 50, 9))
    picture = np.where(mask[..., None], (200, 150, 90), (20, 40, 60)).astype(np.uint8)
    small_strips()
    cli(command, save("in/a.png", picture), "-m", "otsu", "--overlay", "-o", "in")
    outline = mask & ~ndimage.binary_erosion(mask)
    assert np.array_equal(load("in/a.otsu.overlay.png"), np.where(outline[..., None], OUTLINE_COLOUR, picture))
    assert cli(command, "in", "-m", "otsu", "--blur", "1", "-o", "in").column("file") == ["in/a.png"]
    assert not Path("in/a.otsu.overlay.png").exists()  # it showed other settings
    tifffile.imwrite("s.tif", VOLUME[:2]), cli(command, "s.tif", "--overlay", "-o", "one.tif")
    assert tifffile.imread("one.overlay.tif", key=[0, 1]).shape == (2, 40, 50, 3)
