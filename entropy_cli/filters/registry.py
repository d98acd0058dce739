"""Finding filters by name: the built-in ones, and those of the entry-point group `entthresh.filters`."""

from __future__ import annotations

from functools import cache
from importlib import import_module

from entropy_cli.core.errors import UsageError
from entropy_cli.core.installing import load_plugins
from entropy_cli.core.options import require
from entropy_cli.core.text import near_miss
from entropy_cli.filters.base import Filter

BUILT_IN = ("median", "spots", "lines", "texture")  # each is the name of its module, and of the filter in it


def _built_in(name: str) -> Filter:
    return getattr(import_module(f"entropy_cli.filters.{name}"), name)


@cache
def all_filters() -> dict[str, Filter]:
    filters = {name: _built_in(name) for name in BUILT_IN}

    def accept(plugin: object) -> None:
        if not isinstance(plugin, Filter):
            raise UsageError("it is not declared with entropy_cli.plugin.image_filter")
        require(plugin.name.lower() not in filters, f"the name {plugin.name} is taken")
        filters[plugin.name.lower()] = plugin

    load_plugins("entthresh.filters", accept)
    return filters


@cache
def parse_filter(text: str) -> tuple[Filter, float]:
    """From `KIND:SIZE`, as `Settings` holds it."""
    name, _, size = text.partition(":")
    found = _built_in(name) if name in BUILT_IN else all_filters().get(name)  # the scan for plugins is slow
    if found is None:
        raise UsageError(
            f"unknown filter '{name}'; {near_miss(name, all_filters()) or 'use ' + ', '.join(all_filters())}"
        )
    allowed = f"from {found.smallest:g} to {found.largest:g} pixels"
    require(found.smallest <= float(size) <= found.largest, f"--filter {name} takes a size {allowed}, not {size}")
    return found, float(size)
