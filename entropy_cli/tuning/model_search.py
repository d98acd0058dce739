"""The search for settings with a model: training it, and choosing what to do with its probabilities.

Nothing here knows what kind of model it is. Scores and costs are in points.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.records import record
from entropy_cli.core.settings import MODEL_METHOD, Settings
from entropy_cli.core.threads import run_tasks
from entropy_cli.models.base import COLOUR, MAX_CHANNELS, Model
from entropy_cli.models.training import Trainer, TrainingGoal, TrainingSet
from entropy_cli.tuning.examples import Example, find_common_channels
from entropy_cli.tuning.folds import Folds
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.plain_search import NO_RECIPE_COST, OPTION_COST, list_clean_ups
from entropy_cli.tuning.scores import compute_cautious_mean, score_masks
from entropy_cli.tuning.split_search import SplitSearch
from entropy_cli.tuning.trials import Progress, Trials, describe_settings

_log = logging.getLogger(__name__)

EXPECTED_ROUNDS = 12  # of trials, for the progress bar
_PROBABILITIES = (0.3, 0.4, 0.6, 0.7)  # the thresholds that are tried beside 0.5
_PROBABILITY_COST = 1.0  # for any of those, since training has put the best threshold at 0.5
_BLURS = (0, 1, 2, 4)  # sigmas in pixels, which smooth the outlines
_VARIANT_COST = NO_RECIPE_COST  # for any but a trainer's first variant, which is the one that adapts to each image


def prepare_training(
    trainer: Trainer,
    examples: Sequence[Example],
    options: TuningOptions,
    variant: str,
    progress: Progress,
    is_interactive: bool = False,
    predecessor: Model | None = None,
) -> TrainingSet:
    """Hand the labelled examples to a trainer, with all the channels that they share, and return its training set.

    `variant` is one of the trainer's ways to train. `is_interactive` and `predecessor` are as in `TrainingGoal`.
    """
    channels = _choose_model_channels(find_common_channels(examples))
    images = [example.as_training_image(channels, options.mask_settings) for example in examples]
    predecessor = predecessor if predecessor and predecessor.channels == channels else None
    goal = TrainingGoal(channels, options.from_strokes, options.counts_objects, is_interactive, predecessor)
    return trainer.prepare(images, goal, variant, progress.report)


def make_model_settings(options: TuningOptions, model: Model | None, blur: float) -> Settings:
    """Return the settings that threshold a model's probabilities before any search."""
    settings = replace(options.mask_settings, methods=(MODEL_METHOD,), invert=False, model=model)
    return options.vary(settings, blur=blur)


def _choose_model_channels(choices: Sequence[str | None]) -> tuple[str, ...]:
    """Return the channels for a model to read, from the values of `--channel` that the examples have in common."""
    if None in choices:
        return COLOUR if "r" in choices else ("luma",)
    channels = tuple(filter(None, choices))[:MAX_CHANNELS]
    return channels[::-1] if channels == COLOUR else channels  # channels called Gray, Red and Blue are no RGB picture


@record
class _CrossValidation:
    """One variant of training, with what it predicts for the examples that it was not trained on."""

    variant: str
    make_final_model: Callable[[], Model]
    predicted: dict[Example, Example]  # each example, as the model of the other folds sees it


