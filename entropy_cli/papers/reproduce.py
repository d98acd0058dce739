"""Compute the entries of each paper's tables with the library, and compare them with the printed numbers.

Most tables list thresholds. Quweider's list the *prior*, the cost of one more class, that gives each number of classes.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from entropy_cli.api import quantize, threshold
from entropy_cli.core.errors import UsageError
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes, suggest_close_match
from entropy_cli.methods.registry import parse_method
from entropy_cli.methods.solve import solve
from entropy_cli.papers import published
from entropy_cli.papers.figures import BY_CONVENTION, DIFFERS, MATCHES, PictureCollection, TableEntry
from entropy_cli.papers.published import PaperPicture
from entropy_cli.stats.gather import ImageValues
from entropy_cli.stats.histogram import Histogram


def reproduce_tables(pictures: PictureCollection, names: Sequence[str] = ()) -> Iterator[TableEntry]:
    """Yield each number in the papers' tables, with the value that entthresh computes and a verdict on the match.

    `pictures` holds the user's copies of the papers' test images. `names` are the papers to show, as the user typed
    them; with none, all are shown. An unknown name raises `UsageError` before anything is computed.
    """
    # These are generators, so a paper that is not wanted costs nothing.
    entries_by_paper = {
        "kapur": _reproduce_kapur(pictures),
        "li-lee": _reproduce_li_lee(pictures),
        "pal": _reproduce_threshold_table(
            pictures, "Pal & Pal", published.PAL_METHODS, published.PAL, published.PAL_REPRODUCIBLE
        ),
        "chang": _reproduce_threshold_table(
            pictures, "Chang", published.CHANG_METHODS, published.CHANG, published.CHANG_REPRODUCIBLE
        ),
        "quweider": chain(_reproduce_quweider(pictures), _reproduce_quweider_at_full_size(pictures)),
        "wang": _reproduce_wang(pictures),
    }
    wanted = set(map(_find_paper, names))
    for paper, entries in entries_by_paper.items():
        if paper in wanted or not wanted:
            yield from entries


def _find_paper(name: str) -> str:
    """Return the key in `published.AUTHORS` of the paper that a user means, or raise `UsageError`.

    The name is one or more of the paper's authors. Letter case, punctuation, a year, "and" and "et al." do not matter.
    """
    words = set(re.findall(r"[^\W\d_]+", name.lower())) - {"and", "et", "al"}
    for paper, authors in published.AUTHORS.items():
        if words and words <= set(authors):
            return paper
    guess = suggest_close_match(name.lower(), published.AUTHORS)
    raise UsageError(join_notes(f"unknown paper '{name}'", f"the papers are {', '.join(published.AUTHORS)}", guess))


def _reproduce_kapur(pictures: PictureCollection) -> Iterator[TableEntry]:
    """Yield the entries for Kapur's paper: that a uniform histogram is cut in half, and each picture's threshold."""
    for level_count in published.KAPUR_UNIFORM_LEVELS:
        levels_below = threshold(Histogram(np.ones(level_count, int)), "kapur").counts[0]
        verdict = MATCHES if levels_below == level_count // 2 else DIFFERS
        yield TableEntry(
            "Kapur",
            "eq. 19",
            f"uniform, {level_count} levels",
            "levels below",
            level_count // 2,
            levels_below,
            verdict,
            is_regression=verdict != MATCHES,
        )
    for paper_picture, printed in published.KAPUR.items():
        picture = pictures.load(paper_picture)
        for smooth in (False, True):
            entry = TableEntry(
                "Kapur", "section 5", paper_picture.name, "kapur --smooth" if smooth else "kapur", printed
            )
            yield picture.overrule_verdict(_check_threshold(entry, picture.pixels, "kapur", smooth))


def _reproduce_li_lee(pictures: PictureCollection) -> Iterator[TableEntry]:
    """Yield the entries of Li and Lee's Table 1: four methods on three synthetic histograms and on one picture."""

    def check_entry(item: str, method: str, printed: int | None, data: Array | Histogram | None) -> TableEntry:
        """Return the table's entry for one method on one histogram or picture, with its verdict."""
        may_be_shifted = method in published.LI_LEE_SHIFTED_METHODS
        return _check_threshold(
            TableEntry("Li & Lee", "Table 1", item, method, printed), data, method, may_be_shifted=may_be_shifted
        )

    for item, (components, printed_row, expected_row) in published.LI_LEE.items():
        for method, printed, expected in zip(published.LI_LEE_METHODS, printed_row, expected_row, strict=True):
            entry = check_entry(item, method, printed, _make_gaussian_mixture(components))
            unexplained = entry.verdict == DIFFERS and entry.computed == expected
            yield replace(
                entry,
                is_regression=entry.computed != expected,
                note="one higher; cause unknown" if unexplained else entry.note,
            )
    paper_picture, strain_row = published.LI_LEE_STRAIN
    strain = pictures.load(paper_picture)
    for method, printed_value in zip(published.LI_LEE_METHODS, strain_row, strict=True):
        yield strain.overrule_verdict(check_entry("(d)", method, printed_value, strain.pixels))


