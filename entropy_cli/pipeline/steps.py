"""The pipeline that turns the channels of a frame into thresholds and masks. Its steps, in order, are:

1. Read a frame (`inputs.py`), and extract the chosen channel, with some pixels masked (`channels.py`).
2. Filter and blur the image (`PICTURE_STEPS`).
3. Flatten its background, unless the method does that itself.
4. Fit the method: do all of its work that comes before the threshold (`fits.py`).
5. Search for the threshold, and move it by `--factor` and `--clamp`; or take the pooled threshold (`pools.py`).
6. Make the mask, which is true for the objects.
7. Despeckle the mask, fill its holes, and drop unwanted objects (`MASK_STEPS`).

That gives a `ChannelResult` (`results.py`). `measure` goes on from its mask to objects: see `measuring/labelling.py`.

Every `apply_` step returns its input unchanged, unless the settings ask for that step. Planes are lazy, so a step
mostly describes what is to be done, and pixels are read only when a statistic or a result is needed.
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

# The pipeline


def check(settings: Settings) -> None:
    """Raise `UsageError` if the settings name a wrong method or filter, so that this shows before any file is read."""
    chosen_methods(settings)
    for text in settings.filter:
        parse_filter(text)


def run(channels: list[Channel], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """Run steps 2 to 7 on the channels of a frame, and return a result for each channel and method.

    With a `pool`, its flattening and thresholds are applied. With None, the frame is thresholded by itself.
    """
    fits = fit_frame(channels, settings, pool.flattening if pool else OWN_FLATTENING)
    return finish(fits, settings, pool)


def fit_frame(channels: list[Channel], settings: Settings, flattening: Flattening = OWN_FLATTENING) -> list[Fit]:
    """Run the steps before the threshold, and return a fit for each channel and method.

    This is as far as a frame can go before the thresholds of its pool are known.
    """
    return [fit for channel in channels for fit in fit_channel(channel, settings, flattening)]


def fit_channel(channel: Channel, settings: Settings, flattening: Flattening = OWN_FLATTENING) -> list[Fit]:
    """Filter and flatten a channel, and return each chosen method's fit to it: all its work before the threshold."""
    methods = chosen_methods(settings)
    prepared = prepare(channel, settings)
    needs_no_flattening = all(chosen.method.flattens for chosen in methods)
    flattened = prepared if needs_no_flattening else flatten_step(prepared, settings, flattening.white)
    fits = []
    for chosen in methods:
        image = prepared if chosen.method.flattens else flattened
        fits.append(_fit_method(chosen, channel, image, flattening.apply_scale(chosen, channel, settings)))
    return fits


