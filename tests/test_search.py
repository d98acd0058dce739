"""The fast searches against the plain programme."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from entropy_cli import Histogram, quantize, threshold
from entropy_cli.search import bounds, cut, partition
from entropy_cli.search.sums import SparseTableSums


def deep_counts(kind, size=1500):
    rng, x = np.random.default_rng(7), np.linspace(0, 1, size)
    return {
        "modes": rng.poisson(2 + 300 * np.exp(-(((x - 0.2) / 0.05) ** 2)) + 90 * np.exp(-(((x - 0.7) / 0.1) ** 2))),
        "uniform": np.full(size, 3),
        "spiky": rng.integers(1, 4, size) * np.where(rng.random(size) < 0.01, 10**7, 1),
    }[kind]


@pytest.mark.parametrize("kind", ["modes", "uniform", "spiky"])
@pytest.mark.parametrize("method", ["otsu", "li", "kapur", "yen", "renyi"])
@pytest.mark.parametrize(("classes", "fraction"), [(3, 0), (7, 0), (5, 0.17), (5, 0.21)])
def test_fast_searches_find_the_plain_optimum(monkeypatch, kind, method, classes, fraction):
    histogram = Histogram(deep_counts(kind))
    monkeypatch.setattr(partition, "_BLOCK_PAIR_COST", 1e-9)  # never give up on the bound
    with monkeypatch.context() as patch:
        patch.delattr(partition.programme, "find_partition")
        fast = quantize(histogram, classes, method, min_fraction=fraction)
    monkeypatch.setattr(partition, "_MAX_PLAIN_LEVELS", 10**6)
    assert fast == quantize(histogram, classes, method, min_fraction=fraction)


@pytest.mark.parametrize("measure", ["variance", "lbp"])
def test_the_bound_holds_for_quweider(monkeypatch, measure):
    image = np.cumsum(np.random.default_rng(0).standard_cauchy((60, 60)).clip(-200, 200), axis=1).astype(np.int16)
    monkeypatch.setattr(partition, "_BLOCK_PAIR_COST", 1e-9)
    with monkeypatch.context() as patch:
        patch.setattr(partition, "_MAX_PLAIN_LEVELS", 10)
        patch.delattr(partition.programme, "find_partition")
        fast = quantize(image, 6, f"quweider:busyness={measure}")
    monkeypatch.setattr(partition, "_MAX_PLAIN_LEVELS", 10**6)
    assert fast == quantize(image, 6, f"quweider:busyness={measure}")


def test_a_weak_bound_gives_way_to_the_plain_programme(monkeypatch):
    histogram = Histogram(deep_counts("modes"))
    expected = quantize(histogram, 6, "kapur")
    monkeypatch.setattr(bounds, "_REMAINING_WORK", 1e9)
    assert quantize(histogram, 6, "kapur") == expected


@pytest.mark.parametrize("kind", ["modes", "uniform", "spiky"])
def test_huang_by_bounds_equals_scoring_every_cut(monkeypatch, kind):
    histogram = Histogram(deep_counts(kind))
    fast = threshold(histogram, "huang")
    monkeypatch.setattr(cut, "_FIRST_BLOCKS", 10**6)
    assert fast == threshold(histogram, "huang")


@pytest.mark.parametrize("classes", [{"levels": 4}, {"prior": 0.01}])
def test_a_long_search_bins_and_says_so_unless_bins_are_given(monkeypatch, classes):
    histogram = Histogram(deep_counts("modes"))
    exact = quantize(histogram, method="min-error", **classes)
    monkeypatch.setattr(partition, "_MAX_SEARCH_COST", 1e7)
    monkeypatch.setattr(partition, "_COARSE_BINS", 256)
    binned = quantize(histogram, method="min-error", **classes)
    assert "binned" in binned.message and "--bins" in binned.message
    assert binned.score == pytest.approx(exact.score, abs=0.01)
    assert quantize(histogram, method="min-error", bins=1500, **classes) == exact


@pytest.mark.parametrize("classes", [255, 256, 130])
def test_up_to_all_levels(classes):
    result = quantize(Histogram(np.ones(256, int)), classes, "otsu")
    assert result.levels == classes and set(result.counts) <= {1, 2}
    assert list(result.counts) == sorted(result.counts)  # of the many ties, the lowest


@given(st.lists(st.sampled_from([1e-30, 1.0, 3.0, 1e30]), min_size=1, max_size=70), st.data())
def test_run_sums_do_not_cancel(terms, data):
    start = data.draw(st.integers(0, len(terms) - 1))
    end = data.draw(st.integers(start + 1, len(terms)))
    (found,) = SparseTableSums([np.array(terms)])(np.array([start]), np.array([end]))
    assert found[0] == pytest.approx(math.fsum(terms[start:end]), rel=1e-14, abs=0)