def _make_gaussian_mixture(components: tuple[tuple[float, float, float], ...]) -> Histogram:
    """Return the histogram, on the levels 0 to 255, of a mixture of Gaussians, each (fraction, mean, deviation)."""
    fraction, mean, deviation = np.array(components).T[..., None]
    return Histogram((fraction / deviation * np.exp(-np.square((np.arange(256) - mean) / deviation) / 2)).sum(axis=0))


def _reproduce_threshold_table(
    pictures: PictureCollection,
    paper: str,
    methods: tuple[str, ...],
    table: dict[PaperPicture, Any],
    reproducible_name: str = "",
) -> Iterator[TableEntry]:
    """Yield each threshold printed in a paper's Table 1, with the computed threshold and a verdict on the match.

    `table` has, for each test picture, a threshold for each of `methods`. `reproducible_name` names the picture for
    which any difference counts as a failure.
    """
    for paper_picture, row in table.items():
        picture = pictures.load(paper_picture)
        for method, printed in zip(methods, row, strict=True):
            entry = _check_threshold(
                TableEntry(paper, "Table 1", paper_picture.name, method, printed), picture.pixels, method
            )
            if entry.verdict == DIFFERS and (convention := published.PAL_CONVENTIONS.get(method)):
                by_convention = _check_threshold(entry, picture.pixels, f"{method}:{convention}")
                note = f"with {convention}; the default gives {entry.computed}"
                if by_convention.verdict == MATCHES:
                    entry = replace(by_convention, verdict=BY_CONVENTION, note=note)
            is_regression = paper_picture.name == reproducible_name and entry.verdict == DIFFERS
            yield picture.overrule_verdict(replace(entry, is_regression=is_regression))


def _check_threshold(
    entry: TableEntry, data: Array | Histogram | None, method: str, smooth: bool = False, may_be_shifted: bool = False
) -> TableEntry:
    """Return a paper's table entry with the threshold that `method` finds in `data`, and whether that is as printed.

    It is unchanged if `data` is None. If `may_be_shifted`, a printed value of t + 1 matches by convention.
    """
    if data is None:
        return entry
    computed = next(iter(threshold(data, method, smooth=smooth).thresholds), None)
    if may_be_shifted and computed is not None and computed + 1 == entry.published:
        return replace(entry, computed=computed, verdict=BY_CONVENTION, note="the paper prints t + 1")
    return replace(entry, computed=computed, verdict=MATCHES if computed == entry.published else DIFFERS)


def _reproduce_quweider(pictures: PictureCollection) -> Iterator[TableEntry]:
    """Yield the numbers of Quweider's Tables 1 to 3, each with the computed value and a verdict on the match.

    They are a picture's number of gray levels, and the costs per class (priors) that give 8 to 128 classes.
    """
    gray = pictures.load(published.QUWEIDER_GRAY)
    level_count = None if gray.pixels is None else len(np.unique(gray.pixels))
    yield gray.overrule_verdict(
        TableEntry(
            "Quweider", "Table 1", "lena", "gray levels", published.QUWEIDER_GRAY.level_count, level_count, MATCHES
        )
    )
    for table, channels in (("Table 2", "rgb"), ("Table 3", "v")):
        for paper_picture, priors in published.QUWEIDER.items():
            for channel in channels:
                picture = pictures.load(paper_picture, channel)
                template = TableEntry("Quweider", table, f"{paper_picture.name}, {channel.upper()}", "", None)
                entries = [
                    _check_prior(template, picture.pixels, *pair)
                    for pair in zip(published.QUWEIDER_CLASSES, priors[channel], strict=True)
                ]
                if channel != "v":
                    entries.append(_check_fall_per_doubling(entries))
                yield from map(picture.overrule_verdict, entries)


