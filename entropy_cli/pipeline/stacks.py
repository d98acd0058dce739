"""One result for many frames: a stack in the library, or the slices of a volume."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Number
from entropy_cli.pipeline.results import ChannelResult

_ABOUT_NOTHING = ("empty", "blank", "unused")  # true of a stack only if true of all its frames


class StackResult:
    """One method's results on one channel. Its status and warnings do not depend on the order of the frames."""

    speaker: ChannelResult  # the frame whose status, thresholds and notes stand for all

    def __init__(self) -> None:
        self.thresholds: list[tuple[Number, ...]] = []  # of each frame
        self._warnings: dict[RowWarning, None] = {}
        self._frames_with = Counter[str]()  # by the warnings' words
        self._object_pixels = self._valid_pixels = 0.0

    def add(self, result: ChannelResult, warnings: Iterable[RowWarning]) -> None:
        if not self.thresholds or _weight(result) > _weight(self.speaker):
            self.speaker = result
        self.thresholds.append(result.solution.thresholds)
        own = dict.fromkeys(warnings)
        self._warnings |= own
        self._frames_with.update({warning.word for warning in own})

    def add_mask(self, object_share: float, valid_pixels: float) -> None:
        self._object_pixels += object_share * valid_pixels
        self._valid_pixels += valid_pixels

    @property
    def frame_warnings(self) -> list[RowWarning]:
        everywhere = {word for word, count in self._frames_with.items() if count == len(self.thresholds)}
        return [one for one in self._warnings if one.word in everywhere or one.word not in _ABOUT_NOTHING]

    @property
    def warnings(self) -> list[RowWarning]:
        share = self._object_pixels / self._valid_pixels if self._valid_pixels else None
        return self.speaker.warnings(share, self.frame_warnings)


def _weight(result: ChannelResult) -> tuple[int, bool, bool]:
    """A failure speaks for the stack, and a blank frame does not."""
    status = ("flat", "ok", "none", "error").index(result.solution.status)
    return status, result.fit.searched is not None, not result.is_given_up
