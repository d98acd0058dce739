"""Finding methods by name: the built-in ones, and those of the entry-point group `entthresh.methods`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from importlib import import_module
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.installing import load_plugins
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import suggest_close_match
from entropy_cli.methods.base import ChosenMethod, Method, PixelMethod, make_objects_true, skip_search

# The modules that hold the built-in methods, in the order in which those are listed.
_HISTOGRAM_MODULES = "kapur li_lee pal_pal chang quweider renyi masi fuzzy other_entropies baselines modes ght fixed"
_MODULES = ("auto.method", *(f"histogram.{name}" for name in _HISTOGRAM_MODULES.split()), "page.method", "local.rules")
# `measure --labels` runs no method, so this stands in for one in its rows.
LABELS_METHOD = ChosenMethod("labels", Method("--labels", skip_search), {})


def _normalise_name(name: str) -> str:
    """Return a method's name in the form in which names are compared: lower case, without `-`, `_` and spaces."""
    return re.sub(r"[-_ ]", "", name.lower())


def _find_method(name: str, methods: Iterable[Method]) -> Method | None:
    """Return the first of `methods` that has this name or alias, or None."""
    return next(
        (method for method in methods if _normalise_name(name) in map(_normalise_name, (method.name, *method.aliases))),
        None,
    )


def _load_built_in() -> Iterator[Method]:
    """Yield the built-in methods, module by module, so that finding a common method does not import them all."""
    for name in _MODULES:
        module = import_module(f"entropy_cli.methods.{name}")
        for value in vars(module).values():
            function = value.fit if isinstance(value, PixelMethod) else getattr(value, "criterion", None)
            # A method that the module only imports is yielded from the module that defines it.
            if isinstance(value, Method) and (value.given or function.__module__ == module.__name__):
                yield value


@cache
def load_all_methods() -> list[Method]:
    """Return the built-in methods and then those of the installed plugins. They are loaded once."""
    from entropy_cli.methods.auto.method import wrap_in_auto_recipe

    methods = list(_load_built_in())

    def register_plugin(plugin: object) -> None:
        """Add a plugin's method to the list, wrapped if need be. Refuse a taken name, or what is no method."""
        if not isinstance(plugin, Method):
            raise UsageError("it is not declared with entropy_cli.plugin.method")
        if _find_method(plugin.name, methods):
            raise UsageError(f"the name {plugin.name} is taken")
        if isinstance(plugin, PixelMethod) and plugin.black_objects:
            plugin = make_objects_true(plugin)
        methods.append(wrap_in_auto_recipe(plugin) if plugin.recipe else plugin)

    load_plugins("entthresh.methods", register_plugin)
    return methods


@lru_cache(maxsize=64)
def choose_methods(settings: Settings) -> list[ChosenMethod]:
    """Return the methods to run: those that the settings name, each once, or else all that suit the settings.

    With `--window` each is wrapped to run in windows. Raise `UsageError` if a method cannot go with the settings.
    """
    if settings.labels:
        return [LABELS_METHOD]
    if settings.methods:
        methods = list(dict.fromkeys(map(parse_method, settings.methods)))
    else:
        methods = [
            parse_method(method.name)
            for method in load_all_methods()
            if not (method.given or _describe_conflict(method, settings))
        ]
    for chosen in methods:
        if conflict := _describe_conflict(chosen.method, settings):
            raise UsageError(conflict)
        if (key := chosen.method.given) and chosen.arguments[key] is None:
            raise UsageError(f"{chosen.method.name} needs its threshold, as in -m {chosen.method.name}:{key}=100")
    if settings.window:
        from entropy_cli.methods.local.windows import make_windowed_method

        return list(map(make_windowed_method, methods))
    return methods


def _describe_conflict(method: Method, settings: Settings) -> str:
    """Return the reason why a method cannot go with these settings, or an empty string if it can."""
    if settings.quantizes and not method.additive:
        return (
            f"{method.name} is not additive and gives one threshold only; "
            "'entthresh methods' shows which methods can quantize"
        )
    if (settings.classes or 2) > 2 and not method.additive:
        return f"--classes takes an additive method such as otsu, li or kapur, and {method.name} is not one"
    if settings.window and method.given:
        return f"--window finds a threshold for each area, so it cannot go with {method.name}, whose threshold is given"
    if settings.window and method.needs_pixels:
        return f"--window takes a method that needs only a histogram, and {method.name} needs pixels"
    return ""


@cache
def parse_method(text: str) -> ChosenMethod:
    """Return the method that `NAME` or `NAME:key=value,key=value` chooses, in any letter case.

    Parameters that are not set get their defaults. Raise `UsageError` for an unknown name or a wrong parameter.
    """
    text = text.strip().lower()
    name, _, assignments = text.partition(":")
    # The scan for plugins is slow, so it comes second.
    method = _find_method(name, _load_built_in()) or _find_method(name, load_all_methods())
    if method is None:
        names = [name for method in load_all_methods() for name in (method.name, *method.aliases)]
        raise UsageError(
            f"unknown method '{name}'; {suggest_close_match(name, names) or 'see the list: entthresh methods'}"
        )
    arguments = [_parse_argument(method, assignment) for assignment in assignments.split(",") if assignment.strip()]
    if len(dict(arguments)) < len(arguments):
        raise UsageError(f"'{text}' sets a parameter twice")
    defaults = {parameter.name: parameter.default for parameter in method.parameters}
    return ChosenMethod(text, method, defaults | dict(arguments))


def _parse_argument(method: Method, assignment: str) -> tuple[str, Any]:
    """Return the name and the converted value from a method's `key=value`. Raise `UsageError` if either is wrong."""
    key, _, value = (part.strip() for part in assignment.partition("="))
    parameters = {parameter.name: parameter for parameter in method.parameters}
    if key not in parameters:
        hint = suggest_close_match(key, parameters) or f"it takes {', '.join(parameters) or 'none'}"
        raise UsageError(f"{method.name} has no parameter '{key}'; {hint}")
    try:
        return key, parameters[key].convert(value)
    except (ValueError, OverflowError):
        raise UsageError(f"{method.name}: {key} must be {parameters[key].allowed}, not '{value}'") from None
