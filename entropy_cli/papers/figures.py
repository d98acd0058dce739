"""A figure of a published table, and the user's copy of the picture that it is about."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import reader_by_suffix
from entropy_cli.images.model import Frame
from entropy_cli.images.reading import open_picture
from entropy_cli.papers import published
from entropy_cli.papers.published import Described
from entropy_cli.pipeline.channels import pixel_channel

MATCHES, BY_CONVENTION, DIFFERS = "matches", "matches after the paper's convention", "differs"
ANOTHER_SCAN, NOT_SUPPLIED = "another scan", "picture not supplied"


@dataclass(frozen=True)
class Figure:
    paper: str
    table: str
    item: str
    quantity: str
    published: Number | None
    computed: Number | None = None
    verdict: str = NOT_SUPPLIED
    note: str = ""
    broken: bool = False  # it is known to be reproducible, and was not reproduced


class Pictures:
    """The user's pictures, by name without extension."""

    def __init__(self, folders: Sequence[str]) -> None:
        paths = [os.path.join(folder, name) for folder in folders for name in sorted(os.listdir(folder))]
        self.paths = {
            os.path.splitext(os.path.basename(one).lower())[0]: one for one in filter(reader_by_suffix, paths)
        }
        self.problems: dict[str, str] = {}

    def load(self, described: Described, channel: str = "luma") -> Supplied:
        # The same picture may be supplied in two sizes.
        name = f"{described.name}-512" if described.sides == published.ORIGINAL_SIDES else described.name
        path = self.paths.get(name) or self.paths.get(described.name)
        if path is None:
            return Supplied(None, f"supply {name}.png")
        try:
            with open_picture(path) as picture:
                pixels = _pixels_of(next(picture.frames(0)), channel)
        except (InputError, OSError) as error:
            self.problems[path] = cause_of(error)
            return Supplied(None, f"{os.path.basename(path)}: {cause_of(error)}")
        return Supplied(pixels, _mismatch(described, pixels))


@dataclass(frozen=True)
class Supplied:
    pixels: Array | None
    problem: str  # why it is missing, or how it differs from the paper's

    def judge(self, figure: Figure) -> Figure:
        """A computed figure's verdict, overruled if the picture is not the paper's."""
        if not self.problem:
            return figure
        return replace(
            figure, verdict=NOT_SUPPLIED if self.pixels is None else ANOTHER_SCAN, note=self.problem, broken=False
        )


def _pixels_of(frame: Frame, channel: str) -> Array:
    plane = pixel_channel(frame, channel, Settings()).sample.plane
    assert plane
    return plane.whole().filled()


def _mismatch(described: Described, pixels: Array) -> str:
    found = []
    if described.sides and sorted(described.sides) != sorted(pixels.shape):
        found.append("{1}x{0}, not {2}x{3}".format(*pixels.shape, *described.sides))
    if described.value_range and described.value_range != (pixels.min(), pixels.max()):
        found.append("range {} to {}, not {} to {}".format(pixels.min(), pixels.max(), *described.value_range))
    if described.highest and pixels.max() > described.highest:
        found.append(f"values up to {pixels.max()}, not {described.highest}")
    if described.level_count and (count := len(np.unique(pixels))) != described.level_count:
        found.append(f"{count} levels, not {described.level_count}")
    return "; ".join(found)
