"""Filling holes and dropping objects, against SciPy and scikit-image."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import label
from skimage.segmentation import clear_border
from support import SAMPLES, blobs, cli, load, save

from entropy_cli import threshold
from entropy_cli.cleanup.components import ConnectedComponents
from entropy_cli.core.planes import Plane


def literal(mask, fill_holes=False, min_area=0, max_area=np.inf, clear=False):
    labels = label(ndimage.binary_fill_holes(mask) if fill_holes else mask)
    areas = np.bincount(labels.ravel())[labels]
    return ((clear_border(labels) if clear else labels) > 0) & (areas >= min_area) & (areas <= max_area)


@given(st.integers(0, 999), st.floats(0.2, 0.7), st.booleans(), st.integers(0, 9), st.integers(9, 900), st.booleans())
def test_any_mask_whole_and_in_chunks(seed, share, fills, least, most, clear):
    mask = np.random.default_rng(seed).random((70, 23)) < share
    options = {"fill_holes": fills, "min_area": least, "max_area": most, "clear_border": clear}
    for pixels in (1 << 19, 23):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("entropy_cli.core.planes.STRIP_PIXELS", pixels)
            patch.setattr("entropy_cli.cleanup.components._MAX_SINGLE_SLAB_STRIPS", 9)
            drawn = threshold(mask, "fixed:t=0", **options).apply(mask)
            assert np.array_equal(drawn > 0, literal(mask, fills, least, most, clear))
            assert np.array_equal(
                ConnectedComponents(Plane.of(mask), in_raster_order=True).number_components().whole().values,
                label(mask),
            )


def test_a_streamed_stack_with_holes_of_nan(small_strips):
    stack = np.stack([blobs(seed, (300, 64), 35) for seed in range(2)]).astype(np.float32)
    stack[:, 5:-5:7, 5:-5:7] = np.nan
    tifffile.imwrite("a.tif", stack, tile=(16, 16))
    small_strips()
    rows = cli("threshold", "a.tif", "-m", "otsu", "--fill-holes", "--min-area", "20", "--clear-border").rows
    for frame, mask, row in zip(stack, tifffile.imread(rows[0]["output"]), rows, strict=True):
        filled = ndimage.binary_fill_holes(frame > float(row["thresholds"])) & np.isfinite(frame)
        assert np.array_equal(mask > 0, literal(filled, min_area=20, clear=True)) and mask.any()
        assert float(row["foreground"]) == pytest.approx(np.mean(mask[np.isfinite(frame)] > 0))


def test_the_edge_of_a_region_is_a_border():
    image, region = np.zeros((40, 40), np.uint8), np.zeros((40, 40), bool)
    image[5:15, 5:15] = image[20:25, 20:25] = 200
    region[10:35, 10:35] = True
    row = cli("threshold", save("a.png", image), "--mask", save("m.png", region), "--clear-border").row
    assert load(row["output"])[20:25, 20:25].all() and np.count_nonzero(load(row["output"])) == 25


def test_on_a_page_the_objects_are_the_ink():
    page = load(SAMPLES / "page.png")
    ink = threshold(page, "page").apply(page) == 0
    cleaned = threshold(page, "page", min_area=60, fill_holes=True).apply(page) == 0
    assert np.array_equal(cleaned, literal(ink, True, 60)) and (cleaned != ink).any()
