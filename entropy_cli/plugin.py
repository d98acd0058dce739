"""What a package needs for the entry points `entthresh.methods`, `entthresh.filters` and `entthresh.readers`."""

from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.planes import Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.filters.base import Filter, image_filter
from entropy_cli.images.formats import Reader
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of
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
    "Filter",
    "Levels",
    "Mask",
    "Method",
    "Parameter",
    "Pick",
    "Picture",
    "PixelMethod",
    "PixelSize",
    "Plane",
    "Reader",
    "Series",
    "Settings",
    "Source",
    "Strip",
    "choice",
    "image_filter",
    "method",
    "number",
    "picture_of",
    "pixel_method",
]
