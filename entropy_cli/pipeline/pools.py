"""One threshold for many frames. A file and a batch are pooled alike: summaries add up, and then statistics do."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from entropy_cli.core.planes import Number
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod, PixelMethod
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.solve import try_solving
from entropy_cli.methods.steering import counted
from entropy_cli.pipeline.channels import Channel, comparable_name
from entropy_cli.pipeline.fits import OWN_FLATTENING, Fit, Flattening, Pool, Scales
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import finish, fit_frame
from entropy_cli.stats.classes import ClassSums
from entropy_cli.stats.gather import Need, Sample, Statistics, needs_second_pass
from entropy_cli.stats.summary import Summary

T = TypeVar("T", Summary, Statistics, ClassSums, list[int])


@dataclass(frozen=True)
class PoolKey:
    """Samples with the same key add up."""

    channel: str
    family: str
    white: Number | None


@record
class Pass:
    """One look at every frame: how to flatten it, and what to take from each of its samples."""

    flattening: Flattening
    take: Callable[[PoolKey, Fit], Any]

    def over(self, image: OpenInput, settings: Settings) -> dict[PoolKey, Any]:
        return add_up(chain.from_iterable(image.spread(partial(self._of_frame, settings), settings)))

    def of_fits(self, fits: list[Fit], settings: Settings) -> list[tuple[PoolKey, Any]]:
        return [(key, self.take(key, fit)) for key, fit in _searching(fits, settings)]

    def _of_frame(self, settings: Settings, channels: list[Channel]) -> list[tuple[PoolKey, Any]]:
        if channels[0].frame and channels[0].frame.stays_as_it_is:
            return []
        return self.of_fits(fit_frame(channels, settings, self.flattening), settings)


def add_up(parts: Iterable[tuple[PoolKey, T]]) -> dict[PoolKey, T]:
    totals: dict[PoolKey, T] = {}
    for key, part in parts:
        totals[key] = totals[key] + part if key in totals else part
    return totals


def solve_pool(settings: Settings, make_pass: Callable[[Pass], dict[PoolKey, Any]], with_counts: bool = False) -> Pool:
    """`make_pass` adds up what a pass takes from all the pool's frames, wherever they are."""
    flattening = Flattening(None, _shared_scales(settings, make_pass))
    summaries: dict[PoolKey, Summary] = make_pass(Pass(flattening, _summary))
    whites = {key.white for key in summaries if key.white}
    if len(whites) > 1:  # pixel types that flatten to different scales
        summaries = make_pass(Pass(replace(flattening, white=max(whites)), _summary))
    flattening = replace(flattening, white=max(whites, default=None))
    statistics = {key: Statistics(summary) for key, summary in summaries.items()}
    if any(needs_second_pass(summary, _needs(key, settings)) for key, summary in summaries.items()):
        statistics = make_pass(Pass(flattening, partial(_statistics, summaries, settings)))
    while narrower := dict(_without_tails(statistics, settings)):
        summaries |= narrower
        statistics = make_pass(Pass(flattening, partial(_statistics, summaries, settings)))

    def class_sums(key: PoolKey, threshold: Number) -> ClassSums:
        if summaries[key].histogram:
            return ClassSums.of(Sample(summaries[key]), threshold)
        return make_pass(Pass(flattening, partial(_class_sums, key, threshold)))[key]

    solutions: dict[tuple[str | None, str], Solution] = {}
    for key, pooled in statistics.items():
        for chosen in _members(key, settings):
            solution = replace(try_solving(pooled, chosen, settings), curve=None)
            # Only the library shows the counts, and they may cost a pass.
            solutions[key.channel, chosen.text] = (
                counted(solution, partial(class_sums, key)) if with_counts else solution
            )
    return Pool(solutions, flattening)


