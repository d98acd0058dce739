"""The second pass over the pixels: whatever the methods need beyond the summary."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from entropy_cli.core.planes import Array, Band, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.levels import Levels, Tally, crowded_bins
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


@record
class Statistics:
    """Everything known of some pixels. Parts that were measured against the same summary add with `+`."""

    summary: Summary
    tallies: dict[Grid, Tally] = field(default_factory=dict)
    totals: dict[tuple[Grid, Statistic], Array] = field(default_factory=dict)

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
        tally.add(grid, histogram.levels, histogram.whole_counts)
        return tally

    def levels(self, need: Need) -> Levels:
        grid = need.grid(self.summary)
        statistic = None if need.statistic is None else self.totals[grid, need.statistic]
        return Levels.of(grid, self.tally(grid), self.summary.limits, statistic)

    def without_tails(self, need: Need, min_fraction: float) -> Summary | None:
        """A narrower range to measure on again, if a few extreme pixels leave too few bins for classes of that size."""
        if not min_fraction or need.bins or self.flat or self.summary.histogram:
            return None
        tally = self.tallies[need.grid(self.summary)]
        if not (bins := crowded_bins(tally.counts, min_fraction)):
            return None
        low, high = tally.tops[: max(1, bins[0])].max().item(), tally.tops[: bins[1] + 1].max().item()
        low = low if bins[0] else self.summary.low
        return replace(self.summary, low=low, high=high, clips=True) if low < high else None


def needs_second_pass(summary: Summary, needs: Sequence[Need]) -> bool:
    return summary.low != summary.high and (summary.histogram is None or any(need.statistic for need in needs))


class Sample:
    """The values in which thresholds are searched: a plane's, or those of a bare histogram, which has no plane."""

    def __init__(self, source: Plane | Summary) -> None:
        self._source, self.plane = source, source if isinstance(source, Plane) else None
        self._measured: set[Need] = set()
        self._tallies: dict[Grid, Tally] = {}
        self._totals: dict[tuple[Grid, Statistic], Array] = {}

    @property
    def summary(self) -> Summary:
        return Summary.of(self._source) if isinstance(self._source, Plane) else self._source

    def statistics(self, needs: Sequence[Need]) -> Statistics:
        """On its own levels. What was measured once is kept."""
        if missing := [need for need in needs if need not in self._measured]:
            found = self.statistics_within(self.summary, missing)
            self._measured.update(missing)
            self._tallies |= found.tallies
            self._totals |= found.totals
        return Statistics(self.summary, self._tallies, self._totals)

    def statistics_within(self, pool: Summary, needs: Sequence[Need]) -> Statistics:
        """On the levels of a summary that may cover more than this sample."""
        if not needs_second_pass(pool, needs):
            return Statistics(pool)
        grids = {need: need.grid(pool) for need in needs}

        def empty() -> Statistics:
            tallies = {grid: Tally.empty(grid) for grid in grids.values() if pool.histogram is None}
            wanted = ((grid, need.statistic) for need, grid in grids.items() if need.statistic)
            return Statistics(pool, tallies, {(grid, one): one.empty(grid) for grid, one in wanted})

        def measured(band: Band) -> Statistics:
            if pool.clips:
                band = Band(Strip(band.strip.values.clip(pool.low, pool.high), band.strip.valid), band.core)
            part, core = empty(), band.strip[band.core]
            for grid, tally in part.tallies.items():
                tally.add(grid, core.select(core.values))
            for (grid, statistic), total in part.totals.items():
                statistic.add(total, band, grid)
            return part

        start = empty()
        if self.plane:
            halo = max((statistic.halo for _, statistic in start.totals), default=0)
            return sum(self.plane.each_band(measured, halo, sum(one.size for one in start.totals.values())), start)
        if histogram := self.summary.histogram:
            for grid, tally in start.tallies.items():
                tally.add(grid, histogram.levels, np.ceil(histogram.counts).astype(np.int64))
        return start
