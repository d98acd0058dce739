"""Each criterion against the literal version of its formula."""

import math
from collections import Counter

import literal
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import entropy_cli
from entropy_cli import Histogram, quantize, threshold

histograms = st.dictionaries(st.integers(-40, 300), st.integers(1, 500), min_size=3, max_size=9).map(
    lambda found: sorted(found.items())
)
images = st.integers(2, 6).flatmap(
    lambda width: st.lists(
        st.lists(st.sampled_from([None, 0, 3, 4, 4, 5, 9, 10, 17]), min_size=width, max_size=width),
        min_size=2,
        max_size=6,
    )
)


def as_histogram(whole):
    return Histogram([h for _, h in whole], [x for x, _ in whole])


def as_array(image):
    whole = sorted(Counter(value for *_, value in literal.pixels(image)).items())
    assume(len(whole) >= 3 and literal.cooccurrence(image))
    mask = np.array([[value is not None for value in row] for row in image])
    return np.array([[value or 0 for value in row] for row in image], np.uint8), mask, whole


def assert_best(result, scores):
    """The thresholds are the lowest of those with the top score."""
    best = max(scores.values())
    slack = 1e-13 * max(1, abs(best))
    assert scores[result.thresholds] >= best - 100 * slack
    assert result.thresholds <= min(key for key, score in scores.items() if score >= best - slack / 50)


@pytest.mark.parametrize("method", [name for name in literal.CLASS_SCORES if name != "min-error"])
@given(histograms)
def test_threshold_of_additive_methods(method, whole):
    result = threshold(as_histogram(whole), method)
    assert_best(result, literal.partition_scores(whole, literal.CLASS_SCORES[method], 2))
    assert quantize(as_histogram(whole), 2, method).thresholds == result.thresholds


@pytest.mark.parametrize("method", literal.CLASS_SCORES)
@given(histograms, st.integers(2, 9))
def test_levels_equal_brute_force(method, whole, classes):
    result = quantize(as_histogram(whole), classes, method)
    scores = literal.partition_scores(whole, literal.CLASS_SCORES[method], min(classes, len(whole)))
    assert_best(result, scores)
    assert ("all are kept" in result.message) == (classes > len(whole))
    best = max(scores.values()) * (-1 if method in literal.MINIMISED else 1)
    assert result.score == pytest.approx(math.expm1(0.2 * best) / 0.2 if method == "tsallis" else best, abs=1e-9)


def priced(whole, class_score, prior):
    everything = (literal.partition_scores(whole, class_score, count) for count in range(1, len(whole) + 1))
    return {cuts: score - prior * (len(cuts) + 1) for scores in everything for cuts, score in scores.items()}


@pytest.mark.parametrize("method", literal.CLASS_SCORES)
@given(histograms, st.sampled_from([-0.3, 0.01, 0.21, 0.5, 1.13, 2.1, 40, 1e6]))
def test_prior_equals_brute_force(method, whole, prior):
    scores = priced(whole, literal.CLASS_SCORES[method], prior)
    found = quantize(as_histogram(whole), method=method, prior=prior).thresholds
    assert scores[found] == pytest.approx(max(scores.values()), abs=1e-9)


@given(histograms)
def test_min_error_takes_the_best_interior_optimum(whole):
    scores = list(literal.partition_scores(whole, literal.CLASS_SCORES["min-error"], 2).items())
    optima = dict(
        here
        for before, here, after in zip(scores, scores[1:], scores[2:], strict=False)
        if here[1] >= max(before[1], after[1]) - 1e-13
    )
    result = threshold(as_histogram(whole), "min-error")
    assert result.status == ("ok" if optima else "none")
    if optima:
        assert_best(result, optima)


def test_min_error_finds_no_threshold_in_one_gaussian():
    assert threshold(Histogram(np.exp(-((np.arange(200) - 100) ** 2) / 800)), "min-error").status == "none"


@pytest.mark.parametrize("method", literal.CUT_SCORES)
@given(histograms)
def test_cut_scores(method, whole):
    scores = {(whole[i - 1][0],): literal.CUT_SCORES[method](whole[:i], whole[i:]) for i in range(1, len(whole))}
    result = threshold(as_histogram(whole), method)
    assert_best(result, scores)
    assert abs(result.score) == pytest.approx(abs(max(scores.values())), rel=1e-11, abs=1e-10)


@pytest.mark.parametrize("method", literal.RULES)
@pytest.mark.parametrize("seed", range(12))
def test_rules(method, seed):
    rng = np.random.default_rng(seed)
    values = np.concatenate(
        [rng.normal(centre, rng.uniform(3, 12), rng.integers(300, 3000)) for centre in (70, 140)]
    ).astype(np.uint8)
    expected = literal.RULES[method](sorted(Counter(values.tolist()).items()))
    result = threshold(values, method)
    assert result.thresholds == (
        () if expected is None else (max(x for x in np.unique(values)[:-1] if x <= max(expected, values.min())),)
    )


