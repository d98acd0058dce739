"""The methods' mean scores over many images."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

from entropy_cli.methods.solve import DRAWABLE

_TITLES = {
    "f_measure": "F-measure",
    "precision": "precision",
    "recall": "recall",
    "iou": "IoU",
    "drd": "DRD",
    "psnr": "PSNR",
}
_ZERO_IF_FAILED = ("f_measure", "precision", "recall", "iou", "uniformity")
BEST_POSSIBLE = "best single threshold per image"


class Ranking:
    def __init__(self, with_truth: bool) -> None:
        own = ("f_measure", "precision", "recall", "iou", "drd") if with_truth else ("uniformity", "psnr", "foreground")
        self.with_truth, self.columns = with_truth, (*own, "seconds")
        self.sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self.counts: dict[str, Counter[str]] = defaultdict(Counter)
        self.best_sum, self.frames = 0.0, 0

    def add(self, row: Mapping[str, Any]) -> None:
        if row.get("frame") is None:  # an input that could not be read says nothing about any method
            return
        method, failed = row["method"], row["status"] not in DRAWABLE
        self.counts[method]["failed"] += failed
        for column in self.columns:
            value = 0.0 if failed and column in _ZERO_IF_FAILED else row.get(column)
            if value is not None and math.isfinite(value):
                self.sums[method][column] += value
                self.counts[method][column] += 1

    def add_frame(self, best_f_measure: float | None) -> None:
        self.frames += 1
        self.best_sum += best_f_measure or 0.0

    def _mean(self, method: str, column: str) -> float | None:
        count = self.counts[method][column]
        return self.sums[method][column] / count if count else None

    def order(self) -> list[str]:
        return sorted(self.counts, key=lambda method: -(self._mean(method, self.columns[0]) or 0))

    @property
    def title(self) -> str:
        by = "F-measure" if self.with_truth else "uniformity"
        return f"Methods by mean {by} over {self.frames} image{'s' * (self.frames != 1)}"

    @property
    def caption(self) -> str:
        note = "A method that finds no threshold scores 0 there."
        return note if self.with_truth else f"{note} Uniformity is what otsu maximises: judge masks with --truth."

    @property
    def header(self) -> list[str]:
        return ["#", "method", *(_TITLES.get(column, column) for column in self.columns), "failed"]

    def lines(self) -> list[list[str]]:
        def shown(method: str, column: str) -> str:
            mean = self._mean(method, column)
            return "" if mean is None else f"{mean:.{2 if column in ('psnr', 'drd') else 4}f}"

        lines = [
            [
                str(place),
                method,
                *(shown(method, column) for column in self.columns),
                str(self.counts[method]["failed"] or ""),
            ]
            for place, method in enumerate(self.order(), 1)
        ]
        if self.with_truth and self.frames:
            lines.append(["", BEST_POSSIBLE, f"{self.best_sum / self.frames:.4f}", *[""] * len(self.columns)])
        return lines
