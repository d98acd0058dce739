"""Extract the chosen channel from a frame as a plane, and mask the pixels that are not to count.

A frame yields *blocks* of rows, shaped (rows, width, samples), whose samples are gray or R, G, B, and perhaps alpha and
extras. A channel is a single sample, or is computed from the colour samples, as luma and the stains are.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from itertools import repeat

import numpy as np

from entropy_cli.core.errors import InputError, RowWarning, make_unused_option_warning
from entropy_cli.core.planes import (
    CACHE_BYTES,
    Array,
    Bools,
    Number,
    Plane,
    Strip,
    compute_strip_height,
    convert_to_dtype,
    get_bit_depth_limits,
    get_dtype_limits,
    regroup_rows,
)
from entropy_cli.core.records import record
from entropy_cli.core.settings import CHANNELS, DERIVED_CHANNELS, Settings, normalise_channel_name
from entropy_cli.core.text import format_count
from entropy_cli.core.threads import map_in_threads
from entropy_cli.filters import colour
from entropy_cli.images.model import Frame, Page
from entropy_cli.stats.gather import ImageValues
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import ValueSummary

MODEL_CHANNEL = "model"  # the name of the channel that a model predicts

_CAMERA_BITS = (8, 10, 12, 14)  # the depths of the cameras whose values are found in files of 16 bits


@record
class Channel:
    """A single channel of a single frame before any filter, or a histogram: what the pipeline starts from."""

    name: str
    values: ImageValues  # its pixels, if it has any, and their statistics
    frame: Frame | None = None  # None if the input is a histogram
    warnings: tuple[RowWarning, ...] = ()
    # The number of masked pixels, by reason. It is complete only once the plane has been read.
    masked_counts: Counter[str] = field(default_factory=Counter)
    truth: Plane | None = None  # the true objects, of `--truth` or `--labels`
    ordinal: int = field(default=0, kw_only=True)  # its frame's number among all those of the file
    parent_labels: Plane | None = field(default=None, kw_only=True)  # the labels of the parent objects, of `--within`
    seed_labels: Plane | None = field(default=None, kw_only=True)  # the labels of `--seeds`

    @property
    def sources(self) -> Sequence[Channel]:
        """The file's channels that could be shown under outlines: this one, or those that a model reads."""
        return [self]

    @property
    def seed_planes(self) -> list[Plane]:
        """The extra images that a model predicts for splitting touching objects; empty for an ordinary channel."""
        return []

    @property
    def is_stain(self) -> bool:
        """Whether it is a stain unmixed from colour, as opposed to a channel that a file merely names after a stain."""
        return self.name in colour.STAINS and bool(self.frame and self.frame.rgb)

    def find_warnings(self) -> Iterator[RowWarning]:
        """Yield the warnings from reading this channel. A model's channel adds those about its prediction."""
        return iter(self.warnings)

    def find_border(self) -> Plane:
        """Return a mask of where objects are cut off: at the image's edge, and by masked areas that reach it."""
        from entropy_cli.cleanup.objects import find_image_border

        plane = self.values.plane
        assert plane
        return find_image_border(plane, all_valid=self.values.summary.total == plane.shape[0] * plane.shape[1])

    def make_coverage_reader(self) -> Callable[[], Iterator[Array]] | None:
        """Return a function that yields boolean strips, true at valid pixels, so that a map's output can mark the rest.

        Return None if the frame is not georeferenced, or if no pixel is masked.
        """
        frame, plane = self.frame, self.values.plane
        if not (frame and plane and frame.metadata.geotags) or self.values.summary.total == math.prod(plane.shape):
            return None
        return lambda: (Strip(np.ones(strip.values.shape, bool), strip.valid).filled(False) for strip in plane.strips())

    @property
    def notes(self) -> Iterator[str]:
        """Remarks for the row's message, about masked pixels and about alpha or extra samples that were not used."""
        yield from self._describe_masked_pixels()
        is_constant = self.values.summary.low == self.values.summary.high
        if self.frame and self.frame.alpha and self.name != "alpha" and is_constant:
            yield "if the picture is in its transparency, use --channel alpha"
        if self.frame and self.frame.extras and not self.name.isdigit():
            yield f"{self.frame.extras} extra channels were not used; to use one, give its number to --channel"

    def _describe_masked_pixels(self) -> Iterator[str]:
        """Yield a note that counts the masked pixels by reason, if there are any."""
        if total := self.masked_counts.total():
            reasons = ", ".join(f"{count} {reason}" for reason, count in self.masked_counts.items() if count)
            yield f"left out {format_count(total, 'pixel')} ({reasons})"


