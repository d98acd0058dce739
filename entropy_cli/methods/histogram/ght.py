"""Barron (2020): generalized histogram thresholding."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.methods.base import method, number
from entropy_cli.search.criteria import CutScores
from entropy_cli.search.sums import sum_both_sides
from entropy_cli.stats.levels import Levels

# The paper's values count pixels and 8-bit levels. The defaults are those values for a full-range page of 2^20 pixels,
# scaled to the image at hand, so that neither size nor depth changes the result.
_NU_PER_PIXEL = 2.0 ** (29.5 - 20)  # the strength of the prior on the classes' spread
_KAPPA_PER_PIXEL = 2.0 ** (22.25 - 20)  # the strength of the prior on their fractions of the pixels
_TAU_PER_RANGE = 2.0**3.125 / 255  # the standard deviation that the first prior expects
_OMEGA = 2.0**-3.25  # the fraction of the pixels that the second expects in the lower class


@method(
    "ght",
    paper="Barron 2020",
    use="pages of text",
    parameters=(number("nu", None, 0), number("tau", None, 0), number("kappa", None, 0), number("omega", None, 0, 1)),
)
def ght(levels: Levels, nu: float | None, tau: float | None, kappa: float | None, omega: float | None) -> CutScores:
    """Maximise the posterior of two Gaussians, with priors on their spread (nu, tau) and weights (kappa, omega).

    Maximise the sum over the classes of -d / v - n log v + 2 (n + kappa w) log n. n is a class's number of pixels, d =
    sum h (x - m)^2, v = (P nu tau^2 + d) / (P nu + n), and w is omega for the lower class and 1 - omega for the upper.

    The paper's nu=2^29.5,tau=2^3.125,kappa=2^22.25,omega=2^-3.25 suit 8-bit pages of about 2^20 pixels. The defaults
    are those, scaled to the image's size and range; and the better of omega and 1 - omega is taken, so that the objects
    may be bright.
    """
    h, total, width = levels.counts, levels.counts.sum(), levels.grid.width
    x = levels.deviations
    strength = _NU_PER_PIXEL * total if nu is None else nu
    spread = _TAU_PER_RANGE * levels.positions[-1] if tau is None else tau / width
    weight = _KAPPA_PER_PIXEL * total if kappa is None else kappa

    def score_class(mass: Floats, moment: Floats, second_moment: Floats) -> Floats:
        """Return a class's log-likelihood term in Barron's score, at every threshold.

        The arguments are the class's sums of h, h x and h x^2, for the histogram's counts h and values x.
        """
        scatter, prior = np.maximum(second_moment - moment * moment / mass, 0.0), mass / total * strength
        variance = np.maximum((prior * spread * spread + scatter) / (prior + mass), 1e-30)
        return -scatter / variance - mass * (np.log(variance) + 2 * np.log(width)) + 2 * mass * np.log(mass)

    lower, upper = zip(sum_both_sides(h), sum_both_sides(h * x), sum_both_sides(h * x * x), strict=True)
    omegas = (_OMEGA, 1 - _OMEGA) if omega is None else (omega,)
    balance = np.max([fraction * np.log(lower[0]) + (1 - fraction) * np.log(upper[0]) for fraction in omegas], axis=0)
    return CutScores(score_class(*lower) + score_class(*upper) + 2 * weight * balance)
