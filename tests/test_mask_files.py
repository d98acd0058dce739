"""The masks, truths and labels that users bring: which frame goes with which, and what their values mean."""

import itertools
from pathlib import Path

import cv2
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import cli, geotiff, save, table

from entropy_cli import measure
from entropy_cli.images.readers.tiff import reader

pytestmark = pytest.mark.usefixtures("in_one_process")
Y, X = np.indices((48, 64))
CENTRES = [(x, y) for y in (12, 34) for x in (10, 30, 50)]
LABELS = sum(k * (np.hypot(X - x, Y - y) <= 6) for k, (x, y) in enumerate(CENTRES, 1)).astype(np.uint8)
MASK = LABELS > 0
IMAGE = np.uint8(20 + 180 * MASK + (X + Y) % 3)


def save_encoded(path, pixels, codec, **options):
    Path(path).write_bytes(getattr(imagecodecs, f"{codec}_encode")(pixels, **options))


def objects(*words):
    run = cli("measure", *words, "-o", "o")
    return run, table("o/objects.csv")


def arranged(array, axes, order):
    return array.transpose(*map(axes.index, order), -2, -1)


def ome(path, array, axes):
    tifffile.imwrite(path, array, ome=True, photometric="minisblack", metadata={"axes": f"{axes}YX"})
    return path


ONE_EACH = np.stack([k == LABELS for k in range(1, 7)]).reshape(2, 3, *X.shape)  # a disc in another place in each


@pytest.mark.parametrize(("axes", "volume"), [("TZ", []), ("TC", []), ("ZC", []), ("TZ", ["--volume"])])
def test_frames_are_paired_by_their_axes(axes, volume):
    ome("a.tif", np.uint8(20 + 180 * ONE_EACH), axes)
    ome("l.tif", arranged(np.uint8(7 * ONE_EACH), axes, axes[::-1]), axes[::-1])
    run, rows = objects("a.tif", "--labels", "l.tif", *volume)
    means = [row["mean_gray" if row["channel"] == "gray" else f"mean_{row['channel']}"] for row in rows]
    assert means == ["200.0"] * (2 if volume else 6) and not any(run.column("warning"))
    assert cli("compare", "-m", "otsu", "a.tif", "--truth", "l.tif").column("f_measure") == ["1.0"] * 6


def test_a_mask_of_the_slices_serves_every_time_point_and_other_axes_are_doubted():
    ome("a.tif", np.uint8(20 + 180 * ONE_EACH[[0, 0]]), "TZ"), ome("z.tif", np.uint8(ONE_EACH[0]), "Z")
    assert [row["mean_gray"] for row in objects("a.tif", "--labels", "z.tif")[1]] == ["200.0"] * 6
    ome("other.tif", np.uint8(ONE_EACH).reshape(3, 2, *X.shape), "TZ")
    row = cli("measure", "a.tif", "--labels", "other.tif").rows[0]
    assert row["warning"] == "axes" and "T=3 Z=2" in row["message"]


@pytest.mark.parametrize("order", ["".join(order) for order in itertools.permutations("TZC")])
@pytest.mark.parametrize("words", ["measure", "measure --volume", "threshold --mask m.tif"])
def test_pages_are_visited_a_fixed_number_of_times(order, words, monkeypatch):
    visits, frames_of = [], reader.make_page_frames
    monkeypatch.setattr(reader, "make_page_frames", lambda *given: visits.append(1) or frames_of(*given))
    counts = []
    for times in (3, 12):
        stack = np.broadcast_to(IMAGE[:20, :20], (times, 2, 2, 20, 20))
        ome("a.tif", arranged(stack, "TZC", order), order), ome("m.tif", stack[:, :, 0] // 100, "TZ")
        visits.clear()
        cli(*words.split(), "-m", "otsu", "a.tif")
        counts.append(len(visits))
    assert counts[1] <= 4.2 * counts[0]


@pytest.mark.parametrize("order", ["TZC", "ZTC", "CZT"])
def test_volumes_in_any_order_give_labels_in_the_order_of_the_file(order):
    stack = np.stack([ONE_EACH, ONE_EACH[::-1, ::-1]], axis=2)
    ome("a.tif", arranged(np.uint8(20 + 180 * stack), "TZC", order), order)
    run = cli("measure", "-m", "otsu", "--volume", "--overlay", "a.tif")
    assert np.array_equal(tifffile.imread(run.rows[0]["output"]) > 0, arranged(stack, "TZC", order))
    found = measure("a.tif", "otsu", volume=True, channel=1)
    assert np.array_equal(found.labels > 0, arranged(stack[:, :, 1], "TZ", order.replace("C", "")))


SCAN = nibabel.Nifti1Image(np.uint8(20 + 180 * ONE_EACH[0]).T, np.diag([2.0, 1, 3, 1]))
SEGMENTS = nibabel.Nifti1Image(np.uint8(5 * ONE_EACH[0]).T, SCAN.affine)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2)])
@pytest.mark.parametrize("signs", list(itertools.product((1, -1), repeat=3)))
def test_labels_are_turned_onto_their_scan(axes, signs):
    SCAN.to_filename("a.nii.gz"), SEGMENTS.as_reoriented(np.array([axes, signs]).T).to_filename("l.nii.gz")
    run, (row,) = objects("a.nii.gz", "--volume", "--labels", "l.nii.gz")
    assert (row["mean_gray"], run.row["warning"]) == ("200.0", "")


