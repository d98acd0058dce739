"""Declaring an option once, as a dataclass field. Flags, help, keywords, checks and the `settings` column follow."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import field, fields, replace
from functools import cache
from numbers import Integral, Real
from typing import Any, cast

from entropy_cli.core.errors import UsageError
from entropy_cli.core.records import record
from entropy_cli.core.text import shorten


@record
class Option:
    group: str  # its heading in --help
    kind: type | tuple[str, ...]  # bool, int, float, str, or the words to choose from
    help: str
    default: Any = None
    metavar: str | None = None
    flag: str = ""  # if it is not the field's name
    short: str = ""
    low: float = -math.inf
    high: float = math.inf
    parse: Callable[[str], Any] | None = None  # of text; raises UsageError
    loads: Callable[[Any], Any] | None = None  # from a path to what its file holds, which it also takes as it is
    repeats: bool = False
    pair: bool = False  # its text is A:B, for which the library and a settings file also take two values
    counts: bool = False  # its value is how often the flag is given
    path: dict[str, bool] | None = None  # what click.Path is to check
    commands: tuple[str, ...] = ("threshold", "quantize", "compare", "measure")
    in_library: bool = True

    def checked(self, value: Any) -> Any:
        """The value in its plain type."""
        if value is None:
            return self.default
        if self.repeats:
            values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            return tuple(map(self._checked, values))
        return self._checked(value)

    def _checked(self, value: Any) -> Any:
        value = value.item() if getattr(value, "shape", None) == () else value  # NumPy's scalars
        if self.pair and isinstance(value, tuple | list):
            value = ":".join("" if part is None or part in (-math.inf, math.inf) else str(part) for part in value)
        if self.loads:
            return self.loads(value)
        if self.parse:
            return self.parse(str(value))
        if isinstance(self.kind, tuple):
            self._require(isinstance(value, str) and value.lower() in self.kind, " or ".join(self.kind), value)
            return value.lower()
        if self.kind is bool:
            self._require(isinstance(value, Integral), "true or false", value)
        elif self.kind is not str:
            is_finite = isinstance(value, Real) and -sys.float_info.max <= cast(float, value) <= sys.float_info.max
            self._require(is_finite, "a finite number", value)
            self._require(self.kind is float or value % 1 == 0, "a whole number", value)
            allowed = f"from {self.low:g} to {self.high:g}" if self.high < math.inf else f"at least {self.low:g}"
            self._require(self.low <= value <= self.high, allowed, value)
        return self.kind(value)

    def _require(self, condition: bool, allowed: str, value: Any) -> None:
        if not condition:
            raise UsageError(f"{self.flag} must be {allowed}, not {shorten(repr(value))}")

    def words(self, value: Any) -> Iterator[str]:
        """What to type for this value."""
        if value == self.default:
            return
        for one in value if self.repeats else [value]:
            yield self.flag
            if self.kind is not bool:
                yield str(one).removesuffix(".0") if isinstance(one, float) else str(one)


def option(group: str, kind: type | tuple[str, ...], help: str, kw_only: bool = False, **details: Any) -> Any:
    """A new option among released ones is `kw_only`, so that they keep their places as arguments."""
    details.setdefault("default", False if kind is bool else () if details.get("repeats") else None)
    return field(default=details["default"], kw_only=kw_only, metadata={"option": Option(group, kind, help, **details)})


@cache
def options_of(owner: type) -> dict[str, Option]:
    """A dataclass's options, by the names of its fields."""
    declared = {one.name: one.metadata["option"] for one in fields(owner) if one.metadata}
    return {name: replace(one, flag=one.flag or f"--{name.replace('_', '-')}") for name, one in declared.items()}


def check_options(given: Any) -> None:
    """Put each option of a frozen dataclass in its plain type, or raise `UsageError`."""
    for name, declared in options_of(given.__class__).items():
        object.__setattr__(given, name, declared.checked(getattr(given, name)))


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise UsageError(complaint)
