"""Kapur, Sahoo and Wong (1985), with the two methods of Pun that their paper corrects."""

from __future__ import annotations

import numpy as np

from entropy_cli.methods.base import method
from entropy_cli.methods.histogram.entropy import make_renyi_criterion, xlogx
from entropy_cli.search.criteria import ClassScores, CutScores, Pick
from entropy_cli.search.sums import sum_both_sides, sum_cumulatively
from entropy_cli.stats.levels import Levels

PAPER = "Kapur, Sahoo & Wong 1985"
_ROUNDING = 1e-13  # fractions that differ by less than this count as equal


@method(
    "kapur",
    paper=f"{PAPER}, eq. 18",
    use="small objects on a wide background",
    additive=True,
    aliases=("MaxEntropy", "MaximumEntropy"),
)
def kapur(levels: Levels) -> ClassScores:
    """Maximise the sum of the classes' Shannon entropies.

    Maximise the sum over the classes of -sum q log q.
    """
    return make_renyi_criterion(levels.counts, 1.0)


@method("pun", paper=f"Pun 1980, as corrected in {PAPER}", use="reproducing the literature; cuts near the median")
def pun(levels: Levels) -> CutScores:
    """Maximise Pun's upper bound on the entropy of the mask.

    Maximise the sum over the classes of (H_class / H) log P / log(max p), with H = -sum p log p, and max p the class's
    own.
    """
    p = levels.shares
    information = -xlogx(p)
    peaks = np.maximum.accumulate(p[:-1]), np.maximum.accumulate(p[:0:-1])[::-1]
    with np.errstate(all="ignore"):  # a fraction that rounds to 1 rules its cuts out
        classes = zip(sum_both_sides(information), sum_both_sides(p), peaks, strict=True)
        lower, upper = (entropy * np.log(mass) / np.log(peak) for entropy, mass, peak in classes)
    return CutScores((lower + upper) / information.sum(), magnitude=1.0)


@method(
    "pun-anisotropy",
    paper=f"Pun 1981, in {PAPER}, eq. 11, 12",
    use="reproducing the literature; never cuts below the median",
)
def pun_anisotropy(levels: Levels) -> Pick:
    """Cut where the fraction of pixels below reaches a or 1 - a; a is the lower half's fraction of the entropy.

    a = H_lower / H at the median, with H = -sum p log p. The threshold is the first level at which P_lower reaches
    max(a, 1 - a).
    """
    fraction, entropy = sum_cumulatively(levels.shares), sum_cumulatively(-xlogx(levels.shares))
    anisotropy = float(entropy[np.argmax(fraction >= 0.5 - _ROUNDING)] / entropy[-1])
    return Pick(int(np.argmax(fraction >= max(anisotropy, 1 - anisotropy) - _ROUNDING)), anisotropy)


@method("kapur-anisotropy", paper=f"{PAPER}, eq. 13", use="reproducing the literature; may find no threshold")
def kapur_anisotropy(levels: Levels) -> Pick:
    """Cut where the lower class's fraction of the entropy equals its fraction of the pixels.

    H_lower / (P_lower H) = 1, with H = -sum p log p. Of several crossings, the one nearest the median is taken.
    """
    information = -xlogx(levels.shares)
    fraction = sum_cumulatively(levels.shares[:-1])
    ratio = sum_cumulatively(information[:-1]) / (fraction * information.sum())
    nonzero_cuts = np.flatnonzero(np.abs(ratio - 1) > _ROUNDING)
    changes = np.flatnonzero(np.diff(ratio[nonzero_cuts] > 1))
    if not len(changes):
        return Pick(
            None,
            reason="at no threshold does the lower class's fraction of the entropy cross its fraction of the pixels",
        )
    change = changes[np.argmin(np.round(np.abs(fraction[nonzero_cuts[changes]] - 0.5), 13))]
    first, last = nonzero_cuts[change : change + 2]
    cut = int(first + np.argmin(np.round(np.abs(ratio[first : last + 1] - 1), 13)))
    return Pick(cut, float(ratio[cut]))