def _shared_scales(settings: Settings, make_pass: Callable[[Pass], dict[PoolKey, Any]]) -> Scales:
    """For each recipe, a scale that holds the objects of nine frames in ten. Contrasts on two scales do not add up."""
    recipes = (one.method for one in chosen_methods(settings) if isinstance(one.method, PixelMethod))
    if settings.flatten_scale or not any(one.flattens and not one.for_ink for one in recipes):
        return {}
    scales: dict[PoolKey, list[int]] = make_pass(Pass(OWN_FLATTENING, _scale))
    return {(key.channel, key.family): sorted(own)[int(0.9 * len(own))] for key, own in scales.items() if own}


def pool_of_file(image: OpenInput, settings: Settings) -> Pool:
    return solve_pool(settings, lambda one: one.over(image, settings))


def run_as_one(image: OpenInput, settings: Settings, pools: bool) -> list[StackResult]:
    """A result per channel and method for all of an input's frames, which share thresholds if it `pools`."""
    layout = image.layout(settings)
    # The frames of an array cost little to keep, and are then filtered only once.
    is_kept = layout.format == "array" or layout.frames == 1
    kept: list[list[Fit]] = []
    kept_as = OWN_FLATTENING

    def all_fits(flattening: Flattening) -> Iterable[list[Fit]]:
        nonlocal kept, kept_as
        if kept and flattening.scales == kept_as.scales:
            return kept
        fitted = (fit_frame(channels, settings, flattening) for channels in image.frames(settings))
        if not is_kept:
            return fitted
        kept, kept_as = list(fitted), flattening
        return kept

    def make_pass(one: Pass) -> dict[PoolKey, Any]:
        if not is_kept:
            return one.over(image, settings)
        return add_up(part for fits in all_fits(one.flattening) for part in one.of_fits(fits, settings))

    pool = solve_pool(settings, make_pass, with_counts=True) if pools and layout.frames > 1 else None
    stacks: dict[int, StackResult] = defaultdict(StackResult)
    for fits in all_fits(pool.flattening if pool else OWN_FLATTENING):
        for number, result in enumerate(finish(fits, settings, pool)):
            stack, share = stacks[number], result.object_share()
            stack.add(result, result.frame_warnings)
            if share is not None:
                stack.add_mask(share, result.fit.image.sample.summary.total)
    return list(stacks.values())


def _family(chosen: ChosenMethod) -> str:
    """Methods of one family search the same samples. A histogram joins only the pools of those that need no pixels."""
    if isinstance(chosen.method, PixelMethod):
        return chosen.text
    return "with pixels" if chosen.method.needs_pixels else "without pixels"


def _searching(fits: list[Fit], settings: Settings) -> Iterator[tuple[PoolKey, Fit]]:
    """One fit for each sample that is searched."""
    found = {}
    for fit in fits:
        if fit.searched and fit.image.counts_in_pool:
            white = fit.image.white if settings.invert else None  # bright objects keep the image's units
            found[PoolKey(comparable_name(fit.channel.name), _family(fit.method), white)] = fit
    yield from found.items()


def _members(key: PoolKey, settings: Settings) -> list[ChosenMethod]:
    return [chosen for chosen in chosen_methods(settings) if _family(chosen) == key.family]


def _needs(key: PoolKey, settings: Settings) -> list[Need]:
    return [chosen.need(settings.bins) for chosen in _members(key, settings)]


def _without_tails(statistics: dict[PoolKey, Statistics], settings: Settings) -> Iterator[tuple[PoolKey, Summary]]:
    for key, pooled in statistics.items():
        if narrower := pooled.without_tails(_needs(key, settings)[0], settings.min_fraction):
            yield key, narrower


def _sample(fit: Fit) -> Sample:
    assert fit.searched
    return fit.searched


def _scale(key: PoolKey, fit: Fit) -> list[int]:
    return [fit.scale] if fit.scale else []


def _summary(key: PoolKey, fit: Fit) -> Summary:
    return _sample(fit).summary


def _statistics(summaries: dict[PoolKey, Summary], settings: Settings, key: PoolKey, fit: Fit) -> Statistics:
    return _sample(fit).statistics_within(summaries[key], _needs(key, settings))


def _class_sums(wanted: PoolKey, threshold: Number, key: PoolKey, fit: Fit) -> ClassSums:
    return ClassSums.of(_sample(fit), threshold) if key == wanted else ClassSums()
