"""Trying settings on the examples, by the commands' own steps and on several threads. Nothing is tried twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any, TypeVar

from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.measuring.frames import labels_of
from entropy_cli.measuring.labelling import for_each_plane
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.inputs import is_paper
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import clean_up, finish, fit_channel, flatten_step, prepare
from entropy_cli.tuning.agreement import Agreement
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.matches import Count, Matches
from entropy_cli.tuning.profiles import Profile

T = TypeVar("T")
R = TypeVar("R")

_KEPT_CHANNELS = 12


class Progress:
    """The work comes in sections. Each has a share of the whole, and about so many rounds of trials."""

    def __init__(self, show: Callable[[float], object]) -> None:
        self.show, self.start, self.share, self.rounds, self.round = show, 0.0, 0.0, 1, 0

    def section(self, share: float, rounds: int) -> None:
        self.start, self.share, self.rounds, self.round = self.start + self.share, share, rounds, 0

    def __call__(self, of_round: float) -> None:
        self.show(self.start + self.share * min(1, (self.round + of_round) / self.rounds))
        self.round += of_round == 1


class Trials:
    def __init__(self, cuts: Sequence[Settings], threads: Executor, progress: Progress) -> None:
        self.cuts, self.threads, self.progress = cuts, threads, progress
        self._profiles: dict[tuple[Example, Settings], Profile] = {}
        self._agreements: dict[tuple[Example, Settings], Agreement] = {}
        self._matches: dict[tuple[Example, Settings], Matches] = {}
        self._channel = lru_cache(_KEPT_CHANNELS)(Example.channel)

    def each(self, work: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """One round."""
        results = []
        for result in self.threads.map(work, items):
            results.append(result)
            self.progress(len(results) / len(items))
        return results

    def profiles(self, filters: Sequence[Settings], examples: Sequence[Example]) -> list[list[Profile]]:
        """For each choice of channel, polarity, filter, blur and flattening, a profile of each example."""
        return self._run(self._profile, self._profiles, filters, examples, _before_flattening)

    def agreements(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[Agreement]]:
        """Of the very masks that `threshold` would write."""
        return self._run(self._agree, self._agreements, candidates, examples, _before_the_factor)

    def counts(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[Count]]:
        """Of the very objects that `measure` would find."""
        unlimited = [one.reset_after(Stage.SPLIT) for one in candidates]
        matches = self._run(self._match, self._matches, unlimited, examples, _before_the_factor)
        return [[one.count(settings) for one in own] for settings, own in zip(candidates, matches, strict=True)]

    def _run(
        self,
        work: Callable[[Example, list[Settings]], Iterable[Any]],
        known: dict[tuple[Example, Settings], Any],
        wanted: Sequence[Settings],
        examples: Sequence[Example],
        shared_part: Callable[[Settings], object],
    ) -> list[list[Any]]:
        tasks: dict[tuple[Example, object], list[Settings]] = defaultdict(list)
        for one in dict.fromkeys(wanted):
            for example in examples:
                if (example, one) not in known:
                    tasks[example, shared_part(one)].append(one)
        done = self.each(lambda key: list(work(key[0], tasks[key])), list(tasks))
        for key, results in zip(tasks, done, strict=True):
            known.update(((key[0], one), result) for one, result in zip(tasks[key], results, strict=True))
        return [[known[example, one] for example in examples] for one in wanted]

    def _channel_of(self, example: Example, settings: Settings) -> Channel:
        methods = ("page",) if is_paper(settings) else ("otsu",)
        reading = Settings(methods=methods, channel=settings.channel, ignore=settings.ignore, model=settings.model)
        return self._channel(example, reading)

    def _profile(self, example: Example, filters: list[Settings]) -> Iterable[Profile]:
        channel = self._channel_of(example, filters[0])
        prepared = prepare(channel, filters[0])
        for settings in filters:
            plane = flatten_step(prepared, settings).sample.plane
            assert plane and channel.truth
            yield Profile.of(plane, channel.truth, settings, self.cuts)

    def _drawn(self, example: Example, candidates: list[Settings]) -> Iterable[ChannelResult]:
        """Before any clean-up. The candidates share their fit, unless the method applies the factor within it."""
        channel = self._channel_of(example, candidates[0])
        fits = fit_channel(channel, _before_the_factor(candidates[0]))

        @cache
        def result_for(settings: Settings) -> ChannelResult:
            own = fits if fits[0].searched or settings.factor == 1 else fit_channel(channel, settings)
            (result,) = finish(own, settings)
            return replace(result, mask=result.mask and result.mask.cached())

        for one in candidates:
            yield replace(
                result_for(one.reset_after(Stage.ADJUST)), settings=replace(one, model=one.model or example.model)
            )

    def _agree(self, example: Example, candidates: list[Settings]) -> Iterable[Agreement]:
        for result in self._drawn(example, candidates):
            assert result.fit.channel.truth
            yield Agreement.of(_cleaned(result), result.fit.channel.truth)

    def _match(self, example: Example, candidates: list[Settings]) -> Iterable[Matches]:
        for result in self._drawn(example, candidates):
            labels = labels_of(
                replace(result, mask=_cleaned(replace(result, settings=for_each_plane(result.settings))))
            )
            yield Matches.of(labels, example.labels(result.settings.channel), result.fit.channel.border())


def _cleaned(result: ChannelResult) -> Plane:
    assert result.mask
    return clean_up(result.mask, result.fit.channel, result.settings)


def _before_flattening(settings: Settings) -> Settings:
    """Only `--filter` depends on the polarity."""
    return replace(settings, flatten_scale=None, invert=settings.invert and bool(settings.filter))


def _before_the_factor(settings: Settings) -> Settings:
    return settings.reset_after(Stage.SEARCH)
