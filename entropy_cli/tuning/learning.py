"""The search for a learned channel: how to scale the images, and what to do with the probabilities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from entropy_cli.core.learned_model import COLOUR, MOST_CHANNELS, Model, Scaling
from entropy_cli.core.planes import Floats, Plane
from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import MODEL_METHOD, Settings
from entropy_cli.filters.learned.exposure import Exposure, whites_of
from entropy_cli.pipeline.learned import input_planes
from entropy_cli.tuning.agreement import sure_gain
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.costs import OPTION_COST, PLAIN_COST
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.folds import Folds
from entropy_cli.tuning.parting import best_parting
from entropy_cli.tuning.samples import Sampler, Samples
from entropy_cli.tuning.search import cleaned
from entropy_cli.tuning.training import NETS, trained
from entropy_cli.tuning.trials import Trials

ROUNDS = 12  # of trials
_LEVELS, _BLURS, _FIRST_BLUR = (0.3, 0.4, 0.6, 0.7), (0, 2, 4), 1
_LEVEL_COST = 1.0  # in points: the model has put its best threshold at 0.5
_BRIGHTNESS_COST = PLAIN_COST  # what one scale for all images must gain, beyond luck, since it adapts to none
_LEAST_CONTRAST, _MOST_CONTRAST = 0.6, 60  # of the examples' lowest; and in grains, of which pure noise spans 11
_LEAST_CORE = 0.025  # of the true objects' median area


def inputs_of(channels: Sequence[str | None]) -> tuple[str, ...]:
    """The channels for a model to read, of those that the examples have in common."""
    if None not in channels:
        own = tuple(filter(None, channels))[:MOST_CHANNELS]
        return own[::-1] if own == COLOUR else own  # channels that are called Gray, Red and Blue are no RGB picture
    return COLOUR if "r" in channels else ("luma",)


def first_settings(brief: Brief) -> Settings:
    """For a learned channel, before any search."""
    return brief.changed(replace(brief.for_masks, methods=(MODEL_METHOD,), invert=False), blur=_FIRST_BLUR)


@record
class _Validated:
    """One way to scale the images, with each example's samples, and the example as a model of the others sees it."""

    scaling: Scaling
    samples: dict[Example, Samples]
    unseen: dict[Example, Example]


class Learning:
    """Each example is judged by a model that has not seen it, if there are others to learn from."""

    def __init__(self, trials: Trials, folds: Folds, channels: tuple[str, ...], brief: Brief) -> None:
        self.trials, self.folds, self.channels, self.brief = trials, folds, channels, brief
        self.start = first_settings(brief)

    @lazy
    def validated(self) -> _Validated:
        """Each image has its own scale, unless the examples show that brightness itself tells the objects."""
        examples = self.folds.examples
        exposures = self.trials.each(lambda one: Exposure.of(self._planes(one), self.channels), examples)
        relative = self._validated(relative_scaling(exposures, examples))
        (scores,) = self._scores([self.start], list(relative.unseen.values()))
        if self.folds.unit != "image" or not self.folds.left_out or scores.mean() >= 100 - _BRIGHTNESS_COST:
            return relative
        absolute = self._validated(_absolute_scaling(exposures, [whites_of(self._planes(one)) for one in examples]))
        gains = self._scores([self.start], list(absolute.unseen.values()))[0] - scores
        return absolute if sure_gain(gains) >= _BRIGHTNESS_COST else relative

    def model(self) -> Model:
        """From all the examples."""
        return self._trained(self.validated.samples, self.folds.examples, self.validated.scaling, NETS)

    def best(self, examples: Sequence[Example]) -> Settings:
        """All but the model."""
        unseen = [self.validated.unseen[one] for one in examples]
        if self.brief.counts:
            return best_parting(self.trials, unseen, self.brief, [self.start], self._cost, _at_other_levels)
        best = self.start
        moves = (self._blurred, _at_other_levels, lambda one: cleaned(one, self.brief))
        for move in () if self.brief.strokes else moves:  # strokes tell nothing of outlines
            candidates = [best, *move(best)]
            scores = self._scores(candidates, unseen)
            best = candidates[np.argmax(sure_gain(scores - scores[0]) - list(map(self._cost, candidates)))]
        return best

    def _blurred(self, settings: Settings) -> Iterable[Settings]:
        return (self.brief.changed(settings, blur=blur) for blur in _BLURS)

    def _cost(self, settings: Settings) -> float:
        options = settings.blur != _FIRST_BLUR, settings.fill_holes, settings.min_area, settings.clear_border
        return OPTION_COST * sum(map(bool, options)) + _LEVEL_COST * (settings.methods != (MODEL_METHOD,))

    def _scores(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> Floats:
        agreements = self.trials.agreements(candidates, examples)
        return np.array([[one.score(self.brief.strokes) for one in own] for own in agreements])

    def _planes(self, example: Example) -> list[Plane]:
        return input_planes(example.position, self.channels, self.start)

    def _validated(self, scaling: Scaling) -> _Validated:
        examples, sampler = self.folds.examples, Sampler(self.channels, scaling, self.brief, len(self.folds.examples))
        sampled = self.trials.each(
            lambda at: sampler(examples[at], self._planes(examples[at]), at), range(len(examples))
        )
        samples = dict(zip(examples, sampled, strict=True))

        def unseen(fold: Sequence[Example]) -> dict[Example, Example]:
            settings = replace(self.start, model=self._trained(samples, self.folds.others(fold) or fold, scaling, 1))
            return {one: one.judged_by(settings) for one in fold}

        judged = self.trials.each(unseen, self.folds.left_out or [list(examples)])
        return _Validated(scaling, samples, {one: known for fold in judged for one, known in fold.items()})

    def _trained(
        self, samples: dict[Example, Samples], examples: Sequence[Example], scaling: Scaling, nets: int
    ) -> Model:
        model = trained([samples[one] for one in examples], self.channels, scaling, self.brief.strokes, nets)
        sizes = [size.microns if (size := one.position[0].metadata.pixel_size) else None for one in examples]
        known = list(filter(None, sizes))
        model = replace(model, pixel_microns=float(f"{median(known):.4g}") if known else 0)
        if not self.brief.counts:
            return model
        areas = np.concatenate([one.objects.sizes[0] for one in examples])
        return replace(model, least_core=round(_LEAST_CORE * float(np.median(areas))) if len(areas) else 0)


def _at_other_levels(settings: Settings) -> Iterable[Settings]:
    return (replace(settings, methods=(f"fixed:t={level}",)) for level in _LEVELS)


def relative_scaling(exposures: Sequence[Exposure], examples: Sequence[Example]) -> Scaling:
    with_objects = [own for own, example in zip(exposures, examples, strict=True) if example.class_sizes[1]]
    with np.errstate(all="ignore"):
        contrasts = [np.nan_to_num(own.spreads / own.grains, nan=np.inf) for own in with_objects or exposures]
    return Scaling(np.round(np.minimum(_LEAST_CONTRAST * np.min(contrasts, axis=0), _MOST_CONTRAST), 1))


def _absolute_scaling(exposures: Sequence[Exposure], whites: Sequence[Floats]) -> Scaling:
    centres = np.mean([own.centres / white for own, white in zip(exposures, whites, strict=True)], axis=0)
    spreads = np.mean([own.spreads / white for own, white in zip(exposures, whites, strict=True)], axis=0)
    return Scaling(None, centres, np.where(spreads > 0, spreads, 1))
