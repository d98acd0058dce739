"""`measure --ring` and `--seeds`, against their definitions and scikit-image."""

import os

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist
from skimage.segmentation import expand_labels, watershed
from support import LEDGER, ROOT, SAMPLES, cli, load, save, table

from entropy_cli import measure
from entropy_cli.core import planes

pytestmark = pytest.mark.usefixtures("in_one_process")
CUT = "fixed:t=100"
Y, X = np.indices((90, 120))


def draw_discs(*circles):
    """Labels, numbered in the order given."""
    labels = np.zeros(X.shape, np.uint16)
    for label, (x, y, radius) in enumerate(circles, 1):
        labels[np.hypot(X - x, Y - y) <= radius] = label
    return labels


def draw_blobs(seed, shape, level=1.3):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2)
    return field > level * field.std()


def light_up(mask, seed=0, dtype="u1"):
    return (np.random.default_rng(seed).uniform(0, 90, mask.shape) + 120 * (mask > 0)).astype(dtype)


def check_rings(objects, labels, image, distance, spacing=1, valid=True, suffix="gray", pixel_area=1):
    grown = expand_labels(labels, distance, spacing)
    rings = [(grown == label) & (labels == 0) & valid for label in np.unique(labels[labels > 0])]
    values = np.float64(image)
    means = [np.nanmean(values[ring]) if ring.any() else np.nan for ring in rings]
    assert rings and np.allclose(objects["ring_area"], [pixel_area * ring.sum() for ring in rings])
    assert np.allclose(objects[f"ring_mean_{suffix}"], means, equal_nan=True)
    assert np.allclose(objects[f"background_{suffix}"], np.nanmedian(values[(grown == 0) & valid]), rtol=1e-12)


def read_columns(path, **wanted):
    rows = [row for row in table(path) if all(row[key] == value for key, value in wanted.items())]
    names = [name for name in rows[0] if name.startswith(("ring", "back", "label", "area", "mean"))]
    return {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([1, 1.5, 4, 7]), st.sampled_from(["u1", "u2", "i2", "u4", "f4", "f8"]))
def test_rings_equal_those_of_expand_labels(seed, distance, dtype):
    image = light_up(draw_blobs(seed, (50, 70), 1.6), seed, dtype)
    found = measure(image, CUT, ring=distance)
    check_rings(found.objects, found.labels, image, distance)


def test_a_ring_is_the_pixels_nearer_to_its_object_than_to_any_other():
    labels = draw_discs((30, 40, 9), (53, 44, 8), (100, 5, 7))
    outside = np.argwhere(labels == 0)
    distances = np.array([cdist(outside, np.argwhere(labels == label)).min(axis=1) for label in (1, 2, 3)])
    is_nearest = (distances == distances.min(axis=0)) & (distances <= 6)
    areas = measure(light_up(labels), labels=labels, ring=6).objects["ring_area"]
    assert areas.sum() == is_nearest.any(axis=0).sum()  # a pixel that ties goes to a single ring
    assert ((is_nearest & (is_nearest.sum(axis=0) == 1)).sum(axis=1) <= areas).all()
    assert (areas <= is_nearest.sum(axis=1)).all()


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_rings_of_a_streamed_frame_have_no_seams(monkeypatch, dtype):
    monkeypatch.setattr(planes, "STRIP_PIXELS", 600)
    monkeypatch.setattr(planes, "CACHE_BYTES", 0)
    image = light_up(draw_blobs(1, (150, 200), 1.8), dtype=dtype)
    found = measure(image, CUT, ring=5)
    check_rings(found.objects, found.labels, image, 5)


@pytest.mark.parametrize("options", [{}, {"split": True}, {"min_area": 12}, {"fill_holes": True}])
def test_rings_and_background_leave_out_masked_pixels(options):
    image, region = light_up(draw_blobs(2, X.shape), dtype="f4"), X + Y < 150
    image[::7, ::5] = np.nan
    found = measure(image, CUT, region, ring=3, **options)
    check_rings(found.objects, found.labels, image, 3, valid=region & ~np.isnan(image))
    assert np.array_equal(found.labels, measure(image, CUT, region, **options).labels)


