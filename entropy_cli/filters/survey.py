"""A first look at a scene: whether it has objects, how thick they are, and how far they stand above the noise."""

from __future__ import annotations

import math
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.background import ScaledImage, background
from entropy_cli.filters.blur import gaussian
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.histogram.li_lee import li, otsu
from entropy_cli.search.cut import best_cut
from entropy_cli.stats.gather import Need, Statistics
from entropy_cli.stats.histogram import Histogram
from entropy_cli.stats.summary import Summary

WINDOW_PER_THICKNESS = 3.5  # the background's window, which must also span small clusters of objects
SEED_SHARE = 1.5  # of the threshold: every object has a pixel above this
LOWEST_SIGMAS, SEED_SIGMAS = 2.5, 6  # what any pixel of an object, and its highest, must exceed in units of the noise
_LEAST_WINDOW = 15
_VIEW = 640  # the side of the part that is examined
_SAMPLE = 1 << 15  # pixels from which a level is estimated
_TRIAL_BINS = 256
_SOBEL_GAIN = 8
_NOISE_AFTER_SMOOTHING = 1 / (2 * math.sqrt(math.pi))  # of white noise, by a Gaussian of one pixel
# What sets objects apart from noise, paper grain and soft stains:
_CRISP = 2.5  # their outlines are this many times steeper than the background
_CLEAR = 8  # the cores of bright ones stand this many standard deviations above it
_FAINTEST_INK, _OBVIOUS = 0.1, 20  # those of dark ones absorb this share of the light, or stand out this far
_OVERVIEW, _THIN = 192, 7  # its side, and the thickness in it below which an object is not large
_WINDOW_PER_THICKEST = 1.5
_SOFTEST_INK = 20  # pixels; dark shapes with wider edges are stains, unless the overview shows them sharp
_AS_STRONG = 0.7  # a large object has this share of the usual cores' contrast; a stain is paler than ink
_SHARP = 5  # a large object's edge is at most this wide in the overview; a stain's is wider


@record
class Objects:
    thickness: float  # of the usual object, in pixels
    signal_to_noise: float  # of one pixel
    core: float  # the contrast that their strongest tenth exceeds
    thickest: float = 0.0

    @property
    def window(self) -> int:
        return round(max(_LEAST_WINDOW, WINDOW_PER_THICKNESS * self.thickness, _WINDOW_PER_THICKEST * self.thickest))


