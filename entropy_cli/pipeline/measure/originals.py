"""The original values of every channel at a position, for the objects' intensities."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings
from entropy_cli.images.model import Frame, Picture
from entropy_cli.pipeline.channels import Channel, pixel_channel


class Originals:
    """It reads the picture a second time, in step with the first, and holds only frames that are still to come."""

    def __init__(self, picture: Picture) -> None:
        self.picture = picture
        self.channels = Counter(frame.index for frame in picture.frames(0)) if picture.layout.has_channels else None
        self._frames: Iterator[Frame] = iter(())
        self._held: dict[int, list[Frame]] = defaultdict(list)
        self._last = -1

    def beside(self, channel: Channel) -> Iterator[tuple[str, Plane]]:
        """Each with the name that its columns end in. A channel derived from colour is added if it was chosen."""
        frame = channel.frame
        assert frame
        if frame.channel is not None:
            yield from ((str(one.channel), _plane(one, "luma")) for one in self._at(frame.index))
            return
        first_extra = frame.colours + frame.alpha
        names = [*("rgb" if frame.rgb else ["gray"]), *map(str, range(first_extra, first_extra + frame.extras))]
        if frame.rgb and channel.name in DERIVED_CHANNELS:
            names.append(channel.name)
        yield from ((name, _plane(frame, "luma" if name == "gray" else name)) for name in names)

    def _at(self, index: int) -> list[Frame]:
        assert self.channels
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


def _plane(frame: Frame, name: str) -> Plane:
    plane = pixel_channel(frame, name, Settings()).sample.plane
    assert plane
    return plane
