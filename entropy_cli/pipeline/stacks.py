"""Merge the results of many frames into one, for a stack in the library or for the slices of a volume."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Number
from entropy_cli.pipeline.results import ChannelResult

# These warnings say that something is absent, which is true of a stack only if it is true of all its frames.
_WARNINGS_NEEDING_ALL_FRAMES = ("empty", "blank", "unused")


class StackResult:
    """One method's results on one channel of many frames. The status and warnings do not depend on their order."""

    representative: ChannelResult  # the frame whose status, thresholds and notes stand for all

    def __init__(self) -> None:
        self.thresholds: list[tuple[Number, ...]] = []  # of each frame
        self._warnings: dict[RowWarning, None] = {}  # an ordered set
        self._frame_counts = Counter[str]()  # how many frames have each warning, by its keyword
        self._object_pixels = self._valid_pixels = 0.0

    def add_frame(self, result: ChannelResult, warnings: Iterable[RowWarning]) -> None:
        """Record a frame's thresholds and warnings. The frame with the worst status stands for the stack."""
        if not self.thresholds or _rank_as_representative(result) > _rank_as_representative(self.representative):
            self.representative = result
        self.thresholds.append(result.solution.thresholds)
        distinct_warnings = dict.fromkeys(warnings)
        self._warnings |= distinct_warnings
        self._frame_counts.update({warning.word for warning in distinct_warnings})

    def add_mask_area(self, object_fraction: float, valid_pixels: float) -> None:
        """Add a frame's mask to the totals, given its number of valid pixels and the fraction that are objects."""
        self._object_pixels += object_fraction * valid_pixels
        self._valid_pixels += valid_pixels

    @property
    def frame_warnings(self) -> list[RowWarning]:
        """Return the frames' distinct warnings. "empty", "blank" and "unused" count only if every frame has them."""
        in_all_frames = {word for word, count in self._frame_counts.items() if count == len(self.thresholds)}
        return [
            warning
            for warning in self._warnings
            if warning.word in in_all_frames or warning.word not in _WARNINGS_NEEDING_ALL_FRAMES
        ]

    @property
    def warnings(self) -> list[RowWarning]:
        """Return all the stack's warnings: its frames', and those about the options and the total object area."""
        object_fraction = self._object_pixels / self._valid_pixels if self._valid_pixels else None
        return self.representative.list_warnings(object_fraction, self.frame_warnings)


def _rank_as_representative(result: ChannelResult) -> tuple[int, bool, bool]:
    """Return a sort key that is highest for the frame whose status and notes should be reported for its stack.

    A failure ranks highest, so that it is not hidden, and a blank frame ranks lowest.
    """
    status = ("flat", "ok", "none", "error").index(result.solution.status)
    return status, result.fit.searched_values is not None, not result.has_given_up
