"""`--properties length,width`, on drawn shapes whose middle lines are known."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from support import cli, save, table

from entropy_cli import measure


def trace_ray(length, degrees):
    return np.linspace(0, length, 4 * length)[:, None] * [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]


def trace_arc(radius, turn):
    angles = np.linspace(0, turn, 1200)
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)


SHAPES = {  # the middle line's points, its length, and the number of round ends
    "line": (trace_ray(90, 0), 90, 2),
    "arc": (trace_arc(40, np.pi), 40 * np.pi, 2),
    "ring": (trace_arc(30, 2 * np.pi), 60 * np.pi, 0),
    "Y": (np.concatenate([trace_ray(60, angle) for angle in (0, 120, 240)]), 180, 3),
    "side branch": (np.concatenate([trace_ray(70, angle) for angle in (0, 60, 180)]), 210, 3),
    "cross": (np.concatenate([trace_ray(60, angle) for angle in (0, 90, 180, 270)]), 240, 4),
    "loop with a tail": (np.concatenate([trace_arc(25, 2 * np.pi), trace_ray(60, 0) + np.array([25, 0])]), 217.1, 1),
}


def make_grid(degrees, spacing=(1, 1)):
    axes = np.meshgrid(*(np.arange(-100.3, 100, step) for step in spacing), indexing="ij")
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.stack(axes, axis=-1) @ [[cos, -sin], [sin, cos]]


def draw(shape, width, degrees, spacing=(1, 1), raggedness=0):
    """The mask, and its length out to the ends."""
    points, length, ends = SHAPES[shape]
    distance = KDTree(points).query(make_grid(degrees, spacing), distance_upper_bound=width)[0]
    distance += np.random.default_rng(degrees).uniform(-raggedness, raggedness, distance.shape)
    pieces = ndimage.label(distance <= width / 2, np.ones((3, 3)))[0]
    return pieces == np.bincount(pieces[pieces > 0]).argmax(), length + ends * width / 2


def measure_sizes(labels, **options):
    objects = measure(np.uint8(labels), labels=labels, properties="length,width", **options).objects
    return objects["length"].item(), objects["width"].item()


@pytest.mark.parametrize("width", [3, 7, 10])
@pytest.mark.parametrize("shape", SHAPES)
def test_length_and_width_at_any_angle(shape, width):
    for degrees in (0, 10, 22, 45, 70, 90, 135):
        mask, length = draw(shape, width, degrees)
        found_length, found_width = measure_sizes(mask)
        assert found_length == pytest.approx(length, rel=0.03), degrees
        # On a diagonal, the pixel grid can draw a line only at multiples of 0.71.
        assert found_width == pytest.approx(width, rel=0.1, abs=1 if degrees % 90 == 45 else 0), degrees


@pytest.mark.parametrize("shape", SHAPES)
def test_in_microns_with_oblong_pixels(shape):
    for degrees in (0, 30, 90):
        mask, length = draw(shape, 6, degrees, (1, 0.5))
        found_length, found_width = measure_sizes(mask, pixel_size="0.1,0.2um")
        assert found_length == pytest.approx(0.2 * length, rel=0.03) and found_width == pytest.approx(1.2, rel=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_ragged_edge_adds_no_spurs(shape):
    for degrees in (0, 20, 45):
        mask, length = draw(shape, 9, degrees, raggedness=1.5)
        found_length, found_width = measure_sizes(mask)
        assert found_length == pytest.approx(length, rel=0.03) and found_width == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize("width", [2, 5, 20])
@pytest.mark.parametrize("degrees", [0, 17, 45])
def test_square_ends(width, degrees):
    along, across = np.moveaxis(np.abs(make_grid(degrees)), 2, 0)
    assert measure_sizes((along < 60) & (across < width / 2))[0] == pytest.approx(120, rel=0.02)


@pytest.mark.parametrize("size", [(1, 1), (1, 2), (2, 2), (1, 40), (40, 2), (10, 10), (10, 25), (300, 900)])
def test_a_rectangle_has_its_sides(size):
    assert measure_sizes(np.pad(np.ones(size, bool), (0, 2))) == pytest.approx((max(size), min(size)), rel=0.005)


def test_a_disc_is_as_long_as_its_diameter_and_pieces_add_up():
    assert measure_sizes(np.linalg.norm(make_grid(0), axis=2) < 20)[0] == pytest.approx(40, rel=0.03)
    labels = np.zeros((20, 60), np.uint8)
    labels[2:5, :30] = labels[10:13, 10:] = 7
    assert measure_sizes(labels) == pytest.approx((80, 3))


def test_the_columns_of_the_command_and_of_a_volume():
    mask, length = draw("arc", 5, 30)
    words = ["measure", "-m", "otsu", save("a.png", np.uint8(200 * mask)), "--pixel-size", "2um", "-o", "out"]
    cli(*words, "--properties", "width,solidity,length")
    (row,) = table("out/objects.csv")
    assert float(row["length"]) == pytest.approx(2 * length, rel=0.03)
    assert float(row["length"]) * float(row["width"]) == pytest.approx(float(row["area"]))
    assert np.isnan(measure_sizes(np.stack([mask] * 5), volume=True)).all()
