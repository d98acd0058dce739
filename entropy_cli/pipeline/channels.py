"""From a frame to planes: choosing the channel, and leaving pixels out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np

from entropy_cli.core.errors import InputError, UsageError
from entropy_cli.core.planes import Array, Bools, Number, Plane, Strip, regroup, strip_rows
from entropy_cli.filters import colour
from entropy_cli.images.model import Frame

_NAMES = {
    "luma": "luma",
    "gray": "luma",
    "r": "r",
    "red": "r",
    "g": "g",
    "green": "g",
    "b": "b",
    "blue": "b",
    "alpha": "alpha",
}


def parse_channel(text: str) -> str:
    name = str(int(text)) if text.isascii() and text.isdigit() else _NAMES.get(text.lower())
    if name is None:
        raise UsageError(f"'{text}' is not luma, r, g, b, alpha or an index from 0")
    return name


def parse_ignored(text: str) -> Number | str:
    if text.lower() in ("black", "white"):
        return text.lower()
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    raise UsageError(f"'{text}' is not a number, black or white")


def ignored_value(ignored: Number | str, limits: tuple[Number, Number]) -> Number:
    return limits[ignored == "white"] if isinstance(ignored, str) else ignored


def is_chosen(frame: Frame, channel: str) -> bool:
    """Whether a frame is wanted: an index picks one of a multi-channel image's frames."""
    return frame.channel is None or not channel.isdigit() or int(channel) == frame.channel


def channel_of(frame: Frame, channel: str) -> tuple[str, Callable[[Array], Array]]:
    """A channel's name in rows, and the function that takes it from a block of samples."""
    if channel == "alpha":
        if not frame.alpha:
            raise InputError("it has no alpha channel")
        return channel, lambda block: block[..., frame.colours]
    if frame.channel is not None:
        if channel in ("r", "g", "b"):
            raise InputError("its channels are not RGB: choose one by its index")
        return str(frame.channel), lambda block: block[..., 0]
    if channel.isdigit() and (frame.rgb or channel != "0"):
        if int(channel) >= frame.colours + frame.alpha + frame.extras:
            raise InputError(f"it has no channel {channel}")
        return channel, lambda block: block[..., int(channel)]
    if not frame.rgb:
        return "gray", lambda block: block[..., 0]
    if channel in ("luma", "v"):
        return channel, colour.luma if channel == "luma" else colour.value
    return channel, lambda block: block[..., "rgb".index(channel)]


@dataclass
class Selection:
    """One channel of a frame, with everything that is left out marked."""

    frame: Frame
    channel: str
    ignore: tuple[Number | str, ...] = ()
    region: Plane | None = None  # booleans
    left_out: Counter[str] = field(default_factory=Counter)  # by reason; filled by the first pass over the plane

    def __post_init__(self) -> None:
        self.label, self._take = channel_of(self.frame, self.channel)
        self._counted_rows = 0

    def plane(self) -> Plane:
        frame = self.frame
        plane = Plane(frame.shape, frame.dtype, frame.limits, lambda: (strip for _, strip in self.samples_and_strips()))
        return plane.cached()

    def samples_and_strips(self) -> Iterator[tuple[Array, Strip]]:
        """Each strip of the channel, beside all the samples of its rows."""
        frame, rows = self.frame, strip_rows(self.frame.shape[1])
        coverage = regroup(frame.coverage(0), rows) if frame.coverage else repeat(None)
        region = self.region.strips() if self.region else repeat(None)
        top = 0
        for block, covered, inside in zip(regroup(frame.blocks(0), rows), coverage, region, strict=False):
            values = np.ascontiguousarray(self._take(block))
            valid, remaining = None, values.size
            for reason, keep in self._tests(block, values, covered, inside):
                if not keep.all():
                    valid = keep if valid is None else valid & keep
                    if top == self._counted_rows:
                        before, remaining = remaining, int(np.count_nonzero(valid))
                        self.left_out[reason] += before - remaining
            top += len(block)
            self._counted_rows = max(self._counted_rows, top)
            yield block, Strip(values, valid)

    def _tests(
        self, block: Array, values: Array, covered: Array | None, inside: Strip | None
    ) -> Iterator[tuple[str, Bools]]:
        frame = self.frame
        if values.dtype.kind == "f":
            yield "NaN or infinite", np.isfinite(values)
        if frame.nodata is not None:
            yield "nodata", (block[..., : frame.colours] != frame.nodata).any(axis=2)
        if covered is not None:
            yield "nodata", covered[..., 0] != 0
        if frame.alpha and self.channel not in ("alpha", str(frame.colours) if frame.channel is None else "alpha"):
            yield "transparent", block[..., frame.colours] != 0
        if inside is not None:
            yield "outside the mask", inside.values
        for value in self.ignore:
            with np.errstate(over="ignore"):
                keep = values != ignored_value(value, frame.limits)
            yield "ignored", keep

    def note(self) -> str:
        """What was left out, once the plane has been read."""
        counts = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items() if count)
        total = self.left_out.total()
        notes = [f"left out {total} pixel{'s' * (total != 1)} ({counts})"] if total else []
        if self.frame.extras and not self.channel.isdigit():
            notes.append(f"{self.frame.extras} extra samples not used; --channel picks one by its index")
        return "; ".join(notes)


def nonzero(frame: Frame) -> Plane:
    """A frame as a mask: true where any colour is not zero, unless the pixel is transparent or NaN."""

    def strips() -> Iterator[Strip]:
        for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])):
            colours = block[..., : frame.colours]
            set_samples = np.abs(colours) > 0 if block.dtype.kind == "f" else colours != frame.black_is_true
            inside: Any = set_samples.any(axis=2) if frame.rgb else set_samples[..., 0]
            yield Strip(inside & (block[..., frame.colours] != 0) if frame.alpha else inside)

    return Plane(frame.shape, np.dtype(bool), (0, 1), strips).cached()
