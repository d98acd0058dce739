"""The search for plain settings, from coarse to fine: channel and polarity, recipes, filters and method, clean-up.

A *side* is a channel with a polarity. A *preparation* is a side with its filter, blur and flattening. A candidate's
*merit* is its gain over `auto`, less what may be luck, and less a cost for each choice that it makes. The costs keep
three examples from talking the search into anything. All are in points of F-measure.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.settings import Settings
from entropy_cli.filters.base import Filter
from entropy_cli.filters.registry import load_all_filters
from entropy_cli.methods.registry import parse_method
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.profiles import Profile
from entropy_cli.tuning.scores import Confusion, compute_standard_error, score_masks
from entropy_cli.tuning.split_search import SplitSearch
from entropy_cli.tuning.trials import Trials, describe_settings

_log = logging.getLogger(__name__)

# What is tried. `page` is told its polarity, since settings that were tuned should guess nothing.
METHODS = ("otsu", "li:origin=min", "kapur", "triangle", "fixed", "auto", "page:ink=dark")
REFERENCE_METHOD = "auto"  # what a user would take without tuning, and so the one to beat
_BLURS = (0, 1, 2, 4)  # sigmas in pixels
_FIRST_BLUR = 1  # while the other choices are made
_FLATTEN_SCALES = (None, 15, 31, 61, 121, 241)  # pixels
_FIRST_FLATTEN_SCALE = 61
_FACTORS = (1, 0.95, 1.05, 0.9, 1.1, 0.8, 1.2, 0.7, 1.35, 0.6, 1.5, 0.5, 1.75, 2)  # the earlier wins a tie
_RECIPE_FACTORS = (1, 0.85, 1.15, 0.7, 1.3)  # fewer, since each needs a real mask
_NEARBY_FACTORS = (0.9, 1.15)  # on top of the best, when objects are counted
_MIN_AREAS = (None, 10, 30, 100, 300)  # pixels
_FIXED_THRESHOLDS = 256  # that are tried across the labelled values

# How many go on to the next, costlier step.
_CHANNELS_KEPT = 2
_FILTERS_KEPT = 2
_LEADERS_KEPT = 3
EXPECTED_ROUNDS = 11  # of trials, for the progress bar

OPTION_COST = 0.3  # for each option, so that simpler settings win near ties
_FACTOR_COST = 2.0  # for each e-fold of `--factor`
NO_RECIPE_COST = 4.5  # for a method that does not adapt to each image's background, as the recipes do
_RIGID_COST = 0.7  # on top, for a fixed threshold, three classes or a filter, which adapt still less
_CAUTION = 1.25  # standard errors of a gain that may be luck
_USUAL_ERROR = 6  # points short of 100; nearer to 100 a point means more, and the costs shrink in proportion
_MIN_OPTION_SCALE = 0.3  # but those of options only to this fraction


class _Estimate(NamedTuple):
    """The best way to threshold one preparation, by its profiles."""

    merit: float
    settings: Settings


def list_histogram_methods(settings: Settings) -> list[Settings]:
    """Return settings for each histogram method to try: those that the user named, or else the usual candidates.

    Each comes with two classes and, if it can, with three classes and either of the two thresholds.
    """
    ways = []
    for chosen in map(parse_method, settings.methods or METHODS):
        if not (chosen.method.needs_pixels or chosen.method.given):
            ways.append(Settings(methods=(chosen.text,)))
            if chosen.method.additive:
                ways += (Settings(methods=(chosen.text,), classes=3, keep=keep) for keep in (1, 2))
    return ways


def list_clean_ups(settings: Settings, options: TuningOptions) -> Iterator[Settings]:
    """Yield copies of the settings with each clean-up to try: filling holes, minimum areas, clearing the border."""
    for fill_holes, min_area in product((False, True), _MIN_AREAS):
        if (min_area or 0) <= (settings.max_area or math.inf):
            yield options.vary(settings, fill_holes=fill_holes, min_area=min_area)
    yield options.vary(settings, clear_border=True)


class PlainSearch:
    """One search for settings without a model, on some of the examples and among some values of `--channel`."""

    def __init__(
        self, trials: Trials, examples: Sequence[Example], channels: Sequence[str | None], options: TuningOptions
    ) -> None:
        self.trials, self.examples, self.channels, self.options = trials, examples, channels, options
        self.methods = [parse_method(text) for text in options.settings.methods or METHODS]
        self.estimates: dict[Settings, _Estimate] = {}  # by preparation
        self.reference_scores = np.zeros(len(examples))  # of `auto`, once that has been tried

    def find_best(self) -> Settings:
        """Search the channel, polarity, filters, method and clean-up, and return the settings that fit the labels best.

        Candidates are ranked by merit: their gain in score over `auto`, less penalties for luck and for complexity.
        The best gets a `--clamp`, so that it leaves an image without objects empty.
        """
        start = self.options.mask_settings
        sides = [self.options.vary(start, channel=c, invert=dark) for c in self.channels for dark in (False, True)]
        sides = self._choose_sides(list(dict.fromkeys(sides)))
        recipes, thresholds = self._try_recipes(sides), self._try_histogram_methods(sides)
        filtered = self._try_filters(sides[0])
        for family, best in {"recipe": recipes, "histogram method": thresholds, "filter": filtered}.items():
            _log.debug("best %s: %s", family, describe_settings(best[0]) if best else "none was tried")
        finalists = self._rank([*recipes, *thresholds, *filtered])
        leaders = list(dict.fromkeys([*finalists[: _LEADERS_KEPT - 1], *recipes[:1], *thresholds[:1]]))[:_LEADERS_KEPT]
        if self.options.counts_objects:
            winner = self._choose_splitting(recipes, leaders)
        else:
            cleaned = (candidate for leader in leaders for candidate in list_clean_ups(leader, self.options))
            winner = self._rank([*finalists, *cleaned])[0]
        return self.trials.add_clamps([winner], self.examples)[0]

    def _choose_splitting(self, recipes: list[Settings], leaders: list[Settings]) -> Settings:
        """Return the settings, with a way to split touching objects, whose objects best match the labelled ones.

        `leaders` are the settings with the best masks. Those need not count best, so the unscaled `auto` among
        `recipes` (the methods that look at pixels, not only at a histogram) is the one to beat.
        """
        reference = _find_reference([recipe for recipe in recipes if recipe.factor == 1])
        masks = list(dict.fromkeys([reference, *leaders] if reference else leaders))[:_LEADERS_KEPT]
        search = SplitSearch(self.trials, self.examples, self.options, _compute_total_cost)
        return search.find_best(masks, _list_nearby_thresholds, NO_RECIPE_COST if reference else 0)

    def _choose_sides(self, sides: list[Settings]) -> list[Settings]:
        """Narrow `sides`, settings for each channel and polarity, to those in which the objects stand out best.

        The two best channels are kept, and the default one (the luma); each with its better polarity.
        """
        vary = self.options.vary
        preparations = {
            side: [vary(side, blur=_FIRST_BLUR, flatten_scale=scale) for scale in (None, _FIRST_FLATTEN_SCALE)]
            for side in sides
        }
        separability = self._measure_separability([p for group in preparations.values() for p in group])
        scores = {side: max(separability[preparation] for preparation in preparations[side]) for side in sides}
        ranked = sorted(sides, key=lambda side: -scores[side])
        by_channel = sorted({side.channel: side for side in reversed(ranked)}.values(), key=ranked.index)
        kept = list(dict.fromkeys([*by_channel[:_CHANNELS_KEPT], *(s for s in by_channel if s.channel is None)]))
        for side in kept:
            _log.debug("trying %s, where the best thresholds would score %.1f", describe_settings(side), scores[side])
        return kept

    def _measure_separability(self, preparations: list[Settings]) -> dict[Settings, float]:
        """Return, for each of the settings, the mean F-measure if every example had the threshold that suits it best.

        The `preparations` say only how the image is prepared: its channel, polarity, filter, blur and flattening.
        """
        profiles = self.trials.make_profiles(preparations, self.examples)
        return {
            preparation: float(self._score_fixed_thresholds(row)[1].max(axis=1).mean())
            for preparation, row in zip(preparations, profiles, strict=True)
        }

    def _try_filters(self, side: Settings) -> list[Settings]:
        """Return settings with the best `--filter` and threshold for the channel of `side`, as a list of one.

        The list is empty if the user has fixed the filter, or allows no histogram method or fixed threshold. Rough
        objects may be dark, so both polarities are tried again.
        """

        def add_filter(kind: Filter, size: float, dark: bool) -> Settings:
            """Return the channel's settings with this filter, at the nearest size that it allows, and this polarity."""
            text = f"{kind.name.lower()}:{min(max(size, kind.smallest), kind.largest):g}"
            return self.options.vary(side, filter=(text,), invert=dark)

        if "filter" in self.options.fixed_names:
            return []
        kinds = product(load_all_filters().values(), (False, True))
        at_first_size = {add_filter(kind, kind.usual[0], dark): (kind, dark) for kind, dark in kinds}
        separability = self._measure_separability(list(at_first_size))
        ranked = sorted(at_first_size, key=lambda preparation: -separability[preparation])
        best_kinds = [at_first_size[preparation] for preparation in ranked[:_FILTERS_KEPT]]
        preparations = [add_filter(kind, size, dark) for kind, dark in best_kinds for size in kind.usual]
        self._estimate(preparations)
        return [self.estimates[preparation].settings for preparation in self._sort_by_estimate(preparations)[:1]]

    def _try_recipes(self, sides: list[Settings]) -> list[Settings]:
        """Return ranked settings for the methods that need pixels, such as `auto`, on each channel and polarity given.

        The best comes first. The two best are also tried with other values of `--factor`. The scores of `auto` are
        stored as the reference for all later gains.
        """
        candidates = []
        for side, chosen in product(sides, self.methods):
            is_for_ink = chosen.draws_black
            if chosen.method.needs_pixels and (side.invert or not is_for_ink or self.options.settings.methods):
                recipe = replace(side, methods=(chosen.text,))
                candidates.append(self.options.vary(recipe, invert=side.invert or is_for_ink))
        if not candidates:
            return []
        if reference := _find_reference(candidates):
            self.reference_scores = self._score_masks([reference])[0]
        ranked = self._rank(candidates)
        return self._rank([*ranked, *(replace(best, factor=f) for best in ranked[:2] for f in _RECIPE_FACTORS)])

    def _try_histogram_methods(self, sides: list[Settings]) -> list[Settings]:
        """Return the best flattening, blur and global threshold for each channel and polarity in `sides`; best first.

        The scores are estimated from the quantiles of the examples' values, without making masks.
        """
        vary = self.options.vary
        by_scale = [[vary(side, blur=_FIRST_BLUR, flatten_scale=scale) for scale in _FLATTEN_SCALES] for side in sides]
        self._estimate([preparation for group in by_scale for preparation in group])
        by_blur = [
            [vary(preparation, blur=blur) for preparation in self._sort_by_estimate(group)[:2] for blur in _BLURS]
            for group in by_scale
        ]
        self._estimate([preparation for group in by_blur for preparation in group])
        best = self._sort_by_estimate(first for group in by_blur for first in self._sort_by_estimate(group)[:1])
        return [self.estimates[preparation].settings for preparation in best]

    def _sort_by_estimate(self, preparations: Iterable[Settings]) -> list[Settings]:
        """Sort ways to prepare the image by the penalised score of their best threshold, the highest first.

        Repeats are dropped, and so are those that have no entry in `estimates`.
        """
        estimated = [preparation for preparation in dict.fromkeys(preparations) if preparation in self.estimates]
        return sorted(estimated, key=lambda preparation: -self.estimates[preparation].merit)

    def _estimate(self, preparations: list[Settings]) -> None:
        """Find the best global threshold for each way to prepare the image, and store it in `estimates`.

        It is a histogram method with a `--factor`, or a fixed value, and is scored on quantiles without making masks.
        """
        all_profiles = self.trials.make_profiles(preparations, self.examples)
        for preparation, profiles in zip(preparations, all_profiles, strict=True):
            estimates = []
            if self.trials.histogram_methods:
                estimates.append(self._estimate_best_method(preparation, profiles))
            for chosen in (chosen for chosen in self.methods if chosen.method.given):
                threshold = chosen.arguments[chosen.method.given]
                if threshold is None:
                    estimates.append(self._estimate_best_fixed(preparation, profiles))
                elif self._has_users_units(preparation):
                    candidate = replace(preparation, methods=(chosen.text,))
                    scores = self._score([profile.estimate_confusion(np.array([threshold])) for profile in profiles])
                    estimates.append(_Estimate(self._compute_merits(scores, _compute_costs(candidate))[0], candidate))
            if estimates:
                self.estimates[preparation] = max(estimates, key=lambda estimate: estimate.merit)

    def _has_users_units(self, preparation: Settings) -> bool:
        """Return whether a preparation adds no filter or flattening, so that the user's threshold keeps its meaning."""
        fixed = self.options.settings
        return (preparation.filter, preparation.flatten_scale) == (fixed.filter, fixed.flatten_scale)

    def _estimate_best_method(self, preparation: Settings, profiles: list[Profile]) -> _Estimate:
        """Return `preparation` with the best histogram method and `--factor` added, and its penalised score (merit).

        `profiles` summarise each example's values after the filters of `preparation`.
        """
        candidates = [
            replace(preparation, methods=way.methods, classes=way.classes, keep=way.keep)
            for way in self.trials.histogram_methods
        ]
        method_costs = np.reshape(list(map(_compute_costs, candidates)), (-1, 1, 2))
        costs = method_costs + np.array(list(map(_compute_factor_costs, _FACTORS)))
        scores = self._score([profile.estimate_confusion(profile.scale_thresholds(_FACTORS)) for profile in profiles])
        merits = self._compute_merits(scores, costs)
        method, factor = np.unravel_index(np.argmax(merits), merits.shape)
        return _Estimate(merits.max(), replace(candidates[method], factor=_FACTORS[factor]))

    def _estimate_best_fixed(self, preparation: Settings, profiles: list[Profile]) -> _Estimate:
        """Return `preparation` with the best fixed threshold for all examples added, and its penalised score (merit).

        Of the thresholds that are nearly the best, the middle one is taken. `profiles` summarise each example's values
        after the filters of `preparation`.
        """
        thresholds, scores = self._score_fixed_thresholds(profiles)
        merits = self._compute_merits(scores, _compute_costs(replace(preparation, methods=("fixed",))))
        plateau = np.flatnonzero(merits >= merits.max() - OPTION_COST / 2)
        middle = plateau[len(plateau) // 2]
        return _Estimate(merits[middle], replace(preparation, methods=(f"fixed:t={thresholds[middle]:.15g}",)))

    def _score_fixed_thresholds(self, profiles: list[Profile]) -> tuple[Floats, Floats]:
        """Return round thresholds across the labelled pixels' values, and their F-measures as (example, threshold).

        The F-measures are estimated from `profiles`, which hold the quantiles of each example's classes.
        """
        values = np.concatenate([part.values for profile in profiles for part in (profile.objects, profile.background)])
        low, high = np.percentile(values, [1, 99]) if len(values) else (0, 1)
        digits = 2 - math.floor(math.log10(high - low)) if high > low else 0
        thresholds: Floats = np.unique(np.round(np.linspace(float(low), float(high), _FIXED_THRESHOLDS), digits))
        return thresholds, self._score([profile.estimate_confusion(thresholds) for profile in profiles])

    def _score(self, confusions: Sequence[Confusion]) -> Floats:
        """Return the F-measures (example, ...) of each example's pixel counts; of strokes, extrapolated to the image.

        Among so many masks, some would get the strokes alone right by luck.
        """
        return score_masks(confusions, self.options.from_strokes, extrapolates=True)

    def _score_masks(self, candidates: list[Settings]) -> Floats:
        """Make each candidate's mask of each example, and return the F-measures in percent, as (candidate, example)."""
        clamped = self.trials.clamp_if_scored(candidates, self.examples)
        return np.array(list(map(self._score, self.trials.compare_masks(clamped, self.examples))))

    def _compute_merits(self, scores: Floats, costs: Floats) -> Floats:
        """Return each candidate's merit: its mean gain in score over `auto`, less possible luck, less its penalties.

        `scores` is (example, ...). `costs` is (..., 2): the penalties for its options, and for not adapting to each
        image.
        """
        gains, (option_costs, rigidity_costs) = (scores.T - self.reference_scores).T, np.moveaxis(costs, -1, 0)
        luck = compute_standard_error(gains) if self.reference_scores.any() else 0
        # Almost any mask gets the strokes right, so there a score near 100 does not shrink the costs.
        scale = 1 if self.options.from_strokes else np.minimum((100 - scores.min(axis=0)) / _USUAL_ERROR, 1)
        option_scale = np.maximum(scale, _MIN_OPTION_SCALE)
        return gains.mean(axis=0) - _CAUTION * luck - option_scale * option_costs - scale * rigidity_costs

    def _rank(self, candidates: list[Settings]) -> list[Settings]:
        """Score the candidate settings' masks against the labels, and return the settings without repeats, best first.

        They are ordered by merit: the gain over `auto`, less penalties for luck and for complexity.
        """
        candidates = list(dict.fromkeys(candidates))
        scores = self._score_masks(candidates)
        merits = self._compute_merits(scores.T, np.array(list(map(_compute_costs, candidates))))
        order = np.argsort(-merits, kind="stable")
        best = order[0]
        message = "of %d masks, %s leads with a score of %.1f and a merit of %.1f"
        _log.debug(message, len(candidates), describe_settings(candidates[best]), scores[best].mean(), merits[best])
        return [candidates[index] for index in order]


def _find_reference(candidates: Sequence[Settings]) -> Settings | None:
    """Return the first of the settings whose method is `auto`, on the default channel if possible; or else None."""
    references = [candidate for candidate in candidates if candidate.methods == (REFERENCE_METHOD,)]
    return min(references, key=lambda candidate: candidate.channel is not None, default=None)


def _list_nearby_thresholds(settings: Settings) -> list[Settings]:
    """Return copies of the settings with a slightly lower and a higher `--factor`; none for a fixed threshold."""
    if parse_method(settings.methods[0]).method.given:
        return []
    return [replace(settings, factor=round(settings.factor * step, 2)) for step in _NEARBY_FACTORS]


def _compute_factor_costs(factor: float) -> Floats:
    """Return [penalty, 0] for scaling a threshold by `factor`: points of score that grow with its distance from 1.

    The 0 stands for the second penalty of `_compute_costs`, so that the two arrays can be added.
    """
    return np.array([0 if factor == 1 else OPTION_COST + _FACTOR_COST * abs(math.log(factor)), 0])


def _compute_costs(settings: Settings) -> Floats:
    """Return two penalties, in points of F-measure, that make the search prefer simple and adaptive settings.

    The first is for the options that they use, and the second for adapting less to each image than `auto` does.
    """
    method = parse_method(settings.methods[0]).method
    choices = settings.channel, settings.blur, settings.flatten_scale, settings.classes, method.given, settings.filter
    count = sum(map(bool, (*choices, settings.fill_holes, settings.min_area, settings.clear_border)))
    rigidity = 0.0 if method.flattens else NO_RECIPE_COST
    if method.given or settings.classes or settings.filter:
        rigidity += _RIGID_COST
    return _compute_factor_costs(settings.factor) + np.array([OPTION_COST * count, rigidity])


def _compute_total_cost(settings: Settings) -> float:
    """Return the settings' whole penalty in points of score: for their options, and for not adapting to each image."""
    return float(_compute_costs(settings).sum())
