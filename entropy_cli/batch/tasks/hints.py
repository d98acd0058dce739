"""Noticing that the slices of a stack got very different thresholds."""

from __future__ import annotations

from collections import defaultdict

from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Layout
from entropy_cli.pipeline.results import ChannelResult

_WIDELY = 0.25  # of the strongest contrast between a slice's classes

SliceCut = tuple[str, Number, Number]  # its channel, its threshold, and the contrast between its classes


def slice_cut(result: ChannelResult) -> SliceCut | None:
    solution = result.solution
    if result.pooled or len(solution.means) != 2 or not all(solution.counts):
        return None
    return result.fit.channel.name, solution.thresholds[0], solution.means[1] - solution.means[0]


class SliceThresholds:
    def __init__(self, layout: Layout, settings: Settings) -> None:
        may_be_slices = layout.frames > layout.channels and ("Z" in layout.axes or "T" not in layout.axes)
        self.applies = may_be_slices and layout.format != "pdf" and settings.command in ("threshold", "measure")
        self.by_channel: dict[str, list[tuple[Number, Number]]] = defaultdict(list)

    def add(self, cut: SliceCut | None) -> None:
        if self.applies and cut:
            self.by_channel[cut[0]].append(cut[1:])

    def hints(self) -> list[str]:
        for found in self.by_channel.values():
            thresholds, contrasts = zip(*found, strict=True)
            if max(thresholds) - min(thresholds) > _WIDELY * max(contrasts):
                spread = f"from {min(thresholds):.4g} to {max(thresholds):.4g}"
                return [f"its frames' thresholds vary {spread}; if they are slices, --scope file gives them one"]
        return []
