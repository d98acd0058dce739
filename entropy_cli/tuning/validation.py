"""The best settings, plain or learned, and how well each search does on examples that it has not seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Floats
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted
from entropy_cli.methods.registry import parse
from entropy_cli.pipeline.settings_file import as_toml
from entropy_cli.tuning import learning, search
from entropy_cli.tuning.agreement import Agreement, standard_error
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.costs import PLAIN_COST
from entropy_cli.tuning.examples import Example, common_channels
from entropy_cli.tuning.folds import Folds, folds_of
from entropy_cli.tuning.outlook import drawn
from entropy_cli.tuning.trials import Progress, Trials

MOST_EXAMPLES = 24
FIRST_LINE = "# From entthresh tune."
_ENOUGH = 3
_FIRST_SEARCH, _LEARNING = 0.75, 0.5  # of the work: later searches find most of their trials done
_POOR, _NEAR_TIE, _NEAR_TIE_OF_COUNTS = 50, 1, 3  # there are far fewer objects than pixels, so their score varies more
_UNHEEDED, _UNRELATED = 10, 33  # percent of the strokes; the F-measure of two masks


@record
class Scores:
    """In percent, one for each example."""

    f_measures: Floats  # of pixels, or of objects if those are counted; or the share of the strokes that is right
    count_errors: Floats | None = None

    @property
    def mean(self) -> float:
        return float(self.f_measures.mean())


@record
class Found:
    settings: Settings
    scores: Scores  # each by the settings that were found without it, if there are folds


@record
class Tuned:
    brief: Brief
    examples: Sequence[Example]
    folds: Folds
    plain: Found
    learned: Found | None
    baselines: dict[Settings, Scores]
    plain_fault: str = ""  # why the plain settings lose, whatever their score
    moved: float = 1  # the user's own factor on the threshold, of which the scores know nothing

    @property
    def best(self) -> Found:
        """Plain settings win near ties, since they can be cited.

        A recipe adapts to images that are unlike the examples, so leaving it takes as much as it does among plain ones.
        """
        if parse(self.plain.settings.methods[0]).method.flattens:
            margin = PLAIN_COST
        else:
            margin = _NEAR_TIE_OF_COUNTS if self.brief.counts else _NEAR_TIE
        is_better = self.learned and self.learned.scores.mean > self.plain.scores.mean + margin
        return self.learned if self.learned and (is_better or self.plain_fault) else self.plain

    @property
    def settings(self) -> Settings:
        return moved_by(self.moved, self.best.settings)

    @property
    def left_out(self) -> Scores | None:
        return self.best.scores if self.folds.left_out else None

    @property
    def words(self) -> str:
        return self.settings.words(self.settings.methods[0])

    @property
    def measure_name(self) -> str:
        return "object F1" if self.brief.counts else "% of strokes right" if self.brief.strokes else "F-measure"

    def stored_as(self, path: str) -> Tuned:
        """With that name for its model."""
        if not (self.learned and (model := self.learned.settings.model)):
            return self
        settings = replace(self.learned.settings, model=replace(model, path=path))
        return replace(self, learned=replace(self.learned, settings=settings))

    def as_toml(self) -> str:
        score = f"; left-out {self.measure_name} {self.left_out.mean:.1f}" if self.left_out else ""
        if self.moved != 1:
            score = "; the threshold was moved by hand"
        return f"{FIRST_LINE} {counted(len(self.examples), 'labelled image')}{score}.\n{as_toml(self.settings)}"

    def doubts(self) -> Iterator[str]:
        if len(self.examples) == 1:
            yield "one labelled image is too little to tell how these settings do on others; label three or more"
        elif len(self.examples) < _ENOUGH:
            yield "two labelled images are too little to tell much; label three or more"
        if self.left_out is None:
            return
        rival = max(self.baselines, key=lambda one: self.baselines[one].mean)
        gains, words = self.left_out.f_measures - self.baselines[rival].f_measures, rival.words(rival.methods[0])
        # A mask that takes far too much can still get the strokes right, so they cannot speak for a rival.
        if len(self.examples) > 1 and words != self.words and not self.brief.strokes:
            if gains.mean() < -_NEAR_TIE:
                yield f"{words} did better on the images left out; label more, or use that"
            elif gains.mean() < max(_NEAR_TIE, 2 * float(standard_error(gains))):
                yield f"there is too little to tell whether tuning beats {words}"
        if self.left_out.mean < _POOR:
            yield "the score is low: the labels may disagree with each other, or mark the objects' background"


def moved_by(factor: float, settings: Settings) -> Settings:
    return settings if factor == 1 else replace(settings, factor=round(settings.factor * factor, 4))


def tune(examples: Sequence[Example], brief: Brief, threads: int, progress: Callable[[float], None]) -> Tuned:
    """`progress` gets the share of the work that is done."""
    with ThreadPoolExecutor(threads) as pool:
        return tune_with(Trials(search.cuts_for(brief.given), pool, Progress(progress)), examples, brief)


def tune_with(trials: Trials, examples: Sequence[Example], brief: Brief) -> Tuned:
    examples = sorted(examples, key=lambda one: (one.name, one.index))  # so that their order changes nothing
    _check_both_classes(examples)
    brief = brief.for_labels_of(examples)
    channels, folds = common_channels(examples), folds_of(examples, brief.strokes)
    share = 1 - _LEARNING if brief.may_learn else 1

    def plain_search(some: Sequence[Example]) -> Settings:
        return search.Search(trials, some, channels, brief).best()

    trials.progress.section(share * _FIRST_SEARCH, search.ROUNDS)
    best = plain_search(folds.examples)
    trials.progress.section(share * (1 - _FIRST_SEARCH), search.ROUNDS)
    plain = Found(best, _left_out(trials, folds, brief, plain_search, {}))
    baselines = dict(_baselines(trials, folds.examples, brief, None if None in channels else best.channel))
    if not brief.may_learn:
        return Tuned(brief, examples, folds, plain, None, baselines)
    trials.progress.section(_LEARNING, learning.ROUNDS)
    learner = learning.Learning(trials, folds, learning.inputs_of(channels), brief)
    unseen = learner.validated.unseen
    model = trials.threads.submit(learner.model)
    scores = _left_out(trials, folds, brief, learner.best, unseen)
    learned = Found(replace(learner.best(folds.examples), model=model.result()), scores)
    fault = _fault_on_strokes(best, learned.settings, examples) if brief.strokes else ""
    return Tuned(brief, examples, folds, plain, learned, baselines, fault)


def _fault_on_strokes(plain: Settings, learned: Settings, examples: Sequence[Example]) -> str:
    """Scores on a few strokes are partly luck. Who has corrected a learned mask must not get a worse one by luck."""
    gaps, overlaps = [], []
    for example in examples:
        by_model, by_plain = (drawn(example.channel(one), one).mask for one in (learned, plain))
        assert by_model and by_plain
        labels = example.labels(plain.channel)
        gaps.append(Agreement.of(by_model, labels).strokes_right - Agreement.of(by_plain, labels).strokes_right)
        overlaps.append(Agreement.of(by_plain, by_model).f_measure)
    if (unheeded := np.mean(gaps)) > _UNHEEDED:
        return f"those get {unheeded:.0f}% more of the strokes wrong, when both are fitted to them all"
    return "those take quite other things for the objects" if np.mean(overlaps) < _UNRELATED else ""


def scores_of(trials: Trials, settings: Settings, examples: Sequence[Example], brief: Brief) -> Scores:
    if not brief.counts:
        return Scores(np.array([one.score(brief.strokes) for one in trials.agreements([settings], examples)[0]]))
    (counts,) = trials.counts([settings], examples)
    return Scores(np.array([one.f_measure for one in counts]), np.array([one.error for one in counts]))


def _left_out(
    trials: Trials,
    folds: Folds,
    brief: Brief,
    best_on: Callable[[Sequence[Example]], Settings],
    stand_ins: dict[Example, Example],
) -> Scores:
    by_example: dict[Example, Scores] = {}
    for fold in folds.left_out or [list(folds.examples)]:
        settings = best_on(folds.others(fold) or fold)
        by_example |= {one: scores_of(trials, settings, [stand_ins.get(one, one)], brief) for one in fold}
    parts = [by_example[one] for one in folds.examples]
    errors = [one.count_errors for one in parts if one.count_errors is not None]
    return Scores(np.concatenate([one.f_measures for one in parts]), np.concatenate(errors) if errors else None)


def _baselines(
    trials: Trials, examples: Sequence[Example], brief: Brief, channel: str | None
) -> Iterator[tuple[Settings, Scores]]:
    """What one would type without tuning, with the better polarity."""
    start = Settings(channel=channel, ignore=brief.given.ignore, split=brief.counts, fill_holes=brief.counts)
    for method in ("auto", "otsu"):
        sides = [replace(start, methods=(method,), invert=dark) for dark in (False, True)]
        masks = trials.agreements([replace(one, split=False, fill_holes=False) for one in sides], examples)
        better = sides[np.argmax([np.mean([one.score(brief.strokes) for one in own]) for own in masks])]
        yield better, scores_of(trials, better, examples, brief)


def _check_both_classes(examples: Sequence[Example]) -> None:
    has_objects = has_background = False
    for labels in {labels for example in examples for _, labels in example.frames.values()}:
        for strip in labels.strips():
            has_objects |= bool(strip.filled(False).any())
            has_background |= not strip.filled(True).all()
    if not (has_objects and has_background):
        raise InputError(f"the labels mark no {'background' if has_objects else 'object'}, and tuning needs both")
