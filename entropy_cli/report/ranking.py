"""The table with which `compare` helps to choose a method: each method's mean scores over many frames.

Without a truth, the methods whose masks are nearly the same are put into a *group*, and one of them stands for it, so
that a reader chooses among a handful.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.text import format_count
from entropy_cli.methods.registry import parse_method
from entropy_cli.methods.solution import STATUSES_WITH_IMAGE

MethodPairs = set[tuple[str, str]]  # of methods whose masks are nearly the same, in both orders

BEST_POSSIBLE_LABEL = "best single threshold per image"  # of the line that shows what any threshold could reach
SIMILAR_HEADING = "nearly the same"  # of the column that lists a group's other methods
_MAX_DIFFERENT_FRACTION = 0.2  # masks that differ by no more than this are nearly the same
_GROUPS_CAPTION = (
    f"Masks that differ from a listed mask by under {_MAX_DIFFERENT_FRACTION:.0%} are grouped with it; "
    "the CSV has them all."
)
# The headings of the columns that do not go by their names.
_HEADINGS = {"f_measure": "F-measure", "iou": "IoU", "drd": "DRD", "psnr": "PSNR", "ssim": "SSIM"}
_ZERO_IF_FAILED = ("f_measure", "precision", "recall", "iou")  # the means of other columns pass over failed frames
# By the score that orders the methods: the columns to show, and their caption. Without truth, masks have no measure of
# quality: uniformity and PSNR are what otsu maximises.
_COLUMNS_AND_CAPTIONS = {
    "f_measure": (("f_measure", "precision", "recall", "iou", "drd"), "A method that finds no threshold scores 0."),
    "psnr": (("psnr", "ssim", "uniformity"), "PSNR measures only the error of the class means, which otsu minimises."),
    "foreground": (("foreground",), "This is no ranking of quality: look at the masks, or score them with --truth."),
}


class Ranking:
    """The methods' mean scores over the frames of one channel and one number of classes, ordered by column `score`."""

    def __init__(self, score: str, channel: str = "", classes: int | None = None) -> None:
        self.score, self.channel, self.classes = score, channel, classes
        columns, self.caption = _COLUMNS_AND_CAPTIONS[score]
        self.columns = (*columns, "seconds")
        self.best_possible: list[float] = []  # the F-measure of each frame's best single threshold
        self._sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))  # by method and column
        # By method: how many values each of its sums holds, how many "frames" it had, and on how many it "failed".
        self._counts: dict[str, Counter[str]] = defaultdict(Counter)
        self._grouped_frame_count = 0
        self._times_similar: Counter[tuple[str, str]] = Counter()  # on how many frames, for each pair of methods

    def add_row(self, row: Mapping[str, Any]) -> None:
        """Add one method's scores on one frame to its means. Missing and infinite values do not count."""
        method, has_failed = row["method"], row["status"] not in STATUSES_WITH_IMAGE
        self._counts[method].update(frames=1, failed=int(has_failed))
        for column in self.columns:
            value = 0.0 if has_failed and column in _ZERO_IF_FAILED else row.get(column)
            if value is not None and math.isfinite(value):
                self._sums[method][column] += value
                self._counts[method][column] += 1

    def add_similar_pairs(self, pairs: MethodPairs) -> None:
        """Note which methods' masks were nearly the same on one frame."""
        if not self._grouped_frame_count:
            self.caption += f" {_GROUPS_CAPTION}"
        self._grouped_frame_count += 1
        self._times_similar.update(pairs)

    @property
    def frame_count(self) -> int:
        """The number of frames that have been added."""
        return max((counts["frames"] for counts in self._counts.values()), default=0)

    @property
    def mean_best_possible(self) -> float:
        """The mean F-measure that a method would reach if it found each frame's best single threshold."""
        return sum(self.best_possible) / len(self.best_possible)

    @property
    def title(self) -> str:
        """The table's title, such as "Methods by mean F-measure over 12 images"."""
        ending = f", channel {self.channel}" if self.channel not in ("", "luma") else ""
        if self.classes:
            ending += f", {self.classes} classes"
        score = _HEADINGS.get(self.score, self.score)
        return f"Methods by mean {score} over {format_count(self.frame_count, 'image')}{ending}"

    @property
    def header(self) -> list[str]:
        """The table's headings. The first is that of the rank, and is empty if the order says nothing of quality."""
        return [
            "" if self.score == "foreground" else "#",
            "method",
            *(_HEADINGS.get(column, column) for column in self.columns),
            "failed",
            *([SIMILAR_HEADING] if self._grouped_frame_count else []),
        ]

    def sort_methods(self) -> list[str]:
        """Return all the methods, in the order of falling mean score."""
        return sorted(self._counts, key=lambda method: -(self._compute_mean(method, self.score) or 0))

    def format_lines(self) -> list[list[str]]:
        """Return the table's entries under `header`: a line for each method, or for each group, the best first."""

        def format_mean(method: str, column: str) -> str:
            """Return a method's mean in a column as text, which is empty if it has none."""
            mean = self._compute_mean(method, column)
            return "" if mean is None else f"{mean:.{2 if column in ('psnr', 'drd') else 4}f}"

        lines, members = [], self._find_usual_groups()
        for rank, method in enumerate((method for method in self.sort_methods() if method in members), 1):
            means, failures = [format_mean(method, column) for column in self.columns], self._counts[method]["failed"]
            similar = [", ".join(members[method])] if self._grouped_frame_count else []
            lines.append([str(rank) if self.header[0] else " ", method, *means, str(failures or ""), *similar])
        return lines

    def _compute_mean(self, method: str, column: str) -> float | None:
        """Return a method's mean in a column, or None if no frame gave it a value there."""
        count = self._counts[method][column]
        return self._sums[method][column] / count if count else None

    def _find_usual_groups(self) -> dict[str, list[str]]:
        """Group the methods whose masks were nearly the same on most frames, as {representative: the other methods}."""
        if not self._grouped_frame_count:
            return {method: [] for method in self._counts}
        usual_pairs = {pair for pair, times in self._times_similar.items() if 2 * times > self._grouped_frame_count}
        return group_similar_methods(list(self._counts), usual_pairs)


