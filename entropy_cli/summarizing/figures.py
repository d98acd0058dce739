"""The figures of a group of images: its counts, the statistics of its objects, and how many of them are positive."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.summarizing.quantities import Condition, Quantity
from entropy_cli.summarizing.tables import Image

Figures = dict[str, str | int | float | None]  # by column; None if there is no such figure

COUNT_COLUMNS = ("images", "objects", "warnings", "errors", "foreground", "unit")
STATISTICS = ("mean", "sd", "p10", "median", "p90", "sum")  # the endings of each quantity's columns
POSITIVE_COLUMNS = ("positive", "positive_percent", "cutoff")
_QUANTILES = np.array([0.1, 0.5, 0.9])  # for p10, median and p90


def compute_figures(
    images: Sequence[Image], quantities: Sequence[Quantity], condition: Condition | None, cutoff: float | None
) -> Figures:
    """Return a group's figures. Failed images add only to the counts of images, and are never zeros."""
    measured = [image for image in images if not image.failure]
    foregrounds = [image.foreground for image in measured if not math.isnan(image.foreground)]
    object_count = sum(image.count for image in measured) if measured else None
    figures: Figures = {
        "images": len(images),
        "objects": object_count,
        "warnings": sum(bool(image.warnings) for image in images),
        "errors": len(images) - len(measured),
        "foreground": math.fsum(foregrounds) / len(foregrounds) if foregrounds else None,
        "unit": measured[0].unit if measured else None,
    }
    # Without objects, a sum or a count is truly 0. With objects that have no value, it is unknown.
    zero = 0 if object_count == 0 else None
    for quantity in quantities:
        values = quantity.compute_values(measured)
        statistics = _compute_statistics(values) if len(values) else [None] * (len(STATISTICS) - 1) + [zero]
        figures |= {f"{quantity.name}_{ending}": value for ending, value in zip(STATISTICS, statistics, strict=True)}
    if condition:
        values = condition.quantity.compute_values(measured)
        figures |= {"positive": zero, "positive_percent": None, "cutoff": cutoff}
        if len(values) and cutoff is not None:
            positive = condition.count_positive(values, cutoff)
            figures |= {"positive": positive, "positive_percent": 100 * positive / len(values)}
    return figures


def _compute_statistics(values: Floats) -> Sequence[float | None]:
    """Return the `STATISTICS` of one value or more. `sd` divides by n - 1, and so is None for a single value."""
    values = np.sort(values)  # so that the order of the rows changes no digit of a sum
    quantiles = np.interp(_QUANTILES * (len(values) - 1), np.arange(len(values)), values)
    deviation = float(values.std(ddof=1)) if len(values) > 1 else None
    return [float(values.mean()), deviation, *quantiles.tolist(), float(values.sum())]
