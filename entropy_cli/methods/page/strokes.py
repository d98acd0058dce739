"""Segmenting thin dark objects, such as pen strokes and print: measuring them, and filling each from its edges.

A pixel is ink if it is nearly as dark as the edges of ink around it, or darker. So a pale stroke gets as true a width
as a black stroke, and a stain, which has no such edges, stays paper. `methods/views.py` explains the terms.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.cleanup.components import keep_seeded_in_array
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import lazy
from entropy_cli.filters.blur import blur, blur_strip
from entropy_cli.filters.estimates import (
    estimate_thickness,
    find_outline,
    find_trial_threshold,
    make_square_kernel,
    measure_baseline,
    subsample_plane,
    sum_in_windows,
    sum_near_pixels,
)
from entropy_cli.methods.page.edges import InkEdgeFinder
from entropy_cli.methods.page.solids import fill_solids
from entropy_cli.methods.views import (
    DETAIL_WINDOW_PIXELS,
    EPSILON,
    MIN_CONTRAST_STDS,
    MIN_WINDOW_PIXELS,
    OUTLINE_FRACTION,
    SEED_FACTOR,
    TARGET_SIGNAL_TO_NOISE,
    THRESHOLD_SAMPLE_PIXELS,
    ImageViews,
    ReducedView,
    clip_specks,
    compute_max_halo,
    dilate_mask,
    subsample_array,
)

_log = logging.getLogger(__name__)

WINDOW_PER_WIDTH = 2.5  # the background's window, in stroke widths; whatever is wider counts as paper
_MIN_NEIGHBOUR_FRACTION = 0.25  # of its darkest neighbour's contrast, which ink needs, or small, sharp print would clog
_MIN_INK_STDS = 3  # every pixel of ink is this much darker than the paper
_MIN_BLUR_SIGMA = 0.4  # in pixels; even the cleanest page is blurred this much
_MIN_GAP_MARGINS = 6  # a narrower band of bare paper is not worth passing over
# A pixel's grade is 0 for paper, 1 for ink, or one of these.
_OUTLINE_GRADE = 2  # ink at an edge
_NEAR_MISS_GRADE = 3  # an edge that narrowly failed to count as ink


class InkStrokes:
    """The width and contrast of an image's pen strokes, as measured in a `view` of it, and the blur that suits them.

    `fixed_window` is the user's `--flatten-scale`; with None, the window follows from the strokes' width.
    """

    trial_mask: Bools  # a rough mask of the strokes, in the view's shape
    width: float  # in pixels
    window: int  # in pixels
    mean_contrast: float  # of the trial mask's pixels
    signal_to_noise: float  # that contrast, in standard deviations of the paper
    blur_sigma: float  # in pixels

    def __init__(self, views: ImageViews, view: ReducedView, fixed_window: int | None) -> None:
        self.views = views
        self.view = view
        self.window = fixed_window or DETAIL_WINDOW_PIXELS
        smoothed = Strip(blur_strip(view.pixels, 0.6), view.pixels.valid)
        for _ in range(1 if fixed_window else 2):  # the second round uses the window that the first has chosen
            contrast, subsample, paper_std = view.measure_contrast(smoothed, self.window, "masked and borders")
            threshold = max(find_trial_threshold(subsample, use_otsu=True), MIN_CONTRAST_STDS * paper_std)
            with_seeds = keep_seeded_in_array(contrast > threshold, contrast > SEED_FACTOR * threshold)
            self.trial_mask = with_seeds if with_seeds.any() else contrast > threshold
            max_width = compute_max_halo(views.image.plane) / 3
            self.width = min(estimate_thickness(self.trial_mask) * view.shrink_factor, max_width)
            self.window = fixed_window or round(max(MIN_WINDOW_PIXELS, WINDOW_PER_WIDTH * self.width))
        message = "strokes: about %.1f pixels wide in the %s; the background's window is %d pixels%s"
        _log.debug(message, self.width, view.name, self.window, ", as given" if fixed_window else "")

        self.mean_contrast = float(contrast[self.trial_mask].mean()) if self.trial_mask.any() else 0.0
        noise_level = view.noise_level * views.image.contrast_gain
        self.signal_to_noise = self.mean_contrast / max(paper_std, noise_level / 2)
        roughness = _measure_roughness(self.trial_mask, view) * views.image.contrast_gain / 2
        wanted = TARGET_SIGNAL_TO_NOISE * max(noise_level, roughness) / max(self.mean_contrast, noise_level)
        max_sigma = self.width / 2 - 1  # more would clog small print
        self.blur_sigma = max(_MIN_BLUR_SIGMA, round(min(wanted, max_sigma), 1))
        message = "smoothing: a sigma of %.1f pixels, for noise of %.3g and roughness of %.3g in ink of contrast %.3g"
        _log.debug(message, self.blur_sigma, noise_level, roughness, self.mean_contrast)


def _measure_roughness(strokes: Bools, view: ReducedView) -> float:
    """Return how uneven the strokes are along their length: the median of their pixels' smallest second differences.

    A line is even in one direction. Print in dots, as from a fax, is uneven in all, even on spotless paper.
    """
    if not strokes.any():
        return 0.0
    pixels = np.pad(view.pixels.filled(), 1, "reflect")
    rows, columns = np.unravel_index(subsample_array(np.flatnonzero(np.pad(strokes, 1))), pixels.shape)
    second_differences = [
        pixels[rows - down, columns - across] - 2 * pixels[rows, columns] + pixels[rows + down, columns + across]
        for down, across in ((0, 1), (1, 0), (1, 1), (1, -1))
    ]
    return float(np.median(np.abs(second_differences).min(axis=0)))


class InkSegmenter:
    """An image of pen strokes, denoised and flattened, which makes a mask once it is given a threshold.

    A pale mark's edges must be `min_edge_fraction` as steep as the steepest. With `keeps_pale`, all marks that stand
    out from the paper's grain are kept.
    """

    contrast: Plane  # before the baseline is subtracted
    baseline: float
    background_std: float
    contrast_sample: Array  # a 1-D subsample of the contrast above the baseline, in which the threshold is found

    def __init__(self, strokes: InkStrokes, min_edge_fraction: float, keeps_pale: bool = False) -> None:
        self.strokes = strokes
        self.blur_sigma = strokes.blur_sigma
        self.window = strokes.window
        self.min_edge_fraction = min_edge_fraction
        self.keeps_pale = keeps_pale
        # Filtering around masked pixels takes twice as long, and a dark surround is background to the filters anyway.
        views = strokes.views
        blurred = blur(views.plane_with_surround, self.blur_sigma).cached()
        contrast = views.image.compute_contrast(blurred, self.window, "masked and borders").cached()
        self.contrast = views.mask_surround(contrast)
        subsample = subsample_plane(self.contrast, THRESHOLD_SAMPLE_PIXELS)
        self.baseline, self.background_std = measure_baseline(clip_specks(subsample))
        self.contrast_sample = np.maximum(subsample - self.baseline, 0)
        self._dropped_fractions: dict[tuple[float, float], float] = {}  # by threshold and factor

    def make_mask(self, threshold: float, factor: float) -> Plane:
        """Return the ink as a lazy boolean plane, given a threshold on the contrast and the `--factor` in it."""
        return fill_solids(self._find_strokes(threshold, factor), self.strokes.views, self.window)

    def measure_dropped_fraction(self, threshold: float, factor: float) -> float:
        """Return the length of the edges that narrowly failed to count as ink, over that of the ink's outlines.

        This costs a pass over the image, unless the mask of the same threshold and factor has been read.
        """
        if (threshold, factor) not in self._dropped_fractions:
            for _ in self._find_strokes(threshold, factor).strips():
                pass
        return self._dropped_fractions[threshold, factor]

    @lazy
    def _edge_finder(self) -> InkEdgeFinder:
        """The detector of ink's edges, with its gradient limits measured on the crop in which the strokes were."""
        view = self.strokes.view
        blurred = Strip(blur_strip(view.pixels, self.blur_sigma), view.pixels.valid)
        contrast, subsample, paper_std = view.measure_contrast(blurred, self.window, "masked and borders")
        threshold = max(find_trial_threshold(subsample, use_otsu=True), _MIN_INK_STDS * paper_std)
        outline = find_outline(contrast > threshold, view.valid)
        return InkEdgeFinder(contrast, view.valid, outline, self.strokes.width, view.image.value_step)

    def _find_strokes(self, threshold: float, factor: float) -> Plane:
        """Return a lazy mask of the pen strokes.

        As it is read, the edges that narrowly failed to count as ink are counted, for `measure_dropped_fraction`.
        """
        grades = self._grade_pixels(threshold, factor)

        def count_in_strips() -> Iterator[Strip]:
            """Yield the mask in strips of rows, and count the edges that narrowly failed.

            After the last strip, record their number over that of the ink's outline pixels.
            """
            near_miss_pixels = outline_pixels = 0
            for strip in grades.strips():
                valid_grades = strip.values if strip.valid is None else strip.values * strip.valid
                near_miss_pixels += int(np.count_nonzero(valid_grades == _NEAR_MISS_GRADE))
                outline_pixels += int(np.count_nonzero(valid_grades == _OUTLINE_GRADE))
                yield Strip((valid_grades > 0) & (valid_grades != _NEAR_MISS_GRADE), strip.valid)
            self._dropped_fractions[threshold, factor] = near_miss_pixels / max(1, outline_pixels)

        return replace(grades, dtype=np.dtype(bool), strips=count_in_strips)

    def _grade_pixels(self, threshold: float, factor: float) -> Plane:
        """Return a lazy uint8 plane of the pixels' grades: paper, ink, its outlines, and edges that narrowly failed.

        The threshold is not applied to the pixels. If it differs from what this image would have by itself, as a
        pooled threshold does, it makes the limits for edges stricter or milder in proportion.
        """
        edge_finder, max_halo = self._edge_finder, compute_max_halo(self.contrast)
        unpooled_threshold = find_trial_threshold(self.contrast_sample, use_otsu=True)
        strictness = max(threshold, EPSILON) / max(unpooled_threshold, EPSILON)
        outline_factor = float(min(factor, strictness))
        # The more blur, the nearer the outline lies to the middle of the edge, or the blur would make print bold.
        outline_fraction = 1 - (1 - OUTLINE_FRACTION) * _MIN_BLUR_SIGMA / self.blur_sigma
        message = "mask: the limits for edges are multiplied by %.2f, and outlines run at %.2f of an edge's contrast"
        _log.debug(message, strictness, outline_fraction * outline_factor)
        radius = max(2, round(0.6 * self.strokes.width))
        wide_radius = min(self.window // 2, max_halo)

        min_contrast = edge_finder.compute_min_contrast(strictness, self.min_edge_fraction, self.keeps_pale)

        def grade_strip(strip: Strip) -> Array:
            """Return the grades of some rows. Bare paper, where nothing can have an edge, is passed over."""
            grades = np.zeros(strip.values.shape, np.uint8)
            # Bright marks count too, or the edge of a white margin would be cut into pieces, which may pass for ink.
            is_mark = (strip.values > self.baseline + min_contrast) | (strip.values < self.baseline - min_contrast)
            for box in _find_marked_boxes(is_mark if strip.valid is None else is_mark & strip.valid, self.window // 2):
                contrast = strip.values[box] - np.float32(self.baseline)
                if strip.valid is not None and not strip.valid[box].all():
                    contrast[~strip.valid[box]] = 0
                grades[box] = grade_box(contrast)
            return grades

        def grade_box(contrast: Array) -> Array:
            """Return the pixels' grades, by comparing each with the mean contrast of the ink's edges near it."""
            edges, near_misses = edge_finder.find_edges(contrast, strictness, self.min_edge_fraction, self.keeps_pale)
            # An edge's contrast is midway between the darkest and the palest of its neighbours.
            darkest, palest = cv2.dilate(contrast, make_square_kernel(1)), cv2.erode(contrast, make_square_kernel(1))
            edge_indices = np.flatnonzero(edges)
            edge_contrasts = (darkest.take(edge_indices) + palest.take(edge_indices)) / 2
            # The step up to a white margin has no ink on either side.
            is_inked = edge_contrasts > -_MIN_INK_STDS * self.background_std
            edges.put(edge_indices[~is_inked], False)
            edge_indices, edge_contrasts = edge_indices[is_inked], edge_contrasts[is_inked]

            edge_levels = np.zeros(contrast.shape, np.float32)
            edge_levels.put(edge_indices, outline_fraction * outline_factor * edge_contrasts)
            edge_counts = sum_in_windows(edges.view(np.uint8), radius)
            is_dark = contrast > _MIN_INK_STDS * self.background_std
            is_dark &= contrast > _MIN_NEIGHBOUR_FRACTION * min(outline_factor, 1) * darkest
            is_ink = is_dark & (contrast * edge_counts > sum_in_windows(edge_levels, radius))

            # The middle of a bold stroke is far from any edge, and must be twice as dark as an outline.
            far_indices = np.flatnonzero(is_dark & (edge_counts == 0) & (contrast > min_contrast))
            far_counts, far_sums = sum_near_pixels(
                edges.shape, edge_indices, far_indices, wide_radius, None, edge_contrasts
            )
            is_dark_enough = contrast.take(far_indices) * far_counts > 2 * OUTLINE_FRACTION * far_sums
            is_ink.put(far_indices, (far_counts > 0) & is_dark_enough)

            # Ink that touches no edge is a speck beside a stroke.
            is_outline = is_ink & dilate_mask(edges, 1)
            is_inner = keep_seeded_in_array(is_ink & ~is_outline, dilate_mask(is_outline, 1))
            grades = is_inner + np.uint8(_OUTLINE_GRADE) * is_outline
            grades.put(near_misses[~is_ink.take(near_misses)], _NEAR_MISS_GRADE)
            return grades

        return self.contrast.map(grade_strip, np.uint8, min(self.window, max_halo))


def _find_marked_boxes(is_mark: Bools, margin: int) -> Iterator[tuple[slice, slice]]:
    """Yield rectangles that do not overlap, and that hold all of a mask with `margin` pixels around it.

    The mask is cut wherever a band of empty columns runs through it, and each part is trimmed above and below.
    """
    columns = np.flatnonzero(is_mark.any(axis=0))
    if not len(columns):
        return
    for part in np.split(columns, np.flatnonzero(np.diff(columns) > _MIN_GAP_MARGINS * margin) + 1):
        across = slice(max(0, part[0] - margin), part[-1] + margin + 1)
        rows = np.flatnonzero(is_mark[:, across].any(axis=1))
        yield slice(max(0, rows[0] - margin), rows[-1] + margin + 1), across
