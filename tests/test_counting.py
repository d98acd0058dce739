"""Histograms of 8 and 16 bits are exact, whichever library counts them."""

import numpy as np
import pytest
from hypothesis import given, strategies
from hypothesis.extra.numpy import array_shapes, arrays

from entropy_cli.core.planes import Plane
from entropy_cli.stats import counting

TYPES = ["u1", "i1", "u2", "i2"]


def assert_counts_exactly(values, valid=None):
    levels, counts = np.unique(values if valid is None else values[valid], return_counts=True)
    for limit in (-1, np.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(counting, "_MAX_NUMPY_PIXELS", limit)
            histogram = counting.count_small_integers(Plane.of(values, valid))
        found = dict(zip(histogram.levels.tolist(), histogram.counts.tolist(), strict=True))
        assert found == dict(zip(levels.tolist(), counts.tolist(), strict=True))


@given(strategies.data(), strategies.sampled_from(TYPES), array_shapes(min_dims=2, max_dims=2, max_side=9))
def test_any_values_with_any_mask(data, dtype, shape):
    assert_counts_exactly(data.draw(arrays(dtype, shape)), data.draw(strategies.none() | arrays(bool, shape)))


@pytest.mark.parametrize("highest", [254, 4094, 4095, 9999, 40_000, 65_534, 65_535])
def test_each_level_has_its_own_bin(highest):
    assert_counts_exactly(np.repeat(np.arange(highest + 1, dtype="u2"), np.arange(highest + 1) % 3 + 1)[None])


@pytest.mark.parametrize("dtype", TYPES)
def test_a_view_that_skips_pixels(dtype):
    values = np.random.default_rng(0).integers(0, 1 << 16, (30, 41)).astype(dtype)
    for view in (values[::-1, ::2], values.T, values[:1, ::-3], values[:, 5:6]):
        assert_counts_exactly(view)


def test_a_row_with_more_equal_pixels_than_float32_can_count(monkeypatch):
    monkeypatch.setattr(counting, "_MAX_NUMPY_PIXELS", 0)
    histogram = counting.count_small_integers(Plane.of(np.full((1, 2**24 + 1), 7, "u2")))
    assert histogram.counts.tolist() == [2**24 + 1]