@pytest.mark.parametrize("option", [{"clear_border": True}, {"max_area": 300}])
@pytest.mark.parametrize("kind", ["threshold", "split", "labels"])
def test_a_dropped_nucleus_does_not_become_its_neighbours_cytoplasm(option, kind):
    labels = draw_discs((8, 30, 12), (31, 33, 8), (80, 60, 7))
    source = {"threshold": {}, "split": {"split": True}, "labels": {"labels": labels}}[kind]
    everything, kept = (measure(light_up(labels), CUT, ring=6, **source, **more).objects for more in ({}, option))
    for column in ("ring_area", "ring_mean_gray", "background_gray"):
        assert kept[column].tolist() == everything[column][1:].tolist()


def test_no_ring_and_no_background_are_empty_entries():
    labels = draw_discs((60, 45, 200), (60, 45, 9))
    cli("measure", save("a.png", light_up(labels)), "--labels", save("l.png", labels), "--ring", 4, "-o", "out")
    rows = table("out/objects.csv")
    assert {(row["ring_area"], row["ring_mean_gray"], row["background_gray"]) for row in rows} == {("0", "", "")}
    assert measure(light_up(X < 0), CUT, ring=3).objects["ring_area"].size == 0


@pytest.mark.parametrize("volume", [False, True])
def test_rings_in_each_channel_of_a_calibrated_stack(volume):
    stack = np.stack([light_up(draw_blobs(3, (6, 40, 50), 1.8)), light_up(np.zeros((6, 40, 50)), 1)], axis=1)
    described = {"axes": "ZCYX", "unit": "um", "spacing": 1.0, "Labels": ["DAPI", "GFP"] * 6}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(2, 2), metadata=described)
    words = ["--channel", "DAPI", "--ring", 3, "--named-columns", *["--volume"] * volume]
    cli("measure", "-m", CUT, "a.tif", *words, "--suffix", "x", "-o", "out")
    labels = tifffile.imread("out/a.x.labels.tif")
    if volume:
        check_rings(read_columns("out/objects.csv"), labels, stack[:, 1], 3, (2, 1, 1), suffix="GFP", pixel_area=0.25)
    for z in range(0 if volume else 6):
        check_rings(read_columns("out/objects.csv", slice=str(z)), labels[z], stack[z, 1], 3, 1, True, "GFP", 0.25)


def test_the_samples_ratios_of_nucleus_to_cytoplasm():
    for name, ratio in (("untreated", 0.5), ("treated", 3)):
        objects = measure(SAMPLES / "cells" / f"{name}.tif", "auto", channel="DAPI", ring=6).objects
        nucleus, ring = (objects[column] - objects["background_2"] for column in ("mean_2", "ring_mean_2"))
        assert np.median(nucleus / ring) == pytest.approx(ratio, rel=0.35)


def test_ring_columns_stay_ours_without_the_ledger():
    words = ["measure", "-m", CUT, save("a.png", light_up(draw_blobs(4, X.shape))), "-o", "out", "--ring"]
    cli(*words, 2)
    before = table("out/objects.csv")
    os.remove(f"out/{LEDGER}")
    cli(*words, 5)
    after = table("out/objects.csv")
    assert list(after[0]) == list(before[0]) and int(after[0]["ring_area"]) > int(before[0]["ring_area"])
    assert list(after[0])[-6:] == ["ring_area", "ring_mean_gray", "background_gray", "scene", "time", "slice"]


CELLS = draw_discs((30, 40, 22), (62, 45, 18), (45, 70, 15), (102, 20, 12)) > 0  # a clump, and a cell without a seed
CELLS &= np.hypot(X - 47, Y - 54) > 3  # a gap among three cells
NUCLEI = np.array([0, 7, 300, 12], np.uint16)[draw_discs((28, 38, 7), (66, 44, 5), (45, 72, 6))]


def divide_as_scikit_image(mask, seeds, spacing=None):
    distance = ndimage.distance_transform_edt(seeds == 0, spacing).astype("f4")
    return watershed(distance, seeds, mask.ndim, mask=mask | (seeds > 0))


