"""Keeping a report small enough to open and to send, by choosing which of its pictures keep their detail.

An image's *trouble* is the words of its status and warnings, and is empty if all is well.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass

MAX_BYTES = 45_000_000  # of all pictures as HTML, which leaves room for the text in a report of 50 MB
_MAX_SMALL_BYTES = 30_000_000  # of the small ones, so that even a huge run has some in detail
_MIN_SAMPLE = 5  # so many images without trouble stay, since a bad mask need not get a warning
_MAX_SAMPLED_FRAMES = 12  # of a stack, beside those with trouble


@dataclass
class Pictures:
    """The HTML of an image's pictures. A `PictureBudget` empties what there is no room for."""

    small: bytes  # shown on the page
    detailed: bytes = b""  # shown in the viewer; empty if the small ones have every pixel


class PictureBudget:
    """Takes the images' pictures as they come, and empties the least useful ones whenever they exceed `MAX_BYTES`."""

    def __init__(self) -> None:
        self._small, self._detailed = _Candidates(), _Candidates()
        self._small_bytes = self._detailed_bytes = 0

    def add(self, pictures: Pictures, trouble: str) -> None:
        """Count an image's pictures against the budget. This may empty them, or those of earlier images."""
        self._small.add(pictures, trouble)
        if pictures.detailed:
            self._detailed.add(pictures, trouble)
        self._small_bytes += len(pictures.small)
        self._detailed_bytes += len(pictures.detailed)
        while self._small_bytes > _MAX_SMALL_BYTES:
            dropped = self._small.pop_least_useful()
            self._drop_detail(dropped)
            self._small_bytes -= len(dropped.small)
            dropped.small = b""
        while self._small_bytes + self._detailed_bytes > MAX_BYTES:
            self._drop_detail(self._detailed.pop_least_useful())

    def _drop_detail(self, pictures: Pictures) -> None:
        """Empty an image's detailed pictures, and free their bytes."""
        self._detailed_bytes -= len(pictures.detailed)
        pictures.detailed = b""


class _Candidates:
    """The pictures that could still be dropped, by their image's trouble."""

    def __init__(self) -> None:
        self._heaps: dict[str, list[tuple[float, Pictures]]] = defaultdict(list)
        self._counts = Counter[str]()  # of all that were ever added

    def add(self, pictures: Pictures, trouble: str) -> None:
        """Take the pictures of the next image with this trouble."""
        heapq.heappush(self._heaps[trouble], (-_mirror_bits(self._counts[trouble]), pictures))
        self._counts[trouble] += 1

    def pop_least_useful(self) -> Pictures:
        """Remove and return the pictures that a reader would miss least.

        Images without trouble go first, down to a small sample. Then those with the most common trouble go, so that a
        warning on every image cannot crowd out a rare one. What stays of each kind is spread evenly over the run.
        """
        sample, flagged = self._heaps[""], [heap for trouble, heap in self._heaps.items() if trouble and heap]
        return heapq.heappop(sample if len(sample) > _MIN_SAMPLE else max(flagged, key=len, default=sample))[1]


def is_sampled_frame(frame_index: int, frame_count: int) -> bool:
    """Return whether a report shows this frame of a file even if it has no trouble. A dozen do, evenly spaced."""
    step = -(-frame_count // _MAX_SAMPLED_FRAMES)  # rounded up
    return frame_index % step == 0


def choose_report_side(image_count: int) -> int:
    """Return the limit to the longer side of a report's small pictures, in pixels: the more images, the smaller."""
    return 720 if image_count <= 20 else 420 if image_count <= 200 else 256


def _mirror_bits(number: int) -> float:
    """Return the van der Corput sequence's term: 0, 1/2, 1/4, 3/4, ... Those under any bound are evenly spaced."""
    return int(f"{number:b}"[::-1], 2) / (1 << number.bit_length())
