"""What `--columns` and `--positive` name: a column of objects.csv, or the ratio of two. No text is ever evaluated."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence

import numpy as np

from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Floats
from entropy_cli.core.records import record
from entropy_cli.summarizing.entries import NUMBER, find_column, make_unknown_column_error
from entropy_cli.summarizing.tables import Image

# The columns that describe a channel's brightness, and end in that channel.
_INTENSITY_COLUMN = re.compile(r"(?:mean|sum|min|max|std|median|ring_mean|background)_(.+)")


@record
class Quantity:
    """A number that each object has."""

    columns: tuple[str, ...]  # a single column, or a numerator and a denominator

    @property
    def name(self) -> str:
        """Return its name, such as "area" or "mean_1/ring_mean_1"."""
        return "/".join(self.columns)

    @property
    def has_unit(self) -> bool:
        """Return whether it may depend on the unit of length, as all but brightness may."""
        return not all(map(get_channel, self.columns))

    def compute_values(self, images: Sequence[Image]) -> Floats:
        """Return the values of the images' objects, of shape (objects with a value,). A division by zero gives none."""
        values, *divisors = (
            np.concatenate([np.empty(0), *(image.values[column] for image in images if image.count)])
            for column in self.columns
        )
        if divisors:
            with np.errstate(all="ignore"):
                values = values / divisors[0]
        return values[np.isfinite(values)]


@record
class Condition:
    """What makes an object positive."""

    quantity: Quantity
    sign: str  # ">" or "<"
    cutoff: float | None  # None if a method is to find it

    def count_positive(self, values: Floats, cutoff: float) -> int:
        """Return how many of the values lie beyond the cutoff."""
        return int(np.count_nonzero(values > cutoff if self.sign == ">" else values < cutoff))


def get_channel(column: str) -> str:
    """Return the channel whose brightness a column describes, such as "1" for mean_1; or "" for any other column."""
    return match[1] if (match := _INTENSITY_COLUMN.fullmatch(column)) else ""


def parse_quantity(text: str, columns: Collection[str], option: str) -> Quantity:
    """Return the quantity that is one of the `columns`, or else a ratio A/B. An error names the `option`."""
    # A channel's name may hold a slash too, so each is tried.
    readings = [(text,), *((text[: slash.start()], text[slash.end() :]) for slash in re.finditer("/", text))]
    for names in readings:
        found = tuple(filter(None, (find_column(name.strip(), columns) for name in names)))
        if len(found) == len(names):
            return Quantity(found)
    unknown = next(name.strip() for name in readings[-1] if not find_column(name.strip(), columns))
    raise make_unknown_column_error(option, unknown, columns)


def parse_condition(text: str, columns: Collection[str]) -> Condition:
    """Return the condition in text such as "mean_1>300", "area<50" or "mean_1". Raise `UsageError` for other text."""
    comparison = re.fullmatch(r"(.*)([<>])([^<>]*)", text, re.DOTALL)
    if not comparison or find_column(text.strip(), columns):
        return Condition(parse_quantity(text, columns, "--positive"), ">", None)
    name, sign, number = (part.strip() for part in comparison.groups())
    if not NUMBER.fullmatch(number) or "," in number:
        advice = "write a column, > or <, and a number with a decimal point, all in double quotes"
        raise UsageError(f'--positive {text}: {advice}, as in "mean_1>300.5"')
    require(math.isfinite(float(number)), f"--positive {text}: the number is too large")
    return Condition(parse_quantity(name, columns, "--positive"), sign, float(number))