def finish(fits: list[Fit], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """Find each fit's thresholds, or take them from the `pool`; make and clean up its mask; and return the results."""
    results = []
    for fit in fits:
        pooled_solution = pool and pool.get_solution(fit)
        solution = fit.answer or pooled_solution or _search_thresholds(fit, fits, settings)
        mask = clean_up(fit.make_mask(solution, settings), fit.channel, settings) if fit.image.sample.plane else None
        results.append(ChannelResult(fit, settings, solution, pooled_solution is not None, mask))
    return results


# Steps 2 and 3: preparing the image


def prepare(channel: Channel, settings: Settings) -> Filtered:
    """Return a channel's image after `--filter` and `--blur`, but not yet flattened."""
    image = Filtered(channel.sample)
    for step in PICTURE_STEPS:
        image = step(image, settings)
    return image


def apply_filters(image: Filtered, settings: Settings) -> Filtered:
    """Return the image after each `--filter` in turn, with a note that names them."""
    plane = image.sample.plane
    if not (settings.filter and plane):
        return image
    for apply_filter, size in map(parse_filter, settings.filter):
        plane = apply_filter(plane, size, settings.invert).cached()
    return Filtered(Sample(plane), f"threshold refers to the filtered image ({', then '.join(settings.filter)})")


def apply_blur(image: Filtered, settings: Settings) -> Filtered:
    """Return the image after the Gaussian blur of `--blur`, if that is given."""
    if not (settings.blur and image.sample.plane):
        return image
    from entropy_cli.filters.blur import blur

    blurred = blur(image.sample.plane, settings.blur)
    return Filtered(Sample(blurred.cached()), join_notes(image.note, f"blurred first (sigma {settings.blur:g})"))


PICTURE_STEPS = (apply_filters, apply_blur)  # flattening follows, but only for methods that do not do it themselves


def flatten_step(image: Filtered, settings: Settings, white: Number | None = None) -> Filtered:
    """Return the image with its background evened out, if `--flatten` or `--flatten-scale` is given.

    `white` is the value of white in the flattened image. With None, it follows from the image's type.
    """
    if not (settings.flattens and image.sample.plane):
        return image
    if settings.invert and image.sample.plane.limits[1] == 0:  # as after a filter: there is no light left to divide by
        return replace(image, note=join_notes(image.note, "not flattened, since its background is already 0"))
    from entropy_cli.filters.flatten import flatten, usual_white

    white, summary = white or usual_white(image.sample.plane), image.sample.summary
    flattened, note = flatten(image.sample.plane, settings.invert, settings.flatten_scale, white)
    # A constant frame would add a spike to its pool, where the others have the noise of their background.
    counts_in_pool = summary.low != summary.high
    return Filtered(Sample(flattened.cached()), join_notes(image.note, note), white, counts_in_pool)


# Steps 4 and 5: the method and its threshold


def _fit_method(chosen: ChosenMethod, channel: Channel, image: Filtered, settings: Settings) -> Fit:
    """Do a method's work on an image up to its threshold, and return the fit.

    A histogram method has nothing to do yet. A pixel method returns either a finished mask, or the values in which to
    search; if it raises an exception, the fit holds that as its solution.
    """
    plane, started = image.sample.plane, time.perf_counter()
    if plane is None and chosen.method.needs_pixels:
        reason = f"{chosen.method.name} needs the pixels, and a histogram has none"
        return Fit(chosen, channel, image, answer=Solution("error" if settings.methods else "none", message=reason))
    if plane is None or not isinstance(chosen.method, PixelMethod):
        return Fit(chosen, channel, image, image.sample)
    output: Mask | Contrast
    if image.sample.summary.at_most_two_values and not chosen.method.takes_any_image:  # it is a mask already
        solution = solve(Statistics(image.sample.summary), chosen, Settings(invert=settings.invert))
        output = Mask(solution.mask_of(plane, settings.invert or chosen.draws_black), solution)
    else:
        try:
            output = chosen.method.fitted(plane, settings, chosen.arguments)
        except Exception as error:  # a plugin may raise anything, and must spoil no other method
            output = Mask(empty_mask(plane), Solution.failure(error))
    seconds = time.perf_counter() - started
    if isinstance(output, Mask):
        return Fit(chosen, channel, image, None, output.split, output, seconds)
    return Fit(chosen, channel, image, Sample(output.sample), None, output, seconds)


def _search_thresholds(fit: Fit, frame_fits: list[Fit], settings: Settings) -> Solution:
    """Search a fit's values for its thresholds, and return them with the counts and means of the classes.

    Statistics are gathered for all the `frame_fits` that search the same values, so that a single pass serves them all.
    """
    assert fit.searched
    requests = [other.method.need(settings.bins) for other in frame_fits if other.searched is fit.searched]
    statistics, request = fit.searched.statistics(requests), fit.method.need(settings.bins)
    # A few extreme pixels may leave too few bins for the others.
    while narrower := statistics.without_tails(request, settings.min_fraction):
        statistics = fit.searched.statistics_within(narrower, [request])
    return counted(try_solving(statistics, fit.method, settings), partial(ClassSums.of, fit.searched))


# Step 7: cleaning up the mask


def clean_up(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """Return a channel's mask despeckled, with holes filled and objects dropped, as far as the settings ask."""
    for step in MASK_STEPS:
        mask = step(mask, channel, settings)
    return mask


def apply_despeckle(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """Return the mask without its lone pixels, if `--despeckle` is given."""
    if not settings.despeckle:
        return mask
    from entropy_cli.cleanup.despeckle import despeckle

    return despeckle(mask)


def apply_fill_holes(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """Return the mask with the holes in its objects filled, if `--fill-holes` is given."""
    if not settings.fill_holes:
        return mask
    from entropy_cli.cleanup.objects import fill_holes

    return fill_holes(mask)


def apply_object_limits(mask: Plane, channel: Channel, settings: Settings) -> Plane:
    """Return the mask without the objects that `--min-area`, `--max-area` or `--clear-border` drop.

    These are a single step, so that the objects are labelled only once.
    """
    if not settings.drops_objects:
        return mask
    from entropy_cli.cleanup.objects import drop_objects

    return drop_objects(mask, settings, channel.border() if settings.clear_border else None)


MASK_STEPS = (apply_despeckle, apply_fill_holes, apply_object_limits)
