"""The search for plain settings, from coarse to fine: channel and polarity, recipes, filters and method, clean-up."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.settings import Settings
from entropy_cli.filters.base import Filter
from entropy_cli.filters.registry import all_filters
from entropy_cli.methods.registry import parse
from entropy_cli.tuning.agreement import Agreement, standard_error
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.costs import OPTION_COST, PLAIN_COST, costs_of, factor_costs, total_cost
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.parting import best_parting
from entropy_cli.tuning.profiles import Profile
from entropy_cli.tuning.trials import Trials

METHODS = ("otsu", "li:origin=min", "kapur", "triangle", "fixed", "auto", "page:ink=dark")  # which guesses nothing
ROUNDS = 11  # of trials
_BLURS, _FIRST_BLUR = (0, 1, 2, 4), 1
_SCALES, _FIRST_SCALE = (None, 15, 31, 61, 121, 241), 61
_FACTORS = (1, 0.95, 1.05, 0.9, 1.1, 0.8, 1.2, 0.7, 1.35, 0.6, 1.5, 0.5, 1.75, 2)
_RECIPE_FACTORS = (1, 0.85, 1.15, 0.7, 1.3)
_AREAS = (None, 10, 30, 100, 300)
_CHANNELS_KEPT, _FILTERS_KEPT, _CLEANED = 2, 2, 3
CAUTION = 1.25  # standard errors of the gain that may be luck
USUAL_ERROR, _LEAST_ROOM = 6, 0.3  # points short of 100, under which those costs shrink; to this share, for options


def cuts_for(given: Settings) -> list[Settings]:
    """The ways to find a threshold from a histogram alone."""
    cuts = []
    for chosen in map(parse, given.methods or METHODS):
        if not (chosen.method.needs_pixels or chosen.method.given):
            cuts.append(Settings(methods=(chosen.text,)))
            cuts += (
                Settings(methods=(chosen.text,), classes=3, keep=keep) for keep in (1, 2) if chosen.method.additive
            )
    return cuts


class Search:
    """On some of the examples."""

    def __init__(self, trials: Trials, examples: Sequence[Example], channels: Sequence[str | None], brief: Brief):
        self.trials, self.examples, self.channels, self.brief = trials, examples, channels, brief
        self.methods, self._with = [parse(text) for text in brief.given.methods or METHODS], brief.changed
        self.estimates: dict[Settings, tuple[float, Settings]] = {}  # for filters: the best merit, and with what
        self.reference = np.zeros(len(examples))

    def best(self) -> Settings:
        start = self.brief.for_masks
        sides = [self._with(start, channel=name, invert=dark) for name in self.channels for dark in (False, True)]
        sides = self._best_sides(list(dict.fromkeys(sides)))
        recipes, plain = self._recipes(sides), self._thresholds(sides)
        filtered = self._with_filters(sides[0])
        finalists = self._ranked([*recipes, *plain, *filtered])
        leaders = list(dict.fromkeys([*finalists[: _CLEANED - 1], *recipes[:1], *plain[:1]]))[:_CLEANED]
        if self.brief.counts:
            # The best mask need not count best, so `auto` as it comes is the one to beat.
            usual = [one for one in recipes if one.methods == ("auto",) and one.factor == 1]
            masks = list(dict.fromkeys([*sorted(usual, key=lambda one: one.channel is not None)[:1], *leaders]))
            margin = PLAIN_COST if usual else 0
            return best_parting(self.trials, self.examples, self.brief, masks[:_CLEANED], total_cost, _moved, margin)
        return self._ranked([*finalists, *(one for leader in leaders for one in cleaned(leader, self.brief))])[0]

    def _best_sides(self, sides: list[Settings]) -> list[Settings]:
        """The channels and polarities in which the objects stand out best. Brightness always gets its chance."""
        first = {
            side: [self._with(side, blur=_FIRST_BLUR, flatten_scale=scale) for scale in (None, _FIRST_SCALE)]
            for side in sides
        }
        filters = [one for own in first.values() for one in own]
        separable = self._separable(filters)
        ranked = sorted(sides, key=lambda side: -max(map(separable.__getitem__, first[side])))
        best = list({side.channel: side for side in reversed(ranked)}.values())  # each channel's better polarity
        best.sort(key=ranked.index)
        return list(dict.fromkeys([*best[:_CHANNELS_KEPT], *(side for side in best if side.channel is None)]))

    def _separable(self, filters: list[Settings]) -> dict[Settings, float]:
        """The score of each, if every example had the threshold that suits it best."""
        profiles = self.trials.profiles(filters, self.examples)
        return {
            one: float(self._at_fixed(own)[1].max(axis=1).mean()) for one, own in zip(filters, profiles, strict=True)
        }

    def _with_filters(self, side: Settings) -> list[Settings]:
        """The best `--filter` with its threshold. Rough objects may be dark, so the polarity is open again."""

        def sized(kind: Filter, size: float, dark: bool) -> Settings:
            text = f"{kind.name.lower()}:{min(max(size, kind.smallest), kind.largest):g}"
            return self._with(side, filter=(text,), invert=dark)

        if "filter" in self.brief.named:
            return []
        kinds = {
            sized(kind, kind.usual[0], dark): (kind, dark) for kind in all_filters().values() for dark in (False, True)
        }
        separable = self._separable(list(kinds))
        best = [kinds[one] for one in sorted(kinds, key=lambda one: -separable[one])[:_FILTERS_KEPT]]
        filters = [sized(kind, size, dark) for kind, dark in best for size in kind.usual]
        self._estimate(filters)
        return [self.estimates[one][1] for one in self._by_estimate(filters)[:1]]

    def _recipes(self, sides: list[Settings]) -> list[Settings]:
        """Methods that look at the pixels, each with its best factor; the best first."""
        candidates = []
        for side, chosen in product(sides, self.methods):
            if chosen.method.needs_pixels:
                is_page = chosen.draws_black
                if side.invert or not is_page or len(self.methods) == 1:
                    candidates.append(replace(side, methods=(chosen.text,), invert=side.invert or is_page))
        if not candidates:
            return []
        usual = [one for one in candidates if one.methods == ("auto",)]
        if usual:
            self.reference = self._scores([min(usual, key=lambda one: one.channel is not None)])[0]
        leaders = self._ranked(candidates)
        return self._ranked([*leaders, *(replace(one, factor=f) for one in leaders[:2] for f in _RECIPE_FACTORS)])

    def _thresholds(self, sides: list[Settings]) -> list[Settings]:
        """For each side, the filters and the threshold that its profiles speak for."""
        by_scale = {
            side: [self._with(side, blur=_FIRST_BLUR, flatten_scale=scale) for scale in _SCALES] for side in sides
        }
        self._estimate([one for own in by_scale.values() for one in own])
        by_blur = {
            side: [self._with(one, blur=blur) for one in self._by_estimate(own)[:2] for blur in _BLURS]
            for side, own in by_scale.items()
        }
        self._estimate([one for own in by_blur.values() for one in own])
        best = self._by_estimate(one for own in by_blur.values() for one in self._by_estimate(own)[:1])
        return [self.estimates[one][1] for one in best]

    def _by_estimate(self, filters: Iterable[Settings]) -> list[Settings]:
        return sorted(
            (one for one in dict.fromkeys(filters) if one in self.estimates), key=lambda one: -self.estimates[one][0]
        )

    def _estimate(self, filters: list[Settings]) -> None:
        fixed = [chosen for chosen in self.methods if chosen.method.given]
        for one, profiles in zip(filters, self.trials.profiles(filters, self.examples), strict=True):
            found = []
            cuts = [replace(one, methods=cut.methods, classes=cut.classes, keep=cut.keep) for cut in self.trials.cuts]
            costs = np.reshape(list(map(costs_of, cuts)), (-1, 1, 2)) + np.array(list(map(factor_costs, _FACTORS)))
            merits = self._merit(np.array([self._score(own.agreement(own.moved(_FACTORS))) for own in profiles]), costs)
            if cuts:
                cut, factor = np.unravel_index(np.argmax(merits), merits.shape)
                found.append((merits.max(), replace(cuts[cut], factor=_FACTORS[factor])))
            if fixed:
                thresholds, scores = self._at_fixed(profiles)
                merits = self._merit(scores, costs_of(replace(one, methods=("fixed",))))
                plateau = np.flatnonzero(merits >= merits.max() - OPTION_COST / 2)
                at = plateau[len(plateau) // 2]
                found.append((merits[at], replace(one, methods=(f"fixed:t={thresholds[at]:.15g}",))))
            if found:
                self.estimates[one] = max(found, key=lambda pair: pair[0])

    def _at_fixed(self, profiles: list[Profile]) -> tuple[Floats, Floats]:
        """Thresholds in round figures across the labelled values, and each example's score at each."""
        values = np.concatenate([part.values for own in profiles for part in (own.objects, own.background)])
        low, high = np.percentile(values, [1, 99]) if len(values) else (0, 1)
        digits = 2 - math.floor(math.log10(high - low)) if high > low else 0
        thresholds: Floats = np.unique(np.round(np.linspace(float(low), float(high), 256), digits))
        return thresholds, np.array([self._score(own.agreement(thresholds)) for own in profiles])

    def _score(self, agreement: Agreement) -> Floats:
        """Among so many masks, some get the strokes right by luck: the estimate also asks how much else they take."""
        return agreement.f_measure_beyond_strokes if self.brief.strokes else agreement.f_measure

    def _scores(self, candidates: list[Settings]) -> Floats:
        return np.array([list(map(self._score, own)) for own in self.trials.agreements(candidates, self.examples)])

    def _merit(self, scores: Floats, costs: Floats) -> Floats:
        """The mean gain over `auto` along the first axis, less what may be luck, and less its two costs."""
        gains, (of_options, of_rigidity) = (scores.T - self.reference).T, np.moveaxis(costs, -1, 0)
        luck = standard_error(gains) if self.reference.any() else 0
        # Near 100 a point means much more. Not so on strokes, which almost any mask gets right.
        room = 1 if self.brief.strokes else np.minimum((100 - scores.min(axis=0)) / USUAL_ERROR, 1)
        return gains.mean(axis=0) - CAUTION * luck - np.maximum(room, _LEAST_ROOM) * of_options - room * of_rigidity

    def _ranked(self, candidates: list[Settings]) -> list[Settings]:
        candidates = list(dict.fromkeys(candidates))
        merits = self._merit(self._scores(candidates).T, np.array(list(map(costs_of, candidates))))
        return [candidates[at] for at in np.argsort(-merits, kind="stable")]


def _moved(settings: Settings) -> Iterable[Settings]:
    """Outlines a little tighter and a little wider."""
    if parse(settings.methods[0]).method.given:
        return []
    return [replace(settings, factor=round(settings.factor * step, 2)) for step in (0.9, 1.15)]


def cleaned(settings: Settings, brief: Brief) -> Iterable[Settings]:
    for fills, area in product((False, True), _AREAS):
        if (area or 0) <= (settings.max_area or math.inf):
            yield brief.changed(settings, fill_holes=fills, min_area=area)
    yield brief.changed(settings, clear_border=True)
