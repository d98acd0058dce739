"""Finding methods by name: the built-in ones, and those of the entry-point group `entthresh.methods`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator
from functools import cache
from importlib import import_module
from typing import Any

from entropy_cli.core.errors import UsageError, cause_of
from entropy_cli.methods.base import ChosenMethod, Method

_PAPERS = "kapur li_lee pal_pal chang quweider renyi fuzzy other_entropies baselines modes ght"
_MODULES = ("recipes.auto", *(f"histogram.{name}" for name in _PAPERS.split()))


def _key(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _find(name: str, methods: Iterable[Method]) -> Method | None:
    return next((method for method in methods if _key(name) in map(_key, (method.name, *method.aliases))), None)


def _built_in() -> Iterator[Method]:
    """Module by module, so that finding a common method does not import them all."""
    for name in _MODULES:
        module = import_module(f"entropy_cli.methods.{name}")
        for value in vars(module).values():
            if isinstance(value, Method) and value.criterion.__module__ == module.__name__:
                yield value


@cache
def all_methods() -> list[Method]:
    """Every method. A plugin that fails to load, or takes a name in use, is skipped with a warning."""
    from importlib.metadata import entry_points

    methods = list(_built_in())
    for entry in sorted(entry_points(group="entthresh.methods"), key=lambda entry: entry.name):
        try:
            plugin = entry.load()
            if not isinstance(plugin, Method):
                raise UsageError("it is not declared with entropy_cli.plugin.method")
            if _find(plugin.name, methods):
                raise UsageError(f"the name {plugin.name} is taken")
            methods.append(plugin)
        except Exception as error:
            warnings.warn(f"skipped the plugin {entry.value}: {cause_of(error)}", stacklevel=2)
    return methods


def default_comparison(additive: bool = False, histogram_only: bool = False) -> list[ChosenMethod]:
    specs = (parse(method.name) for method in all_methods() if method.additive or not additive)
    return [spec for spec in specs if not (histogram_only and spec.needs_pixels)]


@cache
def parse(text: str) -> ChosenMethod:
    """Read `NAME` or `NAME:key=value,key=value`, in any letter case."""
    text = text.strip().lower()
    name, _, settings = text.partition(":")
    method = _find(name, _built_in()) or _find(name, all_methods())  # the scan for plugins is slow, so it comes second
    if method is None:
        names = [name for method in all_methods() for name in (method.name, *method.aliases)]
        raise UsageError(f"unknown method '{name}'; {_near_miss(name, names) or 'see the list: entthresh methods'}")
    given = [_argument(method, setting) for setting in settings.split(",") if setting.strip()]
    if len(dict(given)) < len(given):
        raise UsageError(f"'{text}' sets a parameter twice")
    return ChosenMethod(
        text, method, {parameter.name: parameter.default for parameter in method.parameters} | dict(given)
    )


def _argument(method: Method, setting: str) -> tuple[str, Any]:
    key, _, value = (part.strip() for part in setting.partition("="))
    parameters = {parameter.name: parameter for parameter in method.parameters}
    if key not in parameters:
        hint = _near_miss(key, parameters) or f"it takes {', '.join(parameters) or 'none'}"
        raise UsageError(f"{method.name} has no parameter '{key}'; {hint}")
    try:
        return key, parameters[key].convert(value)
    except (ValueError, OverflowError):
        raise UsageError(f"{method.name}: {key} must be {parameters[key].allowed}, not '{value}'") from None


def _near_miss(word: str, known: Iterable[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(word, [name.lower() for name in known], n=1)
    return f"did you mean '{close[0]}'?" if close else ""
