"""The second pass over the pixels: whatever the methods need beyond the summary."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Protocol

from entropy_cli.core.planes import Array, Band, Plane
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.levels import Levels, Tally
from entropy_cli.stats.summary import MAX_SPAN, Summary


class Statistic(Protocol):
    """An array that is summed over bands of pixels. Equal statistics are gathered once, so they must be hashable."""

    @property
    def halo(self) -> int:
        """How many rows of context a band needs."""

    def empty(self, grid: Grid) -> Array: ...

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        """Add the pixels of the band's core to `total`, in place."""


@dataclass(frozen=True)
class Need:
    """What one method asks for."""

    statistic: Statistic | None = None
    bins: int | None = None
    at_most: int = MAX_SPAN

    def grid(self, summary: Summary) -> Grid:
        return Grid.of(summary, self.bins, self.at_most)


@dataclass(frozen=True)
class Statistics:
    """Everything known of some pixels. Parts that were measured against the same summary add with `+`."""

    summary: Summary
    tallies: dict[Grid, Tally] = field(default_factory=dict)
    totals: dict[tuple[Grid, Statistic], Array] = field(default_factory=dict)
    has_pixels: bool = True

    @property
    def flat(self) -> bool:
        return self.summary.low == self.summary.high

    def __add__(self, other: Statistics) -> Statistics:
        tallies = {grid: tally + other.tallies[grid] for grid, tally in self.tallies.items()}
        return Statistics(self.summary, tallies, {key: total + other.totals[key] for key, total in self.totals.items()})

    def tally(self, grid: Grid) -> Tally:
        histogram = self.summary.histogram
        if histogram is None:
            return self.tallies[grid]
        tally = Tally.empty(grid)
        tally.add(grid, histogram.levels, histogram.counts)
        return tally

    def levels(self, need: Need) -> Levels:
        grid = need.grid(self.summary)
        statistic = None if need.statistic is None else self.totals[grid, need.statistic]
        return Levels.of(grid, self.tally(grid), self.summary.limits, statistic)

    @staticmethod
    def of_histogram(histogram: Histogram) -> Statistics:
        return Statistics(Summary.of_histogram(histogram), has_pixels=False)

    @staticmethod
    def of_histogram_within(own: Summary, pool: Summary, needs: Sequence[Need]) -> Statistics:
        """What `measure` gives for pixels, for a summary that came from a histogram."""
        grids = {need.grid(pool) for need in needs} if pool.histogram is None and pool.low != pool.high else set()
        tallies = {grid: Statistics(own).tally(grid) if own.total else Tally.empty(grid) for grid in grids}
        return Statistics(pool, tallies, has_pixels=False)


def needs_second_pass(summary: Summary, needs: Sequence[Need]) -> bool:
    return summary.low != summary.high and (summary.histogram is None or any(need.statistic for need in needs))


def measure(planes: Iterable[Plane], summary: Summary, needs: Sequence[Need]) -> Statistics:
    """Measure planes on the levels of a summary, which may cover more than these planes."""
    if not needs_second_pass(summary, needs):
        return Statistics(summary)
    grids = {need: need.grid(summary) for need in needs}
    tallies = {grid: Tally.empty(grid) for grid in grids.values() if summary.histogram is None}
    totals = {(grid, need.statistic): need.statistic.empty(grid) for need, grid in grids.items() if need.statistic}
    halo = max((statistic.halo for _, statistic in totals), default=0)
    for plane in planes:
        for band in plane.bands(halo):
            for grid, tally in tallies.items():
                core = band.strip[band.core]
                tally.add(grid, core.select(core.values))
            for (grid, statistic), total in totals.items():
                statistic.add(total, band, grid)
    return Statistics(summary, tallies, totals)


def gather(planes: Sequence[Plane], needs: Sequence[Need]) -> Statistics:
    """Both passes, with the planes pooled."""
    return measure(planes, reduce(add, map(Summary.of, planes)), needs)
