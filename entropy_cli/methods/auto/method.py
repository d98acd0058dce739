"""`auto`: a recipe for objects on an uneven background."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Contrast, Mask, Method, PixelMethod, pixel_method
from entropy_cli.methods.histogram.li_lee import li, otsu
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.levels import Levels

_USE = "objects of any kind; dark ones need --invert"


def _criterion(levels: Levels, dark: bool) -> Criterion:
    # Ink is about equally dark throughout, while glowing objects differ by factors, which is what `li` measures.
    return otsu.criterion(levels) if dark else li.criterion(levels, origin="zero")


@pixel_method("auto", paper="this project", use=_USE, criterion=_criterion, flattens=True, max_levels=1024)
def auto(image: Plane, settings: Settings, criterion: str = "") -> Contrast | Mask:
    """Measure the objects, flatten, denoise, threshold, and fit the outlines to the edges."""
    from entropy_cli.methods.auto.steps import fit_scene

    return fit_scene(image, settings, criterion or (otsu if settings.invert else li).name)


def with_criterion(method: Method) -> PixelMethod:
    """What `recipe=True` asks for: this recipe around another method's criterion."""
    described: dict[str, Any] = {one.name: getattr(method, one.name) for one in fields(method)} | {"flattens": True}
    return PixelMethod(**described, fit=lambda image, settings, **_: auto.fit(image, settings, method.name))
