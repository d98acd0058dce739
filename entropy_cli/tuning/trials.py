"""Trying settings on the examples, by the commands' own steps and on the pool's threads. Nothing is tried twice."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import TypeVar

from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_shell_words
from entropy_cli.core.threads import run_tasks
from entropy_cli.measuring.frames import label_objects_in_result
from entropy_cli.measuring.labelling import postpone_object_clean_up
from entropy_cli.methods.registry import parse_method
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.inputs import is_read_as_paper
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import apply_flattening, clean_up_mask, fit_channel, prepare_image, threshold_fits
from entropy_cli.tuning.clamps import Cut, choose_clamp
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.profiles import Profile
from entropy_cli.tuning.scores import Confusion, ObjectCounts, ObjectMatches, Scores, score_masks, score_objects

R = TypeVar("R")

_CACHED_CHANNELS = 12  # a few examples' few best channels; more would hold too much memory


class Progress:
    """Turns the progress of each round of trials into a fraction of all the work, which `show` is called with."""

    def __init__(self, show: Callable[[float], object] = lambda _: None) -> None:
        self._show, self._section_start, self._section_size = show, 0.0, 0.0
        self._expected_rounds, self._finished_rounds = 1, 0

    def begin_section(self, fraction: float, expected_rounds: int) -> None:
        """Begin the progress bar's next section: `fraction` of all the work, and about so many rounds of trials."""
        self._section_start, self._section_size = self._section_start + self._section_size, fraction
        self._expected_rounds, self._finished_rounds = expected_rounds, 0

    def insert_section(self, fraction: float) -> Callable[[float], None]:
        """Make room within the present section for one long task, which is `fraction` of all the work.

        Return the function to call with the fraction of that task that is finished.
        """
        start = self._section_start

        def report_task(finished: float) -> None:
            """Move the progress bar on by the finished part of the task."""
            self._section_start = start + fraction * finished
            self.report(0)

        return report_task

    def report(self, fraction_of_round: float) -> None:
        """Move the progress bar to this fraction of the present round of trials. At 1, the next round begins."""
        of_section = min(1, (self._finished_rounds + fraction_of_round) / self._expected_rounds)
        self._show(self._section_start + self._section_size * of_section)
        self._finished_rounds += fraction_of_round == 1


