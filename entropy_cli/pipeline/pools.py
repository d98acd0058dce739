"""Find one threshold for many frames (a *pool*), from the sum of their statistics.

The frames of a file and the files of a batch are pooled alike, in *passes* that each read every frame. The frames'
summaries are added up first, which gives their common range. If the methods need more, another pass adds up histograms
and other statistics over that range.

The statistics are of the values in which a method searches for its threshold: those of the image, or what a recipe
makes of them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from entropy_cli.core.planes import Number
from entropy_cli.core.records import frozen_record, record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod, PixelMethod
from entropy_cli.methods.registry import choose_methods
from entropy_cli.methods.solution import Solution
from entropy_cli.methods.solve import try_solving
from entropy_cli.methods.steering import fill_class_counts
from entropy_cli.pipeline.channels import Channel, get_comparable_name
from entropy_cli.pipeline.fits import UNPOOLED_FLATTENING, Fit, Flattening, FlatteningScales, Pool
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.stacks import StackResult
from entropy_cli.pipeline.steps import fit_frame, threshold_fits
from entropy_cli.stats.classes import ClassSums
from entropy_cli.stats.gather import ImageValues, Statistics, StatisticsRequest, needs_second_pass
from entropy_cli.stats.summary import ValueSummary

T = TypeVar("T", ValueSummary, Statistics, ClassSums, list[int])  # what a pass can add up with `+`

_POOLED_SCALE_QUANTILE = 0.9  # a pool is flattened at a scale that holds the objects of this fraction of its frames


@frozen_record
class PoolKey:
    """What the values of different frames must have in common for their statistics to be added up."""

    channel: str
    family: str  # names the methods that search the same values
    white: Number | None  # the white that an image of dark objects was flattened to, if any


@record
class PoolPass:
    """One reading of every frame of a pool: how to flatten the frames, and which statistic to extract from each."""

    flattening: Flattening
    extract: Callable[[PoolKey, Fit], Any]  # returns something that can be added up

    def run_on_input(self, image: OpenInput, settings: Settings) -> dict[PoolKey, Any]:
        """Read and filter every frame of an input, apply `extract` to it, and return the totals over the frames.

        What is extracted is a statistic such as a histogram. There is a total for each channel and group of methods.
        """
        return sum_by_pool_key(
            chain.from_iterable(image.distribute_frames(partial(self._extract_from_frame, settings), settings))
        )

    def extract_from_fits(self, fits: list[Fit], settings: Settings) -> list[tuple[PoolKey, Any]]:
        """Return (key, statistic) for each set of a frame's values in which methods will search for a threshold.

        `fits` hold those values, and `extract` computes the statistic, such as a histogram. The statistics of different
        frames are added up if their keys are equal.
        """
        return [(key, self.extract(key, fit)) for key, fit in _select_pooled_fits(fits, settings)]

    def _extract_from_frame(self, settings: Settings, channels: list[Channel]) -> list[tuple[PoolKey, Any]]:
        """Filter a frame's channels, and return (key, statistic) pairs to add to those of the other frames.

        `extract` computes the statistic, such as a histogram, for each channel and group of methods. A PDF page that is
        to be left unchanged gives no pairs.
        """
        if channels[0].frame and channels[0].frame.stays_as_it_is:
            return []
        return self.extract_from_fits(fit_frame(channels, settings, self.flattening), settings)


def sum_by_pool_key(parts: Iterable[tuple[PoolKey, T]]) -> dict[PoolKey, T]:
    """Return the sum of the values for each key, from pairs of (key, value)."""
    totals: dict[PoolKey, T] = {}
    for key, part in parts:
        totals[key] = totals[key] + part if key in totals else part
    return totals


def solve_pool(
    settings: Settings, run_pass: Callable[[PoolPass], dict[PoolKey, Any]], with_counts: bool = False
) -> Pool:
    """Find thresholds that many frames share, for every channel and method, from the sum of the frames' statistics.

    `run_pass` reads all the frames once, wherever they are, and returns the totals of the statistic that its argument
    asks for; it may be called several times. `with_counts` also finds the classes' counts and means where a threshold
    was moved, which may cost another reading.
    """
    flattening = Flattening(None, _choose_pooled_scales(settings, run_pass))
    summaries: dict[PoolKey, ValueSummary] = run_pass(PoolPass(flattening, _extract_summary))
    whites = {key.white for key in summaries if key.white}
    if len(whites) > 1:  # pixel types that flatten to different scales
        summaries = run_pass(PoolPass(replace(flattening, white=max(whites)), _extract_summary))
    flattening = replace(flattening, white=max(whites, default=None))
    statistics = {key: Statistics(summary) for key, summary in summaries.items()}
    if any(needs_second_pass(summary, _list_needs(key, settings)) for key, summary in summaries.items()):
        statistics = run_pass(PoolPass(flattening, partial(_extract_statistics, summaries, settings)))
    while narrower := dict(_narrow_ranges(statistics, settings)):
        summaries |= narrower
        statistics = run_pass(PoolPass(flattening, partial(_extract_statistics, summaries, settings)))

    def sum_classes(key: PoolKey, threshold: Number) -> ClassSums:
        """Return the counts and sums of all frames' pixels on each side of a threshold, for the channel of `key`.

        They come from the exact histogram if there is any, and otherwise from reading the frames again.
        """
        if summaries[key].histogram:
            return ClassSums.from_values(ImageValues(summaries[key]), threshold)
        return run_pass(PoolPass(flattening, partial(_extract_class_sums, key, threshold)))[key]

    solutions: dict[tuple[str | None, str], Solution] = {}
    for key, pooled in statistics.items():
        for chosen in _list_family_methods(key, settings):
            solution = replace(try_solving(pooled, chosen, settings), curve=None)
            # Only the library shows the counts, and they may cost a pass.
            solutions[key.channel, chosen.text] = (
                fill_class_counts(solution, partial(sum_classes, key)) if with_counts else solution
            )
    return Pool(solutions, flattening)


def _choose_pooled_scales(settings: Settings, run_pass: Callable[[PoolPass], dict[PoolKey, Any]]) -> FlatteningScales:
    """Return the scale, in pixels, at which all frames' backgrounds are to be evened out, by (channel, method).

    It is for methods that choose such a scale themselves. Contrasts on different scales cannot be added up, so
    `run_pass` collects each frame's choice, and all get the scale that holds the objects of nine frames in ten. The
    result is empty if the user gave a scale, or if no method needs any.
    """
    recipes = (chosen.method for chosen in choose_methods(settings) if isinstance(chosen.method, PixelMethod))
    if settings.flatten_scale or not any(recipe.flattens and not recipe.for_ink for recipe in recipes):
        return {}
    scales: dict[PoolKey, list[int]] = run_pass(PoolPass(UNPOOLED_FLATTENING, _extract_scale))
    return {
        (key.channel, key.family): sorted(frame_scales)[int(_POOLED_SCALE_QUANTILE * len(frame_scales))]
        for key, frame_scales in scales.items()
        if frame_scales
    }


def solve_input_pool(image: OpenInput, settings: Settings) -> Pool:
    """Find the thresholds that all frames of an input are to share, for each channel and method."""
    return solve_pool(settings, lambda pool_pass: pool_pass.run_on_input(image, settings))


def process_as_stack(image: OpenInput, settings: Settings, is_pooled: bool) -> list[StackResult]:
    """Threshold all the frames of an input, and return a result for each channel and method, merged over the frames.

    If `is_pooled`, the frames share their thresholds.
    """
    layout = image.find_chosen_layout(settings)
    # The frames of an array cost little to keep, and are then filtered only once.
    keeps_fits = layout.format == "array" or layout.frames == 1
    kept_fits: list[list[Fit]] = []
    kept_flattening = UNPOOLED_FLATTENING

    def fit_all_frames(flattening: Flattening) -> Iterable[list[Fit]]:
        """Return, for each frame, a list of the methods' work up to the threshold, with this background correction.

        For an array or a single frame the lists are cached, and reused while the correction's scales stay the same.
        """
        nonlocal kept_fits, kept_flattening
        if kept_fits and flattening.scales == kept_flattening.scales:
            return kept_fits
        fitted = (fit_frame(channels, settings, flattening) for channels in image.read_channels(settings))
        if not keeps_fits:
            return fitted
        kept_fits, kept_flattening = list(fitted), flattening
        return kept_fits

    def run_pass(pool_pass: PoolPass) -> dict[PoolKey, Any]:
        """Return the statistic that `pool_pass` extracts, such as a histogram, summed over all the input's frames.

        There is a sum for each channel and group of methods. Cached filtered frames are used where there are any.
        """
        if not keeps_fits:
            return pool_pass.run_on_input(image, settings)
        return sum_by_pool_key(
            part
            for fits in fit_all_frames(pool_pass.flattening)
            for part in pool_pass.extract_from_fits(fits, settings)
        )

    pool = solve_pool(settings, run_pass, with_counts=True) if is_pooled and layout.frames > 1 else None
    stacks: dict[int, StackResult] = defaultdict(StackResult)
    for fits in fit_all_frames(pool.flattening if pool else UNPOOLED_FLATTENING):
        for index, result in enumerate(threshold_fits(fits, settings, pool)):
            stack, object_fraction = stacks[index], result.compute_object_fraction()
            stack.add_frame(result, result.frame_warnings)
            if object_fraction is not None:
                stack.add_mask_area(object_fraction, result.fit.image.values.summary.total)
    return list(stacks.values())


def _get_family(chosen: ChosenMethod) -> str:
    """Return a name that is the same for methods that seek their threshold in the same values, and so share statistics.

    A method that does its own filtering (a `PixelMethod`) is a family by itself. The others form two, because an input
    that is a bare histogram can contribute only to methods that need no pixels.
    """
    if isinstance(chosen.method, PixelMethod):
        return chosen.text
    return "with pixels" if chosen.method.needs_pixels else "without pixels"


def _select_pooled_fits(fits: list[Fit], settings: Settings) -> Iterator[tuple[PoolKey, Fit]]:
    """Yield (key, fit) once for each set of a frame's values that counts towards a threshold shared by many frames.

    A fit is a method's work up to its threshold. Of fits that search the same values only one is yielded, so that no
    pixel counts twice. Those that need no search, or are of a constant frame that was flattened, are skipped.
    """
    fits_by_key = {}
    for fit in fits:
        if fit.searched_values and fit.image.counts_in_pool:
            white = fit.image.white if settings.invert else None  # bright objects keep the image's units
            fits_by_key[PoolKey(get_comparable_name(fit.channel.name), _get_family(fit.method), white)] = fit
    yield from fits_by_key.items()


def _list_family_methods(key: PoolKey, settings: Settings) -> list[ChosenMethod]:
    """Return those of the settings' methods that share the statistics summed under `key`."""
    return [chosen for chosen in choose_methods(settings) if _get_family(chosen) == key.family]


