"""The methods' mean scores over many images of one channel.

Which of many methods' masks are nearly the same, so that a reader chooses among a handful.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.text import counted
from entropy_cli.methods.registry import parse
from entropy_cli.methods.solution import DRAWABLE

Pairs = set[tuple[str, str]]

_MOST_DIFFERENT = 0.2
CAPTION = f"A mask stands for those that differ from it by under {_MOST_DIFFERENT:.0%}; the CSV has them all."


def nearly_same(masks: Mapping[str, Array], pixels: int) -> Pairs:
    """The pairs of methods whose masks are nearly the same. The masks' bits are packed.

    The pixels that differ are set against the white or the black that either has, whichever is less, so that small
    objects count.
    """
    if not masks:
        return set()
    methods, bits = list(masks), np.stack(list(masks.values()))
    both = np.array([np.bitwise_count(one & bits).sum(axis=1) for one in bits], float)
    either = both.diagonal() + both.diagonal()[:, None] - both
    are_near = either - both <= _MOST_DIFFERENT * np.minimum(either, pixels - both)
    return {(methods[one], methods[other]) for one, other in np.argwhere(are_near).tolist()}


def groups(methods: Sequence[str], pairs: Pairs) -> dict[str, list[str]]:
    """From the method that stands for a group to its other members.

    The recipes are always shown, since they are the usual choice; then whichever has the most like it.
    """
    are_near = np.array([[one == other or (one, other) in pairs for other in methods] for one in methods])
    is_recipe = np.array([parse(method).method.flattens for method in methods])
    left, found = np.ones(len(methods), bool), {}
    while left.any():
        shown = int(np.argmax((are_near[:, left].sum(axis=1) + len(methods) * is_recipe) * left))
        left[shown] = False
        members = np.flatnonzero(are_near[shown] & left & ~is_recipe).tolist()
        found[methods[shown]] = [methods[at] for at in members]
        left[members] = False
    return found


BEST_POSSIBLE, ALIKE = "best single threshold per image", "nearly the same"
_TITLES = {"f_measure": "F-measure", "iou": "IoU", "drd": "DRD", "psnr": "PSNR", "ssim": "SSIM"}
_ZERO_IF_FAILED = ("f_measure", "precision", "recall", "iou")
# By the score that orders the methods: the columns to show, and what to say of them. Without truth, masks have no
# measure of quality: uniformity and PSNR are what otsu maximises.
_TABLES = {
    "f_measure": (("f_measure", "precision", "recall", "iou", "drd"), "A method that finds no threshold scores 0."),
    "psnr": (("psnr", "ssim", "uniformity"), "PSNR measures only the error of the class means, which otsu minimises."),
    "foreground": (("foreground",), "This is no ranking of quality: look at the masks, or score them with --truth."),
}


class Ranking:
    def __init__(self, score: str, channel: str = "", classes: int | None = None) -> None:
        self.score, self.channel, self.classes = score, channel, classes
        self.columns, self.caption = (*_TABLES[score][0], "seconds"), _TABLES[score][1]
        self.sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self.best_possible: list[float] = []  # the F-measure of each frame's best single threshold
        self._compared = 0  # the frames whose masks were grouped
        self._times_alike: Counter[tuple[str, str]] = Counter()

    def add_likeness(self, pairs: Pairs) -> None:
        if not self._compared:
            self.caption += f" {CAPTION}"
        self._compared += 1
        self._times_alike.update(pairs)

    def _groups(self) -> dict[str, list[str]]:
        """Methods belong together if their masks do on most frames."""
        if not self._compared:
            return {method: [] for method in self.counts}
        usual = {pair for pair, times in self._times_alike.items() if 2 * times > self._compared}
        return groups(list(self.counts), usual)

    def add(self, row: Mapping[str, Any]) -> None:
        method, failed = row["method"], row["status"] not in DRAWABLE
        self.counts[method].update(frames=1, failed=int(failed))
        for column in self.columns:
            value = 0.0 if failed and column in _ZERO_IF_FAILED else row.get(column)
            if value is not None and math.isfinite(value):
                self.sums[method][column] += value
                self.counts[method][column] += 1

    @property
    def frames(self) -> int:
        return max((counts["frames"] for counts in self.counts.values()), default=0)

    def _mean(self, method: str, column: str) -> float | None:
        count = self.counts[method][column]
        return self.sums[method][column] / count if count else None

    def order(self) -> list[str]:
        return sorted(self.counts, key=lambda method: -(self._mean(method, self.score) or 0))

    @property
    def title(self) -> str:
        channel = f", channel {self.channel}" if self.channel not in ("", "luma") else ""
        if self.classes:
            channel += f", {self.classes} classes"
        return f"Methods by mean {_TITLES.get(self.score, self.score)} over {counted(self.frames, 'image')}{channel}"

    @property
    def header(self) -> list[str]:
        return [
            "" if self.score == "foreground" else "#",
            "method",
            *(_TITLES.get(one, one) for one in self.columns),
            "failed",
            *([ALIKE] if self._compared else []),
        ]

    def lines(self) -> list[list[str]]:
        def shown(method: str, column: str) -> str:
            mean = self._mean(method, column)
            return "" if mean is None else f"{mean:.{2 if column in ('psnr', 'drd') else 4}f}"

        lines, groups = [], self._groups()
        for place, method in enumerate((method for method in self.order() if method in groups), 1):
            means, failed = [shown(method, column) for column in self.columns], self.counts[method]["failed"]
            alike = [", ".join(groups[method])] if self._compared else []
            lines.append([str(place) if self.header[0] else " ", method, *means, str(failed or ""), *alike])
        return lines

    @property
    def mean_best_possible(self) -> float:
        return sum(self.best_possible) / len(self.best_possible)
