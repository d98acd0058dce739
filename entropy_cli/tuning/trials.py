"""Trying settings on the examples, on several threads. Nothing is tried twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.picture_steps import flatten_step
from entropy_cli.pipeline.steps import clean_up, finish, fit_channel, prepare
from entropy_cli.tuning.agreement import Agreement
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.profiles import Profile

_NO_CLEANUP: dict[str, Any] = {
    "despeckle": False,
    "fill_holes": False,
    "clear_border": False,
    "min_area": None,
    "max_area": None,
}
_KEPT_CHANNELS = 12


class Trials:
    def __init__(self, cuts: Sequence[Settings], threads: Executor, progress: Callable[[float], None]) -> None:
        self.cuts, self.threads, self.progress = cuts, threads, progress
        self._profiles: dict[tuple[Example, Settings], Profile] = {}
        self._agreements: dict[tuple[Example, Settings], Agreement] = {}
        self._channel = lru_cache(_KEPT_CHANNELS)(Example.channel)

    def profiles(self, filters: Sequence[Settings], examples: Sequence[Example]) -> list[list[Profile]]:
        """For each choice of channel, polarity, blur and flattening, a profile of each example."""
        return self._run(self._profile, self._profiles, filters, examples, _before_flattening)

    def agreements(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[Agreement]]:
        """Of the very masks that `threshold` would write."""
        return self._run(self._agree, self._agreements, candidates, examples, _before_the_factor)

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
        done = self.threads.map(lambda key: list(work(key[0], tasks[key])), tasks)
        for count, (key, results) in enumerate(zip(tasks, done, strict=True), 1):
            known.update(((key[0], one), result) for one, result in zip(tasks[key], results, strict=True))
            self.progress(count / len(tasks))
        return [[known[example, one] for example in examples] for one in wanted]

    def _channel_of(self, example: Example, settings: Settings) -> Channel:
        return self._channel(example, Settings(channel=settings.channel, ignore=settings.ignore))

    def _profile(self, example: Example, filters: list[Settings]) -> Iterable[Profile]:
        channel = self._channel_of(example, filters[0])
        prepared = prepare(channel, filters[0])
        for settings in filters:
            plane = flatten_step(prepared, settings).sample.plane
            assert plane and channel.truth
            yield Profile.of(plane, channel.truth, settings, self.cuts)

    def _agree(self, example: Example, candidates: list[Settings]) -> Iterable[Agreement]:
        channel = self._channel_of(example, candidates[0])
        (fit,) = fit_channel(channel, _before_the_factor(candidates[0]))

        @cache
        def mask_for(settings: Settings) -> Plane:
            (result,) = finish([fit], settings)
            assert result.mask
            return result.mask.cached()

        for settings in candidates:
            assert channel.truth
            yield Agreement.of(clean_up(mask_for(replace(settings, **_NO_CLEANUP)), channel, settings), channel.truth)


def _before_flattening(settings: Settings) -> Settings:
    """Only `--filter` depends on the polarity."""
    return replace(settings, flatten_scale=None, invert=settings.invert and bool(settings.filter))


def _before_the_factor(settings: Settings) -> Settings:
    return replace(settings, factor=1.0, **_NO_CLEANUP)
