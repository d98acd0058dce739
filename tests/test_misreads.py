"""Inputs, as other programs save and name them, that could give a wrong result without a word."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from skimage.color import hed2rgb
from support import ROOT, blobs, cli, files_in, save, table

from entropy_cli import measure
from entropy_cli.cli import main
from entropy_cli.core.text import quote_for_shell
from entropy_cli.images import histograms
from entropy_cli.images.model import turn_upright

pytestmark = pytest.mark.usefixtures("in_one_process")
OBJECTS = "entthresh-out/objects.csv"
ID = "{}B71C0E5-1F20-4A8C-9D41-0A5E6C7D8E9F".format


def squares(count, shape=(48, 64)):
    """Labels of that many objects."""
    labels = np.zeros(shape, np.int32)
    for number in range(count):
        top, left = 4 + 12 * (number // 5), 4 + 12 * (number % 5)
        labels[top : top + 6, left : left + 6] = number + 1
    return labels


def field(count):
    return np.random.default_rng(count).normal(30 + 150 * (squares(count) > 0), 3).astype(np.uint8)


def counts(run):
    return list(map(int, run.column("objects")))


def save_stack(path, planes, axes):
    tifffile.imwrite(path, planes, imagej=True, metadata={"axes": axes})
    return path


def save_planes_as_colours(path, planes):
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")
    return path


@pytest.mark.parametrize("dtype", ["i4", "u1", "u2", "i8", "f4"])
@pytest.mark.parametrize(("shape", "axes"), [((3,), "T"), ((4,), "Z"), ((3,), "C"), ((2, 3), "TZ")])
def test_a_stack_of_labels_that_was_saved_as_colour(shape, axes, dtype):
    expected = [2 + 2 * at for at in range(np.prod(shape))]
    save_stack("a.tif", np.reshape(list(map(field, expected)), (*shape, 48, 64)), f"{axes}YX")
    save_planes_as_colours("l.tif", np.reshape(list(map(squares, expected)), (*shape, 48, 64)).astype(dtype))
    run = cli("measure", "a.tif", "--labels", "l.tif")
    assert counts(run) == expected and not any(run.column("warning"))
    assert counts(cli("measure", "a.tif", "-m", "fixed:t=0", "--mask", "l.tif")) == expected
    scored = cli("compare", "a.tif", "-m", "otsu", "--truth", "l.tif")
    assert set(scored.column("f_measure")) == {"1.0"} and not any(scored.column("warning"))


def test_such_labels_serve_a_volume_and_the_library_and_are_doubted_on_one_frame():
    save_stack("a.tif", np.stack([field(2), field(4), field(6)]), "ZYX")
    save_planes_as_colours("l.tif", np.stack([squares(2), squares(4), squares(6)]))
    assert counts(cli("measure", "a.tif", "--labels", "l.tif", "--volume")) == [6]
    assert measure("a.tif", labels="l.tif").count == 12
    assert "red, green and blue planes" in cli("measure", save("b.png", field(6)), "--labels", "l.tif").row["message"]


def save_turned(path, pixels, orientation):
    if path.endswith(".tif"):
        tifffile.imwrite(path, pixels, extratags=[(274, "H", 1, orientation)])
        return path
    exif = Image.Exif()
    exif[274] = orientation
    return save(path, pixels, exif=exif, quality=98)


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_labels_on_a_turned_image_fit_or_get_a_warning(name, orientation):
    save_turned(name, field(7), orientation)
    as_stored = squares(7).astype("u1")
    for labels, is_upright in ((as_stored, orientation == 1), (turn_upright(as_stored, orientation), True)):
        row = cli("measure", name, "--labels", save("l.png", labels)).row
        fits = min(float(found["mean_gray"]) for found in table(OBJECTS)) > 170
        assert fits == (is_upright or orientation > 4)
        assert (f"orientation {orientation}" in row["message"]) == (orientation in (2, 3, 4))
    assert cli("measure", name, "--labels", save_turned("l.tif", as_stored, orientation)).row["warning"] == ""
    for kind in ("roi", "geojson"):
        warning = cli("measure", name, "-m", "otsu", "--outlines", kind).row["warning"]
        assert warning == ("" if orientation == 1 else "orientation")


def test_a_square_turned_image_is_always_in_doubt():
    save_turned("a.png", field(7)[:, :48], 6)
    assert cli("threshold", "a.png", "-m", "otsu", "--mask", save("m.png", field(7)[:, :48] > 0)).row["warning"] == (
        "orientation"
    )


@pytest.mark.parametrize("pieces", ["_1,_2", "-01,-02", "_1*,_2*"])
def test_a_number_that_is_a_piece_means_that_piece(pieces):
    for piece, count in zip(pieces.replace("*", "").split(","), (3, 8), strict=True):
        save(f"in/A{piece}.png", field(count))
    for channel, count in (("1", 3), ("2", 8), ("0", 3)):
        row = cli("measure", "in", "-m", "otsu", f"--channel-files={pieces}", "--channel", channel, "--no-images").row
        assert (int(row["objects"]), row["warning"]) == (count, "")
        again = cli(
            "measure", "in", "-m", "otsu", f"--channel-files={pieces}", "--channel", row["channel"], "--no-images"
        )
        assert counts(again) == [count]


def test_a_stored_number_and_a_files_own_number_stay_indices_with_a_warning():
    save("in/A_1.png", field(3)), save("in/A_2.png", field(8))
    Path("stored.toml").write_text('method = "otsu"\nchannel = "1"\nchannel-files = "_1,_2"\n')
    names = {"axes": "CYX", "Channel": {"Name": ["1", "2"]}}
    tifffile.imwrite("b.tif", np.stack([field(3), field(8)]), ome=True, metadata=names)
    for words in (("in", "--settings", "stored.toml"), ("b.tif", "-m", "otsu", "--channel", "1")):
        row = cli("measure", *words).row
        assert (row["objects"], row["warning"]) == ("8", "channels") and "give --channel 0" in row["message"]


def test_tune_names_a_numbered_piece_so_that_its_words_lead_back():
    for well in "AB":
        save(f"in/{well}_1.png", blobs()), save(f"in/{well}_2.png", field(8)), save(f"gt/{well}.png", squares(8) > 0)
    cli("tune", "in", "--truth", "gt", "--channel-files", "_1,_2", "--plain", "-o", "lab.toml")
    run = cli("measure", "in", "--settings", "lab.toml")
    assert counts(run) == [8, 8] == counts(cli("measure", "in", *run.rows[0]["settings"].split()))
    assert not any(run.column("warning"))


@pytest.mark.parametrize(("size", "unit", "warning"), [(2, "µm", "calibration"), (500, "nm", ""), (0.501, "µm", "")])
def test_channel_files_must_agree_on_their_pixel_size(size, unit, warning):
    for name, own, own_unit in (("a_w1.tif", 0.5, "µm"), ("a_w2.tif", size, unit)):
        sizes = {f"PhysicalSize{axis}{key}": value for axis in "XY" for key, value in (("", own), ("Unit", own_unit))}
        tifffile.imwrite(name, field(3), ome=True, metadata=sizes)
    words = ("measure", "a_w1.tif", "-m", "otsu", "--channel-files", "_w1,_w2")
    assert cli(*words).column("warning") == [warning] * 2
    assert cli(*words, "--pixel-size", "1um").column("warning") == [""] * 2


def save_plate(ids=True, thumbnails=False):
    for number, (well, channel) in enumerate((well, channel) for well in ("A01", "A02") for channel in (1, 2)):
        stem, pixels = f"plate/w1_{well}_s1_w{channel}", field(2 + number)
        save(f"{stem}{ID(number) if ids else ''}.tif", pixels)
        if thumbnails:
            save(f"{stem}_thumb{ID(number + 4) if ids else ''}.tif", pixels[::2, ::2].copy())


@pytest.mark.parametrize("thumbnails", [False, True])
@pytest.mark.parametrize("ids", [False, True])
def test_a_star_stands_for_the_rest_of_the_name(ids, thumbnails):
    save_plate(ids, thumbnails)
    words = ("-m", "otsu", "--channel-files", "_w1*,_w2*", "--channel", "w2")
    run = cli("measure", "plate", *words)
    assert counts(run) == [3, 5] and "w1_A01_s1.otsu.labels.tif" in files_in("entthresh-out")
    named = cli("measure", *sorted(Path("plate").iterdir(), reverse=True), *words)
    assert counts(named) == [5, 3] and not any(named.column("warning"))
    assert counts(cli("measure", "plate", "--labels", "entthresh-out", *words[2:], "-o", "again")) == [3, 5]


def test_ids_in_the_names_lead_to_advice_and_a_star_to_clear_errors():
    save_plate()
    assert (
        quote_for_shell("_w1*,_w2*")
        in cli("measure", "plate", "--channel-files", "_w1,_w2", "--channel", "w1", code=2).stderr
    )
    save("letters/a_w1F3.png"), save("letters/a_w2E7.png")
    for message in cli("measure", "letters", "--channel-files", "_w1,_w2", code=1).column("message"):
        assert quote_for_shell("_w1*,_w2*") in message and "missing" not in message
    save("letters/a_w2AA.png"), save("letters/b_w1F3.png")
    several, missing = cli("measure", "letters", "--channel-files", "_w1*,_w2*", code=1).column("message")
    assert "a_w2AA.png and a_w2E7.png" in several and "b_w2*.png is missing" in missing


@pytest.mark.parametrize("options", [(), ("--channel-files", "_w1,_w2")], ids=str)
def test_thumbnails_are_not_counted(options):
    save_plate(ids=False, thumbnails=True)
    (
        save("plate/left_w1.png"),
        save("plate/left_w1_thumb.png"),
        save("plate/left_w2.png"),
        save("plate/left_w2_thumb.png"),
    )
    run = cli("measure", "plate", "-m", "otsu", *options)
    assert counts(run)[4:] == [2, 3, 4, 5] and len(run.rows) == 8 and "4 called _thumb" in run.stderr
    named = cli("measure", *sorted(Path("plate").glob("w1_A01*")), "-m", "otsu", *options, "--no-images")
    assert sorted(named.column("warning")) == ["", "", "thumbnail", "thumbnail"]


@pytest.mark.parametrize("extension", ["png", "tif", "jpg"])
@pytest.mark.parametrize("tint", [(0, 0, 1), (0, 1, 1), (1, 0.55, 0), (1, 1, 1)], ids=str)
def test_a_channel_file_in_its_display_colour_is_gray(tint, extension):
    for name, count in (("CH1", 4), ("CH2", 9)):
        tinted = np.rint(field(count)[..., None] * np.array(tint)).astype(np.uint8)
        tinted[44:46, 40:60] = 255  # a scale bar
        save(f"in/a_{name}.{extension}", tinted, quality=90)
    assert counts(cli("measure", "in", "-m", "fixed:t=110", "--channel-files", "_CH1,_CH2", "--min-area", "9")) == [
        5,
        10,
    ]
    assert extension == "jpg" or float(table(OBJECTS)[0]["mean_0"]) == field(4)[squares(4) == 1].mean()


@pytest.mark.parametrize("extension", ["png", "jpg"])
def test_a_channel_file_in_several_colours_is_refused(extension):
    stained = hed2rgb(np.dstack([0.1 * (squares(9) > 0), np.full((48, 64), 0.03), np.zeros((48, 64))]))
    for pixels in (np.dstack([0 * field(1), field(2), field(9)]), np.uint8(255 * stained)):
        save(f"a_CH1.{extension}", pixels), save(f"a_CH2.{extension}", field(2))
        row = cli("measure", f"a_CH1.{extension}", "--channel-files", "_CH1,_CH2", code=1).row
        assert "a_CH1" in row["message"] and "several colours" in row["message"]


@pytest.mark.parametrize(
    "name",
    [
        "f1_cp_masks.png",
        "f1_Simple Segmentation.png",
        "f1_Object Identities.tif",
        "Mask of f1.tif",
        "Mask of f1.tif.png",
        "Count Masks of f1.tif",
    ],
)
def test_labels_are_found_as_other_programs_name_them(name):
    save(f"labels/{name}", squares(6).astype("u1")), save("labels/f10_cp_masks.png")
    np.save("labels/f1_seg.npy", {"masks": 1})
    assert counts(cli("measure", save("f1.tif", field(6)), "--labels", "labels")) == [6]


@pytest.mark.parametrize("name", ["f1_nuclei.png", "seg-f1.png", "F_001.png", "f1_maks.png"])
def test_a_near_miss_is_named(name):
    save(f"labels/{name}"), save("labels/f10.png"), save("labels/f2.png")
    assert f"{name} has a similar name" in cli("measure", save("f1.png"), "--labels", "labels", code=1).row["message"]
    assert "similar name" not in cli("measure", save("f3.png"), "--labels", "labels", code=1).row["message"]


def test_the_advice_on_two_classes_without_a_zero_works():
    save("f_Simple Segmentation.png", np.uint8(1 + (squares(6) > 0)))
    message = cli("measure", save("f.png", field(6)), "--labels", "f_Simple Segmentation.png").row["message"]
    mask = cli("threshold", "f_Simple Segmentation.png", "-m", re.search(r"fixed:t=\d+", message)[0]).row["output"]
    assert counts(cli("measure", "f.png", "--labels", mask)) == [6]


@pytest.mark.parametrize("method", ["otsu", "auto", "fixed:t=0"])
def test_a_stain_is_never_to_be_inverted(method):
    amounts = np.dstack([np.zeros((48, 64)), np.zeros((48, 64)), 0.01 + 0.15 * (squares(6) == 0)])
    save("a.png", np.uint8(255 * hed2rgb(amounts)) - np.random.default_rng(0).integers(0, 3, (48, 64, 3), "u1"))
    for command in ("threshold", "measure"):
        assert "--invert" not in cli(command, "a.png", "-m", method, "--channel", "dab").row["message"]


def save_map(path, crs, transform, **options):
    with rasterio.open(path, "w", "GTiff", 64, 48, 1, crs, transform, "uint8", **options) as file:
        file.write(field(3)[None])
    return path


@pytest.mark.parametrize("version", ["1.0", "1.1"])
@pytest.mark.parametrize("turn", [0, 30, 90])
@pytest.mark.parametrize(
    ("crs", "corner", "metres"), [("EPSG:32633", (5e5, 5e6), 1), ("EPSG:2263", (1e6, 2e5), 1200 / 3937)]
)
def test_a_map_is_measured_in_metres(crs, corner, metres, turn, version):
    east, north = 10 * np.cos(np.radians(turn)), 10 * np.sin(np.radians(turn))
    transform = rasterio.Affine(east, north, corner[0], north, -east, corner[1])
    row = cli("measure", save_map("a.tif", crs, transform, GEOTIFF_VERSION=version), "-m", "otsu").row
    assert (row["unit"], row["warning"]) == ("m", "") and float(row["area"]) == pytest.approx(3 * 3600 * metres**2)
    assert table(OBJECTS)[0]["perimeter"]


def test_a_map_in_degrees_has_no_metres_and_one_without_a_code_no_crs():
    save_map("degrees.tif", "EPSG:4326", rasterio.Affine(0.1, 0, 10, 0, -0.1, 50), GEOTIFF_VERSION="1.1")
    save_map("own.tif", "+proj=laea +lat_0=41 +lon_0=7 +ellps=WGS84", rasterio.Affine(10, 0, 0, 0, -10, 0))
    degrees, own = cli("measure", "degrees.tif", "own.tif", "-m", "otsu", "--outlines", "geojson").rows
    assert (degrees["unit"], degrees["warning"], own["unit"], own["warning"]) == ("px", "", "m", "projection")
    assert cli("measure", "own.tif", "-m", "otsu").row["warning"] == ""
    assert measure("own.tif", "otsu", outlines="geojson").warning == "projection"


def save_scenes(path):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        for count in (1, 2):
            tiff.write(np.tile(field(count), (2, 2, 2, 1, 1)), photometric="minisblack", metadata={"axes": "TZCYX"})
    return path


@pytest.mark.parametrize("options", [(), ("--channel", "1")], ids=str)
def test_outlines_are_told_apart_by_what_qupath_keeps(options):
    cli("measure", save_scenes("a.tif"), "-m", "otsu", "--outlines", "geojson", *options)
    features = json.loads(Path("entthresh-out/a.otsu.geojson").read_text())["features"]
    kept = {(feature["properties"]["name"], str(feature["geometry"].get("plane"))) for feature in features}
    assert len(kept) == len(features) == len(table(OBJECTS))
    assert features[-1]["properties"]["name"] == ("2_s1" if options else "2_s1_c1")


def places(rows):
    return [(row["scene"], row["time"], row["slice"]) for row in rows]


@pytest.mark.parametrize("options", [(), ("--volume",), ("--properties", "solidity")], ids=str)
def test_objects_have_their_frames_place(options):
    rows = cli("measure", save_scenes("a.tif"), "-m", "otsu", "--channel", "0", *options).rows
    objects = table(OBJECTS)
    assert list(objects[0])[-3:] == ["scene", "time", "slice"]
    assert places(objects) == places(row for row in rows for _ in range(int(row["objects"])))
    assert places(objects)[-1] == ("1", "1", "" if "--volume" in options else "1")
    found = measure("a.tif", "otsu", channel=0, volume="--volume" in options).objects
    assert list(map(str, found["time"])) == [row["time"] for row in objects]


def test_later_columns_leave_the_places_right():
    cli("measure", save_scenes("a.tif"), "-m", "otsu")
    before = table(OBJECTS)
    cli("measure", save("b.png", field(2)), "-m", "otsu", "--properties", "solidity")
    *kept, _, added = table(OBJECTS)
    assert kept == [dict.fromkeys(added, "") | row for row in before]
    assert (added["solidity"], places([added])) == ("1.0", [("", "", "")])


def test_a_users_column_called_time_is_kept_in_a_released_table():
    shutil.copytree(ROOT / "tests/release_533a08e/out", "entthresh-out")
    header, *lines = Path(OBJECTS).read_text().splitlines()
    Path(OBJECTS).write_text("\n".join([f"{header},time", *(f"{line},9:30" for line in lines), ""]))
    tifffile.imwrite("stack.tif", np.stack([blobs(seed) for seed in range(2)]).astype(np.uint16) * 16)
    assert "time_user" in cli("measure", "stack.tif", "-m", "li").stderr
    assert [(row["time_user"], row["time"]) for row in table(OBJECTS)] == [("9:30", "")] * len(lines)


@pytest.mark.parametrize("row", ["7\n", "7,8\r\n", '"7";"8"\r', "7,"])
def test_a_histogram_that_is_too_long_is_refused_before_its_rows_are_made(row, monkeypatch):
    monkeypatch.setattr(histograms, "MAX_ROWS", 20000)
    Path("a.csv").write_bytes(row.encode() * 21000)
    made, make_row = [], histograms._Row
    monkeypatch.setattr(histograms, "_Row", lambda *row: made.append(row) or make_row(*row))
    assert "rows at most" in cli("threshold", "a.csv", code=1).row["message"] and len(made) < 9


def test_no_option_overflows():
    save("a.png")
    huge = "9" * 400
    special = {"filter": f'"spots:{huge}"', "method": f'"fixed:t={huge}"', "clamp": f"[0, {huge}]"}
    for command in ("measure", "quantize", "compare"):
        for option in main.commands[command].params:
            key = max(option.opts, key=len).removeprefix("--")
            if key in special or option.type.name in ("integer", "float") or key in ("ignore", "levels"):
                Path("s.toml").write_text(f"{key} = {special.get(key, huge)}\n")
                run = cli(command, "a.png", "--settings", "s.toml", "--no-images", code=None)
                assert (run.code == 2 and "s.toml" in run.stderr) or key == "ignore", (key, run.stderr)


def test_an_option_under_the_model_is_to_be_moved_up():
    Path("lab.toml").write_text((ROOT / "tests/model_version_1/gray.toml").read_text() + "max-area = 30\n")
    for flag in ("--settings", "--model"):
        said = cli("measure", save("a.png"), flag, "lab.toml", code=2).stderr
        assert "lab.toml: max-area" in said and "above [model]" in said and "damaged" not in said
