"""Objects of any size: finding the scale at which they stand out best, and drawing their outlines."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.cleanup.components import SEED, STRONG_SEED, Components, seeded
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.filters.blur import blur
from entropy_cli.filters.estimates import (
    background_level,
    outline_of,
    sample,
    square,
    squared_slope,
    trial_threshold,
    usual_thickness,
    window_sums,
)
from entropy_cli.filters.resample import shrink
from entropy_cli.methods.recipes.constants import (
    EDGE_SHARE,
    LEAST_WINDOW,
    LOWEST_SIGMAS,
    SAMPLE,
    SEED_SHARE,
    WANTED_SIGNAL_TO_NOISE,
)
from entropy_cli.methods.recipes.views import View, Views, bulk_of, thinned, widest_halo, without_highest

WINDOW_PER_THICKNESS = 3.0  # the background's window, which must also span small clusters of objects
LOWEST_SHARE = 0.7  # of the threshold: what every pixel of an object must exceed
SEED_SIGMAS = 6  # of the background's spread: what an object's highest pixel must exceed
CEILING_SIGMAS = 50  # above this, the few highest contrasts count no more than the rest
OUTLINE_WEIGHT = 0.3  # how much a longer outline speaks for a window, which favours nuclei over the tissue around them
CRUMB = 0.6  # of the squared thickness: an object of less area must reach a share of the usual objects' contrast
_CRUMB_SHARE = 0.4
# A frame is busy throughout unless this share of it are seeds, or some pixel stands out by this many spreads.
_FEWEST_SEEDS, _UNMISTAKABLE = 0.0002, 10
_CROWD = 0.05  # the share of the frame from which objects raise the spread themselves
_INCLUSIONS = 0.01  # the share of seeds that two phases may have
_REAL_EDGES = 1.5  # times the usual slope; the outlines of mottle and shading are no steeper than the rest
_RESOLVED = 9  # the thickness, in the overview's pixels, from which objects are measured there
FIRST_WINDOW = 12
_WINDOW_PER_THICKEST = 1.5
_BLOCKS_PER_THICKNESS = 5
_DETAIL_PER_SIGMA = 0.59  # the median size of what a blur of one pixel takes from white noise


@record
class Trial:
    """The objects that one window finds in one view."""

    view: View
    window: int
    mask: Bools
    signal: float  # their mean contrast
    merit: float
    is_clear: bool = False  # they stand out from the background's own unevenness

    @staticmethod
    def of(view: View, window: int, factor: float = 1.0) -> Trial:
        contrast, sampled, spread = view.contrast(view.smooth, window, "left-out pixels")
        spread = max(spread, view.noise * view.image.gain / 4)
        sampled = without_highest(sampled, CEILING_SIGMAS * spread)
        threshold = factor * trial_threshold(sampled, dark=True)
        upper, seeds = sampled > threshold, contrast > max(SEED_SHARE * threshold, SEED_SIGMAS * spread)
        mask = contrast > threshold
        if not upper.any() or upper.all():
            return Trial(view, window, mask, spread, 0.0)
        slopes = view.slope[outline_of(mask, view.valid)]
        steepness = float(slopes.mean()) if len(slopes) else 0.0
        is_clear = bool(seeds.mean() > _FEWEST_SEEDS or contrast.max() > _UNMISTAKABLE * spread)
        if is_clear:
            mask = seeded(contrast > max(threshold, LOWEST_SIGMAS * spread), seeds)
        # Otsu's measure: the share of the contrast's variance that lies between objects and background.
        separation = upper.var() * (sampled[upper].mean() - sampled[~upper].mean()) ** 2 / sampled.var()
        merit = float(separation * steepness * outline_of(mask, None).mean() ** OUTLINE_WEIGHT)
        return Trial(view, window, mask, float(contrast[mask].mean()) if mask.any() else spread, merit, is_clear)

    @property
    def thickness(self) -> float:
        return usual_thickness(self.mask) * self.view.factor

    @property
    def roughness(self) -> float:
        """Glowing objects have more noise and texture than their background, and that frays their outlines."""
        cores = cv2.erode(self.mask.view(np.uint8), square(2)).view(bool)
        detail = (self.view.pixels.filled() - self.view.smooth.values)[cores]
        return float(np.median(np.abs(detail))) / _DETAIL_PER_SIGMA * self.view.factor if len(detail) else 0.0

    @property
    def needed_window(self) -> int:
        depth = min(float(cv2.distanceTransform(self.mask.view(np.uint8), cv2.DIST_C, 3).max()), self.window)
        thickest = min(self.window, _WINDOW_PER_THICKEST * 2 * depth * self.view.factor)
        return round(max(LEAST_WINDOW, WINDOW_PER_THICKNESS * self.thickness, thickest))


def best_trial(view: View) -> Trial:
    """Too small a window hollows the objects out, and too large a one takes in shading, whose outlines are soft."""
    windows = [FIRST_WINDOW * view.factor]
    while windows[-1] < view.side:
        windows.append(2 * windows[-1])
    trials = [Trial.of(view, window) for window in windows]
    clear = [trial for trial in trials if trial.is_clear]
    # Mottle has long outlines too. It cannot win at one scale if nearly all the others find clear objects.
    return max(clear if len(clear) > 0.75 * len(trials) else trials, key=lambda trial: trial.merit)


def stability(view: View, window: int) -> float:
    """From 0 to 1: how well a stricter mask, on a smaller scale, agrees with a milder one on a larger scale."""
    strict, mild = Trial.of(view, round(0.7 * window), 1.2).mask, Trial.of(view, 2 * window, 1 / 1.2).mask
    pixels = np.count_nonzero(strict) + np.count_nonzero(mild)
    return float(2 * np.count_nonzero(strict & mild) / pixels) if pixels else 1.0


def survey(views: Views, coarse: Trial) -> Trial:
    """The overview's best trial if that resolves the objects, and else that of the busiest part."""
    if coarse.thickness >= _RESOLVED * views.overview.factor or views.detail is views.overview:
        return coarse
    return best_trial(views.detail)


