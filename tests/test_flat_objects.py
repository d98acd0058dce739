"""An object that is flat in a volume has no convex hull, and is measured without a warning from scikit-image."""

import math
import warnings

import numpy as np
import pytest
from skimage.measure import regionprops

from entropy_cli import measure
from entropy_cli.core.settings import SHAPE_PROPERTIES

Z, Y, X = np.indices((5, 6, 7))
SLANTED_SHEET = X == Y + Z
FLAT_OBJECTS = {  # each with its greatest Feret diameter, between the middles of its voxels' faces
    "voxel": ((Z == 1) & (Y == 2) & (X == 3), 1),
    "row": ((Z == 1) & (Y == 2), 7),
    "diagonal": ((Z == Y) & (Y == X), math.hypot(5, 4, 4)),
    "slice": (Z == 2, math.hypot(7, 5)),
    "wall": (X == 2, math.hypot(6, 4)),
    "slanted sheet": (SLANTED_SHEET, math.hypot(1, 5, 7)),
}


def measure_without_warnings(labels):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return measure(labels, labels=labels, channel_axis=None, volume=True, properties=SHAPE_PROPERTIES).objects


@pytest.mark.parametrize("name", FLAT_OBJECTS)
def test_a_flat_object_has_a_length_but_no_hull(name):
    voxels, length = FLAT_OBJECTS[name]
    objects = measure_without_warnings(voxels.astype(np.uint8))
    assert objects["feret_diameter_max"].tolist() == pytest.approx([length])
    assert np.isnan([objects["solidity"], objects["area_convex"]]).all()


def test_one_voxel_outside_its_plane_gives_an_object_a_hull():
    labels = SLANTED_SHEET.astype(np.uint8)
    labels[2, 2, 5] = 1
    objects, (region,) = measure_without_warnings(labels), regionprops(labels)
    assert (objects["solidity"].item(), objects["area_convex"].item()) == (region.solidity, region.area_convex)
