"""Methods on Renyi's entropy, log(sum p^alpha) / (1 - alpha), and on its monotone relative, Tsallis's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import choice, method, number
from entropy_cli.methods.histogram.entropy import renyi_scores
from entropy_cli.search.criteria import ClassScores, Pick
from entropy_cli.search.cut import best_cut
from entropy_cli.stats.levels import Levels

_SAHOO = "Sahoo, Wilkins & Yeager 1997"
_MAX_ORDER = 30  # higher powers of 64-bit counts overflow


@method(
    "renyi",
    paper=_SAHOO,
    use="like kapur; a higher alpha heeds the peaks more",
    additive=True,
    parameters=(number("alpha", 0.5, 0, _MAX_ORDER),),
)
def renyi(levels: Levels, alpha: float) -> ClassScores:
    """Maximise the sum of the classes' Renyi entropies."""
    return renyi_scores(levels.counts, alpha)


@method("renyi-sahoo", paper=_SAHOO, use="a compromise between kapur and yen", aliases=("RenyiEntropy",), dense=True)
def renyi_sahoo(levels: Levels) -> Pick:
    """Blend the Renyi thresholds for alpha 1/2, 1 and 2."""
    occupied = np.flatnonzero(levels.counts)
    counts = levels.counts[occupied]
    cuts = np.sort([occupied[best_cut(renyi_scores(counts, alpha), counts > 0).index] for alpha in (0.5, 1, 2)])
    t = levels.positions[cuts]
    near = np.diff(t) <= 5 * max(1.0, levels.positions[-1] / 255)  # the paper's five levels of 256
    beta = (1, 2, 1) if near[0] == near[1] else (0, 1, 3) if near[0] else (3, 1, 0)
    share = np.cumsum(levels.shares)[cuts]
    weights = (share[2] - share[0]) / 4 * np.array(beta) + [share[0], 0, 1 - share[2]]
    return Pick(levels.level_at(float(weights @ t)))


@method("yen", paper="Yen, Chang & Chang 1995", use="sparse bright spots; faint text", additive=True)
def yen(levels: Levels) -> ClassScores:
    """Maximise the classes' entropic correlation, which is Renyi's entropy at alpha 2."""
    return renyi_scores(levels.counts, 2.0)


@method(
    "tsallis",
    paper="Portes de Albuquerque et al. 2004",
    use="the thresholds of renyi at alpha = q",
    additive=True,
    parameters=(number("q", 0.8, 0, _MAX_ORDER), choice("form", "joint", "product")),
)
def tsallis(levels: Levels, q: float, form: str) -> ClassScores:
    """Maximise the classes' joint Tsallis entropy, S_A + S_B + (1 - q) S_A S_B.

    For more classes, `form=product` is sum(S) + (1 - q) prod(S), which lacks the joint entropy's middle terms.
    """

    def from_renyi(entropy: Floats) -> Floats:
        return np.expm1((1 - q) * entropy) / (1 - q)

    scores = renyi_scores(levels.counts, q)
    return (
        scores
        if q == 1
        else replace(scores, report=from_renyi, product=(from_renyi, 1 - q) if form == "product" else None)
    )
