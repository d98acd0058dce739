"""One threshold for many frames. A file and a batch are pooled alike: censuses add up, and then statistics do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from entropy_cli.batch.subjects import Key, Part, Request, Subject
from entropy_cli.errors import InputError
from entropy_cli.methods.registry import parse
from entropy_cli.solve import Solution, solve_each
from entropy_cli.stats.census import Census
from entropy_cli.stats.gather import Statistics, needs_second_pass

Solutions = dict[Key, dict[str, Solution]]
T = TypeVar("T", Census, Statistics)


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


def censuses_of(subject: Subject) -> dict[Key, Census]:
    return add_up((part.key, part.census) for part in _poolable(subject, 0, 0.3))


def statistics_of(subject: Subject, censuses: dict[Key, Census]) -> dict[Key, Statistics]:
    return add_up((part.key, part.measure(censuses[part.key])) for part in _poolable(subject, 0.3, 0.6))


def solve_pooled(
    request: Request, censuses: dict[Key, Census], second_pass: Callable[[], dict[Key, Statistics]]
) -> Solutions:
    if any(needs_second_pass(census, request.needs(key)) for key, census in censuses.items()):
        pooled = second_pass()
    else:
        pooled = {key: Statistics(census) for key, census in censuses.items()}
    solutions = {}
    for key, statistics in pooled.items():
        found = solve_each(statistics, list(map(parse, key[1])), request.settings, request.classes)
        solutions[key] = {text: replace(solution, curve=None) for text, solution in found.items()}
    return solutions


def solve_file(subject: Subject) -> Solutions:
    censuses = censuses_of(subject)
    return solve_pooled(subject.request, censuses, lambda: statistics_of(subject, censuses))
