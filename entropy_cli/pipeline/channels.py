"""From a frame to planes: choosing the channel, and leaving pixels out.

Which value is white, where a camera of 12 bits has filled a file of 16.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import field, replace
from itertools import repeat

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning, unused
from entropy_cli.core.planes import (
    CACHE_BYTES,
    Array,
    Bools,
    Number,
    Plane,
    Strip,
    limits_of,
    limits_of_depth,
    regroup,
    strip_rows,
    to_type,
)
from entropy_cli.core.records import record
from entropy_cli.core.settings import CHANNELS, DERIVED_CHANNELS, Settings, channel_name
from entropy_cli.core.text import counted
from entropy_cli.core.threads import in_order
from entropy_cli.filters import colour
from entropy_cli.images.model import Frame, Page
from entropy_cli.stats.gather import Sample
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import Summary

_CAMERA_BITS = (8, 10, 12, 14)


def with_true_white(frame: Frame, is_stained: bool, ignores_white: bool) -> Frame:
    """The stated depth holds unless the pixels exceed it. Where none is stated, a slide's bare glass tells it."""
    full = limits_of(frame.dtype)
    is_stated = frame.limits != full
    if frame.dtype.kind != "u" or frame.dtype.itemsize == 1 or not (is_stated or is_stained or ignores_white):
        return frame
    frame, highest = _with_highest(frame)
    bits = next((bits for bits in _CAMERA_BITS if 128 <= highest < 2**bits), None)
    if highest > frame.limits[1]:
        limits, advice = full, f"it states a white of {frame.limits[1]}, but has higher values; {full[1]} was taken"
    elif is_stated or not bits:
        return frame
    elif is_stained:
        limits, advice = limits_of_depth(bits), f"it states no depth, and its values were taken for {bits} bits"
    elif highest == 2**bits - 1:
        limits = full
        advice = f"it states no depth, so white is {full[1]}; for {bits} bits, use --ignore {highest}"
    else:
        return frame
    return replace(frame, limits=limits, warnings=(*frame.warnings, RowWarning("depth", advice)))


def _with_highest(frame: Frame) -> tuple[Frame, int]:
    """A frame of usual size is kept, so that it is decoded only once. Of a huge one, only the top is looked at."""
    blocks, size, highest = [], 0, 0
    for block in frame.blocks(0):
        blocks.append(block)
        size, highest = size + block.nbytes, max(highest, int(block[..., : frame.colours].max()))
        if size > CACHE_BYTES:
            return frame, highest
    decode = frame.blocks
    return replace(frame, blocks=lambda top: decode(top) if top else iter(blocks)), highest


MODEL = "model"  # a learned channel's name


@record
class Channel:
    """One channel of one frame, before any filter."""

    name: str
    sample: Sample
    frame: Frame | None = None  # a histogram has none
    warnings: tuple[RowWarning, ...] = ()
    left_out: Counter[str] = field(default_factory=Counter)  # by reason; complete once the plane has been read
    truth: Plane | None = None
    ordinal: int = field(default=0, kw_only=True)  # its frame's number among all those of the file
    parents: Plane | None = field(default=None, kw_only=True)  # of `--within`

    @property
    def original(self) -> Plane | None:
        """What to show under outlines."""
        return self.sample.plane

    @property
    def seed_planes(self) -> list[Plane]:
        """The further planes from which a model splits objects. An image's own channels have none."""
        return []

    @property
    def is_stain(self) -> bool:
        """Unmixed from colour, and not a channel that a file calls so."""
        return self.name in colour.STAINS and bool(self.frame and self.frame.rgb)

    def doubts(self) -> Iterator[RowWarning]:
        """Its warnings, with those that only its pixels can tell."""
        return iter(self.warnings)

    def border(self) -> Plane:
        """The pixels at which an object would be cut off."""
        from entropy_cli.cleanup.objects import border_of

        plane = self.sample.plane
        assert plane
        return border_of(plane, all_valid=self.sample.summary.total == plane.shape[0] * plane.shape[1])

    def coverage(self) -> Callable[[], Iterator[Array]] | None:
        """For a map's output, which can mark the pixels that are left out."""
        frame, plane = self.frame, self.sample.plane
        if not (frame and plane and frame.metadata.geotags) or self.sample.summary.total == math.prod(plane.shape):
            return None
        return lambda: (Strip(np.ones(one.values.shape, bool), one.valid).filled(False) for one in plane.strips())

    @property
    def notes(self) -> Iterator[str]:
        yield from self._left_out_notes()
        is_plain = self.sample.summary.low == self.sample.summary.high
        if self.frame and self.frame.alpha and self.name != "alpha" and is_plain:
            yield "if the picture is in its transparency, use --channel alpha"
        if self.frame and self.frame.extras and not self.name.isdigit():
            yield f"{self.frame.extras} extra samples not used; --channel picks one by its index"

    def _left_out_notes(self) -> Iterator[str]:
        if total := self.left_out.total():
            reasons = ", ".join(f"{count} {reason}" for reason, count in self.left_out.items() if count)
            yield f"left out {counted(total, 'pixel')} ({reasons})"


