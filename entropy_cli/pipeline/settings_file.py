"""Read and write settings files: TOML files that hold options under their long names, and perhaps a `[model]` table."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.options import Option, Stage, get_declared_options, require
from entropy_cli.core.settings import Bounds, Settings, get_defaults
from entropy_cli.core.text import join_notes, suggest_close_match
from entropy_cli.core.text_files import read_toml
from entropy_cli.filters.registry import parse_filter
from entropy_cli.methods.registry import parse_method

_TUNED_NAMES = ("model", "classes", "keep", "factor", "clamp")  # what `tune` may write, but takes as no option


def read_settings_file(
    path: str, declared: Mapping[str, Option], command: str, remark: Callable[[str], object] = lambda _: None
) -> dict[str, Any]:
    """Read a settings file, and return its checked values by the options' names in Python.

    `declared` holds the options that are allowed, and `command` is named in messages. Any fault in the file raises a
    `UsageError` that begins with its path. For `tune`, `remark` is told which of its values are to be found anew.
    """
    try:
        table = read_toml(path)
        require(table, "it holds no setting")
        if command == "tune":
            table = drop_tuned_values(table, lambda text: remark(f"{path}: {text}"))
        if isinstance(table.get("model"), dict) and "model" in declared:
            from entropy_cli.models.registry import load_table

            table["model"] = load_table(table["model"], path)
        if "model" in declared and "split" not in declared:  # a file for `measure` also serves for masks alone
            splitting_options = get_defaults(Stage.SPLIT)
            table = {key: value for key, value in table.items() if key.replace("-", "_") not in splitting_options}
            require(table, "it holds no setting")
        return _check_table(table, declared, command)
    except (UsageError, OSError) as error:
        raise UsageError(f"{path}: {describe_error(error)}") from None


def drop_tuned_values(values: Mapping[str, Any], remark: Callable[[str], object]) -> dict[str, Any]:
    """Return settings by name without those that `tune` always finds anew, and tell `remark` of any that were there.

    A model's method goes with it, since that is a threshold on its probabilities.
    """
    names = (*_TUNED_NAMES, "method") if values.get("model") else _TUNED_NAMES
    if dropped := [name for name in names if values.get(name)]:
        remark(f"tuning again finds these anew: {', '.join(dropped)}; the other settings stay as they are")
    return {name: value for name, value in values.items() if name not in names}


def convert_to_keywords(settings: Settings) -> dict[str, Any]:
    """Return the first method and the options that are not at their defaults, as keyword arguments for the library."""
    values = {name: getattr(settings, name) for name in get_declared_options(Settings)}
    changed = {name: value for name, value in values.items() if value != get_declared_options(Settings)[name].default}
    return {"method": settings.methods[0]} | changed


def format_settings_as_toml(settings: Settings) -> str:
    """Return the text of a settings file: the method, the options that are not at their defaults, and any model."""
    keywords = convert_to_keywords(settings).items()
    lines = [f"{name.replace('_', '-')} = {_format_toml_value(value)}\n" for name, value in keywords if name != "model"]
    if settings.model:
        lines += [
            "\n[model]\n",
            *(f"{key} = {_format_toml_value(value)}\n" for key, value in settings.model.as_table().items()),
        ]
    return "".join(lines)


def _format_toml_value(value: Any) -> str:
    """Return a number, boolean, string, range or list in TOML's syntax. A list of lists gets a line for each row."""
    if isinstance(value, Bounds):
        return _format_toml_value(str(value))
    if isinstance(value, list) and isinstance(value[0], list):
        return "[\n" + "".join(f"  {_format_toml_value(row)},\n" for row in value) + "]"
    if isinstance(value, tuple | list):
        return f"[{', '.join(map(_format_toml_value, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _check_table(table: dict[str, Any], declared: Mapping[str, Option], command: str) -> dict[str, Any]:
    """Check the keys and values of a settings file, and return the converted values by the options' names in Python.

    An unknown or repeated key, a wrong value, or a wrong method or filter raises `UsageError`.
    """
    names_by_key = {option.flag.removeprefix("--"): name for name, option in declared.items()}
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = names_by_key.get(key.replace("_", "-"))
        if name is None:
            raise UsageError(join_notes(f"{command} has no option '{key}'", suggest_close_match(key, names_by_key)))
        require(name not in values, f"'{key}' is given twice")
        option = declared[name]
        for part in value if isinstance(value, list) and (option.repeats or option.pair) else [value]:
            require(_has_fitting_type(part, option), f"{key} cannot be {part!r}")
        try:
            values[name] = option.convert_value(value)
        except UsageError as error:
            raise UsageError(str(error).removeprefix("--") if key in str(error) else f"{key}: {error}") from None
    for text in [values["method"]] if isinstance(values.get("method"), str) else values.get("method", ()):
        parse_method(text)
    for text in values.get("filter", ()):
        parse_filter(text)
    return values


def _has_fitting_type(value: Any, option: Option) -> bool:
    """Return whether a value from a TOML file has a type that suits the option.

    Converting it would not tell, because Python takes true for 1, and turns anything into a string.
    """
    if option.loads:  # the loader checks the value
        return True
    if option.kind is bool or isinstance(value, bool):
        return isinstance(value, bool) and (option.kind is bool or option.counts)
    return isinstance(value, str if option.kind is str and not option.parse else str | int | float)
