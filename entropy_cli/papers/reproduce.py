"""The papers' tables beside what the library computes.

Quweider's tables of the prior that gives each number of classes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from entropy_cli.api import quantize, threshold
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import parse
from entropy_cli.methods.solve import solve
from entropy_cli.papers import published
from entropy_cli.papers.figures import BY_CONVENTION, DIFFERS, MATCHES, Figure, Pictures
from entropy_cli.papers.published import Described
from entropy_cli.stats.gather import Sample
from entropy_cli.stats.histogram import Histogram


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


def _with_threshold(
    figure: Figure, data: Array | Histogram | None, method: str, smooth: bool = False, shifted: bool = False
) -> Figure:
    if data is None:
        return figure
    computed = next(iter(threshold(data, method, smooth=smooth).thresholds), None)
    if shifted and computed is not None and computed + 1 == figure.published:
        return replace(figure, computed=computed, verdict=BY_CONVENTION, note="the paper prints t + 1")
    return replace(figure, computed=computed, verdict=MATCHES if computed == figure.published else DIFFERS)


def gaussian_mixture(components: tuple[tuple[float, float, float], ...]) -> Histogram:
    """Li and Lee's trial histograms, on the levels 0 to 255."""
    share, mean, deviation = np.array(components).T[..., None]
    return Histogram((share / deviation * np.exp(-np.square((np.arange(256) - mean) / deviation) / 2)).sum(axis=0))


def _li_lee(pictures: Pictures) -> Iterator[Figure]:
    def figure(item: str, method: str, printed: int | None, data: Array | Histogram | None) -> Figure:
        shifted = method in published.LI_LEE_COUNTS_FROM_ABOVE
        return _with_threshold(Figure("Li & Lee", "Table 1", item, method, printed), data, method, shifted=shifted)

    for item, (components, printed_row, known_row) in published.LI_LEE.items():
        for method, printed, known in zip(published.LI_LEE_METHODS, printed_row, known_row, strict=True):
            found = figure(item, method, printed, gaussian_mixture(components))
            unexplained = found.verdict == DIFFERS and found.computed == known
            yield replace(
                found, broken=found.computed != known, note="one higher; cause unknown" if unexplained else found.note
            )
    described, strain_row = published.LI_LEE_STRAIN
    strain = pictures.load(described)
    for method, value in zip(published.LI_LEE_METHODS, strain_row, strict=True):
        yield strain.judge(figure("(d)", method, value, strain.pixels))


def _kapur(pictures: Pictures) -> Iterator[Figure]:
    for count in published.KAPUR_UNIFORM_LEVELS:
        below = threshold(Histogram(np.ones(count, int)), "kapur").counts[0]
        verdict = MATCHES if below == count // 2 else DIFFERS
        yield Figure(
            "Kapur",
            "eq. 19",
            f"uniform, {count} levels",
            "levels below",
            count // 2,
            below,
            verdict,
            broken=verdict != MATCHES,
        )
    for described, printed in published.KAPUR.items():
        picture = pictures.load(described)
        for smooth in (False, True):
            figure = Figure("Kapur", "section 5", described.name, "kapur --smooth" if smooth else "kapur", printed)
            yield picture.judge(_with_threshold(figure, picture.pixels, "kapur", smooth))


def _thresholds(
    pictures: Pictures, paper: str, methods: tuple[str, ...], table: dict[Described, Any], sure: str = ""
) -> Iterator[Figure]:
    for described, row in table.items():
        picture = pictures.load(described)
        for method, printed in zip(methods, row, strict=True):
            figure = _with_threshold(Figure(paper, "Table 1", described.name, method, printed), picture.pixels, method)
            if figure.verdict == DIFFERS and (convention := published.PAL_CONVENTIONS.get(method)):
                other = _with_threshold(figure, picture.pixels, f"{method}:{convention}")
                note = f"with {convention}; the default gives {figure.computed}"
                figure = replace(other, verdict=BY_CONVENTION, note=note) if other.verdict == MATCHES else figure
            yield picture.judge(replace(figure, broken=described.name == sure and figure.verdict == DIFFERS))


def _wang(pictures: Pictures) -> Iterator[Figure]:
    for described, row in published.WANG.items():
        picture, *others = (pictures.load(described, channel) for channel in "rgb")
        colours = [one.pixels for one in (picture, *others) if one.pixels is not None]
        gray = np.rint(np.dstack(colours) @ published.WANG_GRAY_WEIGHTS).astype(np.uint8) if colours else None
        for count, printed in zip(published.WANG_THRESHOLDS, row, strict=True):
            figure = Figure("Wang, Pan & Liu", "Table 4", described.name, f"kapur score, {count} thresholds", printed)
            if gray is not None:
                computed = round(quantize(gray, count + 1, "kapur").score or 0, 4)
                verdict, note = MATCHES if computed == printed else DIFFERS, "on the gray of MATLAB's rgb2gray"
                figure = replace(figure, computed=computed, verdict=verdict, note=note, broken=computed != printed)
            yield picture.judge(figure)


def reproduce(pictures: Pictures) -> Iterator[Figure]:
    yield from _kapur(pictures)
    yield from _li_lee(pictures)
    yield from _thresholds(pictures, "Pal & Pal", published.PAL_METHODS, published.PAL, published.PAL_REPRODUCIBLE)
    yield from _thresholds(pictures, "Chang", published.CHANG_METHODS, published.CHANG, published.CHANG_REPRODUCIBLE)
    yield from quweider_tables(pictures)
    yield from on_the_originals(pictures)
    yield from _wang(pictures)