def find_similar_pairs(masks: Mapping[str, Array], pixel_count: int) -> MethodPairs:
    """Return the pairs of methods whose masks are nearly the same. Each mask is `np.packbits` of `pixel_count` pixels.

    The pixels that differ are set against those that are white in either mask, or black in either, whichever are fewer,
    so that small objects count.
    """
    if not masks:
        return set()
    methods, bits = list(masks), np.stack(list(masks.values()))
    white_in_both = np.array([np.bitwise_count(mask & bits).sum(axis=1) for mask in bits], float)
    white_in_either = white_in_both.diagonal() + white_in_both.diagonal()[:, None] - white_in_both
    black_in_either = pixel_count - white_in_both
    different = white_in_either - white_in_both
    is_similar = different <= _MAX_DIFFERENT_FRACTION * np.minimum(white_in_either, black_in_either)
    return {(methods[i], methods[j]) for i, j in np.argwhere(is_similar).tolist()}


def group_similar_methods(methods: Sequence[str], pairs: MethodPairs) -> dict[str, list[str]]:
    """Group the methods by the `pairs` that have nearly the same mask, as {representative: the other methods}.

    `auto` and `page` each represent a group, since they are the usual choice. After them, the method with the most like
    it among those that remain starts the next group.
    """
    is_similar = np.array([[first == second or (first, second) in pairs for second in methods] for first in methods])
    is_recipe = np.array([parse_method(method).method.flattens for method in methods])
    is_ungrouped, members_by_leader = np.ones(len(methods), bool), {}
    while is_ungrouped.any():
        priorities = is_similar[:, is_ungrouped].sum(axis=1) + len(methods) * is_recipe
        leader = int(np.argmax(priorities * is_ungrouped))
        is_ungrouped[leader] = False
        members = np.flatnonzero(is_similar[leader] & is_ungrouped & ~is_recipe).tolist()
        members_by_leader[methods[leader]] = [methods[index] for index in members]
        is_ungrouped[members] = False
    return members_by_leader
