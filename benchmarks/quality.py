"""Mean F-measures beside other tools: `python -m benchmarks.quality [FOLDER] [--robustness] [--holdout]`.

FOLDER holds `images/` and `masks/` (objects not zero), or folders that do. Without it the sample images are used.
Whether a set's objects are dark is read from its masks, once for the set, as a user would know it.
"""

from __future__ import annotations

import argparse
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest import mock

import cv2
import doxapy
import numpy as np
from skimage import filters

from entropy_cli import threshold
from entropy_cli.batch.inputs import search_folder
from entropy_cli.batch.pairing import MaskMatcher
from entropy_cli.core.planes import Array, Bools, to_type
from entropy_cli.core.settings import Settings
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.channels import pixel_channel
from entropy_cli.pipeline.inputs import nonzero

Tool = Callable[[Array, bool], Bools]
Change = Callable[[Array, Bools], tuple[Array, Bools]]

# The recipe's free constants, and a lower and a higher value of each.
CONSTANTS = {
    "auto.EDGE_SHARE": (0.6, 0.85),
    "auto.LOWEST_SHARE": (0.55, 0.85),
    "auto.SEED_SHARE": (1.25, 1.8),
    "auto.WANTED_SIGNAL_TO_NOISE": (4, 12),
    "auto.BLUR_PER_THICKNESS": (0.02, 0.07),
    "survey.WINDOW_PER_THICKNESS": (2.5, 5),
}


@dataclass(frozen=True)
class Case:
    collection: str
    image: str
    mask: str
    dark: bool = False

    def load(self) -> tuple[Array, Bools]:
        with open_picture(self.image) as picture, open_picture(self.mask) as mask:
            return pixel_channel(next(picture.frames(0)), "luma", Settings()).sample.plane.whole().values, nonzero(
                next(mask.frames(0))
            ).whole().values

    @property
    def group(self) -> str:
        """What is left out together: a year where names have one, and else the whole set."""
        year = re.match(r"[A-Za-z]+(19|20)\d\d_", Path(self.image).name)
        return year[0][:-1] if year else self.collection


def find_cases(root: Path | None) -> Iterator[Case]:
    sets = [("samples", Path("sample_images"), Path("sample_images/truth"))]
    if root:
        folders = [root] if (root / "images").is_dir() else sorted(path.parent for path in root.glob("*/images"))
        sets = [(folder.name, folder / "images", folder / "masks") for folder in folders]
    for name, images, masks in sets:
        matches = MaskMatcher(str(masks), "mask").match(list(search_folder(str(images), {str(masks.resolve())}, print)))
        pairs = [(image, match.path) for image, match in matches.items()]
        cases = [Case(name if root else Path(image).stem, image, mask) for image, mask in pairs if mask]
        votes = defaultdict(list)
        for case in cases:
            image, truth = case.load()
            if truth.any() and not truth.all():
                votes[case.collection].append(image[truth].mean() < image[~truth].mean())
        yield from (
            Case(case.collection, case.image, case.mask, 2 * sum(votes[case.collection]) > len(votes[case.collection]))
            for case in cases
        )


def ours(image: Array, dark: bool, **options: object) -> Bools:
    result = threshold(image, invert=dark, **options)
    return result.apply(image) > 0 if result.status != "none" else np.zeros(image.shape, bool)


def scikit(name: str, image: Array, dark: bool) -> Bools:
    return (image > getattr(filters, f"threshold_{name}")(image)) != dark


