"""What the painting page learns: a correction is obeyed, and leaves the rest alone."""

import numpy as np
import pytest
from scipy import ndimage
from support import f_measure

from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame
from entropy_cli.models import registry
from entropy_cli.paint.workspace import make_learning_options
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.label_files import make_stroke_labels
from entropy_cli.tuning.outcomes import threshold_channel
from entropy_cli.tuning.tune import fit_to_strokes

Y, X = np.indices((192, 256))
DISCS = np.hypot(Y % 32 - 15.5, X % 32 - 15.5) < 9


def make_field(seed, objects=DISCS):
    """Objects that differ in brightness, on a mottled background."""
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.6, 1.4, (6, 8)).repeat(32, 0).repeat(32, 1)
    mottle = 150 * ndimage.gaussian_filter(rng.normal(size=Y.shape), 4)
    return rng.normal(60 + ndimage.gaussian_filter(90.0 * objects * gains, 1) + mottle, 6).clip(0, 255).astype("u1")


def make_example(image, strokes):
    return Example("a", 0, {None: (Frame.of(image), make_stroke_labels(strokes.copy()))})


def learn(image, strokes, before=None):
    options = make_learning_options(Settings(), frozenset(), plain_only=False)
    return fit_to_strokes([make_example(image, strokes)], options, registry.make_trainers()[0], before and before.model)


def outline(image, settings):
    channel = make_example(image, np.zeros(Y.shape, "u1")).read_channel(settings)
    return threshold_channel(channel, settings).mask.whole().values


def paint_first_strokes():
    """Long ones, beside which a correction has a thousandth of the pixels."""
    strokes = np.zeros(Y.shape, "u1")
    strokes[(Y % 32 < 4) & (Y < 128)] = 1
    strokes[ndimage.binary_erosion(DISCS, iterations=3) & (Y < 96)] = 2
    return strokes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rows", "brush"), [(slice(174, 177), 1), (slice(159, 162), 2)])
def test_a_short_stroke_against_all_the_others_is_obeyed_and_changes_little_else(seed, rows, brush):
    image, other, strokes = make_field(seed), make_field(9), paint_first_strokes()
    first = learn(image, strokes)
    stroke = rows, slice(109, 115)
    assert (outline(image, first)[stroke] != (brush == 2)).all()
    strokes[stroke] = brush
    corrected = learn(image, strokes, first)
    mask = outline(image, corrected)
    assert (mask[stroke] == (brush == 2)).mean() >= 0.9 and (mask == (strokes == 2))[strokes > 0].mean() > 0.99
    assert f_measure(outline(other, corrected), DISCS) > f_measure(outline(other, first), DISCS) - 0.03


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("width", [1, 3])
def test_a_background_stroke_between_two_objects_parts_them(seed, width):
    moved = np.hypot(Y - 111.5, X - 128.5) < 9  # to touch its left neighbour
    image, strokes = make_field(seed, DISCS & ((Y // 32 != 3) | (X // 32 != 4)) | moved), paint_first_strokes()
    first = learn(image, strokes)
    before = ndimage.label(outline(image, first), np.ones((3, 3)))[0]
    strokes[102:122, 120 - width // 2 : 121 + width // 2] = 1
    after = ndimage.label(outline(image, learn(image, strokes, first)), np.ones((3, 3)))[0]
    assert before[111, 111] == before[111, 129] > 0 and 0 < after[111, 111] != after[111, 129] > 0


def test_a_field_without_objects_stays_empty():
    settings = learn(make_field(0), paint_first_strokes())
    assert not outline(np.random.default_rng(0).normal(60, 6, Y.shape).astype("u1"), settings).any()
