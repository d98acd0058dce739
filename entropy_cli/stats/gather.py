"""The second pass over the pixels, which gathers whatever the methods need beyond the summary of the first.

That is the counts per bin, where the data have too many values for an exact histogram, and any *statistic*: an array,
such as a co-occurrence matrix, that depends on each pixel's neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Protocol

import numpy as np

from entropy_cli.core.planes import Array, Band, Plane, Strip
from entropy_cli.core.records import frozen_record, record
from entropy_cli.stats.grid import Grid
from entropy_cli.stats.levels import Levels, Tally, find_crowded_bins
from entropy_cli.stats.summary import MAX_DENSE_LEVELS, ValueSummary


class Statistic(Protocol):
    """An array that is summed over bands of pixels. Equal statistics are gathered once, so they must be hashable."""

    @property
    def halo(self) -> int:
        """Return how many rows of context the statistic needs above and below the rows that it is counting."""

    def empty(self, grid: Grid) -> Array:
        """Return the statistic of no pixels: zeros, with the grid's gray levels along the first axis."""

    def add(self, total: Array, band: Band, grid: Grid) -> None:
        """Add a band of rows, without its rows of context, to the running statistic `total`, in place."""


@frozen_record
class StatisticsRequest:
    """What a method asks to have gathered: how finely to divide the values into levels, and any further statistic."""

    statistic: Statistic | None = None  # None: the histogram is enough
    bins: int | None = None  # the user's `--bins`, which overrides `max_levels`
    max_levels: int = MAX_DENSE_LEVELS  # data with more levels is binned

    def make_grid(self, summary: ValueSummary) -> Grid:
        """Return the histogram's bins for values of this range and kind, no more than this request allows."""
        return Grid.of(summary, self.bins, self.max_levels)


@record
class Statistics:
    """Everything that was gathered from some pixels. Parts that were gathered on the same summary add with `+`."""

    summary: ValueSummary
    tallies: dict[Grid, Tally] = field(default_factory=dict)  # empty if the summary has an exact histogram
    totals: dict[tuple[Grid, Statistic], Array] = field(default_factory=dict)  # of each statistic that was requested

    @property
    def is_flat(self) -> bool:
        """Return whether the pixels have fewer than two distinct values, so that no threshold divides them."""
        return self.summary.low == self.summary.high

    def __add__(self, other: Statistics) -> Statistics:
        """Return the statistics of both sets of pixels together, under the summary that they have in common."""
        tallies = {grid: tally + other.tallies[grid] for grid, tally in self.tallies.items()}
        return Statistics(self.summary, tallies, {key: total + other.totals[key] for key, total in self.totals.items()})

    def _make_tally(self, grid: Grid) -> Tally:
        """Return the pixel count, highest value and sums in each of the grid's bins.

        They are made from the exact histogram if there is one, and were otherwise gathered from the pixels.
        """
        histogram = self.summary.histogram
        if histogram is None:
            return self.tallies[grid]
        tally = Tally.from_grid(grid)
        tally.add(grid, histogram.levels, histogram.whole_counts)
        return tally

    def make_levels(self, request: StatisticsRequest) -> Levels:
        """Return the histogram that a method scores, empty bins included, with any further statistic that it requested.

        The request must have been gathered, and the pixels must have two values or more.
        """
        grid = request.make_grid(self.summary)
        statistic = None if request.statistic is None else self.totals[grid, request.statistic]
        return Levels.of(grid, self._make_tally(grid), self.summary.limits, statistic)

    def trim_tails(self, request: StatisticsRequest, min_fraction: float) -> ValueSummary | None:
        """Return the summary with its range narrowed to leave out extreme pixels, so that the rest is binned finely.

        Return None unless a few such pixels leave too few bins for classes that hold `min_fraction` of the pixels.
        """
        if not min_fraction or request.bins or self.is_flat or self.summary.histogram:
            return None
        tally = self.tallies[request.make_grid(self.summary)]
        if not (crowded := find_crowded_bins(tally.counts, min_fraction)):
            return None
        first, last = crowded
        low, high = tally.tops[: max(1, first)].max().item(), tally.tops[: last + 1].max().item()
        low = low if first else self.summary.low
        return replace(self.summary, low=low, high=high, is_clipped=True) if low < high else None


def needs_second_pass(summary: ValueSummary, requests: Sequence[StatisticsRequest]) -> bool:
    """Return whether the pixels must be read again, because the summary alone cannot meet these requests.

    They must if the values differ, and the summary has no exact histogram or a statistic of neighbours is requested.
    """
    if summary.low == summary.high:
        return False
    return summary.histogram is None or any(request.statistic for request in requests)


class ImageValues:
    """The values in which thresholds are searched: a plane's, or those of a bare histogram, whose `plane` is None."""

    def __init__(self, source: Plane | ValueSummary) -> None:
        self._source, self.plane = source, source if isinstance(source, Plane) else None
        self._gathered: set[StatisticsRequest] = set()
        self._tallies: dict[Grid, Tally] = {}
        self._totals: dict[tuple[Grid, Statistic], Array] = {}

    @property
    def summary(self) -> ValueSummary:
        """Return the values' range and histogram. For a plane, the first use costs a pass over its pixels."""
        return ValueSummary.from_plane(self._source) if isinstance(self._source, Plane) else self._source

    def gather_statistics(self, requests: Sequence[StatisticsRequest]) -> Statistics:
        """Return the histograms and other statistics, such as a co-occurrence matrix, that `requests` ask for.

        The bins span this image's values alone. What was gathered once is kept.
        """
        if missing := [request for request in requests if request not in self._gathered]:
            gathered = self.gather_statistics_within(self.summary, missing)
            self._gathered.update(missing)
            self._tallies |= gathered.tallies
            self._totals |= gathered.totals
        return Statistics(self.summary, self._tallies, self._totals)

    def gather_statistics_within(self, summary: ValueSummary, requests: Sequence[StatisticsRequest]) -> Statistics:
        """Return this image's histograms and other requested statistics, in bins that span the range of `summary`.

        That may be the range of many images that get one threshold, or a narrowed range.
        """
        if not needs_second_pass(summary, requests):
            return Statistics(summary)
        grids = {request: request.make_grid(summary) for request in requests}

        def make_empty() -> Statistics:
            """Return the requested histograms and other statistics for no pixels, all zero."""
            tallies = {grid: Tally.from_grid(grid) for grid in grids.values() if summary.histogram is None}
            wanted = ((grid, request.statistic) for request, grid in grids.items() if request.statistic)
            return Statistics(
                summary, tallies, {(grid, statistic): statistic.empty(grid) for grid, statistic in wanted}
            )

        def gather_band(band: Band) -> Statistics:
            """Return the requested histograms and other statistics of a band of rows, without its rows of context."""
            if summary.is_clipped:
                band = Band(Strip(band.strip.values.clip(summary.low, summary.high), band.strip.valid), band.core)
            part, core = make_empty(), band.strip[band.core]
            for grid, tally in part.tallies.items():
                tally.add(grid, core.select(core.values))
            for (grid, statistic), total in part.totals.items():
                statistic.add(total, band, grid)
            return part

        initial = make_empty()
        if self.plane:
            halo = max((statistic.halo for _, statistic in initial.totals), default=0)
            result_size = sum(total.size for total in initial.totals.values())
            return sum(self.plane.each_band(gather_band, halo, result_size), initial)
        if histogram := self.summary.histogram:
            for grid, tally in initial.tallies.items():
                tally.add(grid, histogram.levels, np.ceil(histogram.counts).astype(np.int64))
        return initial