def comparable_name(name: str) -> str:
    """Channels are pooled and ranked only with their like, and gray is like luma."""
    return "luma" if name == "gray" else name


def is_own_name(channel: str | None) -> bool:
    """Whether only a file's own name for a channel can answer to this."""
    return channel is not None and channel not in CHANNELS and not channel.isdigit()


def answers_to(own_name: str, channel: str | None) -> bool:
    """A channel that a file calls Red or DAB is what `--channel r` or `dab` means there."""
    if not channel or channel.isdigit() or own_name.strip()[:1] in ("", "-"):
        return False
    return channel_name(own_name).casefold() == channel.casefold()


def channel_names(frame: Frame, settings: Settings) -> list[str]:
    if settings.command == "quantize" and frame.rgb and not settings.channel:
        return {"rgb": ["r", "g", "b"], "hsv": ["v"], "gray": ["luma"]}[settings.color or "rgb"]
    return [settings.channel or "luma"]


def on_white(frame: Frame) -> Frame:
    """As it is shown on paper."""
    if not frame.alpha:
        return frame
    white, colours = frame.limits[1], frame.colours

    def blocks(top: int) -> Iterator[Array]:
        for block in regroup(frame.blocks(top), strip_rows(frame.shape[1])):
            opacity = block[..., colours : colours + 1] / white
            yield to_type(block[..., :colours] * opacity + white * (1 - opacity), frame.dtype)

    return replace(frame, blocks=blocks, alpha=False, extras=0)


def picture_page(channel: Channel) -> Page:
    """The channel's whole frame as it is shown on paper, in 8 bits of gray or colour."""
    assert channel.frame
    frame = on_white(channel.frame)
    luma = pixel_channel(frame, "luma", Settings()).sample.summary
    black = min(luma.low, 0)
    gain = 255 / (luma.likely_white - black)

    def blocks() -> Iterator[Array]:
        for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])):
            shades = (block[..., : frame.colours].astype(np.float64) - black) * gain
            yield to_type(np.nan_to_num(shades, nan=255), np.dtype(np.uint8))

    return Page(frame.shape, frame.colours, np.dtype(np.uint8), blocks(), frame.metadata)


def histogram_channel(histogram: Histogram, settings: Settings) -> Channel:
    if is_own_name(settings.channel) or settings.channel in DERIVED_CHANNELS:
        raise InputError(f"it is a histogram, and has no channel {settings.channel}")
    limits, counts = Summary.of_histogram(histogram).limits, histogram.counts
    for value in _ignored_values(settings, limits):
        counts = counts * (histogram.levels != value)
    summary = Summary.of_histogram(Histogram(counts, histogram.levels), limits)
    return Channel("gray", Sample(summary), warnings=tuple(_unused_choices("gray", settings, "a histogram")))