def pair_score(method, pairs, t, whole):
    a, b, c, d = literal.quadrants(pairs, t)
    if method.startswith("relative"):
        return literal.relative_entropy(pairs, t, *((0, 255) if "full" in method else (whole[0][0], whole[-1][0])))
    entropy = literal.exponential if method.startswith("pal") else literal.shannon
    return (entropy(a) + entropy(c) if "local" in method else entropy(b) + entropy(d)) / 2


@pytest.mark.parametrize(
    "method",
    [
        "pal-local",
        "pal-conditional",
        "local-entropy",
        "joint-entropy",
        "relative-entropy",
        "relative-entropy:span=full",
        "local-entropy:pairs=twice",
    ],
)
@given(images)
def test_methods_on_pairs(method, image):
    array, mask, whole = as_array(image)
    pairs = literal.cooccurrence(image, twice="twice" in method)
    scores = {(t,): pair_score(method, pairs, t, whole) for t in range(whole[0][0], whole[-1][0])}
    result = threshold(array, method, mask)
    assert_best(result, scores)
    assert result.score == pytest.approx(max(scores.values()), abs=1e-12)


@pytest.mark.parametrize(
    ("measure", "window"), [("variance", 3), ("variance", 5), ("deviation", 3), ("gradient", 3), ("lbp", 3)]
)
@given(images, st.integers(2, 4), st.floats(0, 6))
def test_quweider(measure, window, image, classes, prior):
    array, mask, whole = as_array(image)
    assume(any(literal.busyness(image, y, x, measure, window // 2) for y, x, _ in literal.pixels(image)))
    method, score = f"quweider:busyness={measure},window={window}", literal.quweider_score(image, measure, window // 2)
    scores = literal.partition_scores(whole, score, min(classes, len(whole)))
    result = quantize(array, classes, method, mask)
    assert_best(result, scores)
    assert result.score == pytest.approx(max(scores.values()))
    assert_best(threshold(array, method, mask), literal.partition_scores(whole, score, 2))
    scores = priced(whole, score, prior)
    assert scores[quantize(array, None, method, mask, prior).thresholds] == pytest.approx(max(scores.values()))


def test_quweider_scores_floats_in_their_own_units():
    image = (np.random.default_rng(0).integers(-3, 4, (6, 6)) / 8).tolist()
    whole = sorted(Counter(value for *_, value in literal.pixels(image)).items())
    scores = literal.partition_scores(whole, literal.quweider_score(image, "variance"), 3)
    assert quantize(np.array(image), 3).score == pytest.approx(max(scores.values()))


@given(images)
def test_abutaleb(image):
    array, mask, whole = as_array(image)
    assert_best(threshold(array, "abutaleb", mask), {(x,): literal.abutaleb(image, x) for x, _ in whole[:-1]})


@given(images)
def test_entropies_of_an_image(image):
    array, mask, whole = as_array(image)
    counts, pairs = literal.counts(whole), literal.cooccurrence(image)
    memberships = [((x - whole[0][0]) / (whole[-1][0] - whole[0][0]), h) for x, h in whole]
    _, b, _, d = literal.quadrants(pairs, 4)
    assert entropy_cli.shannon_entropy(array, mask, base=2) == pytest.approx(literal.shannon(counts) / math.log(2))
    assert entropy_cli.exponential_entropy(as_histogram(whole)) == pytest.approx(literal.exponential(counts))
    assert entropy_cli.second_order_entropy(array, mask) == pytest.approx(literal.exponential(pairs.values()) / 2)
    assert entropy_cli.conditional_entropy(array, 4, mask) == pytest.approx(
        (literal.exponential(b) + literal.exponential(d)) / 2
    )
    fuzzy = [
        literal.mean([(measure(u), h) for u, h in memberships])
        for measure in (literal.shannon_fuzziness, literal.exponential_fuzziness)
    ]
    assert entropy_cli.fuzzy_entropy(array, mask) == pytest.approx(fuzzy[0] / math.log(2))
    assert entropy_cli.fuzzy_entropy(array, mask, "exponential") == pytest.approx(fuzzy[1])


@given(st.lists(st.integers(1, 50), min_size=5, max_size=12))
def test_smooth_is_kapurs_eq_22(counts):
    padded = [0, 0, *counts, 0, 0]
    whole = [(i, sum(w * h for w, h in zip((1, 2, 3, 2, 1), padded[i:], strict=False))) for i in range(len(counts))]
    assert_best(
        threshold(Histogram(counts), smooth=True), literal.partition_scores(whole, literal.CLASS_SCORES["kapur"], 2)
    )


@given(histograms, st.integers(2, 4), st.sampled_from([0.05, 0.125, 0.25, 0.5]))
def test_min_fraction_restricts_the_search(whole, classes, fraction):
    def score(part, whole):
        return (
            literal.shannon(literal.counts(part))
            if sum(literal.counts(part)) >= fraction * sum(literal.counts(whole))
            else -math.inf
        )

    scores = literal.partition_scores(whole, score, min(classes, len(whole)))
    histogram = as_histogram(whole)
    result = (
        threshold(histogram, min_fraction=fraction)
        if classes == 2
        else quantize(histogram, classes, "kapur", min_fraction=fraction)
    )
    if max(scores.values()) == -math.inf:
        assert result.status == "none"
    else:
        assert_best(result, scores)
