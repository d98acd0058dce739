"""Parting round objects that touch, in a plane or a volume, by their shape alone.

A watershed of the distance to the background cuts the mask into too many pieces. Pieces are then joined again unless
there is a neck between them, or two ellipses fit them better than one, or each is of the usual size.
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

SMOOTHING = 0.1  # of the distance, as a share of the usual radius
NECK_WEIGHT, SHAPE_WEIGHT, SIZE_WEIGHT, LEAST_EVIDENCE = 0.5, 2.0, 0.08, 0.04
SMALL = 0.2  # of the usual object's area or volume: under this, a piece needs ever more evidence
ROUGHNESS = 0.25  # in pixels: a neck that the grid alone can make
CLEAR_NECK = 0.3  # how much narrower than its lobes


def connected(mask: Bools) -> Array:
    """Numbered in the order of their first pixels. Pixels that touch at a corner belong together."""
    if mask.ndim == 2:
        return cv2.connectedComponentsWithAlgorithm(mask.view(np.uint8), 8, cv2.CV_32S, cv2.CCL_WU)[1]
    return ndimage.label(mask, np.ones((3, 3, 3)))[0]


def split(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> tuple[Array, float]:
    """Labels for the same pixels, and the objects' usual diameter. `spacing` is each axis's, in pixels' widths."""
    if mask.all() or not mask.any():
        return connected(mask), diameter or 0.0
    pieces = _Pieces(mask, diameter, spacing)
    # The objects' usual size is known only once they have been parted without it.
    sizes = np.sort(np.bincount(pieces.owners(LEAST_EVIDENCE, _Pair.by_shape), pieces.moments[:, 0]))
    usual = sizes[np.searchsorted(np.cumsum(sizes), sizes.sum() / 2)]
    owners = pieces.owners(LEAST_EVIDENCE, lambda pair: pair.by_shape() + SIZE_WEIGHT * pair.by_size(usual))
    return in_order(owners, pieces.labels), 2 * pieces.radius


