"""The physical size of a pixel in the specimen, which is not the same as a resolution for printing or for a screen."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import Any, NamedTuple

from entropy_cli.core.errors import UsageError

# The units of length that can be converted into each other, by their standard names.
_MICRONS_PER_UNIT = {
    "pm": 1e-6,
    "Å": 1e-4,
    "nm": 1e-3,
    "um": 1,
    "mm": 1e3,
    "cm": 1e4,
    "m": 1e6,
    "km": 1e9,
    "inch": 25400,
}
# The standard name for each other spelling of a unit, in lower case.
_SPELLINGS = dict.fromkeys(("µm", "\u03bcm", "\\u00b5m", "micron", "microns", "micrometer", "micrometre"), "um")
_SPELLINGS |= {"å": "Å", "\\u00c5": "Å", "angstrom": "Å", "in": "inch", "inches": "inch", "meter": "m", "metre": "m"}
_SPELLINGS |= {"picometer": "pm", "nanometer": "nm", "millimeter": "mm", "centimeter": "cm"}
# Units that say nothing about the specimen. Only printing is measured in inches.
_UNCALIBRATED_UNITS = ("", "pixel", "pixels", "px", "inch", "reference frame")
_MIN_LENGTH = 1e-12  # a shorter length is nonsense in any unit
_MAX_LENGTH = 1e12  # and so is a longer one
_SCREEN_DPI = (72, 96)  # the resolutions of screens, which converters pass on as if they were a calibration
FINEST_PRINT_DPI = 1250  # a resolution up to this may be a printer's or a document scanner's
# The usual resolutions of film scanners, which are fine enough to be mistaken for a microscope's.
_FILM_SCANNER_DPI = (1600, 1800, 2400, 2700, 3000, 3200, 3600, 4000, 4800, 5400, 6400, 7200, 9600, 12800, 19200)


class PixelSize(NamedTuple):
    """The physical size of a pixel, or of a voxel.

    Attributes
    ----------
    x : float
        The width of a pixel.
    y : float
        The height of a pixel.
    unit : str
        The unit of all three lengths, such as "nm", "um" or "mm".
    z : float or None
        The distance from one slice to the next, if it is known.

    Examples
    --------
    >>> from entropy_cli.plugin import PixelSize
    >>> size = PixelSize(0.5, 0.25, "mm")
    >>> size.microns
    500.0
    >>> size.transposed()
    PixelSize(x=0.25, y=0.5, unit='mm', z=None)
    """

    x: float
    y: float
    unit: str
    z: float | None = None

    def transposed(self) -> PixelSize:
        """Return the size with x and y swapped, for an image whose rows and columns were swapped."""
        return self._replace(x=self.y, y=self.x)

    @property
    def dpi(self) -> tuple[float, float] | None:
        """Return the pixels per inch in x and y; None if the unit is unknown or a TIFF's tags could not hold them."""
        units_per_inch = _MICRONS_PER_UNIT["inch"] / _MICRONS_PER_UNIT.get(self.unit, math.inf)
        return (units_per_inch / self.x, units_per_inch / self.y) if 1e-3 < units_per_inch / self.x < 1e8 else None

    @property
    def microns(self) -> float | None:
        """Return the width of a pixel in micrometres, or None if the unit is not a known unit of length."""
        return self.x * _MICRONS_PER_UNIT[self.unit] if self.unit in _MICRONS_PER_UNIT else None

    @property
    def screen_dpi(self) -> int | None:
        """Return 72 or 96 if this size is merely that resolution of a screen, and otherwise None."""
        return next((dpi for dpi in _SCREEN_DPI if self.dpi and abs(self.dpi[0] - dpi) < 0.02), None)

    def converted(self, length: Any, unit: str) -> float | None:
        """Convert a length from `unit` to this size's unit. Return None if that is impossible or gives nonsense."""
        return _convert_length(length, unit, self.unit)

    def as_ome(self) -> dict[str, Any]:
        """Return the size as OME metadata: `PhysicalSizeX`, `PhysicalSizeXUnit`, and so on for each known axis."""
        sizes = {
            f"PhysicalSize{axis}": size for axis, size in zip("XYZ", (self.x, self.y, self.z), strict=True) if size
        }
        return sizes | {f"{name}Unit": self.unit.replace("um", "µm") for name in sizes}


