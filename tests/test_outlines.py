"""`--outlines`: valid polygons and ROIs, which drawn back are exactly the labels."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.features
import roifile
import shapely
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from shapely.geometry import shape
from skimage.measure import points_in_poly
from support import blobs, cli, files_in, geotiff, load, save

from entropy_cli import measure

pytestmark = pytest.mark.usefixtures("in_one_process")


def drawn_features(features, size):
    y, x = np.indices(size) + 0.5
    assert all(shape(one["geometry"]).is_valid for one in features)
    parts = (one["properties"]["label"] * shapely.contains_xy(shape(one["geometry"]), x, y) for one in features)
    return sum(parts, np.zeros(size, int))


def drawn_rois(rois, size):
    """By the even-odd rule, as ImageJ fills a composite shape."""
    centres, labels = np.argwhere(np.ones(size))[:, ::-1] + 0.5, np.zeros(size, int)
    for roi in rois:
        inside = sum(points_in_poly(centres, ring) for ring in roi.coordinates(multi=True)) % 2
        labels += int(roi.name) * inside.reshape(size)
    return labels


@settings(max_examples=150)
@given(
    arrays(
        np.uint8,
        st.tuples(st.integers(2, 9), st.integers(5, 9)),
        elements=st.sampled_from([0, 0, 3, 3, 3, 8]),
        fill=st.nothing(),
    )
)
def test_any_labels_are_drawn_back_exactly(labels):
    features = measure(labels, labels=labels, outlines="geojson").outlines["features"]
    assert np.array_equal(drawn_features(features, labels.shape), labels)
    for polygon in (part for one in features for part in shapely.get_parts(shape(one["geometry"]))):
        assert polygon.exterior.is_ccw and not any(hole.is_ccw for hole in polygon.interiors)
    rois = [
        roifile.ImagejRoi.frombytes(one.tobytes()) for one in measure(labels, labels=labels, outlines="roi").outlines
    ]
    assert np.array_equal(drawn_rois(rois, labels.shape), labels)


@pytest.mark.parametrize("streamed", [False, True])
def test_the_files_hold_the_label_image(streamed, small_strips):
    if streamed:
        small_strips()
    save("a.png", blobs(noise=45))
    for kind in ("roi", "geojson"):
        labels = load(cli("measure", "-m", "otsu", "a.png", "--outlines", kind, "-o", kind).row["output"])
    features = json.loads(Path("geojson/a.otsu.geojson").read_text())["features"]
    assert np.array_equal(drawn_features(features, labels.shape), labels) and labels.max() > 30
    assert np.array_equal(drawn_rois(roifile.roiread("roi/a.otsu.rois.zip"), labels.shape), labels)


def test_a_maps_outlines_are_in_its_coordinates():
    row = cli("measure", "-m", "otsu", geotiff("a.tif", blobs()[None]), "--outlines", "geojson", "-o", "o").row
    collection = json.loads(Path("o/a.otsu.geojson").read_text())
    assert collection["crs"]["properties"]["name"].endswith("EPSG::32633")
    with rasterio.open(row["output"]) as file:
        shapes = [(one["geometry"], one["properties"]["label"]) for one in collection["features"]]
        assert np.array_equal(rasterio.features.rasterize(shapes, file.shape, transform=file.transform), file.read(1))
    assert sum(shape(one).area for one, _ in shapes) == float(row["area"])
    assert all(part.exterior.is_ccw for one, _ in shapes for part in shapely.get_parts(shape(one)))


@pytest.mark.parametrize("volume", [[], ["--volume"]])
def test_outlines_lie_on_their_slices(volume):
    stack = np.stack([blobs(seed) for seed in range(12)]).reshape(2, 3, 2, 48, 64)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TZCYX"})
    for kind in ("roi", "geojson"):
        run = cli("measure", "-m", "otsu", "a.tif", "--channel", 1, *volume, "--outlines", kind, "-o", kind)
    labels, rois = tifffile.imread(run.rows[0]["output"]), roifile.roiread("roi/a.otsu.rois.zip")
    features = json.loads(Path("geojson/a.otsu.geojson").read_text())["features"]
    for t, z in np.ndindex(2, 3):
        own = [one for one in rois if (one.c_position, one.z_position, one.t_position) == (0, z + 1, t + 1)]
        assert np.array_equal(drawn_rois(own, (48, 64)), labels[t, z])
        plane = {"c": -1, "z": z, "t": t} if z or t else None
        own = [one for one in features if one["geometry"].get("plane") == plane]
        assert np.array_equal(drawn_features(own, (48, 64)), labels[t, z])


def test_a_plain_stacks_rois_have_their_page_and_far_ones_their_place():
    stack = np.zeros((5, 6, 70000), np.uint8)
    stack[3, 2:4, 69000:69002] = 200
    (roi,) = measure(stack, "otsu", outlines="roi").outlines
    roi = roifile.ImagejRoi.frombytes(roi.tobytes())
    assert roi.position == 4 and roi.coordinates(multi=True)[0].min(axis=0).tolist() == [69000, 2]


def test_a_rerun_replaces_the_outlines_whole():
    save("a.png")
    words = ["measure", "-m", "otsu", "a.png", "-o", "o"]
    cli(*words, "--outlines", "roi")
    count = cli(*words, "--outlines", "roi", "--min-area", 100).row["objects"]
    assert len(roifile.roiread("o/a.otsu.rois.zip")) == int(count) > 0
    Path("o/a.otsu.rois.zip").unlink()
    cli(*words, "--outlines", "roi", "--min-area", 100, "--skip-existing")
    assert "a.otsu.rois.zip" in files_in("o")
    cli(*words, "--outlines", "geojson", "--min-area", 9999)
    assert json.loads(Path("o/a.otsu.geojson").read_text())["features"] == [] and "a.otsu.rois.zip" not in files_in("o")
    cli(*words), Path("o/a.otsu.geojson").write_text("the user's own"), cli(*words, "--invert")
    assert Path("o/a.otsu.geojson").read_text() == "the user's own"
    assert "--outlines cannot go" in cli(*words, "--outlines", "roi", "--no-images", code=2).stderr
