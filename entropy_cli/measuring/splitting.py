"""Splitting round objects that touch, in a 2-D or 3-D mask, by their shape alone.

A watershed of the distance to the background cuts the mask into too many *pieces*. Pieces that touch are then merged
again, unless there is enough *evidence* that they are two objects: there is a narrow *neck* between them, or two
ellipses fit them better than a single ellipse, or each is of the typical size.

Throughout, `spacing` is the step along each axis in pixel widths, and `diameter` is the objects' typical diameter in
pixel widths, or None to estimate it. A piece's *moments* are the sums over its pixels of the products of two of
(1, coordinates), as the upper triangle of that matrix: (n, y, x, yy, yx, xx) in 2-D. They add when pieces merge.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from entropy_cli.core.planes import Array, Bools, Floats

SMOOTHING_FRACTION = 0.1  # of the typical radius: the sigma with which the distance is blurred before peaks are sought
NECK_WEIGHT = 0.5  # in the evidence, of how much narrower the neck is than the pieces
ELLIPSE_WEIGHT = 2.0  # of how much better two ellipses fit than a single ellipse
SIZE_WEIGHT = 0.08  # of how much nearer to the typical size the pieces are than their union
MIN_EVIDENCE = 0.04  # pieces with less evidence than this are merged
SMALL_PIECE_FRACTION = 0.2  # of the typical area or volume: below this, the smaller a piece, the more evidence it needs
GRID_ROUGHNESS_PIXELS = 0.25  # the pixel grid alone can narrow a neck by this much, so that much is discounted
CLEAR_NECK_NARROWING = 0.3  # the fraction by which a neck must be narrower than its lobes to count as clear


def split_by_shape(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> tuple[Array, float]:
    """Split the touching round objects of a mask, and return their label image and their typical diameter.

    Every pixel of the mask gets a label. If the mask is empty or full, no diameter is estimated, and None gives 0.
    """
    if mask.all() or not mask.any():
        return label_connected_components(mask), diameter or 0.0
    pieces = _WatershedPieces(mask, diameter, spacing)
    # The objects' typical size is known only once they have been split without it.
    sizes = np.sort(np.bincount(pieces.merge(MIN_EVIDENCE, _TouchingPairs.score_shapes), pieces.moments[:, 0]))
    typical_size = sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]  # the median, weighted by size
    merged_into = pieces.merge(
        MIN_EVIDENCE, lambda pairs: pairs.score_shapes() + SIZE_WEIGHT * pairs.score_sizes(typical_size)
    )
    return renumber_by_first_pixel(merged_into, pieces.labels), 2 * pieces.typical_radius


def label_lobes(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> Array:
    """Return a label image of a mask cut only where it narrows clearly between round parts (lobes).

    `diameter` is the objects' typical size in pixels, or None to estimate it, and `spacing` is the step along each
    axis. The labels are not consecutive.
    """
    pieces = _WatershedPieces(mask, diameter, spacing)
    return pieces.merge(CLEAR_NECK_NARROWING, lambda pairs: pairs.narrowing)[pieces.labels]


def label_connected_components(mask: Bools) -> Array:
    """Return a label image of a mask's connected components, numbered in the order of their first pixels.

    Pixels that touch only at a corner are connected too.
    """
    if mask.ndim == 2:
        return cv2.connectedComponentsWithAlgorithm(mask.view(np.uint8), 8, cv2.CV_32S, cv2.CCL_WU)[1]
    return ndimage.label(mask, np.ones((3, 3, 3)))[0]


def renumber_by_first_pixel(merged_into: Array, pieces: Array) -> Array:
    """Return the label image `merged_into[pieces]`, renumbered from 1 in the order of the objects' first pixels.

    `merged_into` maps each label of `pieces` to its object, and 0 to 0. The result is int32.
    """
    flat = pieces.ravel()
    # Only the first pixel of each run is looked at. The 0 in front keeps the background's number.
    run_labels = merged_into[np.r_[0, flat[0], flat[1:][flat[1:] != flat[:-1]]]]
    old_labels, first_runs = np.unique(run_labels, return_index=True)
    new_labels = np.zeros(len(merged_into), np.int32)
    new_labels[old_labels[np.argsort(first_runs)]] = np.arange(len(old_labels))
    return new_labels[merged_into].take(pieces)


def split_by_watershed(mask: Bools, seeds: Array, elevation: Array) -> Array:
    """Divide a mask among the labelled `seeds` by a watershed of `elevation`, and return the pieces as a label image.

    A connected part of the mask without a seed is a piece too. The labels are not the seeds', and are not consecutive.
    """
    pieces = label_connected_components(mask)
    component_of_seed = np.zeros(seeds.max() + 1, np.int32)
    component_of_seed[seeds[seeds > 0]] = pieces[seeds > 0]
    has_several_seeds = np.bincount(component_of_seed[component_of_seed > 0], minlength=pieces.max() + 1) > 1
    if has_several_seeds.any():  # the watershed is slow, and most objects have a single seed
        clumps = has_several_seeds.take(pieces)
        pieces[clumps] = len(has_several_seeds) + watershed(elevation, seeds, mask.ndim, mask=clumps)[clumps]
    return pieces


def estimate_typical_diameter(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return the typical diameter of a mask's objects in pixel widths, from their distances to the background."""
    return 2 * _estimate_typical_radius(mask, compute_distance(mask, spacing))