def doxa(name: str, image: Array, dark: bool) -> Bools:
    """Doxa takes dark objects in 8 bits."""
    gray = (
        image
        if image.dtype == np.uint8
        else cv2.normalize(image.astype(float), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    )
    gray, result = np.ascontiguousarray(gray if dark else 255 - gray).copy(), np.empty(image.shape, np.uint8)
    binarizer = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
    binarizer.initialize(gray)
    binarizer.to_binary(result)
    return result == 0


TOOLS: dict[str, Tool] = {
    "`-m auto`": partial(ours, method="auto"),
    **{f"`-m {name} --flatten`": partial(ours, method=name, flatten=True) for name in ("otsu", "li")},
    "`-m otsu --window 64`": partial(ours, method="otsu", window=64),
    **{f"`-m {name}`": partial(ours, method=name) for name in ("kapur", "otsu", "li:origin=min", "triangle", "ght")},
    **{f"scikit-image {name.title()}": partial(scikit, name) for name in ("otsu", "li", "sauvola")},
    **{f"Doxa {name}": partial(doxa, name.upper()) for name in ("ISauvola", "Su", "Wolf")},
}


def resized(factor: float, image: Array, truth: Bools) -> tuple[Array, Bools]:
    def resize(pixels: Array) -> Array:
        how = cv2.INTER_AREA if factor < 1 else cv2.INTER_CUBIC
        return cv2.resize(pixels.astype(np.float32), None, fx=factor, fy=factor, interpolation=how)

    return to_type(resize(image), image.dtype), resize(truth) >= 0.5


def noisy(image: Array, truth: Bools) -> tuple[Array, Bools]:
    contrast = abs(image[truth].mean() - image[~truth].mean()) if truth.any() else 0
    return to_type(np.random.default_rng(0).normal(image, contrast / 4), image.dtype), truth


CHANGES: dict[str, Change] = {"half size": partial(resized, 0.5), "double size": partial(resized, 2), "noisy": noisy}


def f_measure(tool: Tool, change: Change | None, constants: dict[str, float], case: Case) -> float:
    image, truth = change(*case.load()) if change else case.load()
    with ExitStack() as patches:
        for name, value in constants.items():
            patches.enter_context(mock.patch(f"entropy_cli.filters.{name}", value))
        mask = tool(image, case.dark)
    total = np.count_nonzero(mask) + np.count_nonzero(truth)
    return 200 * np.count_nonzero(mask & truth) / total if total else 100.0


class Bench:
    def __init__(self, cases: list[Case], pool: ProcessPoolExecutor) -> None:
        self.cases, self.pool = cases, pool
        self.collections = np.array([case.collection for case in cases])
        self.names = list(dict.fromkeys(self.collections.tolist()))

    def scores(self, tool: Tool, change: Change | None = None, constants: dict[str, float] | None = None) -> Array:
        return np.array(list(self.pool.map(partial(f_measure, tool, change, constants or {}), self.cases)))

    def heading(self, title: str) -> None:
        print(f"\n| {title} | {' | '.join(self.names)} |\n| --- |{' --: |' * len(self.names)}")

    def line(self, title: str, scores: Array) -> None:
        print(
            f"| {title} | {' | '.join(f'{scores[self.collections == name].mean():.1f}' for name in self.names)} |",
            flush=True,
        )

    def holdout(self) -> None:
        """Choose among the variants without a group, and score that group with the choice."""
        self.heading("`auto` with one constant changed")
        variants = [self.scores(TOOLS["`-m auto`"])]
        for name, values in CONSTANTS.items():
            for value in values:
                variants.append(self.scores(TOOLS["`-m auto`"], None, {name: value}))
                self.line(f"`{name.split('.')[1]}` = {value}", variants[-1])
        table, groups = np.array(variants), np.array([case.group for case in self.cases])
        for title, labels in (
            ("chosen without each year or set", groups),
            ("chosen without each set", self.collections),
        ):
            held_out = np.zeros(len(self.cases))
            for label in set(labels) if len(set(labels)) > 1 else ():
                rest = [(self.collections == name) & (labels != label) for name in self.names]
                best = np.argmax(sum(table[:, part].mean(axis=1) for part in rest if part.any()))
                held_out[labels == label] = table[best, labels == label]
            if held_out.any():
                self.line(title, held_out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--robustness", action="store_true", help="also on resized and noisy copies")
    parser.add_argument("--holdout", action="store_true", help="also vary the recipe's constants, leaving groups out")
    arguments = parser.parse_args()
    cases = list(find_cases(arguments.folder))
    if not cases:
        parser.error(f"no images with masks in {arguments.folder}")
    with ProcessPoolExecutor(initializer=cv2.setNumThreads, initargs=(1,)) as pool:
        bench = Bench(cases, pool)
        bench.heading("mean F-measure, percent")
        for title, tool in TOOLS.items():
            bench.line(title, bench.scores(tool))
        for name, change in CHANGES.items() if arguments.robustness else ():
            bench.heading(name)
            for title in ("`-m auto`", "scikit-image Otsu", "scikit-image Li", "Doxa ISauvola"):
                bench.line(title, bench.scores(TOOLS[title], change))
        if arguments.holdout:
            bench.holdout()


if __name__ == "__main__":
    main()