def survey(scene: ScaledImage) -> Objects | None:
    """Measure the usual objects in the busiest part, and look for larger ones in an overview. None: there are none."""
    part, side = _busiest_part(scene.plane), max(scene.plane.shape)
    factor = math.ceil(math.sqrt(math.prod(scene.plane.shape)) / _OVERVIEW)
    for shrinking in (1, 3):  # averaging brings out objects that noise hides
        view = _View(scene, shrink(Plane.of(part.values, part.valid), shrinking), shrinking)
        found = view.find(max(_LEAST_WINDOW, max(part.values.shape) // 5))
        if found and not (scene.dark and view.edge_width(found, found.mask) * shrinking > _SOFTEST_INK):
            objects = view.measure(found)
            # Thin objects go first, or the overview would blur a word or a cluster into one large object.
            overview = _View(scene, background(shrink(scene.plane, factor).cached(), _THIN, scene.dark), factor)
            large = overview.find(2 * side // 3)
            return replace(objects, thickest=overview.thickest(large, _AS_STRONG * objects.core)) if large else objects
    overview = _View(scene, shrink(scene.plane, factor), factor)
    for window in (2 * side // 3, 2 * side):
        large = overview.find(window)
        if large and overview.edge_width(large, large.mask) <= _SHARP:
            return overview.measure(large)
    return None


def sample(plane: Plane, size: int = _SAMPLE) -> Array:
    """About `size` of the valid values, evenly spread."""
    step = plane.shape[0] * plane.shape[1] // size + 1
    while math.gcd(step, plane.shape[1]) > 1:  # or the same few columns would be sampled in every row
        step += 1
    return np.concatenate([strip.select(strip.values)[::step].copy() for strip in plane.strips()])


def background_level(contrasts: Array) -> tuple[float, float]:
    """The background's median contrast and its standard deviation, taken from the side away from the objects."""
    ordered, split = np.sort(contrasts), _split(contrasts, dark=True)
    ceiling = split
    for _ in range(5):  # where objects are rare the split falls inside the noise, and the ceiling must rise above it
        count = max(1, int(np.searchsorted(ordered, ceiling, side="right")))
        level = float(ordered[count // 2])
        spread = level - float(ordered[int(count * 0.1587)])
        ceiling = max(split, level + 3 * spread)
    return level, spread


def _split(contrasts: Array, dark: bool) -> float:
    """The threshold of `auto`'s criterion among the positive contrasts."""
    top = float(contrasts.max())
    if top <= max(0.0, float(contrasts.min())) + 1e-12:
        return top
    counts = np.bincount((np.maximum(contrasts, 0) * ((_TRIAL_BINS - 1) / top)).astype(np.intp))
    statistics = Statistics(Summary.of_histogram(Histogram(counts)))
    if statistics.flat:
        return top
    levels = statistics.levels(Need()).occupied()
    cut = best_cut(otsu.criterion(levels) if dark else li.criterion(levels, origin="zero"), levels.pixels)
    return float(levels.tops[cut.index] + 1) * top / (_TRIAL_BINS - 1)


def _busiest_part(plane: Plane) -> Strip:
    height, width = plane.shape
    if height * width <= _VIEW**2:
        return plane.whole()
    rows = min(height, max(_VIEW, _VIEW**2 // width))
    columns = min(width, _VIEW**2 // rows)
    cell = max(1, min(rows, columns) // 8)

    def activity(strip: Strip) -> Array:
        # Second differences, which a slope of light or a single margin hardly raises.
        return np.abs(cv2.Laplacian(cv2.blur(strip.filled(), (5, 5)), -1))

    busy = shrink(plane.map(activity, np.float32, halo=3), cell).whole().filled()
    down, across = max(1, rows // cell), max(1, columns // cell)
    table = cv2.integral(busy, sdepth=cv2.CV_64F)
    sums = table[down:, across:] - table[:-down, across:] - table[down:, :-across] + table[:-down, :-across]
    row, column = np.unravel_index(np.argmax(sums), sums.shape)
    top, left = min(int(row) * cell, height - rows), min(int(column) * cell, width - columns)
    read, step = plane.reader(), 32  # a few rows at a time, so that no whole band of a wide plane is held
    parts = (read(at, min(at + step, top + rows))[:, left : left + columns] for at in range(top, top + rows, step))
    return Strip.join([part.copy() for part in parts])


@record
class _Found:
    mask: Bools
    contrast: Array
    core: float


class _View:
    """Part of a scene, shrunk by a factor and lightly smoothed. Lengths go in and come out in the scene's pixels."""

    def __init__(self, scene: ScaledImage, shrunk: Plane, factor: int) -> None:
        self.scene, self.factor = scene, factor
        pixels = shrunk.whole()
        self.smooth = Strip(gaussian(pixels, 1.0), pixels.valid)
        self.slope = np.sqrt(squared_slope(self.smooth.values))
        self.rounding = scene.step / math.sqrt(12)
        noise, self.speckle = _pixel_noise(pixels)
        self.noise = max(noise, self.rounding / factor, 1e-7) * scene.gain

    def find(self, window: int) -> _Found | None:
        """A trial mask, unless what it holds could be noise or stains."""
        scene, smooth = self.scene, self.smooth
        contrasts = scene.contrast(Plane.of(smooth.values, smooth.valid), max(3, window // self.factor)).cached()
        sampled = sample(contrasts)
        if not len(sampled):
            return None
        level, spread = background_level(sampled)
        spread = max(spread, self.noise * _NOISE_AFTER_SMOOTHING, self.rounding * scene.gain / 2)
        threshold = max(_split(sampled - level, scene.dark), LOWEST_SIGMAS * spread)
        contrast = contrasts.whole().filled(-1) - np.float32(level)
        grades = (contrast > threshold).view(np.uint8) + (contrast > max(SEED_SHARE * threshold, SEED_SIGMAS * spread))
        mask = keep_seeded(Plane.of(grades)).whole().values
        edges = self.slope[_outline(mask, smooth.valid)]
        gentle = max(float(np.percentile(smooth.select(self.slope)[::13], 25)), self.rounding)
        if not len(edges) or edges.mean() < _CRISP * gentle:
            return None
        inside = contrast[mask]
        core = np.percentile(inside[:: len(inside) // 4096 + 1], 90)
        enough = (
            min(_FAINTEST_INK, _OBVIOUS * spread)
            if scene.dark
            else _CLEAR * max(spread, self.speckle * _NOISE_AFTER_SMOOTHING)
        )
        return _Found(mask, contrast, float(core)) if core >= enough else None

    def measure(self, found: _Found) -> Objects:
        signal = float(found.contrast[found.mask].mean())
        return Objects(_thickness(found.mask) * self.factor, signal / (self.noise * self.factor), found.core)

    def thickest(self, found: _Found, least_contrast: float) -> float:
        """The side of the largest square in a strong, sharp object that is clear of the border, where margins are."""
        framed = np.pad(found.mask, 1, constant_values=True).view(np.uint8)
        cv2.floodFill(framed, None, (0, 0), 0)
        inner = np.ascontiguousarray(framed[1:-1, 1:-1])
        depth = cv2.distanceTransform(inner, cv2.DIST_C, 3)
        if not depth.any():
            return 0.0
        labels = cv2.connectedComponents(inner)[1]
        largest = labels == labels.flat[depth.argmax()]
        if np.median(found.contrast[largest]) < least_contrast or self.edge_width(found, largest) > _SHARP:
            return 0.0
        return 2 * float(depth.max()) * self.factor

    def edge_width(self, found: _Found, part: Bools) -> float:
        """In the view's pixels."""
        steepest = cv2.dilate(self.slope, np.ones((3, 3), np.uint8))
        steepness = float(np.median(steepest[_outline(part, None)])) / _SOBEL_GAIN * self.scene.gain
        return float(np.median(found.contrast[part][::7])) / max(steepness, 1e-20)


def squared_slope(values: Array) -> Array:
    across, down = cv2.Sobel(values, -1, 1, 0), cv2.Sobel(values, -1, 0, 1)
    across *= across
    down *= down
    across += down
    return across


def _outline(mask: Bools, valid: Bools | None) -> Bools:
    outline = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)).view(bool)
    return outline if valid is None else outline & valid


def _thickness(mask: Bools) -> float:
    """A geometric mean of the lengths of the mask's runs along rows and columns, leaning to the long ones."""
    ends = [np.flatnonzero(np.diff(lines, axis=1, prepend=False, append=False)) for lines in (mask[::2], mask.T[::2])]
    lengths = np.concatenate([changes[1::2] - changes[::2] for changes in ends])
    return float(np.exp(np.average(np.log(lengths), weights=lengths**0.4))) if len(lengths) else 1.0


def _pixel_noise(view: Strip) -> tuple[float, float]:
    """The standard deviation of white noise by Immerkaer's mask: if it is Gaussian, and if it is sparse speckle."""
    second = np.array([1, -2, 1], np.float32)
    response = np.abs(cv2.sepFilter2D(view.filled(), -1, second, second))
    if view.valid is not None:
        response = response[cv2.erode(view.valid.astype(np.uint8), np.ones((3, 3), np.uint8)).view(bool)]
    if not response.size:
        return 0.0, 0.0
    return float(response.mean()) * math.sqrt(math.pi / 2) / 6, math.sqrt(np.square(response).mean()) / 6