def test_labels_that_lie_elsewhere_are_doubted_and_those_sliced_otherwise_refused():
    SCAN.to_filename("a.nii"), nibabel.Nifti1Image(SEGMENTS.dataobj, np.diag([-1, 1, 1, 1])).to_filename("l.nii")
    run, (row,) = objects("a.nii", "--volume", "--labels", "l.nii")
    assert (row["mean_gray"], run.row["warning"]) == ("200.0", "orientation")
    cube = nibabel.Nifti1Image(np.uint8(np.indices((6, 6, 6))[0] > 2), np.eye(4))
    cube.to_filename("a.nii"), cube.as_reoriented([[2, 1], [1, 1], [0, 1]]).to_filename("l.nii")
    assert "orientation" in cli("measure", "a.nii", "--labels", "l.nii", code=1).row["message"]


def test_a_map_that_runs_from_south_to_north_is_turned():
    import rasterio

    geotiff("a.tif", IMAGE[None]), geotiff("l.tif", LABELS[None, ::-1])
    with rasterio.open("l.tif", "r+") as file:
        file.transform = rasterio.Affine(10, 0, 500000, 0, 10, 5000000 - 480)
    assert all(float(row["min_gray"]) >= 200 for row in objects("a.tif", "--labels", "l.tif")[1])


@pytest.mark.parametrize("method", ["otsu", "fixed:t=99.5"])
@pytest.mark.parametrize("name", ["a.png", "a.b.ome.tif", "a.t=1.png"])
def test_its_own_label_images_are_found(method, name):
    save(f"in/{name}", IMAGE)
    cli("measure", "in", "-m", method, "--overlay", "-o", "first")
    assert cli("measure", "in", "--labels", "first").row["objects"] == "6"


def smoothed(white=255):
    return cv2.GaussianBlur(MASK.astype(np.float32), (0, 0), 0.6) * white


def with_palette(path, numbers, colours):
    image = Image.fromarray(numbers).convert("P")
    image.putpalette(np.ravel(colours).tolist())
    image.save(path, optimize=False)


RIM = (cv2.dilate(LABELS, np.ones((3, 3), np.uint8)) > 0) & ~MASK
GRAY_FIRST = [(200, 200, 200), (220, 30, 30), (30, 30, 220)]
TRUTHS = {
    "soft.png": (lambda path: save(path, np.uint8(smoothed().round())), "soft edges"),
    "soft16.png": (lambda path: save(path, np.uint16(smoothed(65535).round())), "soft edges"),
    "soft_red.png": (lambda path: save(path, np.uint8(smoothed()[..., None].round() * [1, 0, 0])), "soft edges"),
    "soft_alpha.png": (lambda path: save(path, np.uint8(np.dstack([X * 0 + 255, smoothed().round()]))), "soft edges"),
    "soft.tif": (lambda path: tifffile.imwrite(path, smoothed(1)), "soft edges"),
    "void.png": (lambda path: save(path, np.uint8(MASK + 255 * RIM)), "the values 0, 1, 255"),
    "labels.png": (lambda path: save(path, LABELS), ""),
    "signed.tif": (lambda path: tifffile.imwrite(path, np.int8(MASK - 128)), ""),
    "lossy.jp2": (lambda path: save_encoded(path, np.uint8(255 * MASK), "jpeg2k", level=35), None),
    "lossy.jxl": (lambda path: save_encoded(path, np.uint8(255 * MASK), "jpegxl", distance=2), ""),
    **{
        f"palette.{extension}": (lambda path: with_palette(path, np.uint8(MASK + (LABELS > 3) * 1), GRAY_FIRST), "")
        for extension in ("png", "tif", "gif", "bmp")
    },
    "two.png": (lambda path: with_palette(path, np.uint8(~MASK), [(255, 255, 255), (0, 0, 0)]), ""),
}