def get_comparable_name(name: str) -> str:
    """Return the name under which a channel is pooled and ranked with others: "luma" for "gray", or else its name."""
    return "luma" if name == "gray" else name


def is_custom_channel_name(channel: str | None) -> bool:
    """Return whether a `--channel` can only be a name from a file, being neither an index nor a built-in name."""
    return channel is not None and channel not in CHANNELS and not channel.isdigit()


def is_channel_match(name_in_file: str, channel: str | None) -> bool:
    """Return whether a file's name for a channel is what `--channel` asks for.

    Case and aliases do not matter, so "Red" matches `r`, and "DAB" matches `dab`. An index matches no name.
    """
    if not channel or channel.isdigit() or name_in_file.strip()[:1] in ("", "-"):
        return False
    return normalise_channel_name(name_in_file).casefold() == channel.casefold()


def list_wanted_channels(frame: Frame, settings: Settings) -> list[str]:
    """Return the names of the channels to extract: `--channel`, luma, or those that `--color` quantizes."""
    if settings.command == "quantize" and frame.rgb and not settings.channel:
        return {"rgb": ["r", "g", "b"], "hsv": ["v"], "gray": ["luma"]}[settings.color or "rgb"]
    return [settings.channel or "luma"]


def composite_on_white(frame: Frame) -> Frame:
    """Return the frame blended onto a white background by its alpha, if it has any, as it would look on paper."""
    if not frame.alpha:
        return frame
    white, colours = frame.limits[1], frame.colours

    def composite_blocks(top: int) -> Iterator[Array]:
        """Yield blocks of the frame's rows, from row `top` down, blended onto white by their alpha."""
        for block in regroup_rows(frame.blocks(top), compute_strip_height(frame.shape[1])):
            opacity = block[..., colours : colours + 1] / white
            yield convert_to_dtype(block[..., :colours] * opacity + white * (1 - opacity), frame.dtype)

    return replace(frame, blocks=composite_blocks, alpha=False, extras=0)


def render_picture_page(channel: Channel) -> Page:
    """Return the channel's whole frame, not thresholded, as an output page of 8-bit gray or colour on white paper."""
    assert channel.frame
    frame = composite_on_white(channel.frame)
    luma = extract_channel(frame, "luma", Settings()).values.summary
    black = min(luma.low, 0)
    gain = 255 / (luma.likely_white - black)

    def render_blocks() -> Iterator[Array]:
        """Yield the colour samples scaled to uint8, with NaN as white."""
        for block in regroup_rows(frame.blocks(0), compute_strip_height(frame.shape[1])):
            shades = (block[..., : frame.colours].astype(np.float64) - black) * gain
            yield convert_to_dtype(np.nan_to_num(shades, nan=255), np.dtype(np.uint8))

    return Page(frame.shape, frame.colours, np.dtype(np.uint8), render_blocks(), frame.metadata)


def make_histogram_channel(histogram: Histogram, settings: Settings) -> Channel:
    """Return a histogram as a gray channel without pixels, with no counts at the values of `--ignore`."""
    if is_custom_channel_name(settings.channel) or settings.channel in DERIVED_CHANNELS:
        raise InputError(f"it is a histogram, and has no channel {settings.channel}")
    limits, counts = ValueSummary.from_histogram(histogram).limits, histogram.counts
    for value in _resolve_ignored_values(settings, limits):
        counts = counts * (histogram.levels != value)
    summary = ValueSummary.from_histogram(Histogram(counts, histogram.levels), limits)
    return Channel(
        "gray", ImageValues(summary), warnings=tuple(_warn_of_unused_choices("gray", settings, "a histogram"))
    )