class Trials:
    """The results of settings on examples, computed on demand and kept. They are returned as [settings][example].

    `histogram_methods` are those whose thresholds a `Profile` holds.
    """

    def __init__(self, histogram_methods: Sequence[Settings], progress: Progress | None = None) -> None:
        self.histogram_methods, self.progress = histogram_methods, progress or Progress()
        self._profiles: dict[tuple[Example, Settings], Profile] = {}
        self._confusions: dict[tuple[Example, Settings], Confusion] = {}
        self._matches: dict[tuple[Example, Settings], ObjectMatches] = {}
        self._cuts: dict[tuple[Example, Settings], Cut | None] = {}  # noted whenever a mask is made
        self._read_cached_channel = lru_cache(_CACHED_CHANNELS)(Example.read_channel)

    def make_profiles(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[Profile]]:
        """Return a summary (`Profile`) of each example's values after each candidate's filters: [candidate][example].

        It reflects the channel, polarity, filter, blur and flattening, and can score any threshold without a mask.
        """
        return self._run_round(self._profile_example, self._profiles, candidates, examples, _reset_after_filters)

    def compare_masks(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[Confusion]]:
        """Return the true and false positives of each candidate's mask of each example, as [candidate][example].

        The masks are the very ones that `threshold` would write with those settings.
        """
        return self._run_round(self._compare_example, self._confusions, candidates, examples, _reset_after_search)

    def count_objects(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[list[ObjectCounts]]:
        """Return the numbers of matched, found and true objects for each of the settings, as [candidate][example].

        The objects are the very ones that `measure` would find with those settings.
        """
        unlimited = [candidate.reset_after(Stage.SPLIT) for candidate in candidates]
        matches = self._run_round(self._match_example, self._matches, unlimited, examples, _reset_after_search)
        return [[match.count(candidate) for match in row] for candidate, row in zip(candidates, matches, strict=True)]

    def score(self, settings: Settings, examples: Sequence[Example], options: TuningOptions) -> Scores:
        """Return the settings' score on each example, of objects or of pixels as the options say."""
        return self.score_groups([(settings, examples)], options)

    def score_groups(self, groups: Sequence[tuple[Settings, Sequence[Example]]], options: TuningOptions) -> Scores:
        """Return the scores of several groups of examples, each under its settings, in the order given.

        They are scored together, since a negative example's score depends on those of the others.
        """
        groups = [(self._drop_idle_clamp(settings, examples), examples) for settings, examples in groups]
        if options.counts_objects:
            return score_objects(
                [c for settings, examples in groups for c in self.count_objects([settings], examples)[0]]
            )
        confusions = [c for settings, examples in groups for c in self.compare_masks([settings], examples)[0]]
        return Scores(score_masks(confusions, options.from_strokes))

    def add_clamps(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> list[Settings]:
        """Return the candidates, each with the `--clamp` that the examples with objects suggest for it, if any.

        The masks of those examples stay as they are. A fixed threshold needs no clamp.
        """
        positives = [example for example in examples if not example.is_negative]
        adaptive = [settings for settings in candidates if not parse_method(settings.methods[0]).method.given]
        unclamped = list(map(_reset_after_factor, adaptive))
        rows = self._run_round(self._cut_example, self._cuts, unclamped, positives, _reset_after_search)
        clamps = {settings: choose_clamp(list(filter(None, row))) for settings, row in zip(adaptive, rows, strict=True)}
        return [replace(settings, clamp=clamps.get(settings)) for settings in candidates]

    def clamp_if_scored(self, candidates: Sequence[Settings], examples: Sequence[Example]) -> Sequence[Settings]:
        """Return the candidates with their clamps if those can change a score, which takes a negative example."""
        has_negatives = any(example.is_negative for example in examples)
        return self.add_clamps(candidates, examples) if has_negatives else candidates

    def _drop_idle_clamp(self, settings: Settings, examples: Sequence[Example]) -> Settings:
        """Return the settings without `--clamp` if that is known to change none of these masks, to reuse trials."""
        bounds, unclamped = settings.clamp, _reset_after_factor(settings)
        cuts = (self._cuts.get((example, unclamped)) for example in examples)
        return replace(settings, clamp=None) if bounds and all(c and c.is_within(bounds) for c in cuts) else settings

    def _run_round(
        self,
        work: Callable[[Example, list[Settings]], Iterable[R]],
        known: dict[tuple[Example, Settings], R],
        candidates: Sequence[Settings],
        examples: Sequence[Example],
        find_common_part: Callable[[Settings], Settings],
    ) -> list[list[R]]:
        """Return `work`'s results as [candidate][example], computing on threads those that the cache `known` lacks.

        `find_common_part` reduces settings to their early steps. `work` gets one example with all the candidates that
        agree in those, so that it runs them only once, and yields a result for each candidate.
        """
        tasks: dict[tuple[Example, Settings], list[Settings]] = defaultdict(list)
        for candidate in dict.fromkeys(candidates):
            untried = [example for example in examples if (example, candidate) not in known]
            common_part = find_common_part(candidate) if untried else candidate
            for example in untried:
                tasks[example, common_part].append(candidate)
        results = run_tasks(lambda key: list(work(key[0], tasks[key])), list(tasks), self.progress.report)
        for ((example, _), group), group_results in zip(tasks.items(), results, strict=True):
            known.update(((example, candidate), result) for candidate, result in zip(group, group_results, strict=True))
        return [[known[example, candidate] for example in examples] for candidate in candidates]

    def read_channel(self, example: Example, settings: Settings) -> Channel:
        """Return an example's channel, from the cache if settings that read it alike were tried lately."""
        methods = settings.methods if is_read_as_paper(settings) else ()  # only those for ink lay it on white paper
        reading = replace(settings.reset_after(Stage.CHANNEL), methods=methods, invert=False)
        return self._read_cached_channel(example, reading)

    def _profile_example(self, example: Example, candidates: list[Settings]) -> Iterator[Profile]:
        """Yield a summary (`Profile`) of an example's filtered values for each candidate's settings.

        The candidates must differ only in flattening and polarity, since the steps before are run once.
        """
        channel = self.read_channel(example, candidates[0])
        prepared = prepare_image(channel, candidates[0])
        for candidate in candidates:
            plane = apply_flattening(prepared, candidate).values.plane
            assert plane and channel.truth
            yield Profile.from_planes(plane, channel.truth, candidate, self.histogram_methods)

    def _threshold_example(self, example: Example, candidates: list[Settings]) -> Iterator[ChannelResult]:
        """Threshold an example with each candidate's settings, and yield the results before any clean-up.

        The candidates must agree up to and including the method, since those steps are run once.
        """
        channel = self.read_channel(example, candidates[0])
        common_fits = fit_channel(channel, _reset_after_search(candidates[0]))

        @cache
        def threshold(settings: Settings) -> ChannelResult:
            """Threshold the example with these settings, and return the result with its mask cached.

            The work up to the threshold is reused, except by a method that applies `--factor` by itself.
            """
            fits = (
                common_fits
                if common_fits[0].searched_values or settings.factor == 1
                else fit_channel(channel, settings)
            )
            (result,) = threshold_fits(fits, settings)
            if not settings.clamp:
                self._cuts[example, settings] = Cut.from_result(result)
            return replace(result, mask=result.mask and result.mask.cached())

        for candidate in candidates:
            result = threshold(candidate.reset_after(Stage.ADJUST))
            yield replace(result, settings=replace(candidate, model=candidate.model or example.model))

    def _cut_example(self, example: Example, candidates: list[Settings]) -> Iterator[Cut | None]:
        """Yield where each candidate's settings cut an example; None if they search for no single threshold."""
        return map(Cut.from_result, self._threshold_example(example, candidates))

    def _compare_example(self, example: Example, candidates: list[Settings]) -> Iterator[Confusion]:
        """Yield the true and false positives of an example's cleaned mask, for each candidate's settings."""
        for result in self._threshold_example(example, candidates):
            assert result.fit.channel.truth
            yield Confusion.from_planes(_clean_mask(result, result.settings), result.fit.channel.truth)

    def _match_example(self, example: Example, candidates: list[Settings]) -> Iterator[ObjectMatches]:
        """Yield, for each candidate's settings, which of the objects found on an example match labelled ones."""
        for result in self._threshold_example(example, candidates):
            labels = label_objects_in_result(
                replace(result, mask=_clean_mask(result, postpone_object_clean_up(result.settings)))
            )
            truth = example.get_labels(result.settings.channel)
            yield ObjectMatches.from_planes(labels, truth, result.fit.channel.find_border())


def describe_settings(settings: Settings) -> str:
    """Return the settings as command-line options, for the log. They need not have a method yet."""
    arguments = settings.arguments(settings.methods[0]) if settings.methods else settings.arguments("")[2:]
    return join_shell_words(arguments) or "no option"


def _clean_mask(result: ChannelResult, settings: Settings) -> Plane:
    """Return a result's mask after the clean-up that the settings ask for."""
    assert result.mask
    return clean_up_mask(result.mask, result.fit.channel, settings)


def _reset_after_filters(settings: Settings) -> Settings:
    """Return the settings with every option from flattening onwards at its default, as a key for shared work.

    The polarity is reset too unless there is a `--filter`, which alone of the earlier steps depends on it.
    """
    return replace(settings.reset_after(Stage.FILTER), invert=settings.invert and bool(settings.filter))


def _reset_after_factor(settings: Settings) -> Settings:
    """Return the settings with `--clamp` and all later options reset, which leaves those that decide a `Cut`."""
    return replace(settings.reset_after(Stage.ADJUST), clamp=None)


def _reset_after_search(settings: Settings) -> Settings:
    """Return the settings with `--factor`, the clean-up and all later options reset, as a key for shared work."""
    return settings.reset_after(Stage.SEARCH)