class ModelSearch:
    """The search with one trainer. Making it trains a model for each fold, and chooses among the `variants`.

    `report_training` gets the fraction of that training that is finished.
    """

    def __init__(
        self,
        trainer: Trainer,
        variants: Sequence[str],
        trials: Trials,
        folds: Folds,
        options: TuningOptions,
        report_training: Callable[[float], None],
    ) -> None:
        self.trainer, self.trials, self.folds, self.options = trainer, trials, folds, options
        self.start, self.report_training = make_model_settings(options, None, trainer.blur), report_training
        self.chosen = self._choose_variant(variants)

    def get_predicted(self, examples: Sequence[Example]) -> list[Example]:
        """Return a copy of each example that holds the probabilities from a model that was not trained on it.

        If there was too little to hold any out, they are from a model that was trained on all the examples.
        """
        return [self.chosen.predicted[example] for example in examples]

    def find_best(self, examples: Sequence[Example]) -> Settings:
        """Return the blur, threshold, clean-up and splitting that make a model's probabilities fit the labels best.

        The probabilities are the cross-validated predictions. The settings that are returned hold no model.
        """
        predicted = self.get_predicted(examples)
        if self.options.counts_objects:
            search = SplitSearch(self.trials, predicted, self.options, self._compute_cost)
            return search.find_best([self.start], _list_other_thresholds)
        best = self.start
        if self.options.from_strokes:  # which tell nothing of outlines
            return best
        list_cleaned = partial(list_clean_ups, options=self.options)
        for list_variations in (self._list_other_blurs, _list_other_thresholds, list_cleaned):
            candidates = [best, *list_variations(best)]
            scores = self._score_masks(candidates, predicted)
            index = np.argmax(compute_cautious_mean(scores - scores[0]) - list(map(self._compute_cost, candidates)))
            best = candidates[index]
            message = "of %d masks of the probabilities, %s leads with a score of %.1f"
            _log.debug(message, len(candidates), describe_settings(best), scores[index].mean())
        return best

    def _choose_variant(self, variants: Sequence[str]) -> _CrossValidation:
        """Cross-validate the trainer's ways to train (its variants), and return the chosen way with its predictions.

        The first is chosen, unless whole images can be held out and another does clearly better on them.
        """
        first, *others = variants
        best = self._cross_validate(first)
        (best_scores,) = self._score_masks([self.start], list(best.predicted.values()))
        _log.debug("%s, with %s: its masks score %.1f", self.trainer.title, first, best_scores.mean())
        for variant in others if self.folds.held_out and self.folds.unit == "image" else ():
            if best_scores.mean() >= 100 - _VARIANT_COST:
                break
            rival = self._cross_validate(variant)
            (scores,) = self._score_masks([self.start], list(rival.predicted.values()))
            gain = compute_cautious_mean(scores - best_scores)
            _log.debug("with %s they gain %.1f beyond luck, and must gain %.1f", variant, gain, _VARIANT_COST)
            if gain >= _VARIANT_COST:
                best, best_scores = rival, scores
        return best

    def _cross_validate(self, variant: str) -> _CrossValidation:
        """Train a model for each fold in the way that `variant` names, and predict the fold's held-out examples."""
        examples = self.folds.examples
        training_set = prepare_training(self.trainer, examples, self.options, variant, self.trials.progress)
        splits = self.folds.list_splits()
        indices = [list(map(examples.index, training)) for training, _ in splits]
        models = training_set.train_folds(indices, self.report_training)
        model_of = {example: model for (_, test), model in zip(splits, models.by_fold, strict=True) for example in test}

        def predict(example: Example) -> Example:
            """Return a copy of an example with the probabilities from the model of the other folds."""
            return example.apply_model(replace(self.start, model=model_of[example]))

        predicted = run_tasks(predict, list(model_of), self.trials.progress.report)
        return _CrossValidation(variant, models.make_final, dict(zip(model_of, predicted, strict=True)))

    def _compute_cost(self, settings: Settings) -> float:
        """Return the penalty, in points of score, for the settings' departures from the default use of a model.

        Another blur, a threshold other than 0.5 and each clean-up add to it, so that simpler settings win near ties.
        """
        changes = settings.blur != self.trainer.blur, settings.fill_holes, settings.min_area, settings.clear_border
        cost = OPTION_COST * sum(map(bool, changes)) + _PROBABILITY_COST * (settings.methods != (MODEL_METHOD,))
        return cost + self.trainer.other_split_cost * bool(settings.split_by)

    def _list_other_blurs(self, settings: Settings) -> Iterator[Settings]:
        """Yield the settings with each other blur of the probabilities, unless the user has fixed it."""
        return (self.options.vary(settings, blur=blur) for blur in _BLURS if blur != self.trainer.blur)

    def _score_masks(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> Floats:
        """Return how well each candidate's mask agrees with each example's labels, in percent: (candidate, example)."""
        confusions = self.trials.compare_masks(candidates, examples)
        return np.array([score_masks(row, self.options.from_strokes) for row in confusions])


def _list_other_thresholds(settings: Settings) -> Iterator[Settings]:
    """Yield copies of the settings that threshold a model's probabilities at a few fixed values other than 0.5."""
    return (replace(settings, methods=(f"fixed:t={probability}",)) for probability in _PROBABILITIES)
