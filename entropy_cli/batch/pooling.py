"""One threshold for many frames. A file and a batch are pooled alike: summaries add up, and then statistics do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from entropy_cli.batch.subjects import Key, Part, Request, Subject
from entropy_cli.core.errors import InputError
from entropy_cli.methods.registry import parse
from entropy_cli.methods.solve import Split, solve_each
from entropy_cli.stats.gather import Statistics, needs_second_pass
from entropy_cli.stats.summary import Summary

Solutions = dict[Key, dict[str, Split]]
T = TypeVar("T", Summary, Statistics)


def add_up(parts: Iterable[tuple[Key, T]]) -> dict[Key, T]:
    totals: dict[Key, T] = {}
    for key, part in parts:
        totals[key] = totals[key] + part if key in totals else part
    return totals


def _poolable(subject: Subject, start: float, end: float) -> Iterator[Part]:
    for view in subject.views(start, end):
        for part in view.parts:
            if part.histogram and any(spec.needs_pixels for spec in part.specs):
                raise InputError("a histogram cannot be pooled for a method that needs the pixels")
            yield part


def summaries_of(subject: Subject) -> dict[Key, Summary]:
    return add_up((part.key, part.summary) for part in _poolable(subject, 0, 0.3))


def statistics_of(subject: Subject, summaries: dict[Key, Summary]) -> dict[Key, Statistics]:
    return add_up((part.key, part.measure(summaries[part.key])) for part in _poolable(subject, 0.3, 0.6))


def solve_pooled(
    request: Request, summaries: dict[Key, Summary], second_pass: Callable[[], dict[Key, Statistics]]
) -> Solutions:
    if any(needs_second_pass(summary, request.needs(key)) for key, summary in summaries.items()):
        pooled = second_pass()
    else:
        pooled = {key: Statistics(summary) for key, summary in summaries.items()}
    splits = {}
    for key, statistics in pooled.items():
        found = solve_each(statistics, list(map(parse, key[1])), request.settings, request.classes)
        splits[key] = {text: replace(split, curve=None) for text, split in found.items()}
    return splits


def solve_file(subject: Subject) -> Solutions:
    summaries = summaries_of(subject)
    return solve_pooled(subject.request, summaries, lambda: statistics_of(subject, summaries))
