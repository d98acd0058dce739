"""The options that shape a result, shared by the library and the commands."""

from __future__ import annotations

import math
from dataclasses import dataclass

from entropy_cli.core.errors import UsageError

DEFAULT_LEVELS = 8
MAX_BINS = 65536
MAX_BLUR = 100
MIN_WINDOW = 8


@dataclass(frozen=True)
class Settings:
    """Each field is the command-line option of the same name."""

    invert: bool = False
    bins: int | None = None
    smooth: bool = False
    min_fraction: float = 0.0
    despeckle: bool = False
    blur: float = 0.0
    flatten: bool = False
    flatten_scale: int | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        _require(self.bins is None or 2 <= self.bins <= MAX_BINS, f"--bins must be from 2 to {MAX_BINS}")
        _require(0 <= self.min_fraction <= 0.5, "--min-fraction must be from 0 to 0.5")
        _require(0 <= self.blur <= MAX_BLUR, f"--blur must be from 0 to {MAX_BLUR}")
        _require(self.flatten_scale is None or self.flatten_scale >= 3, "--flatten-scale must be at least 3")
        _require(self.window is None or self.window >= MIN_WINDOW, f"--window must be at least {MIN_WINDOW}")

    @property
    def needs_pixels(self) -> bool:
        return bool(self.despeckle or self.blur or self.flatten or self.flatten_scale or self.window)


@dataclass(frozen=True)
class Classes:
    """How many classes to quantize to: exactly `count`, or as many as are worth `prior` each."""

    count: int | None = None
    prior: float | None = None

    @staticmethod
    def of(levels: int | None, prior: float | None) -> Classes:
        return Classes(DEFAULT_LEVELS if levels is None and prior is None else levels, prior)

    def __post_init__(self) -> None:
        _require((self.count is None) != (self.prior is None), "give either --levels or --prior, not both")
        _require(self.count is None or self.count >= 2, "--levels must be at least 2")
        _require(self.prior is None or math.isfinite(self.prior), "--prior must be a finite number")


def _require(condition: bool, complaint: str) -> None:
    if not condition:
        raise UsageError(complaint)
