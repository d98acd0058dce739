"""The best settings, and how well the search does on examples that it has not seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Floats
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.examples import Example, common_channels
from entropy_cli.tuning.search import STAGES, Search, cuts_for
from entropy_cli.tuning.trials import Trials

MOST_EXAMPLES = 24
_ENOUGH, _MOST_FOLDS = 3, 5
_FIRST_SEARCH = 0.6  # of the work; the later ones find most of their trials done
_POOR, _NEAR_TIE = 50, 1


@record
class Tuned:
    """Scores are F-measures in percent, one for each example."""

    settings: Settings
    examples: Sequence[Example]
    left_out: Floats | None  # each with the settings that were found without it
    baselines: dict[Settings, Floats]
    strokes: bool

    def doubts(self) -> Iterator[str]:
        if self.left_out is None:
            yield "one labelled image is too little to tell how these settings do on others; label three or more"
            return
        if len(self.left_out) < _ENOUGH:
            yield "two labelled images are too little to tell much; label three or more"
        rival = max(self.baselines, key=lambda one: self.baselines[one].mean())
        gains = self.left_out - self.baselines[rival]
        if gains.mean() < -_NEAR_TIE:
            yield f"{rival.words(rival.methods[0])} did better on the images left out; label more, or use that"
        elif gains.mean() < max(_NEAR_TIE, 2 * gains.std(ddof=1) / math.sqrt(len(gains))):
            yield f"there is too little to tell whether tuning beats {rival.words(rival.methods[0])}"
        if self.left_out.mean() < _POOR:
            yield "the score is low: no threshold may tell these objects apart, or the masks mark their background"


def tune(
    examples: Sequence[Example], given: Settings, strokes: bool, threads: int, progress: Callable[[float], None]
) -> Tuned:
    """`progress` gets the share of the work that is done."""
    _check_both_classes(examples)
    channels, folds = common_channels(examples), _folds(examples)
    shares = [_FIRST_SEARCH] * STAGES + [(1 - _FIRST_SEARCH) / max(1, len(folds))] * STAGES * len(folds)
    stage = -1

    def next_stage() -> None:
        nonlocal stage
        stage += 1

    def within_stage(done: float) -> None:
        progress((sum(shares[:stage]) + shares[stage] * done) / sum(shares))

    def scores(settings: Settings, some: Sequence[Example]) -> Floats:
        return np.array([one.f_measure for one in trials.agreements([settings], some)[0]])

    with ThreadPoolExecutor(threads) as pool:
        trials = Trials(cuts_for(given), pool, within_stage)
        best = Search(trials, examples, channels, given, strokes).best(next_stage)
        left_out: dict[Example, float] = {}
        for fold in folds:
            others = [example for example in examples if example not in fold]
            found = Search(trials, others, channels, given, strokes).best(next_stage)
            left_out |= dict(zip(fold, scores(found, fold), strict=True))
        plain = Settings(channel=given.channel or (None if "luma" in channels else best.channel), ignore=given.ignore)
        baselines = {}
        for method in ("auto", "otsu"):
            sides = [replace(plain, methods=(method,), invert=dark) for dark in (False, True)]
            better = max(sides, key=lambda one: scores(one, examples).mean())
            baselines[better] = scores(better, examples)
    return Tuned(best, examples, np.array([left_out[one] for one in examples]) if folds else None, baselines, strokes)


def _folds(examples: Sequence[Example]) -> list[list[Example]]:
    """The frames of one file are alike, so they are left out together if there are other files."""
    names = list(dict.fromkeys(example.name for example in examples))
    units = [[one for one in examples if one.name == name] for name in names]
    units = units if len(names) > 1 else [[example] for example in examples]
    count = min(len(units), _MOST_FOLDS) if len(units) > 1 else 0
    return [[one for unit in units[first::count] for one in unit] for first in range(count)]


def _check_both_classes(examples: Sequence[Example]) -> None:
    has_objects = has_background = False
    for labels in {labels for example in examples for _, labels in example.frames.values()}:
        for strip in labels.strips():
            has_objects |= bool(strip.filled(False).any())
            has_background |= not strip.filled(True).all()
    if not (has_objects and has_background):
        raise InputError(f"the labels mark no {'background' if has_objects else 'object'}, and tuning needs both")
