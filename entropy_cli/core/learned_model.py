"""A learned model: plain numbers, and the `[model]` table of a settings file that holds them.

What the numbers mean is fixed for each `version`; see `filters/learned/`. Nothing in a file is ever run.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from entropy_cli.core.errors import UsageError, cause_of
from entropy_cli.core.options import require
from entropy_cli.core.planes import Floats
from entropy_cli.core.records import lazy, record
from entropy_cli.core.text import shorten
from entropy_cli.core.text_files import read_toml

VERSION = 1
COLOUR = ("luma", "r", "b")  # the channels of a model of RGB pictures
FULL_FEATURES, FEW_FEATURES = 58, 5  # of one plane
MOST_CHANNELS, MOST_WEIGHTS, MOST_UNITS = 64, 18_000, 256  # which keep a file under 200 KB, and its work bounded
_MOST_IN_FULL = 4
_LARGEST = 1e30


def looks_at_each(channels: tuple[str, ...]) -> bool:
    """Whether each channel gets all the features. Otherwise their brightness does, and each channel gets a few."""
    return channels != COLOUR and len(channels) <= _MOST_IN_FULL


def feature_count(channels: tuple[str, ...]) -> int:
    if looks_at_each(channels):
        return FULL_FEATURES * len(channels)
    return FULL_FEATURES + FEW_FEATURES * (len(channels) - (channels == COLOUR))


@record
class Scaling:
    """How an image's values become the network's: less a centre, and over a spread. Each has a number per channel."""

    least_contrast: Floats | None = None  # each image has its own, and is dimmed if it spreads over fewer grains
    centres: Floats | None = None  # or all have these, in shares of white
    spreads: Floats | None = None


@record
class Model:
    channels: tuple[str, ...]  # as `--channel` takes them
    scaling: Scaling
    feature_means: Floats
    feature_spreads: Floats
    hidden: Floats  # a row for each unit: its weights, and then its bias
    output: Floats  # likewise for the objects, and for their cores if it has learned them
    usual: Floats  # over the examples, the lowest and the highest of each feature's mean and then of its deviation
    least_core: float = 0  # in pixels
    pixel_microns: float = 0  # 0: not known
    path: str = "MODEL"

    def __str__(self) -> str:
        return self.path

    @property
    def has_cores(self) -> bool:
        return len(self.output) == 2

    @property
    def reads_colour(self) -> bool:
        return self.channels == COLOUR

    @lazy
    def digest(self) -> str:
        """What tells it from any other model."""
        return hashlib.sha256(repr(self.as_table()).encode()).hexdigest()[:10]

    def as_table(self) -> dict[str, Any]:
        entries = {"least_core": self.least_core, "pixel_microns": self.pixel_microns} | vars(self.scaling)
        entries |= {
            name: getattr(self, name) for name in ("feature_means", "feature_spreads", "usual", "hidden", "output")
        }
        numbers = {
            name.replace("_", "-"): np.asarray(values, float).tolist()
            for name, values in entries.items()
            if values is not None
        }
        return {"version": VERSION, "channels": list(self.channels)} | numbers

    @staticmethod
    def of_table(table: Mapping[str, Any], path: str = "MODEL") -> Model:
        version = table.get("version")
        require(type(version) is int and version >= 1, "the model is damaged: it states no version")
        require(
            version == VERSION,
            f"the model is of version {version}, and this entthresh reads up to {VERSION}: install a newer entthresh",
        )
        try:
            model = _checked(unread := dict(table))
        except UsageError as error:
            raise UsageError(f"the model is damaged: {error}") from None
        cure = "if it is an option, move its line up, above [model]"
        require(not unread, f"{shorten(', '.join(unread))} does not belong under [model]; {cure}")
        return replace(model, path=path)


def load_model(given: Any) -> Model:
    """From the path of a settings file."""
    if isinstance(given, Model):
        return given
    require(isinstance(given, str | os.PathLike), "--model must be a settings file that tune wrote")
    path = os.fspath(given)
    try:
        table = read_toml(path).get("model")
        if not isinstance(table, dict):
            raise UsageError("it holds no [model]; if it holds plain settings, give it to --settings")
        return Model.of_table(table, path)
    except (UsageError, OSError) as error:
        raise UsageError(f"{path}: {cause_of(error)}") from None


def _checked(table: dict[str, Any]) -> Model:
    """It takes what it reads out of the table."""

    def numbers(key: str, *shape: int | range, low: float = -_LARGEST) -> Floats:
        require(key in table, f"{key} is missing")
        entries = np.array(table.pop(key), object)
        sizes = [size if isinstance(size, range) else [size] for size in shape]
        fits = entries.ndim == len(shape) and all(size in own for size, own in zip(entries.shape, sizes, strict=True))
        require(fits, f"{key} has too many numbers, or too few")
        are_usable = all(type(entry) in (int, float) and low <= entry <= _LARGEST for entry in entries.flat)
        require(are_usable, f"{key} holds something that is no number, or is out of range")
        return entries.astype(float)

    del table["version"]
    names = table.pop("channels", None)
    are_names = isinstance(names, list) and all(isinstance(name, str) and name for name in names)
    require(are_names and 0 < len(names) <= MOST_CHANNELS, f"channels must list from 1 to {MOST_CHANNELS} names")
    channels = tuple(names)
    count, features, least = len(channels), feature_count(channels), 1 / _LARGEST
    if "least-contrast" in table:
        scaling = Scaling(numbers("least-contrast", count, low=0))
    else:
        scaling = Scaling(None, numbers("centres", count), numbers("spreads", count, low=least))
    hidden = numbers("hidden", range(1, min(MOST_UNITS, MOST_WEIGHTS // features) + 1), features + 1)
    return Model(
        channels,
        scaling,
        numbers("feature-means", features),
        numbers("feature-spreads", features, low=least),
        hidden,
        numbers("output", range(1, 3), len(hidden) + 1),
        numbers("usual", 2, 2 * features),
        float(numbers("least-core", low=0)),
        float(numbers("pixel-microns", low=0)),
    )
