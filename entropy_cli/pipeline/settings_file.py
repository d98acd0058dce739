"""Options in a TOML file, under their long names."""

from __future__ import annotations

import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from entropy_cli.core.errors import UsageError, cause_of
from entropy_cli.core.options import Option, options_of, require
from entropy_cli.core.settings import Bounds, Settings
from entropy_cli.core.text import join_notes, near_miss
from entropy_cli.filters.registry import parse_filter
from entropy_cli.images.text import wide_encoding
from entropy_cli.methods.registry import parse

_MOST_BYTES = 1 << 20


def read_options(path: str, declared: Mapping[str, Option], command: str) -> dict[str, Any]:
    """The checked values, by the options' names in Python."""
    try:
        return _checked(_parsed(path), declared, command)
    except (UsageError, OSError) as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None


def as_toml(settings: Settings) -> str:
    """The method, and the options that are not at their defaults."""
    declared = options_of(Settings)
    given = {
        one.flag: getattr(settings, name) for name, one in declared.items() if getattr(settings, name) != one.default
    }
    return "".join(
        f"{flag[2:]} = {_toml(value)}\n" for flag, value in ({"--method": settings.methods[0]} | given).items()
    )


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return _toml(str(value)) if isinstance(value, Bounds) else f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _parsed(path: str) -> dict[str, Any]:
    with open(path, "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    require(len(data) <= _MOST_BYTES, "it is too large for a settings file")
    try:
        text = data.decode(wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        raise UsageError("it is not UTF-8 text") from None
    lines = [
        line.removeprefix("\ufeff")
        for line in text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    ]
    try:
        return tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else "".join(text.split("\n")[-1:])
        raise UsageError(f"not valid TOML: {error}: {line.strip()[:80]}") from None


def _checked(given: dict[str, Any], declared: Mapping[str, Option], command: str) -> dict[str, Any]:
    names = {one.flag.removeprefix("--"): name for name, one in declared.items()}
    values: dict[str, Any] = {}
    require(given, "it holds no setting")
    for key, value in given.items():
        name = names.get(key.replace("_", "-"))
        if name is None:
            raise UsageError(join_notes(f"{command} has no option '{key}'", near_miss(key, names)))
        require(name not in values, f"'{key}' is given twice")
        option = declared[name]
        for part in value if isinstance(value, list) and (option.repeats or option.pair) else [value]:
            require(_has_fitting_type(part, option), f"{key} cannot be {part!r}")
        try:
            values[name] = option.checked(value)
        except UsageError as error:
            raise UsageError(str(error).removeprefix("--") if key in str(error) else f"{key}: {error}") from None
    for text in [values["method"]] if isinstance(values.get("method"), str) else values.get("method", ()):
        parse(text)
    for text in values.get("filter", ()):
        parse_filter(text)
    return values


def _has_fitting_type(value: Any, option: Option) -> bool:
    """Python would take true for 1, and anything for a text."""
    if option.kind is bool or isinstance(value, bool):
        return isinstance(value, bool) and (option.kind is bool or option.counts)
    return isinstance(value, str if option.kind is str and not option.parse else str | int | float)
