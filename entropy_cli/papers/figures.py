"""The entries of the papers' tables with their verdicts, and the user's copies of the pictures that they are about."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from entropy_cli.core.errors import InputError, describe_error
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import find_reader_by_suffix
from entropy_cli.images.model import Frame
from entropy_cli.images.reading import open_picture
from entropy_cli.papers import published
from entropy_cli.papers.published import PaperPicture
from entropy_cli.pipeline.channels import extract_channel

# The verdicts on an entry.
MATCHES = "matches"
BY_CONVENTION = "matches after the paper's convention"  # such as printing t + 1 for the threshold t
DIFFERS = "differs"
ANOTHER_SCAN = "another scan"  # the user's copy of the picture does not fit the paper's description
NOT_SUPPLIED = "picture not supplied"


@dataclass(frozen=True)
class TableEntry:
    """One number in a paper's table, beside the number that entthresh computes for it and the verdict."""

    paper: str
    table: str
    item: str  # the picture or histogram
    quantity: str  # what the number is; for a threshold, the name of the method
    published: Number | None  # None if the paper prints none
    computed: Number | None = None  # None without the picture, or if there is no answer
    verdict: str = NOT_SUPPLIED
    note: str = ""
    is_regression: bool = False  # it is known to be reproducible, and was not reproduced


class PictureCollection:
    """The image files in the user's folders, among which the papers' pictures are looked up by name."""

    def __init__(self, folders: Sequence[str]) -> None:
        paths = [os.path.join(folder, name) for folder in folders for name in sorted(os.listdir(folder))]
        # By file name, in lower case and without its extension.
        self.paths = {
            os.path.splitext(os.path.basename(path).lower())[0]: path for path in filter(find_reader_by_suffix, paths)
        }
        self.problems: dict[str, str] = {}  # why a file could not be read, by its path

    def load(self, paper_picture: PaperPicture, channel: str = "luma") -> SuppliedPicture:
        """Read one channel of the user's copy of a paper's picture, and note how it differs or why it is missing."""
        # The same picture may be supplied in two sizes.
        name = f"{paper_picture.name}-512" if paper_picture.sides == published.ORIGINAL_SIDES else paper_picture.name
        path = self.paths.get(name) or self.paths.get(paper_picture.name)
        if path is None:
            return SuppliedPicture(None, f"supply {name}.png")
        try:
            with open_picture(path) as picture:
                pixels = _read_channel(next(picture.frames(0)), channel)
        except (InputError, OSError) as error:
            self.problems[path] = describe_error(error)
            return SuppliedPicture(None, f"{os.path.basename(path)}: {describe_error(error)}")
        return SuppliedPicture(pixels, _describe_differences(paper_picture, pixels))


@dataclass(frozen=True)
class SuppliedPicture:
    """The user's copy of a paper's picture, which may be missing or differ from the paper's description."""

    pixels: Array | None  # (height, width); None if it is missing or unreadable
    problem: str  # why it is missing, or how it differs from the paper's; empty if neither

    def overrule_verdict(self, entry: TableEntry) -> TableEntry:
        """Return a table entry unchanged if the user's copy fits the paper's description of its test picture.

        Otherwise the verdict becomes "picture not supplied" or "another scan", with the reason as its note.
        """
        if not self.problem:
            return entry
        return replace(
            entry, verdict=NOT_SUPPLIED if self.pixels is None else ANOTHER_SCAN, note=self.problem, is_regression=False
        )


def _read_channel(frame: Frame, channel: str) -> Array:
    """Return the named channel of a frame as a 2-D array, with 0 at masked pixels."""
    plane = extract_channel(frame, channel, Settings()).values.plane
    assert plane
    return plane.whole().filled()


def _describe_differences(paper_picture: PaperPicture, pixels: Array) -> str:
    """Say how the size and values of `pixels` differ from the paper's description. Return "" if they do not."""
    differences = []
    if paper_picture.sides and sorted(paper_picture.sides) != sorted(pixels.shape):
        differences.append("{1}x{0}, not {2}x{3}".format(*pixels.shape, *paper_picture.sides))
    if paper_picture.value_range and paper_picture.value_range != (pixels.min(), pixels.max()):
        differences.append(
            "range {} to {}, not {} to {}".format(pixels.min(), pixels.max(), *paper_picture.value_range)
        )
    if paper_picture.max_value and pixels.max() > paper_picture.max_value:
        differences.append(f"values up to {pixels.max()}, not {paper_picture.max_value}")
    if paper_picture.level_count and (count := len(np.unique(pixels))) != paper_picture.level_count:
        differences.append(f"{count} levels, not {paper_picture.level_count}")
    return "; ".join(differences)