def has_two_phases(view: View) -> bool:
    """Whether real edges part the frame into about equal halves."""
    values = view.smooth.values
    low, high = bulk_of(values[view.valid])
    values = np.clip(values, low, high) - low
    upper = values > trial_threshold(thinned(values[view.valid]), dark=True)
    outline = outline_of(upper, view.valid)
    if abs(upper[view.valid].mean() - 0.5) > 0.15 or not outline.any():
        return False
    return bool(np.median(view.slope[outline]) > _REAL_EDGES * np.median(thinned(view.slope[view.valid])))


class Objects:
    """An image after denoising and flattening, ready for a threshold on its contrast."""

    def __init__(self, views: Views, trial: Trial, window: int | None) -> None:
        image, self.thickness, self.window = views.image, trial.thickness, window or trial.needed_window
        noise = views.detail.noise * image.gain if image.dark else max(views.detail.noise, trial.roughness)
        wanted = WANTED_SIGNAL_TO_NOISE * noise / trial.signal
        self.sigma = round(min(wanted, self.thickness / 4, widest_halo(image.plane) / 3), 1)
        blurred = blur(image.plane, self.sigma, rough=True).cached() if self.sigma else image.plane
        self.contrast = image.contrast(blurred, self.window, "left-out pixels").cached()
        sampled = sample(self.contrast, SAMPLE)
        self.level, self.spread = background_level(without_highest(sampled))
        self.spread = max(self.spread, image.step * image.gain / 6)  # a clipped background shows none
        seeds = np.mean(sampled > self.level + SEED_SIGMAS * self.spread)
        self.is_crowded = bool(trial.mask[trial.view.valid].mean() > _CROWD)
        has_no_background = self.is_crowded and seeds < _FEWEST_SEEDS
        self.has_two_phases = bool(seeds < _INCLUSIONS) and has_two_phases(views.overview)
        self.is_busy = self.has_two_phases or bool(has_no_background)
        self._contrasts = sampled - self.level
        # With no background to measure from, flattening would only hollow out the larger areas.
        self.is_flattened = bool(window) or not self.is_busy
        if not self.is_flattened:
            self.contrast = blurred.map(lambda strip: 1 - strip.values, np.float32) if image.dark else blurred
            sampled = sample(self.contrast, SAMPLE)
        if self.is_busy:
            self.level, highest = bulk_of(sampled)
            self.sample = np.clip(sampled, self.level, highest) - self.level
        else:
            self.sample = without_highest(np.maximum(sampled - self.level, 0), CEILING_SIGMAS * self.spread)

    def _usual_contrast(self, least: float) -> float:
        """Half of the objects' light comes from brighter pixels, so a few nuclei outweigh many dim specks."""
        strong = np.sort(self._contrasts[self._contrasts > least])
        return float(strong[np.searchsorted(np.cumsum(strong), strong.sum() / 2)]) if len(strong) else 0.0

    def mask(self, threshold: float, factor: float) -> Plane:
        if self.is_busy:
            return self.contrast.map(lambda strip: strip.values > self.level + threshold, bool)
        strong = self.sample[self.sample > threshold]
        core = float(np.percentile(strong, 90)) if self.is_crowded and len(strong) else math.inf
        lowest = max(LOWEST_SHARE * threshold, LOWEST_SIGMAS * self.spread)
        seed = max(SEED_SHARE * threshold, min(SEED_SIGMAS * self.spread, core))
        dimmest_crumb = max(seed, _CRUMB_SHARE * self._usual_contrast(seed))
        # Thick objects have their edges measured on blocks of several pixels, which is as good and much faster.
        reach = min(self.thickness, widest_halo(self.contrast))
        block = max(1, int(reach // _BLOCKS_PER_THICKNESS))
        radius = max(1, round(reach / block))

        def grade(strip: Strip) -> Array:
            blocks = shrink(Plane.of(strip.values, strip.valid), block).whole()
            contrast = np.maximum(blocks.filled(self.level) - np.float32(self.level), 0)
            edges = squared_slope(contrast)
            at_edges = window_sums(edges * contrast, radius)
            at_edges /= window_sums(edges, radius) + np.float32(1e-20)
            outline = np.maximum(EDGE_SHARE * factor * at_edges, lowest, out=at_edges) + np.float32(self.level)
            height, width = strip.values.shape
            inside = strip.values > cv2.resize(outline, None, fx=block, fy=block)[:height, :width]
            is_seed, is_strong = ((strip.values > least + self.level).view(np.uint8) for least in (seed, dimmest_crumb))
            return inside.view(np.uint8) * (1 + is_seed + is_strong)

        parts = Components(self.contrast.map(grade, np.uint8, (radius + 2) * block), with_areas=True)
        crumb = CRUMB * self.thickness**2
        return parts.select(lambda areas, best: best >= np.where(areas < crumb, STRONG_SEED, SEED))