def blur_with_gaussian(values: Array, sigmas: Sequence[float]) -> Array:
    """Return a 2-D or 3-D array blurred by a Gaussian, with a sigma in pixels for each axis."""
    if values.ndim == 2:
        return cv2.GaussianBlur(values, (0, 0), sigmaX=sigmas[1], sigmaY=sigmas[0])
    return ndimage.gaussian_filter(values, sigmas)


def find_true_indices(mask: Bools) -> tuple[Array, ...]:
    """Return the same as `np.nonzero(mask)`, several times faster."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


class _TouchingPairs(NamedTuple):
    """Pairs of pieces that touch, with a row for each pair. A higher score is more evidence of two separate objects."""

    smaller_moments: Floats  # (pairs, moments), of each pair's smaller piece
    larger_moments: Floats
    narrowing: Array  # the fraction by which the neck is narrower than the thinner piece
    ndim: int

    def score_shapes(self) -> Floats:
        """Return a score for each pair of touching pieces, which is higher the more they look like separate objects.

        It grows with the narrowness of the neck between them, and with how much better two ellipses fit them than one.
        """
        merged_moments = self.smaller_moments + self.larger_moments
        misfit = (
            _compute_ellipse_sizes(merged_moments, self.ndim)
            - _compute_ellipse_sizes(self.smaller_moments, self.ndim)
            - _compute_ellipse_sizes(self.larger_moments, self.ndim)
        )
        return NECK_WEIGHT * self.narrowing + ELLIPSE_WEIGHT * misfit / merged_moments[:, 0]

    def score_sizes(self, typical_size: float) -> Floats:
        """Return, for each pair of touching pieces, how much nearer they are to `typical_size` pixels than their union.

        Sizes are compared on a log scale, and a positive score speaks for two separate objects.
        """
        smaller, larger = self.smaller_moments[:, 0] / typical_size, self.larger_moments[:, 0] / typical_size
        return np.abs(np.log(smaller + larger)) - np.abs(np.log(smaller)) - np.abs(np.log(larger))


class _WatershedPieces:
    """A mask cut into a piece for each peak of its distance to the background, with what is needed to merge them."""

    def __init__(self, mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> None:
        distance = compute_distance(mask, spacing)
        self.typical_radius = radius = diameter / 2 if diameter else _estimate_typical_radius(mask, distance)
        smooth = blur_with_gaussian(distance, [max(0.7, SMOOTHING_FRACTION * radius) / step for step in spacing])
        smooth *= mask
        # The seeds are found first; then the array is negated in place, to serve as the elevation without a copy.
        self.labels = split_by_watershed(
            mask, label_connected_components(_find_peaks(smooth, 3) & mask), np.negative(smooth, out=smooth)
        )
        del smooth
        # The number of pixels in a disc or ball of the typical radius.
        self.ball_size = (math.pi * radius**2 if mask.ndim == 2 else 4 / 3 * math.pi * radius**3) / math.prod(spacing)
        indices = find_true_indices(mask)
        self.moments = _sum_moments(self.labels, indices)
        self.radii = np.zeros(len(self.moments), np.float32)  # each piece's greatest distance to the background
        np.maximum.at(self.radii, self.labels[indices], distance[indices])
        self.contacts = _find_contacts(self.labels, distance)

    def merge(self, min_evidence: float, score_pairs: Callable[[_TouchingPairs], Array]) -> Array:
        """Merge touching pieces, round after round, until every pair that is left scores at least `min_evidence`.

        Return, for each piece's label, the label of the piece that it has become part of. `self` is not changed.
        """
        moments, radii, (smaller, larger, necks) = self.moments.copy(), self.radii.copy(), self.contacts
        merged_into = np.arange(len(radii))
        while len(smaller):
            smaller, larger, necks = _reduce_to_pairs(smaller, larger, necks, moments[:, 0])
            narrowing = np.maximum(0, 1 - (necks + GRID_ROUGHNESS_PIXELS) / np.minimum(radii[smaller], radii[larger]))
            evidence = score_pairs(_TouchingPairs(moments[smaller], moments[larger], narrowing, self.labels.ndim))
            evidence = evidence - np.maximum(0, 1 - moments[smaller, 0] / (SMALL_PIECE_FRACTION * self.ball_size))
            # Each piece joins the larger neighbour with the least evidence, unless that neighbour is about to join too.
            merging = np.flatnonzero(evidence < min_evidence)
            merging = merging[np.argsort(evidence[merging], kind="stable")]
            merging = merging[np.unique(smaller[merging], return_index=True)[1]]
            merging = merging[~np.isin(larger[merging], smaller[merging])]
            if not len(merging):
                break
            np.add.at(moments, larger[merging], moments[smaller[merging]])
            np.maximum.at(radii, larger[merging], radii[smaller[merging]])
            new_labels = np.arange(len(radii))
            new_labels[smaller[merging]] = larger[merging]
            merged_into, is_apart = new_labels[merged_into], new_labels[smaller] != new_labels[larger]
            smaller, larger, necks = new_labels[smaller[is_apart]], new_labels[larger[is_apart]], necks[is_apart]
        return merged_into


def compute_distance(mask: Bools, spacing: tuple[float, ...]) -> Array:
    """Return each pixel's Euclidean distance to the background, in pixel widths, as float32."""
    if spacing == (1, 1):
        # OpenCV's last digits vary from run to run, and would decide ties. The squares are whole numbers.
        distance = cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        return np.sqrt(np.rint(np.square(distance, distance), distance), distance)
    return ndimage.distance_transform_edt(mask, spacing).astype(np.float32)


