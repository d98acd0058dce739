"""The peer of the learned channel: scikit-image's trainable segmentation, as its gallery shows it."""

from __future__ import annotations

from functools import cache

import imageio.v3 as iio
import numpy as np
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

from benchmarks.cases import Case
from entropy_cli.core.planes import Array, Bools

_TRAINED, _SCORED = 10_000, 100_000  # pixels of each image, at random


def forest_scores(cases: list[Case], draws: list[list[int]]) -> list[float]:
    """The mean F-measure on the other images, for each choice of labelled ones. Like `tune`, it picks its threshold."""

    @cache
    def pixels_of(at: int) -> tuple[Array, Bools]:
        image, truth = np.atleast_3d(iio.imread(cases[at].image))[..., :3], cases[at].load()[1]
        features = multiscale_basic_features(image, sigma_min=1, sigma_max=16, channel_axis=-1)
        some = np.random.default_rng(at).permutation(truth.size)[:_SCORED]
        return features.reshape(truth.size, -1)[some], truth.ravel()[some]

    def score(shares: list[Array], chosen: list[int], cut: float) -> float:
        pairs = [(shares[at] > cut, pixels_of(at)[1]) for at in chosen]
        return np.mean([200 * (mask & truth).sum() / max(1, mask.sum() + truth.sum()) for mask, truth in pairs])

    scores = []
    for chosen in draws:
        features, truth = (np.concatenate([pixels_of(at)[part][:_TRAINED] for at in chosen]) for part in (0, 1))
        forest = RandomForestClassifier(50, max_depth=10, random_state=0).fit(features, truth)
        shares = [forest.predict_proba(pixels_of(at)[0])[:, -1] for at in range(len(cases))]
        cut = max(np.arange(0.1, 0.9, 0.05), key=lambda cut: score(shares, chosen, cut))
        scores.append(score(shares, [at for at in range(len(cases)) if at not in chosen], cut))
    return scores