def make_pixel_size(x: tuple[Any, str], y: tuple[Any, str], z: tuple[Any, str] = (None, "")) -> PixelSize | None:
    """Make a `PixelSize`, in the unit of `x`, from the (length, unit) that a file states for each axis.

    Return None if that is no real calibration: the unit is pixels or inches, or x or y is missing or nonsense.
    """
    unit = _standardise_unit(x[1])
    width, height, depth = (
        _convert_length(length, _standardise_unit(axis_unit), unit) for length, axis_unit in (x, y, z)
    )
    if unit in _UNCALIBRATED_UNITS or not (width and height) or min(width, height) < 0:
        return None
    return PixelSize(width, height, unit, depth and abs(depth))  # slices may run either way


def parse_pixel_size(text: str) -> PixelSize:
    """Parse the value of `--pixel-size`, such as "0.65um" or "0.2,0.2,1um", or raise `UsageError`."""
    with suppress(ValueError):
        if match := re.fullmatch(r"(.*[0-9.]) *([^0-9., ]+)", text.strip()):
            lengths, unit = [float(part) for part in match[1].split(",")], _standardise_unit(match[2])
            is_metric = unit in _MICRONS_PER_UNIT and unit != "inch"
            if is_metric and len(lengths) <= 3 and all(_MIN_LENGTH < length < _MAX_LENGTH for length in lengths):
                height = lengths[1] if len(lengths) > 1 else lengths[0]
                return PixelSize(lengths[0], height, unit, lengths[2] if len(lengths) == 3 else None)
    form = "X, X,Y or X,Y,Z and then a unit (nm, um, mm, cm, m), such as 0.65um or 0.2,0.2,1um"
    raise UsageError(f"--pixel-size must be {form}; not '{text}'")


def format_pixel_size(size: PixelSize) -> str:
    """Format a size as `--pixel-size` takes it, such as "0.65um" or "0.2,0.2,1um"."""
    lengths = [size.x, size.y, size.z] if size.z else [size.x] if size.x == size.y else [size.x, size.y]
    return ",".join(str(length).removesuffix(".0") for length in lengths) + size.unit


def infer_pixel_size_from_dpi(dpi: tuple[float, float], is_metric: bool) -> PixelSize | None:
    """Return the pixel size that a file's resolution implies, or None if a scanner might have that resolution.

    It counts as a calibration only if it is very fine, or if it is fine and was stated per centimetre (`is_metric`).
    """
    # A file may have rounded it to whole pixels per centimetre, each of which is 2.54 dpi.
    is_film_scanner = any(abs(dpi[0] - scanner_dpi) < 2.54 for scanner_dpi in _FILM_SCANNER_DPI)
    if min(dpi) <= (FINEST_PRINT_DPI if is_metric else 10000) or is_film_scanner:
        return None
    return make_pixel_size((25400 / dpi[0], "um"), (25400 / dpi[1], "um"))


def _standardise_unit(name: str) -> str:
    """Return the standard name of a unit, such as "um" for "Microns". An unknown name is only put in lower case."""
    return _SPELLINGS.get(name.strip().lower(), name.strip().lower())


def _convert_length(length: Any, unit: str, target_unit: str) -> float | None:
    """Convert a length between units. Return None if it is no number, a unit is unknown, or the result is nonsense."""
    try:
        value = float(length) * (1 if unit == target_unit else _MICRONS_PER_UNIT[unit] / _MICRONS_PER_UNIT[target_unit])
    except (TypeError, ValueError, KeyError):
        return None
    return value if _MIN_LENGTH < abs(value) < _MAX_LENGTH else None
