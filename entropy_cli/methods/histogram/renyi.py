"""Methods on Renyi's entropy, log(sum p^alpha) / (1 - alpha), and on its monotone relative, Tsallis's."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import choice, method, number
from entropy_cli.methods.histogram.entropy import make_renyi_criterion
from entropy_cli.search.criteria import ClassScores, Pick
from entropy_cli.search.cut import find_best_cut
from entropy_cli.stats.levels import Levels

_SAHOO_PAPER = "Sahoo, Wilkins & Yeager 1997"
_MAX_ORDER = 30  # higher powers of 64-bit counts overflow


@method(
    "renyi",
    paper=_SAHOO_PAPER,
    use="like kapur; a higher alpha gives peaks more weight",
    additive=True,
    parameters=(number("alpha", 0.5, 0, _MAX_ORDER),),
)
def renyi(levels: Levels, alpha: float) -> ClassScores:
    """Maximise the sum of the classes' Renyi entropies.

    Maximise the sum over the classes of log(sum q^alpha) / (1 - alpha).
    """
    return make_renyi_criterion(levels.counts, alpha)


@method(
    "renyi-sahoo", paper=_SAHOO_PAPER, use="a compromise between kapur and yen", aliases=("RenyiEntropy",), dense=True
)
def renyi_sahoo(levels: Levels) -> Pick:
    """Blend the Renyi thresholds for alpha 1/2, 1 and 2.

    With the thresholds t1 <= t2 <= t3, and w = (P(t3) - P(t1)) / 4: t1 (P(t1) + w b1) + t2 w b2 + t3 (1 - P(t3) + w
    b3). The weights b are (1, 2, 1), or (0, 1, 3) if only t1 and t2 lie within five of 256 levels, or (3, 1, 0) if only
    t2 and t3 do.
    """
    occupied = np.flatnonzero(levels.counts)
    counts = levels.counts[occupied]
    cuts = np.sort(
        [occupied[find_best_cut(make_renyi_criterion(counts, alpha), counts > 0).index] for alpha in (0.5, 1, 2)]
    )
    t = levels.positions[cuts]
    is_near = np.diff(t) <= 5 * max(1.0, levels.positions[-1] / 255)  # the paper's five levels of 256
    beta = (1, 2, 1) if is_near[0] == is_near[1] else (0, 1, 3) if is_near[0] else (3, 1, 0)
    fractions = np.cumsum(levels.shares)[cuts]
    weights = (fractions[2] - fractions[0]) / 4 * np.array(beta) + [fractions[0], 0, 1 - fractions[2]]
    return Pick(levels.level_at(float(weights @ t)))


@method("yen", paper="Yen, Chang & Chang 1995", use="sparse bright spots; faint text", additive=True)
def yen(levels: Levels) -> ClassScores:
    """Maximise the classes' entropic correlation, which is Renyi's entropy at alpha 2.

    Maximise the sum over the classes of -log(sum q^2).
    """
    return make_renyi_criterion(levels.counts, 2.0)


@method(
    "tsallis",
    paper="Portes de Albuquerque et al. 2004",
    use="gives the same thresholds as renyi at alpha = q",
    additive=True,
    parameters=(number("q", 0.8, 0, _MAX_ORDER), choice("form", "joint", "product")),
)
def tsallis(levels: Levels, q: float, form: str) -> ClassScores:
    """Maximise the classes' joint Tsallis entropy, S_A + S_B + (1 - q) S_A S_B.

    A class has S = (1 - sum s^q) / (q - 1), with s a level's fraction of it. form=joint has the thresholds of renyi at
    alpha = q, and --prior is in Renyi's units. Much public code maximises sum S + (1 - q) prod S, which differs from
    three classes on. That is form=product: exact for up to 16 classes and 512 levels, beyond which thresholds fall on
    the edges of 512 bins.
    """

    def convert_to_tsallis(entropy: Floats) -> Floats:
        """Return the Tsallis entropy that corresponds to a Renyi entropy of the same order q."""
        return np.expm1((1 - q) * entropy) / (1 - q)

    scores = make_renyi_criterion(levels.counts, q)
    if q == 1:
        return scores
    return replace(
        scores, report=convert_to_tsallis, product=(convert_to_tsallis, 1 - q) if form == "product" else None
    )
