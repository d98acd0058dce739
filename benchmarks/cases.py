"""Images with masks, in sets, and the changes that the benchmark makes to them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np

from entropy_cli.batch.inputs import search_folder
from entropy_cli.batch.pairing import MaskMatcher
from entropy_cli.core.planes import Array, Bools, convert_to_dtype
from entropy_cli.core.settings import Settings
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.channels import extract_channel
from entropy_cli.pipeline.masks.meaning import MaskMeaning

Change = Callable[[Array, Bools], tuple[Array, Bools]]
_KINDS = {"pages": ("dibco", "faint", "page"), "fluorescence": ("dsb", "ctc", "nuclei")}


def luma_of(path: str | Path) -> Array:
    with open_picture(str(path)) as picture:
        return extract_channel(next(picture.frames(0)), "luma", Settings()).values.plane.whole().values


@dataclass(frozen=True)
class Case:
    collection: str
    image: str
    mask: str
    dark: bool = False

    @property
    def kind(self) -> str:
        return next((kind for kind, names in _KINDS.items() if self.collection.startswith(names)), "scenes")

    def load(self) -> tuple[Array, Bools]:
        with open_picture(self.mask) as mask:
            return luma_of(self.image), MaskMeaning([frame := next(mask.frames(0))]).make_mask(frame).whole().values


def _is_dark(image: Array, truth: Bools) -> bool:
    """Against what is next to the objects, since a dark surround would mislead."""
    around = cv2.dilate(truth.view(np.uint8), np.ones((15, 15), np.uint8)).view(bool) & ~truth
    return bool(around.any() and image[truth].mean() < image[around].mean())


def find_cases(root: Path | None) -> Iterator[Case]:
    """Whether a set's objects are dark is read from its masks, once for the set, as a user would know it."""
    if root is None:
        yield Case("page", "sample_images/page.png", "sample_images/truth/page.png", dark=True)
        yield Case("nuclei", "sample_images/nuclei.tif", "sample_images/truth/nuclei.png")
        return
    for folder in [root] if (root / "images").is_dir() else sorted(path.parent for path in root.glob("*/images")):
        images = list(search_folder(str(folder / "images"), set(), print))
        matches = MaskMatcher(str(folder / "masks"), "mask").match(images)
        cases = [Case(folder.name, image, match.path) for image, match in matches.items() if match.path]
        votes = [_is_dark(*case.load()) for case in cases]
        yield from (replace(case, dark=bool(2 * sum(votes) > len(votes))) for case in cases)


def _resized(factor: float, image: Array, truth: Bools) -> tuple[Array, Bools]:
    def resize(pixels: Array) -> Array:
        how = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
        return cv2.resize(pixels.astype(np.float32), None, fx=factor, fy=factor, interpolation=how)

    return convert_to_dtype(resize(image), image.dtype), resize(truth) >= 0.5


def _noisy(image: Array, truth: Bools) -> tuple[Array, Bools]:
    contrast = abs(image[truth].mean() - image[~truth].mean()) if truth.any() else 0
    return convert_to_dtype(np.random.default_rng(0).normal(image, contrast / 4), image.dtype), truth


def negated(image: Array, truth: Bools) -> tuple[Array, Bools]:
    return ~image, truth


def framed(image: Array, truth: Bools) -> tuple[Array, Bools]:
    """On a scanner's dark lid."""
    width = max(image.shape) // 12
    inside = np.pad(np.ones(image.shape, bool), width)
    lid = convert_to_dtype(np.random.default_rng(0).normal(20, 3, inside.shape), image.dtype)
    return np.where(inside, np.pad(image, width), lid), np.pad(truth, width)


CHANGES: dict[str, Change] = {"half size": partial(_resized, 0.5), "double size": partial(_resized, 2), "noisy": _noisy}
