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
from entropy_cli.core.text import near_miss
from entropy_cli.methods.base import ChosenMethod, Method, PixelMethod, no_criterion, with_true_objects

_PAPERS = "kapur li_lee pal_pal chang quweider renyi masi fuzzy other_entropies baselines modes ght fixed"
_MODULES = ("auto.method", *(f"histogram.{name}" for name in _PAPERS.split()), "page.method", "local.rules")
GIVEN_LABELS = ChosenMethod("labels", Method("--labels", no_criterion), {})  # stands in the rows of `measure --labels`


def _key(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())


def _find(name: str, methods: Iterable[Method]) -> Method | None:
    return next((method for method in methods if _key(name) in map(_key, (method.name, *method.aliases))), None)


def _built_in() -> Iterator[Method]:
    """Module by module, so that finding a common method does not import them all."""
    for name in _MODULES:
        module = import_module(f"entropy_cli.methods.{name}")
        for value in vars(module).values():
            function = value.fit if isinstance(value, PixelMethod) else getattr(value, "criterion", None)
            if isinstance(value, Method) and (value.given or function.__module__ == module.__name__):
                yield value


@cache
def all_methods() -> list[Method]:
    from entropy_cli.methods.auto.method import with_criterion

    methods = list(_built_in())

    def accept(plugin: object) -> None:
        if not isinstance(plugin, Method):
            raise UsageError("it is not declared with entropy_cli.plugin.method")
        if _find(plugin.name, methods):
            raise UsageError(f"the name {plugin.name} is taken")
        if isinstance(plugin, PixelMethod) and plugin.black_objects:
            plugin = with_true_objects(plugin)
        methods.append(with_criterion(plugin) if plugin.recipe else plugin)

    load_plugins("entthresh.methods", accept)
    return methods


@lru_cache(maxsize=64)
def chosen_methods(settings: Settings) -> list[ChosenMethod]:
    """The methods that were named, each once, or else all that suit the settings."""
    if settings.labels:
        return [GIVEN_LABELS]
    if settings.methods:
        chosen = list(dict.fromkeys(map(parse, settings.methods)))
    else:
        chosen = [parse(method.name) for method in all_methods() if not (method.given or _objection(method, settings))]
    for one in chosen:
        if objection := _objection(one.method, settings):
            raise UsageError(objection)
        if (key := one.method.given) and one.arguments[key] is None:
            raise UsageError(f"{one.method.name} needs its threshold, as in -m {one.method.name}:{key}=100")
    if settings.window:
        from entropy_cli.methods.local.windows import in_windows

        return list(map(in_windows, chosen))
    return chosen


def _objection(method: Method, settings: Settings) -> str:
    if settings.quantizes and not method.additive:
        return f"{method.name} is not additive and gives one threshold only; 'entthresh methods' shows which quantize"
    if (settings.classes or 2) > 2 and not method.additive:
        return f"--classes takes an additive method such as otsu, li or kapur, and {method.name} is not one"
    if settings.window and method.given:
        return f"--window finds thresholds, so it cannot go with {method.name}"
    if settings.window and method.needs_pixels:
        return f"--window takes a method that needs only a histogram, and {method.name} needs pixels"
    return ""


@cache
def parse(text: str) -> ChosenMethod:
    """Read `NAME` or `NAME:key=value,key=value`, in any letter case."""
    text = text.strip().lower()
    name, _, settings = text.partition(":")
    method = _find(name, _built_in()) or _find(name, all_methods())  # the scan for plugins is slow, so it comes second
    if method is None:
        names = [name for method in all_methods() for name in (method.name, *method.aliases)]
        raise UsageError(f"unknown method '{name}'; {near_miss(name, names) or 'see the list: entthresh methods'}")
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
        hint = near_miss(key, parameters) or f"it takes {', '.join(parameters) or 'none'}"
        raise UsageError(f"{method.name} has no parameter '{key}'; {hint}")
    try:
        return key, parameters[key].convert(value)
    except (ValueError, OverflowError):
        raise UsageError(f"{method.name}: {key} must be {parameters[key].allowed}, not '{value}'") from None
