"""The declaration of the method `page`. It loads on every start, so its work is in `steps.py`, which loads on use."""

from __future__ import annotations

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Contrast, Mask, choice, pixel_method
from entropy_cli.methods.histogram.li_lee import otsu


@pixel_method(
    "page",
    paper="this project",
    use="documents: black ink on white paper",
    criterion=lambda levels, dark, ink, pale: otsu.criterion(levels),
    flattens=True,
    for_ink=True,
    draws_black=True,
    takes_any_image=True,
    max_levels=1024,
    parameters=(choice("ink", "either", "dark", "bright"), choice("pale", "judge", "keep")),
)
def page(image: Plane, settings: Settings, ink: str = "either", pale: str = "judge") -> Contrast | Mask:
    """Find the page and its polarity, and keep the strokes that have sharp edges."""
    from entropy_cli.methods.page.steps import fit_page

    return fit_page(image, settings, ink, keeps_pale=pale == "keep")
