"""Options in a TOML file, under their long names."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from entropy_cli.core.errors import UsageError, cause_of
from entropy_cli.core.options import Option, Stage, options_of, require
from entropy_cli.core.settings import Bounds, Settings, get_defaults
from entropy_cli.core.text import join_notes, near_miss
from entropy_cli.core.text_files import read_toml
from entropy_cli.filters.registry import parse_filter
from entropy_cli.methods.registry import parse


def read_options(path: str, declared: Mapping[str, Option], command: str) -> dict[str, Any]:
    """The checked values, by the options' names in Python."""
    try:
        given = read_toml(path)
        if isinstance(given.get("model"), dict) and "model" in declared:
            from entropy_cli.models.registry import load_table

            given["model"] = load_table(given["model"], path)
        if "model" in declared and "split" not in declared:  # a file for measure makes its masks here
            splitting = get_defaults(Stage.SPLIT)
            given = {key: value for key, value in given.items() if key.replace("-", "_") not in splitting}
        return _checked(given, declared, command)
    except (UsageError, OSError) as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None


def as_keywords(settings: Settings) -> dict[str, Any]:
    """The method, and the options that are not at their defaults."""
    values = {name: getattr(settings, name) for name in options_of(Settings)}
    given = {name: value for name, value in values.items() if value != options_of(Settings)[name].default}
    return {"method": settings.methods[0]} | given


def as_toml(settings: Settings) -> str:
    given = as_keywords(settings).items()
    lines = [f"{name.replace('_', '-')} = {_toml(value)}\n" for name, value in given if name != "model"]
    if settings.model:
        lines += ["\n[model]\n", *(f"{key} = {_toml(value)}\n" for key, value in settings.model.as_table().items())]
    return "".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, Bounds):
        return _toml(str(value))
    if isinstance(value, list) and isinstance(value[0], list):
        return "[\n" + "".join(f"  {_toml(row)},\n" for row in value) + "]"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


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
    if option.loads:  # which checks for itself
        return True
    if option.kind is bool or isinstance(value, bool):
        return isinstance(value, bool) and (option.kind is bool or option.counts)
    return isinstance(value, str if option.kind is str and not option.parse else str | int | float)