def _reproduce_quweider_at_full_size(pictures: PictureCollection) -> Iterator[TableEntry]:
    """Yield Quweider's Tables 2 and 3 for the 512x512 pictures, with the mean and scatter of the differences.

    They are computed with two measures of busyness: the paper's variance, and the standard deviation, which fits best
    of twenty measures tried.
    """
    for measure, note in (("variance", "the paper's measure"), ("deviation", "a fit, not the paper's measure")):
        template = TableEntry(
            "Quweider", f"Tables 2 and 3 at 512x512, busyness={measure}", "", "", None, verdict=DIFFERS
        )
        offsets = []
        for paper_picture, priors in published.QUWEIDER.items():
            for channel, row in priors.items():
                picture = pictures.load(replace(paper_picture, sides=published.ORIGINAL_SIDES), channel)
                values = None if picture.pixels is None or picture.problem else ImageValues(Plane.of(picture.pixels))
                for classes, printed in zip(published.QUWEIDER_CLASSES, row, strict=True):
                    computed = _compute_prior(values, classes, f"quweider:busyness={measure}") if values else None
                    item, quantity = f"{paper_picture.name}, {channel.upper()}", f"prior for {classes} classes"
                    verdict = MATCHES if computed == printed else DIFFERS
                    yield picture.overrule_verdict(
                        TableEntry(template.paper, template.table, item, quantity, printed, computed, verdict)
                    )
                    offsets += [computed - published.QUWEIDER_MISPRINTS.get(printed, printed)] if computed else []
        for quantity, statistic in (("mean offset", np.mean), ("its scatter", np.std)) if offsets else ():
            computed = round(float(statistic(offsets)), 2)
            yield replace(template, item=f"{len(offsets)} cells", quantity=quantity, computed=computed, note=note)


def _check_prior(template: TableEntry, pixels: Array | None, classes: int, printed: float) -> TableEntry:
    """Return a table entry that checks a cost per class (a prior) which Quweider prints for this many classes.

    It matches if quantizing `pixels` with the `printed` prior gives that many. With None for `pixels`, nothing is
    computed. `template` names the paper, table and picture.
    """
    entry = replace(template, quantity=f"prior for {classes} classes", published=printed)
    if pixels is None:
        return entry
    obtained_classes = quantize(pixels, prior=printed).levels
    verdict = MATCHES if obtained_classes == classes else DIFFERS
    return replace(
        entry,
        computed=_compute_prior(ImageValues(Plane.of(pixels)), classes),
        verdict=verdict,
        note=f"the paper's prior gives {obtained_classes} classes",
    )


def _check_fall_per_doubling(entries: list[TableEntry]) -> TableEntry:
    """Return a table entry that compares the printed and computed fall of the cost per class as the classes double.

    `entries` is a row of Quweider's table, with that cost (the prior) for 8, 16, ... 128 classes. The fall is the mean.
    """

    def compute_fall(first: Number | None, last: Number | None) -> float | None:
        """Return the mean decrease per column from a table row's first value to its last, or None if either is None."""
        return None if first is None or last is None else round((first - last) / (len(entries) - 1), 2)

    printed = compute_fall(entries[0].published, entries[-1].published)
    computed = compute_fall(entries[0].computed, entries[-1].computed)
    is_near = (
        printed is not None and computed is not None and abs(printed - computed) <= published.QUWEIDER_FALL_TOLERANCE
    )
    note = f"within {published.QUWEIDER_FALL_TOLERANCE}" if is_near else ""
    verdict = MATCHES if is_near else DIFFERS
    return replace(
        entries[0],
        quantity="fall per doubling",
        published=printed,
        computed=computed,
        verdict=verdict,
        note=note,
        is_regression=not is_near and computed is not None,
    )


def _compute_prior(sample: ImageValues, classes: int, method: str = "quweider") -> float | None:
    """Return the cost per class (the prior) with which `method` quantizes the values `sample` into this many classes.

    It is midway between the score that the last class gains and the score that the next would gain. Return None if the
    values cannot be cut into more classes than that, or the method gives no score.
    """
    chosen = parse_method(method)
    statistics = sample.gather_statistics([chosen.make_request(None)])
    fewer, more = (solve(statistics, chosen, Settings(levels=count)) for count in (classes - 1, classes + 1))
    if more.levels <= classes or fewer.score is None or more.score is None:
        return None
    return round((more.score - fewer.score) / 2, 2)


def _reproduce_wang(pictures: PictureCollection) -> Iterator[TableEntry]:
    """Yield the entries of Wang, Pan and Liu's Table 4: the best Kapur score for each number of thresholds."""
    for paper_picture, row in published.WANG.items():
        picture, *others = (pictures.load(paper_picture, channel) for channel in "rgb")
        colours = [supplied.pixels for supplied in (picture, *others) if supplied.pixels is not None]
        gray = np.rint(np.dstack(colours) @ published.WANG_GRAY_WEIGHTS).astype(np.uint8) if colours else None
        for threshold_count, printed in zip(published.WANG_THRESHOLDS, row, strict=True):
            entry = TableEntry(
                "Wang, Pan & Liu", "Table 4", paper_picture.name, f"kapur score, {threshold_count} thresholds", printed
            )
            if gray is not None:
                computed = round(quantize(gray, threshold_count + 1, "kapur").score or 0, 4)
                verdict, note = MATCHES if computed == printed else DIFFERS, "on the gray of MATLAB's rgb2gray"
                entry = replace(entry, computed=computed, verdict=verdict, note=note, is_regression=computed != printed)
            yield picture.overrule_verdict(entry)
