"""The steps, in their order:

read, channel, `PICTURE_STEPS`, flatten, method, threshold, factor, clamp, mask, `MASK_STEPS`.
`measure` goes on from the mask: see `measuring/labelling.py`.

Planes are lazy, so a step only says what is to be done, and pixels are read when a result is asked for.

The steps on a picture. Each passes it on as it is, unless the settings ask for it.

The steps on a mask, which is true for the objects. Each passes it on as it is, unless the settings ask for it.
"""

from __future__ import annotations

import time
from dataclasses import replace
from functools import partial

from entropy_cli.core.planes import Number, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.registry import parse_filter
from entropy_cli.methods.base import ChosenMethod, Contrast, Mask, PixelMethod
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.methods.solve import solve, try_solving
from entropy_cli.methods.steering import counted
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import OWN_FLATTENING, Filtered, Fit, Flattening, Pool
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.stats.classes import ClassSums
from entropy_cli.stats.gather import Sample, Statistics


def filter_step(image: Filtered, settings: Settings) -> Filtered:
    plane = image.sample.plane
    if not (settings.filter and plane):
        return image
    for apply, size in map(parse_filter, settings.filter):
        plane = apply(plane, size, settings.invert).cached()
    return Filtered(Sample(plane), f"threshold refers to the filtered image ({', then '.join(settings.filter)})")


def blur_step(image: Filtered, settings: Settings) -> Filtered:
    if not (settings.blur and image.sample.plane):
        return image
    from entropy_cli.filters.blur import blur

    blurred = blur(image.sample.plane, settings.blur)
    return Filtered(Sample(blurred.cached()), join_notes(image.note, f"blurred first (sigma {settings.blur:g})"))


def flatten_step(image: Filtered, settings: Settings, white: Number | None = None) -> Filtered:
    if not (settings.flattens and image.sample.plane):
        return image
    if settings.invert and image.sample.plane.limits[1] == 0:  # as after a filter: there is no light left to divide by
        return replace(image, note=join_notes(image.note, "not flattened, since its background is already 0"))
    from entropy_cli.filters.flatten import flatten, usual_white

    white, summary = white or usual_white(image.sample.plane), image.sample.summary
    flattened, note = flatten(image.sample.plane, settings.invert, settings.flatten_scale, white)
    # A constant frame would add a spike to its pool, where the others have the noise of their background.
    return Filtered(Sample(flattened.cached()), join_notes(image.note, note), white, summary.low != summary.high)


def despeckle_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    if not settings.despeckle:
        return mask
    from entropy_cli.cleanup.despeckle import despeckle

    return despeckle(mask)


def fill_holes_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    if not settings.fill_holes:
        return mask
    from entropy_cli.cleanup.objects import fill_holes

    return fill_holes(mask)


def drop_step(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """The area limits and `--clear-border`, which share one labelling."""
    if not settings.drops_objects:
        return mask
    from entropy_cli.cleanup.objects import drop_objects

    return drop_objects(mask, settings, channel.border() if settings.clear_border else None)


PICTURE_STEPS = (filter_step, blur_step)  # flattening follows, but only for methods that do not do it themselves
MASK_STEPS = (despeckle_step, fill_holes_step, drop_step)


def check(settings: Settings) -> None:
    """Raise `UsageError` for a method or a filter that is wrong, before any file is read."""
    chosen_methods(settings)
    for text in settings.filter:
        parse_filter(text)


def run(channels: list[Channel], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """One frame's result for each channel and method. With a `pool`, its thresholds are applied."""
    return finish(fit_frame(channels, settings, pool.flattening if pool else OWN_FLATTENING), settings, pool)


def fit_frame(channels: list[Channel], settings: Settings, flattening: Flattening = OWN_FLATTENING) -> list[Fit]:
    """The steps before the threshold, which is as far as a frame can go before its pool is known."""
    return [fit for channel in channels for fit in fit_channel(channel, settings, flattening)]


def prepare(channel: Channel, settings: Settings) -> Filtered:
    image = Filtered(channel.sample)
    for step in PICTURE_STEPS:
        image = step(image, settings)
    return image


def clean_up(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    for step in MASK_STEPS:
        mask = step(mask, channel, settings)
    return mask


def fit_channel(channel: Channel, settings: Settings, flattening: Flattening = OWN_FLATTENING) -> list[Fit]:
    methods = chosen_methods(settings)
    prepared = prepare(channel, settings)
    needs_no_flattening = all(one.method.flattens for one in methods)
    flattened = prepared if needs_no_flattening else flatten_step(prepared, settings, flattening.white)
    fits = []
    for chosen in methods:
        image = prepared if chosen.method.flattens else flattened
        fits.append(_fit(chosen, channel, image, flattening.settings_for(chosen, channel, settings)))
    return fits


def finish(fits: list[Fit], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """The steps from the threshold on."""
    results = []
    for fit in fits:
        pooled = pool and pool.solution_for(fit)
        solution = fit.answer or pooled or _search(fit, fits, settings)
        mask = clean_up(fit.draw(solution, settings), fit.channel, settings) if fit.image.sample.plane else None
        results.append(ChannelResult(fit, settings, solution, pooled is not None, mask))
    return results


def _fit(chosen: ChosenMethod, channel: Channel, image: Filtered, settings: Settings) -> Fit:
    plane, started = image.sample.plane, time.perf_counter()
    if plane is None and chosen.method.needs_pixels:
        reason = f"{chosen.method.name} needs the pixels, and a histogram has none"
        return Fit(chosen, channel, image, answer=Solution("error" if settings.methods else "none", message=reason))
    if plane is None or not isinstance(chosen.method, PixelMethod):
        return Fit(chosen, channel, image, image.sample)
    found: Mask | Contrast
    if image.sample.summary.at_most_two_values and not chosen.method.takes_any_image:
        solution = solve(Statistics(image.sample.summary), chosen, Settings(invert=settings.invert))
        found = Mask(solution.mask_of(plane, settings.invert or chosen.draws_black), solution)
    else:
        try:
            found = chosen.method.fitted(plane, settings, chosen.arguments)
        except Exception as error:  # a plugin may raise anything, and must spoil no other method
            found = Mask(empty_mask(plane), Solution.failure(error))
    seconds = time.perf_counter() - started
    if isinstance(found, Mask):
        return Fit(chosen, channel, image, None, found.split, found, seconds)
    return Fit(chosen, channel, image, Sample(found.sample), None, found, seconds)


def _search(fit: Fit, neighbours: list[Fit], settings: Settings) -> Solution:
    """One pass over the pixels serves all the methods that search the same sample."""
    assert fit.searched
    needs = [other.method.need(settings.bins) for other in neighbours if other.searched is fit.searched]
    statistics, need = fit.searched.statistics(needs), fit.method.need(settings.bins)
    while narrower := statistics.without_tails(need, settings.min_fraction):
        statistics = fit.searched.statistics_within(narrower, [need])
    return counted(try_solving(statistics, fit.method, settings), partial(ClassSums.of, fit.searched))