def extract_channel(
    frame: Frame, wanted: str, settings: Settings, region: Plane | None = None, truth: Plane | None = None
) -> Channel:
    """Extract the channel `wanted`, a name or an index, from a frame, as a lazy plane with some pixels masked.

    A pixel is masked if it is not finite, nodata, transparent, outside `region`, named by `--ignore`, or for a stain
    unscanned. `truth`, the frame's true objects, is just passed on. Raise `InputError` if there is no such channel.
    """
    name, extract_values = _choose_extractor(frame, wanted)
    is_stain = extract_values is None and name in colour.STAINS
    frame = _correct_bit_depth(frame, is_stain, "white" in settings.ignore)
    dtype, limits, ignored_colours = frame.dtype, frame.limits, []
    ignored = _resolve_ignored_values(settings, frame.limits)
    if extract_values is None:
        extract_values, dtype, limits = colour.make_channel_converter(name, frame.dtype, frame.limits[1])
        # Black and white are colours of the picture, not amounts of a stain.
        ignored_colours = [
            value for value, option in zip(ignored, settings.ignore, strict=True) if isinstance(option, str)
        ]
        ignored = [option for option in settings.ignore if not isinstance(option, str)]
    strip_height = compute_strip_height(frame.shape[1])
    is_alpha = name == "alpha" or (frame.channel is None and name == str(frame.colours))
    masked_counts, counted_rows = Counter[str](), 0

    def test_pixels(
        values: Array, block: Array, covered: Array | None, inside: Strip | None
    ) -> Iterator[tuple[str, Bools]]:
        """Yield (reason, which pixels stay valid) for each reason to mask the pixels of a strip.

        `values` are the channel's, and `block` has all the samples of those rows. `covered` is the mask that the file
        stores, and `inside` is that of `--mask`.
        """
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
        for shade in ignored_colours:
            yield "ignored", (block[..., :3] != shade).any(axis=2)
        if is_stain:
            yield "unscanned black", ~colour.find_unscanned(block)
        for value in ignored:
            with np.errstate(over="ignore"):
                is_valid = values != value
            yield "ignored", is_valid

    def extract_strip(parts: tuple[Array, Array | None, Strip | None]) -> tuple[Strip, Counter[str]]:
        """Return the channel's values and valid pixels in some rows, and the number of masked pixels by reason.

        `parts` holds those rows of the frame's samples, of the mask stored in the file, and of `--mask`; the masks may
        be None. A pixel counts only for the first reason that applies.
        """
        with np.errstate(all="ignore"):  # what is not finite is masked below
            values = np.ascontiguousarray(extract_values(parts[0]))
        valid, reasons = None, Counter[str]()
        for reason, is_valid in test_pixels(values, *parts):
            if not is_valid.all():
                valid = is_valid if valid is None else valid & is_valid
                reasons[reason] += values.size - int(np.count_nonzero(valid)) - reasons.total()
        return Strip(values, valid), reasons

    def read_strips() -> Iterator[Strip]:
        """Yield the channel's strips from top to bottom, and count the masked pixels on the first reading."""
        nonlocal counted_rows
        coverage = regroup_rows(frame.coverage(0), strip_height) if frame.coverage else repeat(None)
        region_strips, top = region.strips() if region else repeat(None), 0
        parts = zip(regroup_rows(frame.blocks(0), strip_height), coverage, region_strips, strict=False)
        for strip, reasons in map_in_threads(extract_strip, parts, strip_height * frame.shape[1]):
            if top == counted_rows:  # the plane may be read several times, but each row counts once
                masked_counts.update(reasons)
            top += len(strip)
            counted_rows = max(counted_rows, top)
            yield strip

    warnings = [
        *frame.warnings,
        *_warn_of_unused_choices(name, settings, "gray" if frame.channel is None else "not RGB"),
    ]
    low, high = get_dtype_limits(dtype)
    impossible_values = (
        value for value in ignored if dtype.kind != "f" and not (low <= value <= high and value % 1 == 0)
    )
    warnings += (
        make_unused_option_warning(f"--ignore {value}", f"no {dtype} pixel has that value")
        for value in impossible_values
    )
    plane = Plane(frame.shape, dtype, limits, read_strips).cached()
    return Channel(name, ImageValues(plane), frame, tuple(warnings), masked_counts, truth)


