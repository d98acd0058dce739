"""The papers' tables beside what the library computes."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from entropy_cli.api import quantize, threshold
from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import reader_by_suffix
from entropy_cli.images.model import Frame
from entropy_cli.images.reading import open_picture
from entropy_cli.papers import published
from entropy_cli.papers.published import Described
from entropy_cli.pipeline.channels import pixel_channel
from entropy_cli.stats.histogram import Histogram

MATCHES, BY_CONVENTION, DIFFERS = "matches", "matches after the paper's convention", "differs"
ANOTHER_SCAN, NOT_SUPPLIED = "another scan", "picture not supplied"


@dataclass(frozen=True)
class Cell:
    paper: str
    table: str
    item: str
    quantity: str
    published: Number | None
    computed: Number | None = None
    verdict: str = NOT_SUPPLIED
    note: str = ""
    broken: bool = False  # it is known to be reproducible, and was not reproduced


class Pictures:
    """The user's pictures, by name without extension."""

    def __init__(self, folder: str | None) -> None:
        names = sorted(os.listdir(folder)) if folder else []
        parts = ((os.path.splitext(name.lower()), os.path.join(folder or "", name)) for name in names)
        self.paths = {stem: path for (stem, _), path in parts if reader_by_suffix(str(path))}
        self.problems: dict[str, str] = {}

    def load(self, described: Described, channel: str = "luma") -> Supplied:
        path = self.paths.get(described.name)
        if path is None:
            return Supplied(None, f"supply {described.name}.png")
        try:
            with open_picture(path) as picture:
                pixels = _pixels_of(next(picture.frames(0)), channel)
        except (InputError, OSError) as error:
            self.problems[path] = cause_of(error)
            return Supplied(None, f"{os.path.basename(path)}: {cause_of(error)}")
        return Supplied(pixels, _mismatch(described, pixels))


@dataclass(frozen=True)
class Supplied:
    pixels: Array | None
    problem: str  # why it is missing, or how it differs from the paper's

    def judge(self, cell: Cell) -> Cell:
        """A computed cell's verdict, overruled if the picture is not the paper's."""
        if not self.problem:
            return cell
        return replace(
            cell, verdict=NOT_SUPPLIED if self.pixels is None else ANOTHER_SCAN, note=self.problem, broken=False
        )


def _pixels_of(frame: Frame, channel: str) -> Array:
    plane = pixel_channel(frame, channel, Settings()).sample.plane
    assert plane
    return plane.whole().filled()


def _mismatch(described: Described, pixels: Array) -> str:
    found = []
    if described.sides and sorted(described.sides) != sorted(pixels.shape):
        found.append("{1}x{0}, not {2}x{3}".format(*pixels.shape, *described.sides))
    if described.value_range and described.value_range != (pixels.min(), pixels.max()):
        found.append("range {} to {}, not {} to {}".format(pixels.min(), pixels.max(), *described.value_range))
    if described.highest and pixels.max() > described.highest:
        found.append(f"values up to {pixels.max()}, not {described.highest}")
    if described.level_count and (count := len(np.unique(pixels))) != described.level_count:
        found.append(f"{count} levels, not {described.level_count}")
    return "; ".join(found)


def _with_threshold(
    cell: Cell, data: Array | Histogram | None, method: str, smooth: bool = False, shifted: bool = False
) -> Cell:
    if data is None:
        return cell
    computed = next(iter(threshold(data, method, smooth=smooth).thresholds), None)
    if shifted and computed is not None and computed + 1 == cell.published:
        return replace(cell, computed=computed, verdict=BY_CONVENTION, note="the paper prints t + 1")
    return replace(cell, computed=computed, verdict=MATCHES if computed == cell.published else DIFFERS)


def gaussian_mixture(components: tuple[tuple[float, float, float], ...]) -> Histogram:
    """Li and Lee's trial histograms, on the levels 0 to 255."""
    share, mean, deviation = np.array(components).T[..., None]
    return Histogram((share / deviation * np.exp(-np.square((np.arange(256) - mean) / deviation) / 2)).sum(axis=0))


