"""What the rest of the program knows of a stored model: the channels that it reads, and the planes that it predicts."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.core.records import lazy, record

OBJECTS = "objects"  # the plane that every model predicts, and that is thresholded
COLOUR = ("luma", "r", "b")  # the channels of a model of RGB pictures
MAX_CHANNELS = 64  # which bounds a model's size, and the work of applying it


class Seeds(NamedTuple):
    """Where a watershed starts, and the landscape that it floods. The arrays are (y, x), or (z, y, x) for a volume."""

    is_seed: Bools  # each connected part becomes one object
    min_pixels: float  # smaller parts are no seeds
    elevation: Array  # objects meet along its ridges


class Prediction(ABC):
    """A model's outputs for one image. Nothing need be computed until it is asked for."""

    @abstractmethod
    def get_plane(self, name: str) -> Plane:
        """Return `OBJECTS`, or one of the model's `seed_planes`: floats from 0 to 1, with the image's shape.

        A pixel is valid if it is valid in all of the image's channels.
        """

    def skip_outside(self, region: Plane) -> Prediction:
        """Return a prediction that need be right only at the valid pixels of `region`; by default, this one."""
        return self


@record
class Model(ABC):
    """A trained model. It never changes, and gives the same planes in every later release."""

    channels: tuple[str, ...]  # that it reads, named as for `--channel`
    pixel_microns: float = field(default=0, kw_only=True)  # the width of its examples' pixels; 0 if unknown
    from_strokes: bool = field(default=False, kw_only=True)  # it learned from a few strokes, and not from masks
    path: str = field(default="MODEL", kw_only=True)  # of its settings file

    # It reads the whole image, and `--mask` only cuts its prediction. Otherwise the pixels outside are masked first.
    looks_beyond_region: ClassVar[bool] = True
    working_bytes: ClassVar[int] = 0  # the memory that a job must reserve for it, however small the image

    def __str__(self) -> str:
        return self.path

    @abstractmethod
    def predict(self, planes: Sequence[Plane]) -> Prediction:
        """Return the outputs for an image, which is given as one plane for each of the model's `channels`."""

    @abstractmethod
    def as_table(self) -> dict[str, Any]:
        """Return the model as the `[model]` table of a settings file, from which `registry.py` loads it again.

        The table holds the `kind`, the `version`, and otherwise only numbers, strings and lists.
        """

    @property
    def files(self) -> dict[str, bytes]:
        """What is stored beside the settings file at `path`, by the name of each file; by default nothing."""
        return {}

    @lazy
    def digest(self) -> str:
        """Ten hexadecimal digits that tell this model from any other."""
        return hashlib.sha256(repr(self.as_table()).encode()).hexdigest()[:10]

    @property
    def reads_colour(self) -> bool:
        """Whether the model needs an RGB picture."""
        return self.channels == COLOUR

    @property
    def caveat(self) -> str:
        """A sentence that the model's user should know, which `tune` prints; empty if there is none."""
        return ""

    def describe_difference(self, planes: Sequence[Plane]) -> str:
        """Return how an image differs from the examples, as in "its contrast is ...", or "" if the model cannot say.

        It is asked only about images on which the model is unsure, to tell the user why.
        """
        return ""

    @property
    def seed_planes(self) -> tuple[str, ...]:
        """The names of the extra outputs that give watershed seeds; none if the model cannot split objects."""
        return ()

    def find_seeds(self, mask: Bools, outputs: Sequence[Array]) -> Seeds:
        """Return the seeds and the elevation for a watershed that splits the objects of a (y, x) or (z, y, x) mask.

        `outputs` has the model's values for each of the `seed_planes`, in the mask's shape, with NaN for masked pixels.
        """
        raise NotImplementedError