@pytest.mark.parametrize("name", TRUTHS)
def test_a_perfect_mask_scores_one_however_its_truth_was_saved(name):
    write, doubt = TRUTHS[name]
    write(name)
    row = cli("compare", "-m", "otsu", save("a.png", IMAGE), "--truth", name).row
    assert row["f_measure"] == "1.0"
    assert doubt is None or (doubt in row["message"] and row["warning"] == "mask" * bool(doubt))
    assert f"left out {np.sum(~MASK)} pixels" in cli("threshold", "a.png", "--mask", name).row["message"]


def test_void_pixels_are_not_scored():
    save("t.png", np.uint8(np.where(LABELS == 1, 255, MASK)))
    row = cli("compare", "-m", "otsu", save("a.png", IMAGE), "--truth", "t.png").row
    assert (row["f_measure"], row["misclassification"], float(row["foreground"])) == ("1.0", "0.0", MASK.mean())


@pytest.mark.parametrize(
    ("values", "count", "doubt"),
    [
        (np.uint8(smoothed().round()), 6, "soft edges"),
        (np.uint8(MASK + (LABELS > 3) * 1), 2, "the values 0, 1, 2 in many separate pieces"),
        (np.uint8(np.where(LABELS == 6, 255, LABELS)), 6, "255 was taken for an object"),
        (np.uint8(LABELS * 42), 6, ""),
        (np.uint8(np.where((X % 4 == 0) & (Y % 3 == 0), X // 4 + Y // 3 * 16, 0)), 255, ""),
    ],
    ids=["soft", "classes", "void", "spread", "points"],
)
def test_doubtful_labels_are_named(values, count, doubt):
    found = measure(IMAGE, labels=values)
    assert found.count == count and doubt in found.message and found.warning == "mask" * bool(doubt)


@pytest.mark.parametrize(
    "values", [np.uint8(MASK + 1), np.uint8(MASK * (60 + X * Y % 97)), np.uint8(127 * RIM + 255 * MASK)]
)
def test_a_doubtful_mask_is_read_as_all_that_is_not_zero(values):
    row = cli("threshold", "-m", "otsu", save("a.png", IMAGE), "--mask", save("m.png", values)).row
    assert "mask" in row["warning"] and "values" in row["message"]
    assert values.all() or f"left out {np.sum(values == 0)} pixels" in row["message"]


@pytest.mark.parametrize(
    "codec", [{"codec": "jpeg2k", "reversible": False, "level": 35}, {"codec": "jpegxl", "distance": 2}]
)
def test_lossy_labels_are_refused_and_lossless_ones_read(codec):
    name = {"jpeg2k": "l.jp2", "jpegxl": "l.jxl"}[codec["codec"]]
    save_encoded(name, LABELS * 40, **codec)
    assert "lossy" in cli("measure", save("a.png", IMAGE), "--labels", name, code=1).row["message"]
    save_encoded(name, LABELS * 40, codec["codec"])
    assert cli("measure", "a.png", "--labels", name).row["objects"] == "6"


def test_labels_keep_their_numbers_throughout_a_file():
    first = np.select([LABELS == 0, LABELS <= 2, LABELS == 3], [0, 1, 255])
    stack = np.uint16([first, first * (first == 255), first * (first == 1), first * 0])
    found = measure(np.stack([IMAGE] * 4), labels=stack, channel_axis=None)
    assert found.objects["label"].tolist() == [1, 255, 255, 1] and np.array_equal(found.labels, stack)
