"""`auto`: a recipe for objects on an uneven background."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.methods.base import Contrast, Mask, Method, PixelMethod, pixel_method
from entropy_cli.methods.histogram.li_lee import li, otsu
from entropy_cli.methods.split import Split, empty_mask
from entropy_cli.search.criteria import Criterion
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.summary import Summary


def _criterion(levels: Levels, dark: bool) -> Criterion:
    # Ink is about equally dark throughout, while glowing objects differ by factors, which is what `li` measures.
    return otsu.criterion(levels) if dark else li.criterion(levels, origin="zero")


@pixel_method(
    "auto",
    paper="this project",
    use="start here: pages (with --invert) and nuclei",
    criterion=_criterion,
    flattens=True,
    max_levels=1024,
)
def auto(image: Plane, settings: Settings, criterion: str = "") -> Contrast | Mask:
    """Flatten, denoise, threshold, fit the outlines to the edges and drop faint objects."""
    from entropy_cli.filters.background import ScaledImage
    from entropy_cli.filters.survey import survey
    from entropy_cli.methods.recipes.contrast import ContrastImage

    summary = Summary.of(image)
    scaled = ScaledImage.of(image, summary, settings.invert)
    objects = survey(scaled)
    if objects is None:
        hint = "" if settings.invert else "dark objects need --invert"
        warning = RowWarning("empty", join_notes("nothing stands out from the noise: the mask is empty", hint))
        return Mask(empty_mask(image), Split("ok", counts=(summary.total,), warnings=(warning,)))
    contrast = ContrastImage.of(scaled, objects, settings.flatten_scale)
    note = join_notes(
        f"objects about {objects.thickness:.0f} px thick",
        f"blurred (sigma {contrast.sigma:g})" if contrast.sigma else "",
        f"flattened (scale {contrast.window} px)",
        f"{criterion or (otsu if settings.invert else li).name} threshold refers to the flattened image's contrast",
        "outlines fitted to edges, faint objects dropped",
    )
    return Contrast(contrast.for_criterion(), contrast.mask, note)


def with_criterion(method: Method) -> PixelMethod:
    """What `recipe=True` asks for: this recipe around another method's criterion."""
    described: dict[str, Any] = {one.name: getattr(method, one.name) for one in fields(method)} | {"flattens": True}
    return PixelMethod(**described, fit=lambda image, settings, **_: auto.fit(image, settings, method.name))
