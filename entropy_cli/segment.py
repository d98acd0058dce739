"""From a plane to a mask: the filters before the statistics, and the drawing after the threshold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.methods.solve import DRAWABLE, Split, join_notes, solve
from entropy_cli.stats.gather import Statistics, gather
from entropy_cli.stats.summary import Summary

_WINDOW_BINS = 256
_NO_PIXELS = Plane.of(np.zeros((0, 1)))


@dataclass(frozen=True)
class Prepared:
    """A plane made ready for one kind of method."""

    plane: Plane  # what the statistics are gathered from
    draw: Callable[[Split], Plane]  # the mask, as booleans
    note: str = ""
    settled: Split | None = None  # the answer, where it does not come from those statistics
    plain: bool = False  # the mask is the input cut at the threshold, and nothing more

    def conclude(self, split: Split) -> Split:
        return (self.settled or split).noting(self.note)


def above(values: Array, threshold: Number) -> Bools:
    """`values > threshold`, without rounding the threshold to a narrower float type."""
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:
        return values > np.float64(threshold)
    return values > threshold


def mask_bytes(strip: Strip) -> Array:
    """0 and 255, with 0 for the pixels that are left out."""
    return np.negative((strip.values if strip.valid is None else strip.values & strip.valid).view(np.uint8))


def filtered(plane: Plane, settings: Settings) -> tuple[Plane, str]:
    """The plane after `--blur` and `--flatten`, and a note on them."""
    blurred = flattened = ""
    if settings.blur:
        from entropy_cli.filters.blur import blur

        plane, blurred = blur(plane, settings.blur).cached(), f"blurred first (sigma {settings.blur:g})"
    if settings.flatten or settings.flatten_scale:
        from entropy_cli.filters.flatten import flatten

        plane, flattened = flatten(plane, settings.invert, settings.flatten_scale)
        plane = plane.cached()
    return plane, join_notes(blurred, flattened)


def prepare(plane: Plane, spec: ChosenMethod, settings: Settings) -> Prepared:
    own_flattening = spec.method.recipe
    plane, note = filtered(plane, replace(settings, flatten=False, flatten_scale=None) if own_flattening else settings)
    if spec.method.recipe or settings.window:
        prepared = _adaptive(plane, spec, settings)
    else:
        prepared = Prepared(plane, lambda split: _cut(plane, split, settings.invert), plain=not note)
    prepared = replace(prepared, note=join_notes(note, prepared.note))
    if not settings.despeckle:
        return prepared
    from entropy_cli.cleanup.despeckle import despeckle

    return replace(prepared, draw=lambda split: despeckle(prepared.draw(split)), plain=False)


def group_by_preparation(specs: Sequence[ChosenMethod], settings: Settings) -> list[list[ChosenMethod]]:
    """Methods that see the same plane, and so can share its filters and statistics."""
    own = [[spec] for spec in specs if spec.method.recipe or settings.window]
    shared = [spec for spec in specs if [spec] not in own]
    return [shared, *own] if shared else own


def _cut(plane: Plane, split: Split, invert: bool) -> Plane:
    if split.status not in DRAWABLE:
        return _blank(plane)
    threshold = dividing_value(split, plane.limits)
    return plane.map(lambda strip: ~above(strip.values, threshold) if invert else above(strip.values, threshold), bool)


def dividing_value(split: Split, limits: tuple[Number, Number]) -> Number:
    """The threshold; with none, mid-gray, so that white stays white and black stays black."""
    return split.thresholds[0] if split.thresholds else max(0, limits[0]) / 2 + limits[1] / 2


def foreground_of(summary: Summary, split: Split, invert: bool) -> float:
    """The share of a plain mask that is set, without drawing it. An inexact summary must be the split's own."""
    if summary.histogram is None:
        upper = split.counts[-1] if split.counts else 0
    else:
        upper = int(
            summary.histogram.counts[above(summary.histogram.levels, dividing_value(split, summary.limits))].sum()
        )
    return (summary.total - upper if invert else upper) / max(1, summary.total)


def _blank(plane: Plane) -> Plane:
    return plane.map(lambda strip: np.zeros(strip.values.shape, bool), bool)


def _empty(plane: Plane, summary: Summary, hint: str) -> Prepared:
    message = join_notes("nothing stands out from the noise: the mask is empty", hint)
    return Prepared(_NO_PIXELS, lambda _: _blank(plane), settled=Split("ok", message=message, counts=(summary.total,)))


def _adaptive(plane: Plane, spec: ChosenMethod, settings: Settings) -> Prepared:
    summary = Summary.of(plane)
    if not summary.total or (summary.histogram is not None and len(summary.histogram.levels) <= 2):
        settled = solve(Statistics(summary), spec, replace(settings, bins=None))
        return Prepared(_NO_PIXELS, lambda split: _cut(plane, split, settings.invert), settled=settled)
    hint = "dark objects need --invert" if spec.method.recipe and not settings.invert else ""
    return (_auto if spec.method.recipe else _local)(plane, summary, spec, settings) or _empty(plane, summary, hint)


def _auto(plane: Plane, summary: Summary, spec: ChosenMethod, settings: Settings) -> Prepared | None:
    from entropy_cli.filters.background import ScaledImage
    from entropy_cli.filters.survey import survey
    from entropy_cli.methods.recipes.auto import criterion_name
    from entropy_cli.methods.recipes.contrast import Contrast

    scene = ScaledImage.of(plane, summary, settings.invert)
    objects = survey(scene)
    if objects is None:
        return None
    contrast = Contrast.of(scene, objects, settings.flatten_scale)
    note = join_notes(
        f"objects about {objects.thickness:.0f} px thick",
        f"blurred (sigma {contrast.sigma:g})" if contrast.sigma else "",
        f"flattened (scale {contrast.window} px)",
        f"{criterion_name(settings.invert)} threshold refers to the flattened image's contrast",
        "outlines fitted to edges, faint objects dropped",
    )

    def draw(split: Split) -> Plane:
        return contrast.mask(split.thresholds[0]) if split.thresholds else _blank(plane)

    return Prepared(contrast.for_criterion(), draw, note)


def _local(plane: Plane, summary: Summary, spec: ChosenMethod, settings: Settings) -> Prepared | None:
    from entropy_cli.methods.local.windows import local_thresholds

    assert settings.window is not None
    in_window = replace(settings, bins=settings.bins or _WINDOW_BINS)  # a window has too few pixels to fill more
    refusals: list[Split] = []

    def choose(part: Strip) -> Number | None:
        window = replace(Plane.of(part.values, part.valid), limits=plane.limits)
        split = solve(gather([window], [spec.need(in_window.bins)]), spec, in_window)
        if split.status == "none":
            refusals[:] = [split]
        return split.thresholds[0] if split.thresholds else None

    found = local_thresholds(plane, settings.window, choose)
    if found is None:
        return Prepared(_NO_PIXELS, lambda _: _blank(plane), settled=refusals[0]) if refusals else None
    surface, chosen = found
    mask = plane.combine(surface, np.less_equal if settings.invert else np.greater, bool)
    note = f"the threshold varies across the image, from {chosen.min():.6g} to {chosen.max():.6g} at the objects"
    return Prepared(_NO_PIXELS, lambda _: mask, settled=Split("ok", message=note))
