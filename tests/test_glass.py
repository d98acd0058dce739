"""A model on a slide passes over what is masked or bare glass, and gives the same mask for it."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import ROOT

from entropy_cli import threshold
from entropy_cli.core.planes import Plane
from entropy_cli.models import tiles
from entropy_cli.models.pixel_classifier_v1.classifier import Classifier
from entropy_cli.models.registry import load_model

SIDE = 320  # of the toy model's tiles
MODEL = ROOT / "tests/model_version_2/absolute.toml"


@pytest.fixture(autouse=True)
def small_slides(monkeypatch):
    monkeypatch.setattr(tiles, "_MIN_SLIDE_PIXELS", 0)


def make_glass(dtype="u1", noise=2, shape=(SIDE, 6 * SIDE)):
    return np.random.default_rng(0).normal(200, noise, shape).round().astype(dtype)


def list_predicted(*channels, probability=0.02):
    """The tiles that a toy model is run on, by their number, and its prediction."""
    planes, predicted = list(map(Plane.of, channels)), []

    def predict(tile):
        predicted.append(tile.left // SIDE)
        return np.full((1, *tile.shape), probability)

    read_tiles = lambda: tiles.cut_tiles(planes, (SIDE, SIDE), 8)  # noqa: E731
    prediction = tiles.TiledPrediction(planes[0].shape, ("objects",), read_tiles, lambda: predict, SIDE**2)
    assert prediction.get_plane("objects").whole().values == pytest.approx(probability, abs=0.002)
    return sorted(set(predicted))


@pytest.mark.parametrize(("dtype", "noise"), [("u1", 2), ("u1", 0), ("u2", 9), ("f4", 3), ("f8", 0)])
def test_only_the_first_tile_of_glass_is_predicted(dtype, noise):
    assert list_predicted(make_glass(dtype, noise)) == [0]


def test_glass_on_which_the_model_is_in_doubt_is_all_predicted():
    assert list_predicted(make_glass(), probability=0.3) == list(range(6))


@pytest.mark.parametrize("change", ["speck", "faint patch", "grain", "brightness", "in the halo"])
def test_whatever_differs_from_the_glass_in_any_channel_is_predicted(change):
    pixels, tile = make_glass("f4"), np.s_[:, 3 * SIDE + 20 : 4 * SIDE - 20]
    if change == "speck":
        pixels[tile][40, 30] -= 30
    elif change == "faint patch":
        pixels[tile][32:60, 10:40] -= 9
    elif change == "grain":
        pixels[tile][20:70, :56] += np.random.default_rng(1).normal(0, 5, (50, 56))
    elif change == "brightness":
        pixels[:, 3 * SIDE + 20 :] -= 20
    else:
        pixels[40, 3 * SIDE + 3] -= 30
    expected = {"brightness": [0, 3, 4], "in the halo": [0, 2, 3]}.get(change, [0, 3])
    assert list_predicted(make_glass(), pixels) == expected


def test_a_model_that_finds_objects_within_the_noise_is_run_on_all_tiles():
    pixels = make_glass("f4")
    pixels[100:116, 4 * SIDE + 100 : 4 * SIDE + 116] += 2
    assert list_predicted(pixels) == [0]

    def predict(tile):
        return tile.crop_halo(ndimage.uniform_filter(tile.strips[0].values, 12) > 201.5)[None].astype(float)

    read_tiles = lambda: tiles.cut_tiles([Plane.of(pixels)], (SIDE, SIDE), 8)  # noqa: E731
    prediction = tiles.TiledPrediction(pixels.shape, ("objects",), read_tiles, lambda: predict, SIDE**2)
    found = prediction.get_plane("objects").whole().values
    assert found.any() and np.array_equal(found, ndimage.uniform_filter(pixels, 12) > 201.5)


def test_even_tissue_is_not_glass():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 300, (SIDE, 6 * SIDE)), 5)
    assert list_predicted(np.float32(texture + 128)) == list(range(6))


@pytest.mark.parametrize("saving", ["glass", "mask"])
def test_a_stored_classifier_gives_the_same_mask_for_less_work(monkeypatch, saving):
    field = tifffile.imread(MODEL.with_name("field.tif"))
    slide = np.random.default_rng(0).normal(np.percentile(field, 20), 2, (256, 2560)).astype(field.dtype)
    slide[: len(field), : field.shape[1]] = field[:256]
    region, model = np.indices(slide.shape)[1] < (2560 if saving == "glass" else 100), load_model(MODEL)
    calls, predict_tile = [], Classifier._predict_tile
    monkeypatch.setattr(Classifier, "_predict_tile", lambda *given: calls.append(1) or predict_tile(*given))
    result = threshold(field, model=model)
    calls.clear()
    with monkeypatch.context() as patches:
        patches.setattr(tiles, "_MIN_SLIDE_PIXELS", 1 << 30)
        whole = result.apply(slide)
    assert len(calls) == 5 and whole[region].any()
    calls.clear()
    assert np.array_equal(result.apply(slide, region), whole * region) and len(calls) <= (3 if saving == "glass" else 1)
