"""The channels that belong together in a file whose frames are its channels."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from entropy_cli.images.model import Frame, Picture


class Positions:
    """It reads the picture a second time, in step with the first, and holds only frames that are still to come."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        self.channels = Counter(frame.index for frame in picture.frames(0)) if picture.layout.has_channels else None
        self._frames: Iterator[Frame] = iter(())
        self._held: dict[int, list[Frame]] = defaultdict(list)
        self._last = -1

    def around(self, frame: Frame) -> list[Frame]:
        """All the frames at its position, itself among them."""
        if frame.channel is None or self.channels is None:
            return [frame]
        index = frame.index
        if index < self._last or self._last < 0:  # the next channel of a file that is stored channel by channel
            self._frames, self._held = self.picture.frames(0), defaultdict(list)
        elif index != self._last:
            self._held.pop(self._last, None)
        self._last = index
        while len(self._held[index]) < self.channels[index]:
            frame = next(self._frames)
            if frame.index >= index:
                self._held[frame.index].append(frame)
        return self._held[index]
