"""Finding filters by name: the built-in ones, and those of the entry-point group `entthresh.filters`."""

from __future__ import annotations

from functools import cache
from importlib import import_module

from entropy_cli.core.errors import UsageError
from entropy_cli.core.installing import load_plugins
from entropy_cli.core.options import require
from entropy_cli.core.text import suggest_close_match
from entropy_cli.filters.base import Filter

BUILT_IN = ("median", "spots", "lines", "texture")  # each is the name of its module, and of the filter in it


def _import_built_in(name: str) -> Filter:
    """Import the module of a built-in filter, and return the filter."""
    return getattr(import_module(f"entropy_cli.filters.{name}"), name)


@cache
def load_all_filters() -> dict[str, Filter]:
    """Return every filter by its name in lower case: the built-in ones, and those of installed plugins."""
    filters = {name: _import_built_in(name) for name in BUILT_IN}

    def add_plugin(plugin: object) -> None:
        """Add a plugin's filter, or raise `UsageError` if it is no filter or its name is taken."""
        if not isinstance(plugin, Filter):
            raise UsageError("it is not declared with entropy_cli.plugin.image_filter")
        require(plugin.name.lower() not in filters, f"the name {plugin.name} is taken")
        filters[plugin.name.lower()] = plugin

    load_plugins("entthresh.filters", add_plugin)
    return filters


@cache
def parse_filter(text: str) -> tuple[Filter, float]:
    """Return the filter and the size in pixels that `NAME:SIZE` stands for. Raise `UsageError` if either is wrong."""
    name, _, size = text.partition(":")
    # The scan for plugins is slow, so a built-in filter does without it.
    chosen = _import_built_in(name) if name in BUILT_IN else load_all_filters().get(name)
    if chosen is None:
        advice = suggest_close_match(name, load_all_filters()) or "use " + ", ".join(load_all_filters())
        raise UsageError(f"unknown filter '{name}'; {advice}")
    allowed = f"from {chosen.smallest:g} to {chosen.largest:g} pixels"
    require(chosen.smallest <= float(size) <= chosen.largest, f"--filter {name} takes a size {allowed}, not {size}")
    return chosen, float(size)
