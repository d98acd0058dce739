"""What a package needs to add a method through the entry-point group `entthresh.methods`."""

from entropy_cli.core.planes import Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import (
    Contrast,
    Mask,
    Method,
    Parameter,
    PixelMethod,
    choice,
    method,
    number,
    pixel_method,
)
from entropy_cli.search.criteria import ClassScores, CutScores, Pick
from entropy_cli.stats.busyness import Busyness
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.pairs import Cooccurrence

__all__ = [
    "Busyness",
    "ClassScores",
    "Contrast",
    "Cooccurrence",
    "CutScores",
    "Levels",
    "Mask",
    "Method",
    "Parameter",
    "Pick",
    "PixelMethod",
    "Plane",
    "Settings",
    "Strip",
    "choice",
    "method",
    "number",
    "pixel_method",
]
