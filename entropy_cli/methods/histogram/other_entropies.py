"""Three more entropy criteria: those of Johannsen and Bille, of Brink and Pendock, and of Abutaleb."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array, Floats
from entropy_cli.methods.base import WINDOW_PARAMETER, choice, method
from entropy_cli.methods.histogram.entropy import LOG_MAGNITUDE, compute_shannon_entropy, xlogx
from entropy_cli.methods.histogram.li_lee import ORIGIN_PARAMETER
from entropy_cli.search.criteria import ClassScores, CutScores, compute_tie_margin
from entropy_cli.search.sums import sum_both_sides
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.pairs import DEFAULT_PAIR_LEVELS, LocalMeanCut, LocalMeans


@method("johannsen", paper="Johannsen & Bille 1982", use="a deep valley; it favours rare levels")
def johannsen(levels: Levels) -> CutScores:
    """Minimise the interdependence of the levels below and above the threshold.

    Each side contributes -s log s - (1 - s) log(1 - s), with s the fraction of the threshold's own level in that side.
    """
    h = levels.counts
    below, above = sum_both_sides(h)

    def compute_split_entropy(rest: Floats) -> Floats:
        """Return the entropy of dividing a side's pixels into those of the threshold's level and the `rest`."""
        at_threshold = h[1:-1]
        information = at_threshold * np.log1p(rest / at_threshold) + rest * np.log1p(at_threshold / rest)
        return information / (at_threshold + rest)

    interdependence = compute_split_entropy(below[:-1]) + compute_split_entropy(above[1:])
    return CutScores(np.concatenate([[np.nan], -interdependence]), np.negative)


@method(
    "brink",
    paper="Brink & Pendock 1996",
    use="like li; dark text",
    additive=True,
    parameters=(ORIGIN_PARAMETER,),
)
def brink(levels: Levels, origin: str) -> ClassScores:
    """Minimise the symmetric cross entropy, sum p (x - m) log(x / m), with m the class mean.

    x counts from 1 where it would reach 0.
    """
    p, x = levels.shares, levels.magnitudes(origin == "min")
    if origin == "min" or levels.grid.low <= 0:
        x = x + 1  # the logarithm needs positive values
    mean = float((p * x).sum())
    u = levels.deviations / mean  # x / mean - 1
    logs = np.where(u > -0.5, np.log1p(np.maximum(u, -0.5)), np.log(np.maximum(x / mean, np.finfo(float).tiny)))
    unit = mean * levels.grid.width
    total = float((p * u * logs).sum())

    def score_class(mass: Floats, moment: Floats, log_moment: Floats) -> Floats:
        """Return each class's term in Brink's criterion, `moment * log_moment / mass`, whose sum is maximised.

        The arguments are its sums of p, p u and p log(1 + u), where p is a level's probability and u its value's
        relative deviation from the image's mean.
        """
        return moment * log_moment / mass

    terms = [p, p * u, p * logs]
    return ClassScores(
        terms, score_class, unit, report=lambda maximised: np.maximum(unit * total - maximised, 0.0), magnitude=total
    )


@method(
    "abutaleb",
    paper="Abutaleb 1989",
    use="noisy images",
    parameters=(WINDOW_PARAMETER, choice("rule", "level", "both")),
    statistic=lambda arguments: LocalMeans(arguments["window"] // 2),
    max_levels=DEFAULT_PAIR_LEVELS,
)
def abutaleb(levels: Levels, window: int, rule: str) -> CutScores:
    """Maximise the entropy of the two-dimensional histogram of level and local mean.

    The corner up to a level and a local mean is one class, and all other entries are the other. Maximise the sum of
    their -sum q log q. The mean is over a square of the side window.

    rule=level uses the level's threshold alone. With rule=both, as in Gamera, a pixel is in the lower class only if it
    is in the corner; the message gives the second threshold.
    """

    def sum_corner_and_rest(matrix: Array) -> tuple[Floats, Floats]:
        """Return, for each (i, j), the sum of the square matrix's corner `[: i + 1, : j + 1]`, and that of the rest.

        Both have the shape (levels - 1, levels). Rows stand for gray levels, and columns for local means.
        """
        rows = np.cumsum(matrix[:-1], axis=0, dtype=np.float64)
        right = np.pad(np.cumsum(rows[:, :0:-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        return np.cumsum(rows, axis=1), right + sum_both_sides(matrix.sum(axis=1, dtype=np.float64))[1][:, None]

    (corner, rest), (corner_logs, rest_logs) = map(sum_corner_and_rest, (levels.statistic, xlogx(levels.statistic)))
    entropies = np.where(
        corner > 0, compute_shannon_entropy(corner, corner_logs) + compute_shannon_entropy(rest, rest_logs), -np.inf
    )

    def find_local_mean_cut(cut: int) -> LocalMeanCut:
        """Return the best threshold on the local mean for this cut of the levels; the lowest among ties."""
        best = entropies[cut].max()
        return LocalMeanCut(
            levels.grid, window // 2, int(np.argmax(entropies[cut] >= best - compute_tie_margin(best, LOG_MAGNITUDE)))
        )

    return CutScores(
        entropies.max(axis=1), magnitude=LOG_MAGNITUDE, second=find_local_mean_cut if rule == "both" else None
    )