def test_cells_equal_those_of_the_watershed_and_have_their_seeds_labels():
    found = measure(light_up(CELLS), CUT, seeds=NUCLEI)
    assert np.array_equal(found.labels, divide_as_scikit_image(CELLS, NUCLEI))
    assert found.objects["label"].tolist() == [7, 12, 300] and not found.warning
    assert f"{(CELLS & (X > 85)).sum() / CELLS.sum():.1%} of the mask has no seed" in found.message


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.sampled_from([(50, 60), (8, 24, 30)]), st.booleans())
def test_each_seed_gets_one_connected_cell_and_no_reachable_pixel_is_lost(seed, shape, as_mask):
    mask, whole = draw_blobs(seed, shape, 0.2), np.ones((3,) * len(shape))
    seeds, count = ndimage.label(draw_blobs(seed + 1, shape, 1.7), whole)
    found = measure(light_up(mask), CUT, seeds=seeds > 0 if as_mask else seeds, volume=len(shape) == 3)
    assert found.count == count and np.array_equal(found.labels[seeds > 0], seeds[seeds > 0])
    assert np.array_equal(found.labels > 0, divide_as_scikit_image(mask, seeds) > 0)
    assert all(ndimage.label(found.labels == label, whole)[1] == 1 for label in range(1, count + 1))


def test_a_volume_is_divided_by_true_distances():
    mask, seeds = np.ones((9, 30, 30), bool), np.zeros((9, 30, 30), "u1")
    mask[:, 0], seeds[1, 8, 8], seeds[6, 20, 20] = False, 4, 9
    found = measure(light_up(mask), CUT, seeds=seeds, volume=True, pixel_size="1,1,4um")
    assert np.array_equal(found.labels, divide_as_scikit_image(mask, seeds, (4, 1, 1)))
    assert np.mean(found.labels != divide_as_scikit_image(mask, seeds)) > 0.1


@pytest.mark.parametrize("seeds", [NUCLEI, NUCLEI > 0], ids=["labels", "mask"])
def test_cells_that_are_dropped_leave_the_others_their_numbers(seeds):
    everything, kept = (measure(light_up(CELLS), CUT, seeds=seeds, **more) for more in ({}, {"max_area": 1200}))
    is_kept = everything.objects["area"] <= 1200
    assert not is_kept[0] and kept.objects["label"].tolist() == everything.objects["label"][is_kept].tolist() != []


def test_masked_pixels_belong_to_no_cell():
    image, region = light_up(CELLS, dtype="f4"), Y < 64
    image[38, 28] = image[30, 20] = np.nan
    valid = region & ~np.isnan(image)
    found = measure(image, CUT, region, seeds=NUCLEI, ring=2)
    assert np.array_equal(found.labels, divide_as_scikit_image(CELLS & valid, NUCLEI * valid)) and found.count == 2
    check_rings(found.objects, found.labels, image, 2, valid=valid)


def test_given_cells_keep_their_borders_and_take_their_nuclei_s_labels():
    cells = np.select([X < 34, X < 85], [5, 6], 8) * CELLS  # the first nucleus reaches into the second cell
    labels = measure(light_up(CELLS), labels=cells, seeds=NUCLEI).labels
    assert np.array_equal(labels == 7, (cells == 5) | (NUCLEI == 7))
    assert set(labels[(cells == 6) & (NUCLEI != 7)]) == {12, 300} and not labels[cells == 8].any()
    as_mask = measure(light_up(CELLS), labels=CELLS, seeds=NUCLEI).labels
    assert np.array_equal(as_mask, divide_as_scikit_image(CELLS, NUCLEI))


def test_seeds_that_the_mask_misses_get_a_warning():
    gaps = ndimage.binary_dilation(NUCLEI, iterations=3)  # dark nuclei, which are larger than their seeds
    found = measure(light_up(CELLS & ~gaps), CUT, seeds=NUCLEI)
    assert found.warning == "seeds" and "3 of 3 seeds" in found.message and np.array_equal(found.labels, NUCLEI)
    filled = measure(light_up(CELLS & ~gaps), CUT, seeds=NUCLEI, fill_holes=True)
    assert not filled.warning and np.array_equal(filled.labels, divide_as_scikit_image(CELLS, NUCLEI))
    assert measure(light_up(CELLS), CUT, seeds=0 * NUCLEI).warning == "empty"


