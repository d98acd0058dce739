"""The criterion of `auto`. Its filters are in `entropy_cli.methods.recipes.contrast`."""

from __future__ import annotations

from entropy_cli.methods.base import method
from entropy_cli.methods.histogram.li_lee import li, otsu
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.levels import Levels


def criterion_name(dark: bool) -> str:
    return (otsu if dark else li).name


@method("auto", paper="this project", use="start here: pages (with --invert) and nuclei", recipe=True, max_levels=1024)
def auto(levels: Levels, dark: bool) -> Criterion:
    """Flatten, denoise, threshold, fit the outlines to the edges and drop faint objects."""
    # Ink is about equally dark throughout, while glowing objects differ by factors, which is what `li` measures.
    return otsu.criterion(levels) if dark else li.criterion(levels, origin="zero")
