"""Tuning from end to end: each search finds a candidate, and is scored on examples that it has not seen."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.options import Stage
from entropy_cli.core.settings import Settings, get_defaults
from entropy_cli.core.threads import run_tasks, use_threads
from entropy_cli.models import registry
from entropy_cli.models.base import Model
from entropy_cli.models.training import Trainer
from entropy_cli.tuning import model_search, plain_search
from entropy_cli.tuning.examples import Example, find_common_channels
from entropy_cli.tuning.folds import Folds, make_folds
from entropy_cli.tuning.model_search import ModelSearch, make_model_settings, prepare_training
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.outcomes import threshold_channel
from entropy_cli.tuning.plain_search import REFERENCE_METHOD, PlainSearch, list_histogram_methods
from entropy_cli.tuning.result import Candidate, TuningResult
from entropy_cli.tuning.scores import Confusion, Scores
from entropy_cli.tuning.trials import Progress, Trials, describe_settings

_log = logging.getLogger(__name__)

_BASELINE_METHODS = (REFERENCE_METHOD, "otsu")
_FIRST_SEARCH_FRACTION = 0.75  # of the time on plain settings; the folds' searches find most of their trials done
_MAX_STROKES_MISSED = 10  # the percent of the strokes that plain settings may get wrong beyond a model's
_MIN_OVERLAP = 33  # an F-measure; two masks under it take different things for the objects


def tune(
    examples: Sequence[Example],
    options: TuningOptions,
    thread_count: int,
    show_progress: Callable[[float], object] = lambda _: None,
) -> TuningResult:
    """Find the settings, with or without a trained model, that best reproduce the examples' labels.

    The result has each candidate's cross-validated scores. `show_progress` gets the fraction of the work that is done.
    """
    with use_threads(thread_count):
        trials = Trials(list_histogram_methods(options.settings), Progress(show_progress))
        return compare_candidates(trials, examples, options)


def compare_candidates(trials: Trials, examples: Sequence[Example], options: TuningOptions) -> TuningResult:
    """Find and cross-validate the best settings without a model, and the best with each kind of model.

    The result also has the scores of untuned `auto` and `otsu`. `trials` runs settings on examples, and caches that.
    """
    examples = sorted(examples, key=lambda example: (example.name, example.index))  # so that order changes nothing
    _check_both_classes(examples)
    options = _recognise_masks(options, examples)
    channels, folds = find_common_channels(examples), make_folds(examples, options.from_strokes)
    _log.debug("%d examples; %d folds each hold out one %s or more", len(examples), len(folds.held_out), folds.unit)
    trainers = [*registry.make_trainers(), *options.requested_trainers] if options.allows_models else []
    fraction_each = 1 / (1 + sum(1 + trainer.training_time for trainer in trainers))

    plain = _find_plain_candidate(trials, folds, channels, options, fraction_each)
    baseline_channel = None if None in channels else plain.settings.channel
    baselines = dict(_score_baselines(trials, folds, options, baseline_channel))
    candidates, chosen_variants = [plain], set[str]()
    for trainer in trainers:
        trials.progress.begin_section(fraction_each, model_search.EXPECTED_ROUNDS)
        # A slow trainer has time for one variant only, and takes the one that an earlier trainer's validation chose.
        adopted = [variant for variant in trainer.variants if variant in chosen_variants and trainer.training_time]
        report_training = trials.progress.insert_section(fraction_each * trainer.training_time)
        search = ModelSearch(trainer, adopted or trainer.variants, trials, folds, options, report_training)
        chosen_variants.add(search.chosen.variant)
        candidate = _find_model_candidate(search)
        if options.from_strokes:
            candidate = replace(candidate, objection=find_objection(plain.settings, candidate.settings, examples))
        candidates.append(candidate)

    result = TuningResult(options, examples, folds, candidates, baselines)
    if options.from_strokes:
        result = drop_objectionable_baselines(result)
    for candidate in candidates:
        verdict = "chosen" if candidate is result.best else "not chosen"
        words = describe_settings(candidate.settings)
        _log.debug("%s: %s scores %.1f; %s", candidate.title, words, candidate.scores.mean, verdict)
    return result


def fit_to_strokes(
    examples: Sequence[Example],
    options: TuningOptions,
    trainer: Trainer,
    predecessor: Model | None,
    report_training: Callable[[float], None] = lambda _: None,
) -> Settings:
    """Return settings that fit the strokes of the painting page, without any cross-validation.

    They hold a model from `trainer`, or if the options allow no model, come from one search among the methods.
    `predecessor` is the last pixel classifier that the page has shown, if any. `report_training` gets the
    fraction of the training that is finished.
    """
    options = _recognise_masks(options, examples)
    if not options.allows_models:
        trials = Trials(list_histogram_methods(options.settings))
        return PlainSearch(trials, examples, find_common_channels(examples), options).find_best()
    training_set = prepare_training(trainer, examples, options, trainer.variants[0], Progress(), True, predecessor)
    return make_model_settings(options, training_set.train_final(range(len(examples)), report_training), trainer.blur)


def _find_plain_candidate(
    trials: Trials, folds: Folds, channels: Sequence[str | None], options: TuningOptions, work_fraction: float
) -> Candidate:
    """Return the best settings without a model for all the examples, with scores from a search on each fold.

    `work_fraction` is how much of the progress bar this takes.
    """

    def search(examples: Sequence[Example]) -> Settings:
        """Return the best settings without a model for these examples."""
        _log.debug("searching for plain settings on %s", ", ".join(example.title for example in examples))
        return PlainSearch(trials, examples, channels, options).find_best()

    trials.progress.begin_section(work_fraction * _FIRST_SEARCH_FRACTION, plain_search.EXPECTED_ROUNDS)
    settings = search(folds.examples)
    trials.progress.begin_section(work_fraction * (1 - _FIRST_SEARCH_FRACTION), plain_search.EXPECTED_ROUNDS)
    return Candidate("plain settings", settings, _cross_validate(trials, folds, options, search))


def _find_model_candidate(search: ModelSearch) -> Candidate:
    """Search for a model's settings on all the examples, and on each fold for the scores; and make the final model."""
    trainer, trials, folds, options = search.trainer, search.trials, search.folds, search.options

    def find_settings() -> tuple[Scores, Settings]:
        """Return the cross-validated scores, and the best settings for the model's probabilities on all examples."""
        scores = _cross_validate(trials, folds, options, search.find_best, search.get_predicted)
        return scores, search.find_best(folds.examples)

    tasks: list[Callable[[], Any]] = [find_settings, search.chosen.make_final_model]
    (scores, settings), model = run_tasks(lambda task: task(), tasks)
    return Candidate(
        trainer.title, replace(settings, model=model), scores, is_requested=trainer in options.requested_trainers
    )