def _list_needs(key: PoolKey, settings: Settings) -> list[StatisticsRequest]:
    """Return which bins and statistics are needed by each method that shares the statistics summed under `key`."""
    return [chosen.make_request(settings.bins) for chosen in _list_family_methods(key, settings)]


def _narrow_ranges(statistics: dict[PoolKey, Statistics], settings: Settings) -> Iterator[tuple[PoolKey, ValueSummary]]:
    """Yield (key, summary with a narrower range of values) for each summed histogram that must be binned again.

    That is where a few extreme pixels leave too few bins for the others.
    """
    for key, pooled in statistics.items():
        if narrower := pooled.trim_tails(_list_needs(key, settings)[0], settings.min_fraction):
            yield key, narrower


def _get_searched_sample(fit: Fit) -> ImageValues:
    """Return the pixel values in which a method will search for its threshold. `fit` must need a search."""
    assert fit.searched_values
    return fit.searched_values


def _extract_scale(key: PoolKey, fit: Fit) -> list[int]:
    """Return `[scale]`, the pixels over which the method evened out a frame's background, or `[]` if it reports none.

    It is a list so that adding up the frames' results collects their scales. `key` is not used.
    """
    return [fit.scale] if fit.scale else []


def _extract_summary(key: PoolKey, fit: Fit) -> ValueSummary:
    """Return the range, and the exact histogram if it is small, of the values that a method searches in a frame."""
    return _get_searched_sample(fit).summary


def _extract_statistics(
    summaries: dict[PoolKey, ValueSummary], settings: Settings, key: PoolKey, fit: Fit
) -> Statistics:
    """Return the histograms and other statistics of the values that a method searches in a frame.

    They are binned over the range of all frames, `summaries[key]`, so that they can be added to the other frames'.
    """
    return _get_searched_sample(fit).gather_statistics_within(summaries[key], _list_needs(key, settings))


def _extract_class_sums(wanted_key: PoolKey, threshold: Number, key: PoolKey, fit: Fit) -> ClassSums:
    """Return the counts and sums, on each side of `threshold`, of the values that a method searches in a frame.

    They are empty unless `key`, which names the channel and the group of methods, is `wanted_key`.
    """
    return ClassSums.from_values(_get_searched_sample(fit), threshold) if key == wanted_key else ClassSums()