def lobes(mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> Array:
    """As `split`, but it cuts only at clear necks."""
    pieces = _Pieces(mask, diameter, spacing)
    return pieces.owners(CLEAR_NECK, lambda pair: pair.narrowing)[pieces.labels]


def usual_diameter(mask: Bools, spacing: tuple[float, ...]) -> float:
    return 2 * _usual_radius(mask, _distance(mask, spacing))


def _distance(mask: Bools, spacing: tuple[float, ...]) -> Array:
    if spacing == (1, 1):
        return cv2.distanceTransform(mask.view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return ndimage.distance_transform_edt(mask, spacing).astype(np.float32)


def _peaks(height: Array, side: int) -> Bools:
    square = np.ones((side, side), np.uint8)
    return height >= (cv2.dilate(height, square) if height.ndim == 2 else ndimage.maximum_filter(height, side))


def _usual_radius(mask: Bools, depth: Array) -> float:
    """The median of the peaks' depths, each weighted by itself, so that specks count little."""
    radii = np.sort(depth[_peaks(depth, 5) & mask])
    return float(radii[np.searchsorted(np.cumsum(radii, dtype=float), radii.sum(dtype=float) / 2)])


def blurred(values: Array, sigmas: Sequence[float]) -> Array:
    if values.ndim == 2:
        return cv2.GaussianBlur(values, (0, 0), sigmaX=sigmas[1], sigmaY=sigmas[0])
    return ndimage.gaussian_filter(values, sigmas)


def flooded(mask: Bools, seeds: Array, depth: Array) -> Array:
    """A piece for each seed within the mask, and for each part of it that has none."""
    pieces = connected(mask)
    clump_of_seed = np.zeros(seeds.max() + 1, np.int32)
    clump_of_seed[seeds[seeds > 0]] = pieces[seeds > 0]
    is_clump = np.bincount(clump_of_seed[clump_of_seed > 0], minlength=pieces.max() + 1) > 1
    if is_clump.any():  # the watershed is slow, and most objects have one seed
        clumps = is_clump.take(pieces)
        pieces[clumps] = len(is_clump) + watershed(depth, seeds, mask.ndim, mask=clumps)[clumps]
    return pieces


class _Pair(NamedTuple):
    """Pieces that touch, each entry a smaller and a larger one. Its figures speak for their being two objects."""

    ones: Floats  # their moments
    others: Floats
    narrowing: Array  # of the neck between them
    axes: int

    def by_shape(self) -> Floats:
        both = self.ones + self.others
        misfit = (
            _ellipse_size(both, self.axes) - _ellipse_size(self.ones, self.axes) - _ellipse_size(self.others, self.axes)
        )
        return NECK_WEIGHT * self.narrowing + SHAPE_WEIGHT * misfit / both[:, 0]

    def by_size(self, usual: float) -> Floats:
        one, other = self.ones[:, 0] / usual, self.others[:, 0] / usual
        return np.abs(np.log(one + other)) - np.abs(np.log(one)) - np.abs(np.log(other))


class _Pieces:
    """A piece for each peak of the distance to the background."""

    def __init__(self, mask: Bools, diameter: float | None, spacing: tuple[float, ...]) -> None:
        depth = _distance(mask, spacing)
        self.radius = radius = diameter / 2 if diameter else _usual_radius(mask, depth)
        height = blurred(depth, [max(0.7, SMOOTHING * radius) / step for step in spacing])
        height *= mask
        self.labels = flooded(mask, connected(_peaks(height, 3) & mask), np.negative(height, out=height))
        del height
        self.ball = (math.pi * radius**2 if mask.ndim == 2 else 4 / 3 * math.pi * radius**3) / math.prod(spacing)
        places = places_of(mask)
        self.moments = _moments_of(self.labels, places)
        self.radii = np.zeros(len(self.moments), np.float32)
        np.maximum.at(self.radii, self.labels[places], depth[places])
        self.contacts = _contacts(self.labels, depth)

    def owners(self, least_evidence: float, evidence_of: Callable[[_Pair], Array]) -> Array:
        """For each piece, the piece that it has become part of."""
        moments, radii, (ones, others, necks) = self.moments.copy(), self.radii.copy(), self.contacts
        owners = np.arange(len(radii))
        while len(ones):
            ones, others, necks = _widest(ones, others, necks, moments[:, 0])
            narrowing = np.maximum(0, 1 - (necks + ROUGHNESS) / np.minimum(radii[ones], radii[others]))
            evidence = evidence_of(_Pair(moments[ones], moments[others], narrowing, self.labels.ndim))
            evidence = evidence - np.maximum(0, 1 - moments[ones, 0] / (SMALL * self.ball))
            # Each piece joins the larger neighbour that it is least apart from, unless that one is about to join too.
            weak = np.flatnonzero(evidence < least_evidence)
            weak = weak[np.argsort(evidence[weak], kind="stable")]
            weak = weak[np.unique(ones[weak], return_index=True)[1]]
            weak = weak[~np.isin(others[weak], ones[weak])]
            if not len(weak):
                break
            np.add.at(moments, others[weak], moments[ones[weak]])
            np.maximum.at(radii, others[weak], radii[ones[weak]])
            joined = np.arange(len(radii))
            joined[ones[weak]] = others[weak]
            owners, apart = joined[owners], joined[ones] != joined[others]
            ones, others, necks = joined[ones[apart]], joined[others[apart]], necks[apart]
        return owners


def places_of(mask: Bools) -> tuple[Array, ...]:
    """As `np.nonzero`, which is several times slower."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


def _moments_of(labels: Array, places: tuple[Array, ...]) -> Floats:
    """By label, over the pixels at `places`: their number, and the sums of their coordinates and products."""
    own, count = labels[places], int(labels.max()) + 1
    products = combinations_with_replacement([np.ones(len(own)), *places], 2)
    return np.stack([np.bincount(own, one * other, count) for one, other in products], axis=1)


def _contacts(pieces: Array, depth: Array) -> tuple[Array, Array, Array]:
    """For each pair of neighbouring pixels in different pieces: those pieces, and the depth there."""
    found = []
    for axis in range(pieces.ndim):
        labels, depths = np.moveaxis(pieces, axis, 0), np.moveaxis(depth, axis, 0)
        meet = places_of((labels[:-1] != labels[1:]) & (labels[:-1] > 0) & (labels[1:] > 0))
        found.append((labels[:-1][meet], labels[1:][meet], np.maximum(depths[:-1][meet], depths[1:][meet])))
    ones, others, necks = map(np.concatenate, zip(*found, strict=True))
    return ones, others, necks


def _widest(ones: Array, others: Array, necks: Array, sizes: Floats) -> tuple[Array, Array, Array]:
    """Each pair once, the smaller piece first, with its widest neck."""
    swap = (sizes[ones] > sizes[others]) | ((sizes[ones] == sizes[others]) & (ones > others))
    ones, others, order = np.where(swap, others, ones), np.where(swap, ones, others), np.argsort(-necks)
    firsts = order[np.unique((ones.astype(np.int64) * len(sizes) + others)[order], return_index=True)[1]]
    return ones[firsts], others[firsts], necks[firsts]


def _ellipse_size(moments: Floats, axes: int) -> Floats:
    """The area or volume of the ellipse with these moments. Only an ellipse fills its own."""
    means = np.empty((len(moments), axes + 1, axes + 1))
    rows, columns = np.triu_indices(axes + 1)
    means[:, rows, columns] = means[:, columns, rows] = moments / moments[:, :1]
    spread = means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:] + np.eye(axes) / 12  # a pixel has its own extent
    unit = 4 * math.pi if axes == 2 else 4 / 3 * math.pi * 5**1.5
    return unit * np.sqrt(np.maximum(np.linalg.det(spread), 0))


def in_order(owners: Array, pieces: Array) -> Array:
    """The pieces' owners, numbered from 1 in the order of their first pixels."""
    flat = pieces.ravel()
    runs = owners[np.r_[0, flat[0], flat[1:][flat[1:] != flat[:-1]]]]
    found, firsts = np.unique(runs, return_index=True)
    numbers = np.zeros(len(owners), np.int32)
    numbers[found[np.argsort(firsts)]] = np.arange(len(found))
    return numbers[owners].take(pieces)