def _choose_extractor(frame: Frame, channel: str) -> tuple[str, Callable[[Array], Array] | None]:
    """Return the name to report for a channel, and a function that takes it from an array (rows, width, samples).

    The function is None for a channel that is derived from colour, such as a stain. Raise `InputError` if the frame has
    no such channel.
    """
    if is_channel_match(frame.name, channel):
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
        return channel, colour.compute_luma if channel == "luma" else colour.compute_hsv_value
    return channel, lambda block: block[..., "rgb".index(channel)]


def _resolve_ignored_values(settings: Settings, limits: tuple[Number, Number]) -> list[Number]:
    """Return the values of `--ignore` as numbers, with "black" and "white" replaced by the two `limits`."""
    return [limits[value == "white"] if isinstance(value, str) else value for value in settings.ignore]


def _warn_of_unused_choices(name: str, settings: Settings, image_kind: str) -> Iterator[RowWarning]:
    """Yield a warning if `--channel` or `--color` asked for something other than the channel `name` that was extracted.

    `image_kind` gives the reason, and completes "it is ...".
    """
    if settings.channel not in (None, name, *(("luma", "0") if name == "gray" else ())):
        yield make_unused_option_warning(f"--channel {settings.channel}", f"it is {image_kind}")
    obtained = {"rgb": ("r", "g", "b"), "hsv": ("v",), "gray": ("gray", "luma", settings.channel)}
    if settings.color and name not in obtained[settings.color]:
        yield make_unused_option_warning(f"--color {settings.color}", f"it is {image_kind}")


def _correct_bit_depth(frame: Frame, is_stained: bool, ignores_white: bool) -> Frame:
    """Return the frame with the right value for white, where a camera of, say, 12 bits has filled a file of 16.

    The depth that the file states holds, unless the pixels exceed it. If none is stated and a stain is wanted, the bare
    glass of the slide tells the depth. `ignores_white` stands for `--ignore white`, which only gets a warning if the
    highest value looks like a camera's white. Any change comes with a warning too.
    """
    type_limits = get_dtype_limits(frame.dtype)
    is_stated = frame.limits != type_limits
    if frame.dtype.kind != "u" or frame.dtype.itemsize == 1 or not (is_stated or is_stained or ignores_white):
        return frame
    frame, highest = _find_highest_value(frame)
    bits = next((bits for bits in _CAMERA_BITS if 128 <= highest < 2**bits), None)
    if highest > frame.limits[1]:
        limits, advice = (
            type_limits,
            f"it states that white is {frame.limits[1]}, but has higher values, so {type_limits[1]} was used",
        )
    elif is_stated or not bits:
        return frame
    elif is_stained:
        limits, advice = get_bit_depth_limits(bits), f"it states no bit depth, so {bits} bits were assumed"
    elif highest == 2**bits - 1:
        limits = type_limits
        advice = f"it states no bit depth, so white is {type_limits[1]}; if it has {bits} bits, use --ignore {highest}"
    else:
        return frame
    return replace(frame, limits=limits, warnings=(*frame.warnings, RowWarning("depth", advice)))


def _find_highest_value(frame: Frame) -> tuple[Frame, int]:
    """Return the frame and its highest colour sample. Of a huge frame, only the top is looked at.

    A frame of usual size comes back with its blocks in memory, so that it is decoded only once.
    """
    blocks, kept_bytes, highest = [], 0, 0
    for block in frame.blocks(0):
        blocks.append(block)
        kept_bytes, highest = kept_bytes + block.nbytes, max(highest, int(block[..., : frame.colours].max()))
        if kept_bytes > CACHE_BYTES:
            return frame, highest
    decode = frame.blocks
    return replace(frame, blocks=lambda top: decode(top) if top else iter(blocks)), highest