def _cross_validate(
    trials: Trials,
    folds: Folds,
    options: TuningOptions,
    search: Callable[[Sequence[Example]], Settings],
    get_scored: Callable[[Sequence[Example]], Sequence[Example]] = list,
) -> Scores:
    """Return each example's score under the settings that `search` finds on the other folds.

    `get_scored` may swap the test examples before they are scored, as for copies that hold a model's predictions.
    """
    settings_by_example: dict[Example, Settings] = {}
    for training, test in folds.list_splits():
        settings_by_example |= dict.fromkeys(test, search(training))
    groups = [(settings_by_example[example], get_scored([example])) for example in folds.examples]
    scores = trials.score_groups(groups, options)
    for example, score in zip(folds.examples, scores.values, strict=True):
        _log.debug("%s scores %.1f with %s", example.title, score, describe_settings(settings_by_example[example]))
    return scores


def _score_baselines(
    trials: Trials, folds: Folds, options: TuningOptions, channel: str | None
) -> Iterator[tuple[Settings, Scores]]:
    """Yield the settings and scores of untuned `auto` and `otsu`, each with its better polarity, for comparison.

    Either may be written in the end, so they have the user's options and a clamp, which is cross-validated.
    """

    def add_clamp(settings: Settings, examples: Sequence[Example]) -> Settings:
        """Return the settings with the `--clamp` that these examples suggest."""
        return trials.add_clamps([settings], examples)[0]

    on_pixels = replace(options, settings=options.mask_settings)
    splitting = {name: getattr(options.settings, name) for name in get_defaults(Stage.SPLIT)}
    for method in _BASELINE_METHODS:
        start = replace(options.mask_settings, methods=(method,), channel=channel)
        sides = [options.vary(start, invert=dark) for dark in (False, True)]
        trials.compare_masks(sides, folds.examples)  # in one round, which keeps more threads busy
        baseline = max(sides, key=lambda side: trials.score(side, folds.examples, on_pixels).mean)
        if options.counts_objects:
            baseline = options.vary(replace(baseline, **splitting), split=True, fill_holes=True)
            trials.count_objects([baseline], folds.examples)  # likewise
        yield add_clamp(baseline, folds.examples), _cross_validate(trials, folds, options, partial(add_clamp, baseline))


