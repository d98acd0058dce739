"""What the values of a mask file mean. That is decided once, from all its frames."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number, Plane, Strip, distinct, regroup, strip_rows
from entropy_cli.core.records import lazy
from entropy_cli.filters import colour
from entropy_cli.images.model import Frame

_WHITES, _COLOURED = (1, 255, 65535), 1 << 16
_MOST_CLASSES, _VOID = 32, 255
_NEARLY_WHITE = 0.9
_MOST_STEPS = 1 / 3  # the share of neighbours that may differ among labels
_PIECES_PER_CLASS = 1.5


class MaskMeaning:
    """A file is two-valued, or soft (smoothed or lossy), or it holds labels or classes, perhaps beside a void value."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self._frames = frames
        self.is_lossy = any(frame.lossy for frame in frames)

    # What the file holds

    @lazy
    def _has_black(self) -> bool:
        return any((strip.values == 0).any() for strip in self._strips(self._shades))

    @lazy
    def _numbers_are_indices(self) -> bool:
        """A palette's colours only show its numbers. But two entries, one of them black, may be in either order."""
        indices = [frame.indices for frame in self._frames if frame.indices]
        return bool(indices) and (not self._has_black or any(read().max() > 1 for read in indices))

    @lazy
    def _zero(self) -> Number:
        """IMOD stores 0 and 1 as the lowest numbers of a signed type."""
        first = self._frames[0]
        is_signed = first.dtype.kind == "i" and not first.rgb
        lowest = min(block[..., 0].min() for frame in self._frames for block in frame.blocks(0)) if is_signed else 0
        return int(lowest) if lowest == first.limits[0] else 0

    @lazy
    def values(self) -> list[Number]:
        """In rising order: all of them if they are few, and else the lowest and the highest."""
        found = None
        for strip in self._strips(self._values):
            own = distinct(strip.values)
            found = own if found is None else np.union1d(found, own)
            found = found if len(found) <= _MOST_CLASSES + 2 else np.delete(found, np.s_[_MOST_CLASSES + 1 : -1])
        return [] if found is None else found.tolist()

    @lazy
    def _has_whole_numbers(self) -> bool:
        if self._frames[0].dtype.kind == "u":
            return True
        blocks = (np.nan_to_num(block, nan=0, posinf=-1) for frame in self._frames for block in frame.blocks(0))
        return not any(((samples < self._zero) | (samples % 1 != 0)).any() for samples in blocks)

    @lazy
    def _brightest(self) -> float:
        return float(max(strip.values.max() for strip in self._strips(self._shades)))

    @lazy
    def _changes_gradually(self) -> bool:
        """Among labels, nearly every pixel is like its neighbours. On a slope or in ripples, few are."""
        if len(self.values) <= 3 and not self._frames[0].alpha:
            return False
        pairs = steps = 0
        for strip in self._strips(self._shades):
            for shades in (strip.values, strip.values.T):
                ones, others = shades[:-1], shades[1:]
                lower = np.minimum(ones, others)
                between = (lower > 0) & (lower < self._brightest)
                pairs += int(np.count_nonzero(between))
                steps += int(np.count_nonzero(between & (ones != others)))
        return bool(steps > _MOST_STEPS * pairs)

    @lazy
    def is_soft(self) -> bool:
        """Black and white, or black and a full colour, with shades between them."""
        if not self._changes_gradually:
            return False
        if not any(_NEARLY_WHITE * white <= self._brightest <= white for white in _WHITES):
            return False
        bright = white = 0
        for strip in self._strips(self._shades):
            bright += int(np.count_nonzero(strip.values > self._brightest / 2))
            white += int(np.count_nonzero(strip.values >= _NEARLY_WHITE * self._brightest))
        return 2 * white >= bright

    @lazy
    def has_void(self) -> bool:
        """Sets for training mark the pixels that nobody labelled with 255, beside classes from 0."""
        values = self.values
        is_bytes = self._frames[0].dtype == np.uint8 and len(values) > 2
        return is_bytes and values[-1] == _VOID and values[-2] < _MOST_CLASSES and not (self.is_lossy or self.is_soft)

    @property
    def numbers_objects(self) -> bool:
        """One white, or one colour, marks all objects. A lone label such as 7 is one object, and keeps its number."""
        marks = [value for value in self.values if value]
        is_mask = not marks or (len(marks) == 1 and (marks[0] in _WHITES or marks[0] > _COLOURED))
        return not (is_mask or self.is_lossy or self.is_soft)

    # Its frames

    def mask(self, frame: Frame) -> Plane:
        """True on the objects. Void pixels are false, and left out."""
        if self.is_lossy or self.is_soft:
            return self._shades(frame).map(lambda strip: strip.values > self._brightest / 2, bool)
        if self.has_void:
            return self.without_void(self._values(frame)).map(lambda strip: strip.filled() > 0, bool)
        source = self._values(frame) if frame.indices and not self._has_black else self._shades(frame)
        return source.map(lambda strip: strip.values > 0, bool)

    def labels(self, frame: Frame) -> Plane:
        """Whole numbers: 0 for the background, and else a label or a colour."""
        plane = self._values(frame)
        kind = np.dtype(np.uint64 if plane.dtype.kind == "f" else f"u{plane.dtype.itemsize}")
        return plane.map(lambda strip: strip.values.astype(kind, copy=False), kind)

    def without_void(self, numbers: Plane) -> Plane:
        if not self.has_void:
            return numbers
        return replace(numbers, strips=lambda: (Strip(one.values, one.values != _VOID) for one in numbers.strips()))

    def check_whole_numbers(self) -> None:
        if not self._has_whole_numbers:
            raise InputError("the labels must be whole numbers from 0 up; threshold a probability map first")

    # Doubts, each of which continues "the mask ..."

    def doubt_as_mask(self) -> str:
        if self.is_lossy or len(self.values) < 2:
            return ""
        if self.is_soft:
            return self._on_softness
        if self.has_void:
            return f"has {self._named_values}, and {_VOID} was taken for pixels that were not labelled"
        if not self._has_black and 0 not in self.values:
            return f"has {self._named_values} and no 0, so all of it counts as object"
        if self._numbers_are_indices and self._has_black and self._shows_index_zero():
            return "has a palette whose entry 0 is not black; black was taken for the background"
        has_grays_and_white = 2 < len(self.values) <= _MOST_CLASSES and self.values[-1] == _VOID
        if self._changes_gradually or has_grays_and_white or self.values[0] < 0:
            return f"has {self._named_values}, and all but 0 count as object; threshold it first if they should not"
        return ""

    def doubt_as_labels(self) -> str:
        if self.is_soft:
            return self._on_softness
        if not self.numbers_objects:
            return ""
        if self._are_classes():
            cure = f"to count the pieces, make it a mask with threshold -m fixed:t={self.values[0]:g}"
            return f"has {self._named_values} in many separate pieces, and each value is one object; {cure}"
        if self.has_void:
            return f"has {self._named_values}; {_VOID} was taken for an object, but may mark unlabelled pixels"
        if self._changes_gradually and len(self.values) > _MOST_CLASSES:
            return f"has {self._named_values}, which look more like a picture than like labels"
        return ""

    @property
    def _on_softness(self) -> str:
        return f"has soft edges, with {self._named_values}, and was cut at half"

    @property
    def _named_values(self) -> str:
        values = self.values
        if values[-1] >= _COLOURED and self._frames[0].rgb:
            return "several colours"
        if len(values) > 6:
            return f"values from {values[0]:g} to {values[-1]:g}"
        return f"the values {', '.join(f'{value:g}' for value in values)}"

    def _shows_index_zero(self) -> bool:
        pairs = zip(self._strips(self._values), self._strips(self._shades), strict=True)
        return any(shades.values[indices.values == 0].any() for indices, shades in pairs)

    def _are_classes(self) -> bool:
        if len(self.values) > _MOST_CLASSES:
            return False
        from skimage.measure import label

        pieces = labels = 0
        for strip in self._strips(self._values):
            numbers = distinct(strip.values)
            pieces += label(numbers.searchsorted(strip.values) + (strip.values != 0), return_num=True)[1]
            labels += int(np.count_nonzero(numbers))
        return pieces > _PIECES_PER_CLASS * labels

    # From samples to one number for each pixel

    def _strips(self, plane_of: Callable[[Frame], Plane]) -> Iterator[Strip]:
        return (strip for frame in self._frames for strip in plane_of(frame).strips())

    def _shades(self, frame: Frame) -> Plane:
        """How far from black each pixel is. What is transparent or NaN is black."""

        def shade(block: Array) -> Array:
            samples = self._samples(block, frame)
            samples = samples if samples.dtype.kind == "u" else np.abs(samples.astype(np.float64))
            shades = colour.value(samples) if frame.rgb else samples[..., 0]
            return shades * (block[..., frame.colours] / frame.limits[1]) if frame.alpha else shades

        return _plane(frame, shade)

    def _values(self, frame: Frame) -> Plane:
        """A gray keeps its value, and any other colour gets a number of its own."""
        if frame.indices and self._numbers_are_indices:
            return Plane.of(frame.indices())

        def value(block: Array) -> Array:
            samples = self._samples(block, frame)
            values = samples[..., 0]
            if frame.rgb:
                whole = (
                    np.ceil(np.abs(samples)).astype(np.uint64) if samples.dtype.kind == "f" else samples.astype("u8")
                )
                code = _COLOURED + whole @ np.uint64(frame.limits[1] + 1) ** np.arange(3, dtype=np.uint64)
                values = np.where((samples == samples[..., :1]).all(axis=2), whole[..., 0], code)
            return values * (block[..., frame.colours] != 0) if frame.alpha else values

        return _plane(frame, value)

    def _samples(self, block: Array, frame: Frame) -> Array:
        samples = block[..., : frame.colours]
        if frame.black_is_true:
            return 1 - samples
        if samples.dtype.kind == "f":
            return np.nan_to_num(samples, nan=0, posinf=1, neginf=-1)
        return (samples - samples.dtype.type(self._zero)).view(f"u{samples.itemsize}") if self._zero else samples


def _plane(frame: Frame, of_block: Callable[[Array], Array]) -> Plane:
    def strips() -> Iterator[Strip]:
        return (Strip(of_block(block)) for block in regroup(frame.blocks(0), strip_rows(frame.shape[1])))

    probe = of_block(np.zeros((1, 1, frame.colours + frame.alpha), frame.dtype))
    return Plane(frame.shape, probe.dtype, (0, 1), strips)
