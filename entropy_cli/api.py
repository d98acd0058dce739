"""Array in, result out.

An array may be gray (rows, columns), colour (rows, columns, 3 or 4; its luma is used) or a stack of gray planes, which
are pooled. NaN, infinities, transparent pixels, masked entries and whatever lies outside `mask` are left out.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from entropy_cli.arrays import is_colour, planes_of
from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.planes import Array, Number, Plane
from entropy_cli.core.settings import Classes, Settings
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.methods.registry import default_comparison, parse
from entropy_cli.methods.solve import DRAWABLE, Split, Status, solve, solve_each
from entropy_cli.pipeline.paint import Values, class_values, paint
from entropy_cli.segment import group_by_preparation, mask_bytes, prepare
from entropy_cli.stats.gather import Statistics, gather
from entropy_cli.stats.histogram import Histogram


class Options(TypedDict, total=False):
    """The keyword arguments that all three functions take. Each is the command-line option of the same name."""

    invert: bool
    bins: int | None
    smooth: bool
    min_fraction: float
    despeckle: bool
    blur: float
    flatten: bool
    flatten_scale: int | None
    window: int | None


@dataclass(frozen=True)
class Result:
    method: str
    thresholds: tuple[Number, ...]  # each the highest value of its class
    score: float | None  # the paper's criterion at the optimum
    status: Status
    message: str
    levels: int  # the classes obtained
    counts: tuple[int, ...]  # their pixels
    means: tuple[Number, ...]
    _split: Split = field(repr=False, compare=False)
    _settings: Settings = field(repr=False, compare=False)
    _quantized: bool = field(repr=False, compare=False)

    def apply(self, array: ArrayLike, mask: ArrayLike | None = None, values: Values = "mean") -> Array:
        """After `threshold`, a uint8 mask of 0 and 255. After `quantize`, the classes as `values`, in the array's type.

        Any filters that were asked for are applied to this array too.
        """
        if self.status not in DRAWABLE:
            raise InputError(f"there is no threshold to apply: {self.message}")
        planes, shape = planes_of(array, mask)
        return np.stack([self._draw(plane, values) for plane in planes]).reshape(shape)

    def _draw(self, plane: Plane, values: Values) -> Array:
        prepared = prepare(plane, parse(self.method), self._settings)
        if not self._quantized:
            return mask_bytes(prepared.draw(prepared.settled or self._split).whole())
        table = class_values(self._split, values, plane.dtype, plane.limits)
        return paint(prepared.plane, self._split, table, keep_left_out=values == "mean").whole().values


def threshold(
    array: ArrayLike | Histogram, method: str = "kapur", mask: ArrayLike | None = None, **options: Unpack[Options]
) -> Result:
    """Find one threshold. `method` is a name, or `name:key=value,key=value`."""
    return _results(array, mask, [parse(method)], Settings(**options), None, keep_going=False)[0]


def quantize(
    array: ArrayLike | Histogram,
    levels: int | None = None,
    method: str = "quweider",
    mask: ArrayLike | None = None,
    prior: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Split one plane's values into exactly `levels` classes (default 8), or into as many as are worth `prior` each."""
    if not isinstance(array, Histogram) and is_colour(np.shape(array)):
        raise InputError("quantize takes one plane: pass each colour on its own")
    classes = Classes.of(levels, prior)
    return _results(array, mask, [parse(method)], Settings(**options), classes, keep_going=False)[0]


def compare(
    array: ArrayLike | Histogram,
    methods: Iterable[str] | None = None,
    mask: ArrayLike | None = None,
    levels: int | None = None,
    **options: Unpack[Options],
) -> list[Result]:
    """One result per method (default: all that apply), from statistics gathered once. A failure has status `error`."""
    settings, classes = Settings(**options), None if levels is None else Classes(levels)
    if methods is None:
        specs = default_comparison(
            additive=bool(classes), histogram_only=bool(settings.window) or isinstance(array, Histogram)
        )
    else:
        specs = [parse(text) for text in ([methods] if isinstance(methods, str) else methods)]
    return _results(array, mask, specs, settings, classes, keep_going=True)


def _results(
    array: ArrayLike | Histogram,
    mask: ArrayLike | None,
    specs: Sequence[ChosenMethod],
    settings: Settings,
    classes: Classes | None,
    keep_going: bool,
) -> list[Result]:
    def solved(statistics: Statistics, group: Sequence[ChosenMethod]) -> dict[str, Split]:
        if keep_going:
            return solve_each(statistics, group, settings, classes)
        return {spec.text: solve(statistics, spec, settings, classes) for spec in group}

    for spec in specs:
        spec.check(settings, classes)
    if isinstance(array, Histogram):
        if mask is not None or settings.needs_pixels:
            raise UsageError("masks and filters need the pixels, and a histogram has none")
        splits = solved(Statistics.of_histogram(array), specs)
    else:
        planes, splits = planes_of(array, mask)[0], {}
        for group in group_by_preparation(specs, settings):
            prepared = [prepare(plane, group[0], settings) for plane in planes]
            found = solved(gather([one.plane for one in prepared], [spec.need(settings.bins) for spec in group]), group)
            speaker = next((one for one in prepared if one.settled is None), prepared[0])
            splits |= {text: speaker.conclude(split) for text, split in found.items()}
    return [_result(spec, splits[spec.text], settings, classes) for spec in specs]


def _result(spec: ChosenMethod, found: Split, settings: Settings, classes: Classes | None) -> Result:
    shown = found.thresholds, found.score, found.status, found.message, found.levels, found.counts, found.means
    return Result(spec.text, *shown, found, settings, classes is not None)