@pytest.mark.parametrize("volume", [False, True])
def test_holes_in_cells_are_filled_but_not_the_gap_among_them(volume):
    assert ndimage.binary_fill_holes(CELLS).sum() > CELLS.sum()
    mask, expected, seeds = CELLS & ~draw_discs((16, 46, 3)).astype(bool), CELLS & (X < 85), NUCLEI
    if volume:  # the hole is a cavity in the middle slice
        mask, expected = np.stack([CELLS, mask, CELLS]), np.stack([expected] * 3)
        seeds = np.stack([NUCLEI] * 3)
    assert np.array_equal(
        measure(light_up(mask), CUT, seeds=seeds, fill_holes=True, volume=volume).labels > 0, expected
    )


def test_the_seeds_tell_confluent_cells_from_a_wrong_polarity():
    image = light_up(X < 110)
    assert [measure(image, CUT, seeds=NUCLEI, invert=invert).warning for invert in (False, True)] == ["", "seeds"]


def test_a_folder_of_results_gives_the_seeds_and_a_missing_file_fails_alone():
    cli("measure", "-m", "auto", "--channel", "DAPI", "--overlay", SAMPLES / "cells/treated.tif", "-o", "nuclei")
    cli("threshold", "-m", "otsu", SAMPLES / "cells/treated.tif", "-o", "nuclei")
    words = ["measure", "-m", "otsu", "--channel", "actin", "--seeds", "nuclei", "--split", SAMPLES / "cells"]
    run = cli(*words, "-o", "cells", code=1)
    assert run.column("status") == ["ok", "error"] and "no seed image for it in nuclei" in run.rows[1]["message"]
    assert "--split has no effect" in run.stderr
    nuclei, cells = load("nuclei/treated.auto.labels.tif"), load("cells/treated.otsu.labels.tif")
    assert np.array_equal(cells[nuclei > 0], nuclei[nuclei > 0]) and cells.max() == nuclei.max() == 13
    assert (read_columns("cells/objects.csv")["area"] > 2 * read_columns("nuclei/objects.csv")["area"]).all()


def test_each_frame_of_a_stack_has_its_seeds():
    flip = lambda plane: np.stack([plane, plane[::-1]])  # noqa: E731
    tifffile.imwrite("a.tif", light_up(flip(CELLS)), imagej=True, metadata={"axes": "TYX"})
    tifffile.imwrite("seeds.tif", flip(NUCLEI), photometric="minisblack")
    cli("measure", "-m", CUT, "a.tif", "--seeds", "seeds.tif", "--suffix", "x", "-o", "out")
    expected = [divide_as_scikit_image(*pair) for pair in zip(flip(CELLS), flip(NUCLEI), strict=True)]
    assert np.array_equal(tifffile.imread("out/a.x.labels.tif"), expected)
    wrong_size = cli("measure", "a.tif", "--seeds", save("small.png"), "-o", "out", code=1)
    assert "the seed image small.png is 64x48" in wrong_size.stderr


@pytest.mark.parametrize("name", ["cores", "channels"])
def test_rings_and_seeds_with_a_model(name):
    stem = ROOT / "tests/release_533a08e/models" / name
    plain = measure(f"{stem}.tif", model=f"{stem}.toml", split=True, ring=2)
    ring_areas = [np.bincount(expand_labels(labels, 2)[labels == 0])[1:] for labels in plain.labels]
    assert plain.objects["ring_area"].tolist() == np.concatenate(ring_areas).tolist()
    seeds = np.zeros_like(plain.labels[0])
    seeds[tuple(np.argwhere(plain.labels[0])[[0, -1]].T)] = 5, 9
    divided = measure(f"{stem}.tif", model=f"{stem}.toml", split=True, seeds=seeds)
    assert np.array_equal(divided.labels[0] > 0, divide_as_scikit_image(plain.labels[0] > 0, seeds) > 0)
    assert divided.objects["label"].tolist() == [5, 9] * len(plain.labels)
