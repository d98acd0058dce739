"""The original values of every channel at a position, for the objects' intensities."""

from __future__ import annotations

from collections.abc import Iterator

from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import DERIVED_CHANNELS, Settings
from entropy_cli.images.model import Frame
from entropy_cli.pipeline.channels import Channel, pixel_channel
from entropy_cli.pipeline.positions import Positions


def originals_beside(channel: Channel, positions: Positions, by_name: bool) -> Iterator[tuple[str, Plane]]:
    """Each with the name that its columns end in. A channel derived from colour is added if it was chosen."""
    frame = channel.frame
    assert frame
    if frame.channel is not None:
        position = positions.around(frame)
        names = [one.name.strip() for one in position]
        for one, name in zip(position, names, strict=True):
            is_usable = by_name and name and names.count(name) == 1 and not name.isdigit()
            yield name if is_usable else str(one.channel), _plane(one, "luma")
        return
    if by_name and frame.name.strip() and not (frame.rgb or frame.extras):
        yield frame.name.strip(), _plane(frame, "luma")
        return
    first_extra = frame.colours + frame.alpha
    names = [*("rgb" if frame.rgb else ["gray"]), *map(str, range(first_extra, first_extra + frame.extras))]
    if frame.rgb and channel.name in DERIVED_CHANNELS:
        names.append(channel.name)
    yield from ((name, _plane(frame, "luma" if name == "gray" else name)) for name in names)


def _plane(frame: Frame, name: str) -> Plane:
    plane = pixel_channel(frame, name, Settings()).sample.plane
    assert plane
    return plane