def pixel_channel(
    frame: Frame, wanted: str, settings: Settings, region: Plane | None = None, truth: Plane | None = None
) -> Channel:
    name, take = _extraction(frame, wanted)
    is_stain = take is None and name in colour.STAINS
    frame = with_true_white(frame, is_stain, "white" in settings.ignore)
    dtype, limits, shades = frame.dtype, frame.limits, []
    ignored = _ignored_values(settings, frame.limits)
    if take is None:
        take, dtype, limits = colour.derived_channel(name, frame.dtype, frame.limits[1])
        # Black and white are colours of the picture, not amounts of a stain.
        shades = [value for value, given in zip(ignored, settings.ignore, strict=True) if isinstance(given, str)]
        ignored = [given for given in settings.ignore if not isinstance(given, str)]
    rows = strip_rows(frame.shape[1])
    is_alpha = name == "alpha" or (frame.channel is None and name == str(frame.colours))
    left_out, counted_rows = Counter[str](), 0

    def tests(values: Array, block: Array, covered: Array | None, inside: Strip | None) -> Iterator[tuple[str, Bools]]:
        if values.dtype.kind == "f":
            yield "NaN or infinite", np.isfinite(values)
        if frame.nodata is not None:
            yield "nodata", (block[..., : frame.colours] != frame.nodata).any(axis=2)
        if covered is not None:
            yield "nodata", covered[..., 0] != 0
        if frame.alpha and not is_alpha:
            yield "transparent", block[..., frame.colours] != 0
        if inside is not None:
            yield "outside the mask", inside.values
        for shade in shades:
            yield "ignored", (block[..., :3] != shade).any(axis=2)
        if is_stain:
            yield "unscanned black", ~colour.unscanned(block)
        for value in ignored:
            with np.errstate(over="ignore"):
                keep = values != value
            yield "ignored", keep

    def extracted(parts: tuple[Array, Array | None, Strip | None]) -> tuple[Strip, Counter[str]]:
        with np.errstate(all="ignore"):  # what is not finite is left out below
            values = np.ascontiguousarray(take(parts[0]))
        valid, reasons = None, Counter[str]()
        for reason, keep in tests(values, *parts):
            if not keep.all():
                valid = keep if valid is None else valid & keep
                reasons[reason] += values.size - int(np.count_nonzero(valid)) - reasons.total()
        return Strip(values, valid), reasons

    def strips() -> Iterator[Strip]:
        nonlocal counted_rows
        coverage = regroup(frame.coverage(0), rows) if frame.coverage else repeat(None)
        within, top = region.strips() if region else repeat(None), 0
        parts = zip(regroup(frame.blocks(0), rows), coverage, within, strict=False)
        for strip, reasons in in_order(extracted, parts, rows * frame.shape[1]):
            if top == counted_rows:
                left_out.update(reasons)
            top += len(strip)
            counted_rows = max(counted_rows, top)
            yield strip

    warnings = [*frame.warnings, *_unused_choices(name, settings, "gray" if frame.channel is None else "not RGB")]
    low, high = limits_of(dtype)
    impossible = (value for value in ignored if dtype.kind != "f" and not (low <= value <= high and value % 1 == 0))
    warnings += (unused(f"--ignore {value}", f"no {dtype} pixel has that value") for value in impossible)
    plane = Plane(frame.shape, dtype, limits, strips).cached()
    return Channel(name, Sample(plane), frame, tuple(warnings), left_out, truth)


def _extraction(frame: Frame, channel: str) -> tuple[str, Callable[[Array], Array] | None]:
    """A channel's name in rows, and the function that takes it from a block of samples; None for a derived one."""
    if answers_to(frame.name, channel):
        return channel, lambda block: block[..., 0]
    if channel in DERIVED_CHANNELS:
        if not frame.rgb:
            raise InputError(f"it is not RGB, and --channel {channel} needs colour")
        return channel, None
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


def _ignored_values(settings: Settings, limits: tuple[Number, Number]) -> list[Number]:
    return [limits[value == "white"] if isinstance(value, str) else value for value in settings.ignore]


def _unused_choices(name: str, settings: Settings, nature: str) -> Iterator[RowWarning]:
    """Warnings for a channel or a colour space that was asked for and not obtained."""
    if settings.channel not in (None, name, *(("luma", "0") if name == "gray" else ())):
        yield unused(f"--channel {settings.channel}", f"it is {nature}")
    obtained = {"rgb": ("r", "g", "b"), "hsv": ("v",), "gray": ("gray", "luma", settings.channel)}
    if settings.color and name not in obtained[settings.color]:
        yield unused(f"--color {settings.color}", f"it is {nature}")
