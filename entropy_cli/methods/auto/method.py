"""The declaration of the method `auto`. It loads on every start, so its work is in `steps.py`, which loads on use."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Contrast, Mask, Method, PixelMethod, pixel_method
from entropy_cli.methods.histogram.li_lee import li, otsu
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.levels import Levels


def _score_contrast_levels(levels: Levels, dark: bool) -> Criterion:
    """Return the criterion that thresholds the contrast: Otsu's for dark objects, and Li's for bright ones.

    Ink is about equally dark throughout, while glowing objects differ by factors, which is what Li's measures.
    """
    return otsu.criterion(levels) if dark else li.criterion(levels, origin="zero")


@pixel_method(
    "auto",
    paper="this project",
    use="objects of any kind; dark ones need --invert",
    criterion=_score_contrast_levels,
    flattens=True,
    max_levels=1024,
)
def auto(image: Plane, settings: Settings, criterion: str = "") -> Contrast | Mask:
    """Measure the objects, flatten, denoise, threshold, and fit the outlines to the edges."""
    from entropy_cli.methods.auto.steps import fit_auto

    return fit_auto(image, settings, criterion or (otsu if settings.invert else li).name)


def wrap_in_auto_recipe(method: Method) -> PixelMethod:
    """Return a method that flattens, denoises and outlines as `auto` does, but finds its threshold by `method`.

    A plugin's method asks for this with `recipe=True`.
    """
    traits: dict[str, Any] = {field.name: getattr(method, field.name) for field in fields(method)} | {"flattens": True}
    return PixelMethod(**traits, fit=lambda image, settings, **_: auto.fit(image, settings, method.name))