def _find_peaks(values: Array, window_side: int) -> Bools:
    """Return a mask of the pixels that no other exceeds in the square or cube of `window_side` pixels around them."""
    square = np.ones((window_side, window_side), np.uint8)
    return values >= (cv2.dilate(values, square) if values.ndim == 2 else ndimage.maximum_filter(values, window_side))


def _estimate_typical_radius(mask: Bools, distance: Array) -> float:
    """Return the median peak of the distance to the background, each weighted by itself so that specks count little."""
    radii = np.sort(distance[_find_peaks(distance, 5) & mask])
    return float(radii[np.searchsorted(np.cumsum(radii, dtype=float), radii.sum(dtype=float) / 2)])


def _sum_moments(labels: Array, indices: tuple[Array, ...]) -> Floats:
    """Return a row for each label: its number of pixels, the sums of their coordinates, and the sums of their products.

    Only the pixels at `indices`, a tuple as from `np.nonzero`, count.
    """
    pixel_labels, label_count = labels[indices], int(labels.max()) + 1
    factors = combinations_with_replacement([np.ones(len(pixel_labels)), *indices], 2)
    return np.stack([np.bincount(pixel_labels, first * second, label_count) for first, second in factors], axis=1)


def _find_contacts(pieces: Array, distance: Array) -> tuple[Array, Array, Array]:
    """Return three arrays with an entry for each two neighbouring pixels that lie in different pieces.

    They hold the first pixel's label, the second's, and the greater of their distances to the background.
    """
    contacts_by_axis = []
    for axis in range(pieces.ndim):
        labels, distances = np.moveaxis(pieces, axis, 0), np.moveaxis(distance, axis, 0)
        indices = find_true_indices((labels[:-1] != labels[1:]) & (labels[:-1] > 0) & (labels[1:] > 0))
        contacts_by_axis.append(
            (labels[:-1][indices], labels[1:][indices], np.maximum(distances[:-1][indices], distances[1:][indices]))
        )
    first_pieces, second_pieces, necks = map(np.concatenate, zip(*contacts_by_axis, strict=True))
    return first_pieces, second_pieces, necks


def _reduce_to_pairs(
    first_pieces: Array, second_pieces: Array, necks: Array, sizes: Floats
) -> tuple[Array, Array, Array]:
    """Reduce a list of contacts between pieces of a watershed to the widest for each pair of pieces.

    A contact is the two pieces' labels, and its distance to the background (`necks`). Return those three arrays, with
    the smaller piece first. `sizes` is indexed by label; in a tie, the lower label counts as smaller.
    """
    is_swapped = (sizes[first_pieces] > sizes[second_pieces]) | (
        (sizes[first_pieces] == sizes[second_pieces]) & (first_pieces > second_pieces)
    )
    smaller = np.where(is_swapped, second_pieces, first_pieces)
    larger = np.where(is_swapped, first_pieces, second_pieces)
    widest_first = np.argsort(-necks)
    pair_codes = (smaller.astype(np.int64) * len(sizes) + larger)[widest_first]
    kept = widest_first[np.unique(pair_codes, return_index=True)[1]]
    return smaller[kept], larger[kept], necks[kept]


def _compute_ellipse_sizes(moments: Floats, ndim: int) -> Floats:
    """Return, for each shape, the area or volume in pixels of the ellipse with the same covariance.

    A row of `moments` has a shape's pixel count and its sums of coordinates and their products: (n, y, x, yy, yx, xx)
    in 2-D. The result is the shape's true size if it is an ellipse, and more than that for any other shape.
    """
    means = np.empty((len(moments), ndim + 1, ndim + 1))
    rows, columns = np.triu_indices(ndim + 1)
    means[:, rows, columns] = means[:, columns, rows] = moments / moments[:, :1]
    # A pixel is no point: its extent adds a variance of 1/12 along each axis.
    covariance = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:] + np.eye(ndim) / 12
    size_at_unit_variance = 4 * math.pi if ndim == 2 else 4 / 3 * math.pi * 5**1.5
    return size_at_unit_variance * np.sqrt(np.maximum(np.linalg.det(covariance), 0))
