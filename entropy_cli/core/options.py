"""Declaring an option once, as a dataclass field. Flags, help, keywords, checks and the `settings` column follow."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import field, fields, replace
from enum import IntEnum
from functools import cache
from numbers import Integral, Real
from typing import Any, cast

from entropy_cli.core.errors import UsageError
from entropy_cli.core.records import record
from entropy_cli.core.text import shorten


class Stage(IntEnum):
    """The stages of the work on an image, in order. Each option of `Settings` belongs to the first that uses it."""

    READ = 1  # the file, as frames
    CHANNEL = 2  # which plane, which of its pixels, and whether its objects are dark
    FILTER = 3
    FLATTEN = 4
    SEARCH = 5  # for the threshold
    ADJUST = 6  # the threshold that was found
    CLEAN_UP = 7  # changing the shapes in the mask
    SPLIT = 8
    SELECT = 9  # dropping whole objects
    MEASURE = 10
    WRITE = 11


@record
class Option:
    """All that is declared about one option: its type and range, its flag and help, and where it applies."""

    group: str  # its heading in --help, unless a command lists it under another
    kind: type | tuple[str, ...]  # bool, int, float, str, or the words to choose from
    help: str
    default: Any = None
    metavar: str | None = None
    flag: str = ""  # if it is not the field's name
    short: str = ""
    low: float = -math.inf
    high: float = math.inf
    parse: Callable[[str], Any] | None = None  # from text to its value; raises UsageError
    loads: Callable[[Any], Any] | None = None  # from a path to what its file holds, which it also takes as it is
    repeats: bool = False
    pair: bool = False  # its text is A:B, for which the library and a settings file also take two values
    counts: bool = False  # its value is how often the flag is given
    path: dict[str, bool] | None = None  # what click.Path is to check
    commands: tuple[str, ...] = ("threshold", "quantize", "compare", "measure")
    hidden_in: tuple[str, ...] = ()  # those of `commands` on which it has no effect: they accept it, but do not list it
    in_library: bool = True
    stage: Stage | None = None  # None: it shapes no result

    def convert_value(self, value: Any) -> Any:
        """Return the value in the option's type (a tuple if it repeats, for None the default) or raise `UsageError`."""
        if value is None:
            return self.default
        if self.repeats:
            values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
            return tuple(map(self._convert_single, values))
        return self._convert_single(value)

    def _convert_single(self, value: Any) -> Any:
        """Return one value in the option's type, or raise `UsageError` if its type or size is wrong."""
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
        """Unless the condition holds, raise a `UsageError` that names the flag, what is allowed, and the value."""
        if not condition:
            raise UsageError(f"{self.flag} must be {allowed}, not {shorten(repr(value))}")

    def format_arguments(self, value: Any) -> Iterator[str]:
        """Yield the command-line arguments that set this value, such as "--blur" and "2"; none for the default."""
        if value == self.default:
            return
        for single in value if self.repeats else [value]:
            yield self.flag
            if self.kind is not bool:
                yield str(single).removesuffix(".0") if isinstance(single, float) else str(single)


def option(group: str, kind: type | tuple[str, ...], help: str, kw_only: bool = False, **details: Any) -> Any:
    """Return a dataclass field that declares an option. `details` are further fields of `Option`.

    A new option among released ones is `kw_only`, so that those keep their places as positional arguments.
    """
    details.setdefault("default", False if kind is bool else () if details.get("repeats") else None)
    return field(default=details["default"], kw_only=kw_only, metadata={"option": Option(group, kind, help, **details)})


@cache
def get_declared_options(owner: type) -> dict[str, Option]:
    """Return the options that a dataclass declares, by the names of its fields, with their flags filled in."""
    declared = {member.name: member.metadata["option"] for member in fields(owner) if member.metadata}
    return {
        name: replace(details, flag=details.flag or f"--{name.replace('_', '-')}") for name, details in declared.items()
    }


def check_options(instance: Any) -> None:
    """Convert each option of a frozen dataclass to its declared type, in place, or raise `UsageError`."""
    for name, declared in get_declared_options(instance.__class__).items():
        object.__setattr__(instance, name, declared.convert_value(getattr(instance, name)))


def require(condition: object, complaint: str) -> None:
    """Raise `UsageError(complaint)` unless the condition is true."""
    if not condition:
        raise UsageError(complaint)
