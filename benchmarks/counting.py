"""How many of the labelled objects `measure` finds, beside a scikit-image script."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.cases import Case, luma_of
from benchmarks.peers import skimage_labels
from entropy_cli import measure
from entropy_cli.core.planes import Array

TOOLS = {
    "`-m auto --fill-holes --split`": lambda image, truth, dark: _ours(image, dark, split=True),
    "`-m auto --fill-holes --split-by seams`": lambda image, truth, dark: _ours(image, dark, split_by="seams"),
    "`-m auto --fill-holes`": lambda image, truth, dark: _ours(image, dark),
    "scikit-image: Otsu and a watershed": lambda image, truth, dark: skimage_labels(~image if dark else image),
    "`--split` on the true masks": lambda image, truth, dark: measure(image, labels=truth, split=True).labels,
}


def _ours(image: Array, dark: bool, **options: object) -> Array:
    return measure(image, "auto", invert=dark, fill_holes=True, **options).labels


def labels_of(case: Case) -> Path:
    return Path(case.mask).parents[1] / "labels" / Path(case.mask).name


def scores(tool: str, case: Case) -> tuple[float, float]:
    """The F1 over objects, and the error in their count, both in percent."""
    found, true = TOOLS[tool](*case.load(), case.dark), luma_of(labels_of(case))
    counts = [np.count_nonzero(np.unique(labels)) for labels in (found, true)]
    return object_f1(found, true), 100 * abs(counts[0] - counts[1]) / max(1, counts[1])


def object_f1(found: Array, true: Array) -> float:
    """In percent. Objects match if they share over half of their union, so each can match only one."""
    found, true = (np.unique(np.r_[0, labels.ravel()], return_inverse=True)[1][1:] for labels in (found, true))
    both = (found > 0) & (true > 0)
    pairs, shared = np.unique(found[both] * (true.max() + 1) + true[both], return_counts=True)
    ours, theirs = np.divmod(pairs, true.max() + 1)
    matches = np.count_nonzero(3 * shared > np.bincount(found)[ours] + np.bincount(true)[theirs])
    return 200 * matches / total if (total := found.max() + true.max()) else 100.0
