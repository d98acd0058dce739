"""Quweider's tables of the prior that gives each number of classes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from entropy_cli.api import quantize
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import parse
from entropy_cli.methods.solve import solve
from entropy_cli.papers import published
from entropy_cli.papers.figures import DIFFERS, MATCHES, Figure, Pictures
from entropy_cli.stats.gather import Sample


def _prior_for(sample: Sample, classes: int, method: str = "quweider") -> float | None:
    """The middle of the priors that give this many classes: between what the last class gains and the next would."""
    chosen = parse(method)
    statistics = sample.statistics([chosen.need(None)])
    fewer, more = (solve(statistics, chosen, Settings(levels=count)) for count in (classes - 1, classes + 1))
    if more.levels <= classes or fewer.score is None or more.score is None:
        return None
    return round((more.score - fewer.score) / 2, 2)


def on_the_originals(pictures: Pictures) -> Iterator[Figure]:
    """With the paper's variance, and with the standard deviation, which of twenty measures tried fits best."""
    for measure, nature in (("variance", "the paper's measure"), ("deviation", "a fit, not the paper's measure")):
        blank = Figure("Quweider", f"Tables 2 and 3 at 512x512, busyness={measure}", "", "", None, verdict=DIFFERS)
        offsets = []
        for described, priors in published.QUWEIDER.items():
            for channel, row in priors.items():
                picture = pictures.load(replace(described, sides=published.ORIGINAL_SIDES), channel)
                sample = None if picture.pixels is None or picture.problem else Sample(Plane.of(picture.pixels))
                for classes, printed in zip(published.QUWEIDER_CLASSES, row, strict=True):
                    computed = _prior_for(sample, classes, f"quweider:busyness={measure}") if sample else None
                    item, quantity = f"{described.name}, {channel.upper()}", f"prior for {classes} classes"
                    verdict = MATCHES if computed == printed else DIFFERS
                    yield picture.judge(Figure(blank.paper, blank.table, item, quantity, printed, computed, verdict))
                    offsets += [computed - published.QUWEIDER_MISPRINTS.get(printed, printed)] if computed else []
        for quantity, measured in (("mean offset", np.mean), ("its scatter", np.std)) if offsets else ():
            computed = round(float(measured(offsets)), 2)
            yield replace(blank, item=f"{len(offsets)} cells", quantity=quantity, computed=computed, note=nature)


def quweider_tables(pictures: Pictures) -> Iterator[Figure]:
    gray = pictures.load(published.QUWEIDER_GRAY)
    count = None if gray.pixels is None else len(np.unique(gray.pixels))
    yield gray.judge(
        Figure("Quweider", "Table 1", "lena", "gray levels", published.QUWEIDER_GRAY.level_count, count, MATCHES)
    )
    for table, channels in (("Table 2", "rgb"), ("Table 3", "v")):
        for described, priors in published.QUWEIDER.items():
            for channel in channels:
                picture = pictures.load(described, channel)
                blank = Figure("Quweider", table, f"{described.name}, {channel.upper()}", "", None)
                figures = [
                    _prior_figure(blank, picture.pixels, *pair)
                    for pair in zip(published.QUWEIDER_CLASSES, priors[channel], strict=True)
                ]
                if channel != "v":
                    figures.append(_fall(figures))
                yield from map(picture.judge, figures)


def _prior_figure(blank: Figure, pixels: Array | None, classes: int, printed: float) -> Figure:
    figure = replace(blank, quantity=f"prior for {classes} classes", published=printed)
    if pixels is None:
        return figure
    obtained = quantize(pixels, prior=printed).levels
    verdict = MATCHES if obtained == classes else DIFFERS
    return replace(
        figure,
        computed=_prior_for(Sample(Plane.of(pixels)), classes),
        verdict=verdict,
        note=f"the paper's prior gives {obtained} classes",
    )


def _fall(figures: list[Figure]) -> Figure:
    def per_doubling(first: Number | None, last: Number | None) -> float | None:
        return None if first is None or last is None else round((first - last) / (len(figures) - 1), 2)

    printed, computed = (
        per_doubling(figures[0].published, figures[-1].published),
        per_doubling(figures[0].computed, figures[-1].computed),
    )
    near = printed is not None and computed is not None and abs(printed - computed) <= published.QUWEIDER_FALL_TOLERANCE
    note = f"within {published.QUWEIDER_FALL_TOLERANCE}" if near else ""
    verdict = MATCHES if near else DIFFERS
    return replace(
        figures[0],
        quantity="fall per doubling",
        published=printed,
        computed=computed,
        verdict=verdict,
        note=note,
        broken=not near and computed is not None,
    )
