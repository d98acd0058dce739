"""What a method is, and the `method` decorator that declares one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.settings import Classes, Settings
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.gather import Need, Statistic
from entropy_cli.stats.pairs import MAX_PAIR_LEVELS
from entropy_cli.stats.summary import MAX_SPAN


@dataclass(frozen=True)
class Parameter:
    name: str
    default: Any
    allowed: str  # in words, for errors and for `entthresh methods`
    convert: Callable[[str], Any]  # raises ValueError for a value that is not allowed


def choice(name: str, *options: str) -> Parameter:
    """A parameter that is one of some words; the first is the default."""
    return Parameter(name, options[0], " or ".join(options), lambda text: options[options.index(text)])


def number(name: str, default: float | None, low: float, high: float = math.inf) -> Parameter:
    """A parameter from `low` to `high`, written plainly or as a power of two (`2^29.5`)."""

    def convert(text: str) -> float:
        value = 2.0 ** float(text[2:]) if text.startswith("2^") else float(text)
        if not (low <= value <= high and math.isfinite(value)):
            raise ValueError(text)
        return value

    allowed = f"a number from {low:g} to {high:g}" if math.isfinite(high) else f"a number from {low:g} up"
    return Parameter(name, default, allowed, convert)


def _odd_side(text: str) -> int:
    return range(3, 32, 2)[range(3, 32, 2).index(int(text))]


WINDOW = Parameter("window", 3, "an odd number from 3 to 31", _odd_side)


@dataclass(frozen=True)
class Method:
    """A criterion with its description. `criterion(levels, **parameters)` must be pure."""

    name: str
    criterion: Callable[..., Criterion]
    summary: str = ""
    paper: str = ""
    use: str = ""  # when to pick it
    additive: bool = False  # it returns `ClassScores`, and so serves `quantize`
    parameters: tuple[Parameter, ...] = ()
    aliases: tuple[str, ...] = ()
    statistic: Callable[[dict[str, Any]], Statistic] | None = None  # from the parameters; None: the histogram is enough
    dense: bool = False  # it wants the empty levels too
    max_levels: int = MAX_SPAN  # data with more levels is binned to this many, unless the user sets the bins
    recipe: bool = False  # it brings its own filters, and so needs pixels

    @property
    def needs_pixels(self) -> bool:
        return self.statistic is not None or self.recipe


def method(name: str, **description: Any) -> Callable[[Callable[..., Criterion]], Method]:
    """Turn a function from `Levels` to a criterion into a `Method`. Its docstring's first line is the summary."""

    def declare(criterion: Callable[..., Criterion]) -> Method:
        return Method(name, criterion, (criterion.__doc__ or "").strip().partition("\n")[0], **description)

    return declare


@dataclass(frozen=True)
class ChosenMethod:
    """A method with its parameters filled in."""

    text: str  # as typed, in lower case
    method: Method = field(compare=False)
    arguments: dict[str, Any] = field(compare=False)

    def need(self, bins: int | None) -> Need:
        statistic = self.method.statistic
        if statistic and self.method.max_levels < MAX_SPAN and bins:
            bins = min(bins, MAX_PAIR_LEVELS)  # its matrix grows with the square of the levels
        return Need(statistic(self.arguments) if statistic else None, bins, self.method.max_levels)

    @property
    def needs_pixels(self) -> bool:
        return self.method.needs_pixels

    def check(self, settings: Settings, classes: Classes | None) -> None:
        """Refuse options that cannot go with this method."""
        name = self.method.name
        if classes and not self.method.additive:
            raise UsageError(
                f"{name} is not additive and gives one threshold only; 'entthresh methods' shows which quantize"
            )
        if classes and (settings.window or settings.despeckle):
            raise UsageError("--window and --despeckle are for masks, not for several classes")
        if settings.window and self.needs_pixels:
            raise UsageError(f"--window takes a method that needs only a histogram, and {name} needs pixels")
