"""The channels that belong together in a file whose frames are its channels."""

from __future__ import annotations

from entropy_cli.images.model import Frame, Picture


class Positions:
    """It reads the picture a second time, and holds only the latest position."""

    def __init__(self, picture: Picture) -> None:
        self.picture, self._read = picture, picture.reader()
        self._latest: list[Frame] = []

    def around(self, frame: Frame) -> list[Frame]:
        """All the frames at its position, itself among them."""
        if frame.channel is None or not self.picture.layout.has_channels:
            return [frame]
        if not self._latest or self._latest[0].index != frame.index:
            self._latest = list(map(self._read, self.picture.ordinals_at(frame.index)))
        return self._latest
