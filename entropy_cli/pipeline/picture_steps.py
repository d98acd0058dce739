"""The steps on a picture. Each passes it on as it is, unless the settings ask for it."""

from __future__ import annotations

from dataclasses import replace

from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.registry import parse_filter
from entropy_cli.pipeline.fits import Filtered
from entropy_cli.stats.gather import Sample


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