def _li_lee(pictures: Pictures) -> Iterator[Cell]:
    def cell(item: str, method: str, printed: int | None, data: Array | Histogram | None) -> Cell:
        shifted = method in published.LI_LEE_COUNTS_FROM_ABOVE
        return _with_threshold(Cell("Li & Lee", "Table 1", item, method, printed), data, method, shifted=shifted)

    for item, (components, printed_row, known_row) in published.LI_LEE.items():
        for method, printed, known in zip(published.LI_LEE_METHODS, printed_row, known_row, strict=True):
            found = cell(item, method, printed, gaussian_mixture(components))
            unexplained = found.verdict == DIFFERS and found.computed == known
            yield replace(
                found, broken=found.computed != known, note="one higher; cause unknown" if unexplained else found.note
            )
    described, strain_row = published.LI_LEE_STRAIN
    strain = pictures.load(described)
    for method, value in zip(published.LI_LEE_METHODS, strain_row, strict=True):
        yield strain.judge(cell("(d)", method, value, strain.pixels))


def _kapur(pictures: Pictures) -> Iterator[Cell]:
    for count in published.KAPUR_UNIFORM_LEVELS:
        below = threshold(Histogram(np.ones(count, int)), "kapur").counts[0]
        verdict = MATCHES if below == count // 2 else DIFFERS
        yield Cell(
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
            cell = Cell("Kapur", "section 5", described.name, "kapur --smooth" if smooth else "kapur", printed)
            yield picture.judge(_with_threshold(cell, picture.pixels, "kapur", smooth))


def _thresholds(
    pictures: Pictures, paper: str, methods: tuple[str, ...], table: dict[Described, Any], sure: str = ""
) -> Iterator[Cell]:
    for described, row in table.items():
        picture = pictures.load(described)
        for method, printed in zip(methods, row, strict=True):
            cell = _with_threshold(Cell(paper, "Table 1", described.name, method, printed), picture.pixels, method)
            yield picture.judge(replace(cell, broken=described.name == sure and cell.verdict != MATCHES))


def _prior_for(pixels: Array, classes: int) -> float | None:
    """The middle of the priors that give this many classes: between what the last class gains and the next would."""
    fewer, more = (quantize(pixels, count, "quweider") for count in (classes - 1, classes + 1))
    if more.levels <= classes or fewer.score is None or more.score is None:
        return None
    return round((more.score - fewer.score) / 2, 2)


def _quweider(pictures: Pictures) -> Iterator[Cell]:
    gray = pictures.load(published.QUWEIDER_GRAY)
    count = None if gray.pixels is None else len(np.unique(gray.pixels))
    yield gray.judge(
        Cell("Quweider", "Table 1", "lena", "gray levels", published.QUWEIDER_GRAY.level_count, count, MATCHES)
    )
    for table, channels in (("Table 2", "rgb"), ("Table 3", "v")):
        for described, priors in published.QUWEIDER.items():
            for channel in channels:
                picture = pictures.load(described, channel)
                blank = Cell("Quweider", table, f"{described.name}, {channel.upper()}", "", None)
                cells = [
                    _prior_cell(blank, picture.pixels, *pair)
                    for pair in zip(published.QUWEIDER_CLASSES, priors[channel], strict=True)
                ]
                yield from map(picture.judge, cells + [_fall(cells)] * (channel != "v"))


def _prior_cell(blank: Cell, pixels: Array | None, classes: int, printed: float) -> Cell:
    cell = replace(blank, quantity=f"prior for {classes} classes", published=printed)
    if pixels is None:
        return cell
    obtained = quantize(pixels, prior=printed).levels
    verdict = MATCHES if obtained == classes else DIFFERS
    return replace(
        cell, computed=_prior_for(pixels, classes), verdict=verdict, note=f"the paper's prior gives {obtained} classes"
    )


def _fall(cells: list[Cell]) -> Cell:
    def per_doubling(first: Number | None, last: Number | None) -> float | None:
        return None if first is None or last is None else round((first - last) / (len(cells) - 1), 2)

    printed, computed = (
        per_doubling(cells[0].published, cells[-1].published),
        per_doubling(cells[0].computed, cells[-1].computed),
    )
    near = printed is not None and computed is not None and abs(printed - computed) <= published.QUWEIDER_FALL_TOLERANCE
    note = f"within {published.QUWEIDER_FALL_TOLERANCE}" if near else ""
    verdict = MATCHES if near else DIFFERS
    return replace(
        cells[0],
        quantity="fall per doubling",
        published=printed,
        computed=computed,
        verdict=verdict,
        note=note,
        broken=not near and computed is not None,
    )


def reproduce(pictures: Pictures) -> Iterator[Cell]:
    yield from _kapur(pictures)
    yield from _li_lee(pictures)
    yield from _thresholds(pictures, "Pal & Pal", published.PAL_METHODS, published.PAL)
    yield from _thresholds(pictures, "Chang", published.CHANG_METHODS, published.CHANG, published.CHANG_REPRODUCIBLE)
    yield from _quweider(pictures)
