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
from entropy_cli.methods.registry import choose_methods
from entropy_cli.methods.solution import Solution, make_empty_mask
from entropy_cli.methods.solve import solve, try_solving
from entropy_cli.methods.steering import fill_class_counts
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.fits import UNPOOLED_FLATTENING, FilteredImage, Fit, Flattening, Pool
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.stats.classes import ClassSums
from entropy_cli.stats.gather import ImageValues, Statistics

# The pipeline


def check_methods_and_filters(settings: Settings) -> None:
    """Raise `UsageError` if the settings name a wrong method or filter, so that this shows before any file is read."""
    choose_methods(settings)
    for text in settings.filter:
        parse_filter(text)


def process_frame(channels: list[Channel], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """Filter, threshold and clean up the channels of a frame, and return a result for each channel and method.

    `pool` holds thresholds, and a background correction, that were found for many frames together. With None, the frame
    is thresholded by itself.
    """
    fits = fit_frame(channels, settings, pool.flattening if pool else UNPOOLED_FLATTENING)
    return threshold_fits(fits, settings, pool)


def fit_frame(channels: list[Channel], settings: Settings, flattening: Flattening = UNPOOLED_FLATTENING) -> list[Fit]:
    """Filter a frame's channels and run each method up to its threshold; return a `Fit` for each channel and method.

    A `Fit` holds the values in which to search for the threshold, so that many frames can then be searched together.
    `flattening` gives such frames the same background correction.
    """
    return [fit for channel in channels for fit in fit_channel(channel, settings, flattening)]


def fit_channel(channel: Channel, settings: Settings, flattening: Flattening = UNPOOLED_FLATTENING) -> list[Fit]:
    """Filter a channel, even out its background if asked, and run each chosen method up to its threshold.

    Return a `Fit` for each method, which holds the values to search for the threshold, or a solution known already.
    `flattening` is the background correction of frames that are to share a threshold.
    """
    methods = choose_methods(settings)
    prepared = prepare_image(channel, settings)
    needs_no_flattening = all(chosen.method.flattens for chosen in methods)
    flattened = prepared if needs_no_flattening else apply_flattening(prepared, settings, flattening.white)
    fits = []
    for chosen in methods:
        image = prepared if chosen.method.flattens else flattened
        fits.append(_fit_method(chosen, channel, image, flattening.apply_scale(chosen, channel, settings)))
    return fits


def threshold_fits(fits: list[Fit], settings: Settings, pool: Pool | None = None) -> list[ChannelResult]:
    """Finish the methods' work on a frame: find the thresholds, make and clean up the masks, and return the results.

    Each of `fits` is a method's work on a channel up to its threshold. Thresholds that `pool` holds, found for many
    frames together, are used without a search.
    """
    results = []
    for fit in fits:
        pooled_solution = pool and pool.get_solution(fit)
        solution = fit.known_solution or pooled_solution or _search_thresholds(fit, fits, settings)
        mask = (
            clean_up_mask(fit.make_mask(solution, settings), fit.channel, settings) if fit.image.values.plane else None
        )
        results.append(ChannelResult(fit, settings, solution, pooled_solution is not None, mask))
    return results


# Steps 2 and 3: preparing the image


def prepare_image(channel: Channel, settings: Settings) -> FilteredImage:
    """Return a channel's image after `--filter` and `--blur`, but not yet flattened."""
    image = FilteredImage(channel.values)
    for step in PICTURE_STEPS:
        image = step(image, settings)
    return image


def apply_filters(image: FilteredImage, settings: Settings) -> FilteredImage:
    """Return the image after each `--filter` in turn, with a note that names them."""
    plane = image.values.plane
    if not (settings.filter and plane):
        return image
    for apply_filter, size in map(parse_filter, settings.filter):
        plane = apply_filter(plane, size, settings.invert).cached()
    return FilteredImage(
        ImageValues(plane), f"threshold refers to the filtered image ({', then '.join(settings.filter)})"
    )


def apply_blur(image: FilteredImage, settings: Settings) -> FilteredImage:
    """Return the image after the Gaussian blur of `--blur`, if that is given."""
    if not (settings.blur and image.values.plane):
        return image
    from entropy_cli.filters.blur import blur

    blurred = blur(image.values.plane, settings.blur)
    return FilteredImage(
        ImageValues(blurred.cached()), join_notes(image.note, f"blurred first (sigma {settings.blur:g})")
    )


PICTURE_STEPS = (apply_filters, apply_blur)  # flattening follows, but only for methods that do not do it themselves


def apply_flattening(image: FilteredImage, settings: Settings, white: Number | None = None) -> FilteredImage:
    """Return the image with its background evened out, if `--flatten` or `--flatten-scale` is given.

    `white` is the value of white in the flattened image. With None, it follows from the image's type.
    """
    if not (settings.flattens and image.values.plane):
        return image
    if settings.invert and image.values.plane.limits[1] == 0:  # as after a filter: there is no light left to divide by
        return replace(image, note=join_notes(image.note, "not flattened, since its background is already 0"))
    from entropy_cli.filters.flatten import choose_flattened_white, flatten

    white, summary = white or choose_flattened_white(image.values.plane), image.values.summary
    flattened, note = flatten(image.values.plane, settings.invert, settings.flatten_scale, white)
    # A constant frame would add a spike to its pool, where the others have the noise of their background.
    counts_in_pool = summary.low != summary.high
    return FilteredImage(ImageValues(flattened.cached()), join_notes(image.note, note), white, counts_in_pool)


# Steps 4 and 5: the method and its threshold


def _fit_method(chosen: ChosenMethod, channel: Channel, image: FilteredImage, settings: Settings) -> Fit:
    """Do a method's work on a filtered image up to its threshold, and return that work as a `Fit`.

    A histogram method has nothing to do yet. A method that works on pixels gives either a finished mask, or the values
    in which to search; if it raises an exception, the `Fit` holds that as its solution.
    """
    plane, started = image.values.plane, time.perf_counter()
    if plane is None and chosen.method.needs_pixels:
        reason = f"{chosen.method.name} needs the pixels, and a histogram has none"
        return Fit(
            chosen, channel, image, known_solution=Solution("error" if settings.methods else "none", message=reason)
        )
    if plane is None or not isinstance(chosen.method, PixelMethod):
        return Fit(chosen, channel, image, image.values)
    output: Mask | Contrast
    if image.values.summary.has_at_most_two_values and not chosen.method.takes_any_image:  # it is a mask already
        solution = solve(Statistics(image.values.summary), chosen, Settings(invert=settings.invert))
        output = Mask(solution.make_mask(plane, settings.invert or chosen.draws_black), solution)
    else:
        try:
            output = chosen.method.fitted(plane, settings, chosen.arguments)
        except Exception as error:  # a plugin may raise anything, and must spoil no other method
            output = Mask(make_empty_mask(plane), Solution.from_error(error))
    seconds = time.perf_counter() - started
    if isinstance(output, Mask):
        return Fit(chosen, channel, image, None, output.split, output, seconds)
    return Fit(chosen, channel, image, ImageValues(output.sample), None, output, seconds)


def _search_thresholds(fit: Fit, frame_fits: list[Fit], settings: Settings) -> Solution:
    """Find a method's thresholds in the values that `fit` prepared, and return them with the classes' counts and means.

    `frame_fits` are those of all methods on this frame. Statistics are gathered at once for all that search the same
    values, so that the pixels need not be read again for each.
    """
    assert fit.searched_values
    requests = [
        other.method.make_request(settings.bins) for other in frame_fits if other.searched_values is fit.searched_values
    ]
    statistics, request = fit.searched_values.gather_statistics(requests), fit.method.make_request(settings.bins)
    # A few extreme pixels may leave too few bins for the others.
    while narrower := statistics.trim_tails(request, settings.min_fraction):
        statistics = fit.searched_values.gather_statistics_within(narrower, [request])
    return fill_class_counts(
        try_solving(statistics, fit.method, settings), partial(ClassSums.from_values, fit.searched_values)
    )


# Step 7: cleaning up the mask


def clean_up_mask(mask: Plane, channel: Channel, settings: Settings) -> Plane:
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

    return drop_objects(mask, settings, channel.find_border() if settings.clear_border else None)


MASK_STEPS = (apply_despeckle, apply_fill_holes, apply_object_limits)