def drop_objectionable_baselines(result: TuningResult) -> TuningResult:
    """Return the result of tuning on strokes without those baselines that score higher, but must not be chosen.

    A mask that takes far too much can still get the strokes right. So each is checked by `find_objection` against the
    model, or if none was trained, against the plain settings.
    """
    favourite = result.favourite
    reference = favourite if favourite.settings.model else result.candidates[-1]
    baselines = {
        settings: scores
        for settings, scores in result.baselines.items()
        if scores.mean <= favourite.scores.mean or not find_objection(settings, reference.settings, result.examples)
    }
    return replace(result, baselines=baselines)


def find_objection(plain: Settings, learned: Settings, examples: Sequence[Example]) -> str:
    """Return why the `plain` settings must lose to the `learned` model's, whatever their scores; or else "".

    They must if they get many more of the examples' brush strokes wrong, or give quite another mask. Scores on a few
    strokes are partly luck, and a user who has corrected a learned mask must not get a worse one by luck.
    """
    gaps, overlaps = [], []
    for example in examples:
        by_model, by_plain = (threshold_channel(example.read_channel(s), s).mask for s in (learned, plain))
        assert by_model and by_plain
        labels = example.get_labels(plain.channel)
        of_model, of_plain = (Confusion.from_planes(mask, labels).balanced_accuracy for mask in (by_model, by_plain))
        gaps.append(of_model - of_plain)
        if not example.is_negative:  # where two empty masks would agree, whatever they take for objects
            overlaps.append(Confusion.from_planes(by_plain, by_model).f_measure)
    if (gap := np.mean(gaps)) > _MAX_STROKES_MISSED:
        return f"plain settings get {gap:.0f}% more of the strokes wrong, when both are fitted to all the strokes"
    return "plain settings find quite different objects" if np.mean(overlaps) < _MIN_OVERLAP else ""


def _recognise_masks(options: TuningOptions, examples: Sequence[Example]) -> TuningOptions:
    """Return the options, no longer `from_strokes` if the labels cover over half of any example.

    Such strokes are a mask, as when `--draw` starts from masks, and they tell far more.
    """
    for example in examples if options.from_strokes else ():
        if example.labels.is_mask:
            _log.debug("the strokes cover most of %s, so they are taken for masks", example.title)
            return replace(options, from_strokes=False)
    return options


def _check_both_classes(examples: Sequence[Example]) -> None:
    """Raise `InputError` unless the examples' labels mark both objects and background."""
    has_objects = has_background = False
    for labels in {labels for example in examples for _, labels in example.frames.values()}:
        for strip in labels.strips():
            has_objects |= bool(strip.filled(False).any())
            has_background |= not strip.filled(True).all()
    if not (has_objects and has_background):
        raise InputError(f"the labels mark no {'background' if has_objects else 'object'}, and tuning needs both")
