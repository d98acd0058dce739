"""The length of a long, thin object, such as a crack, a fibre, a root or a worm, along its skeleton.

Thinning a mask leaves its *skeleton*, a line of pixels along its middle. That is a graph of *branches*, which run
between *junctions* and free *tips*. The raw skeleton is a poor ruler in four ways, and each is mended in turn:

1. A pinhole makes a loop in it. Pinholes are filled first.
2. A bump on the edge makes a *spur*. Branches that stick out less than the object is wide are pruned.
3. It stops short of a round end, and veers into a corner of a square end. Tips are cut back and continued straight on.
4. It zigzags along the pixel grid, which adds up to 8%, and more beside a ragged edge. Branches are smoothed.

Throughout, lengths are in units of the longest side of a pixel, and `spacing` is the step along each axis in those
units. The *radius* at a point of the skeleton is its distance to the background.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.measure import block_reduce
from skimage.morphology import skeletonize

from entropy_cli.core.planes import Array, Bools, Floats
from entropy_cli.measuring.splitting import compute_distance, label_connected_components

_SPUR_RADII = 3  # a branch is a spur unless it reaches this many radii from its junction, or a width from the edge
_RAGGEDNESS = 2.0  # and this much further, since even the thinnest object may have bumps of a pixel or two
_CAP_RADII = 2  # the end of an object lies within this many radii of a point; a square end's corners lie at 1.4
_MAX_RADIUS = 64  # thinning takes a pass for each pixel of the radius, so an object twice as thick is shrunk first
_MIN_SIGMA = 2.0  # the least smoothing of a branch, which is enough for the pixel grid
_STEP = 0.25  # with which a tip is continued to the object's edge

Neighbours = dict[int, set[int]]  # the skeleton as a graph: for the index of each point, those of the points beside it


def measure_length(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return the length of a 2-D mask's skeleton, out to its ends and with all its branches, in the unit of `spacing`.

    `spacing` is a pixel's height and width. The lengths of separate pieces are added up.
    """
    unit = max(spacing)
    relative_spacing = tuple(step / unit for step in spacing)
    pieces = label_connected_components(np.ascontiguousarray(mask))
    boxes = enumerate(ndimage.find_objects(pieces), 1)
    return unit * sum(_measure_piece(np.pad(pieces[box] == label, 1), relative_spacing) for label, box in boxes)


def _measure_piece(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return the length of a connected mask that has a margin of background."""
    mask, distance = _fill_pinholes(mask, spacing)
    if (factor := int(distance.max() // _MAX_RADIUS)) > 1:
        return factor * _measure_piece(np.pad(block_reduce(mask, factor, np.any), 1), spacing)
    indices = np.argwhere(skeletonize(mask, method="lee"))  # the default method eats diagonal lines from their ends
    points, radii = indices.astype(np.float64) * spacing, distance[tuple(indices.T)].astype(float)
    neighbours = _link_points(indices)
    _prune_spurs(neighbours, points, radii)
    length = 0.0
    for branch in _trace_branches(neighbours):
        has_tip = [len(neighbours[end]) < 2 for end in (branch[0], branch[-1])]
        first = _find_cap(points[branch], radii[branch]) if has_tip[0] else 0
        last = len(branch) - 1 - (_find_cap(points[branch[::-1]], radii[branch[::-1]]) if has_tip[1] else 0)
        if last <= first and all(has_tip):  # the object is hardly longer than it is wide
            return _measure_longest_axis(mask, spacing)
        kept = branch[min(first, len(branch) - 2) : max(last, 1) + 1]
        sigma = max(_MIN_SIGMA, float(np.median(radii[kept])))
        line = _smooth(points[kept], sigma, is_closed=kept[0] == kept[-1] and len(neighbours[kept[0]]) == 2)
        length += float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())
        for from_tip, is_tip in zip((line, line[::-1]), has_tip, strict=True):
            if is_tip:
                behind = from_tip[min(len(line) - 1, round(2 * sigma))]
                length += _measure_distance_to_edge(mask, spacing, from_tip[0], from_tip[0] - behind)
    return length or _measure_longest_axis(mask, spacing)


def _fill_pinholes(mask: Bools, spacing: tuple[float, ...]) -> tuple[Bools, Array]:
    """Return the mask without holes that are smaller than a square of its greatest radius, and its distance map."""
    distance = compute_distance(mask, spacing)
    background, count = ndimage.label(~mask)
    if count == 1:
        return mask, distance
    is_pinhole = np.bincount(background.ravel()) * math.prod(spacing) <= distance.max() ** 2
    is_pinhole[background[0, 0]] = False  # the outside
    mask = mask | is_pinhole.take(background)
    return mask, compute_distance(mask, spacing)


def _link_points(indices: Array) -> Neighbours:
    """Return the graph of the skeleton's pixels, shaped (points, 2). No diagonal link cuts the corner of two others."""
    neighbours: Neighbours = {point: set() for point in range(len(indices))}
    pairs = KDTree(indices).query_pairs(1.5, output_type="ndarray")
    is_diagonal = (indices[pairs[:, 0]] != indices[pairs[:, 1]]).all(axis=1)
    for first, second in pairs[np.argsort(is_diagonal, kind="stable")].tolist():
        if neighbours[first].isdisjoint(neighbours[second]):
            neighbours[first].add(second)
            neighbours[second].add(first)
    return neighbours


def _follow_branch(neighbours: Neighbours, start: int, second: int) -> list[int]:
    """Return the points of the branch that begins with these two, up to a junction, a tip, or `start` again."""
    branch = [start, second]
    while len(neighbours[branch[-1]]) == 2 and branch[-1] != start:
        left, right = neighbours[branch[-1]]
        branch.append(left if right == branch[-2] else right)
    return branch


def _prune_spurs(neighbours: Neighbours, points: Floats, radii: Floats) -> None:
    """Remove the spurs from the graph, in place. Of two that fork at an object's end, the longer stays."""
    while True:
        spurs = []
        for tip in (point for point, beside in neighbours.items() if len(beside) == 1):
            branch = _follow_branch(neighbours, tip, *neighbours[tip])
            reach = np.linalg.norm(points[branch] - points[branch[-1]], axis=1).max() + radii[tip]
            if len(neighbours[branch[-1]]) > 2 and reach < _SPUR_RADII * radii[branch[-1]] + _RAGGEDNESS:
                spurs.append((reach, branch))
        if not spurs:
            return
        for _, (*spur, junction) in sorted(spurs):
            if len(neighbours[junction]) > 2:
                neighbours[junction].remove(spur[-1])
                for point in spur:
                    del neighbours[point]


def _trace_branches(neighbours: Neighbours) -> Iterator[list[int]]:
    """Yield each branch's points in order. A ring without junctions begins and ends with the same point."""
    nodes = [point for point, beside in neighbours.items() if len(beside) != 2] or list(neighbours)[:1]
    traced = set()  # the last step of each branch, backwards
    for node in nodes:
        for second in sorted(neighbours[node]):
            if (node, second) not in traced:
                branch = _follow_branch(neighbours, node, second)
                traced.add((branch[-1], branch[-2]))
                yield branch


def _find_cap(points: Floats, radii: Floats) -> int:
    """Return the index of the last point of a branch, which begins at a tip, that is still within the object's end."""
    is_in_cap = np.linalg.norm(points - points[0], axis=1) + radii[0] <= _CAP_RADII * radii
    return int(np.flatnonzero(is_in_cap).max(initial=0))


def _smooth(points: Floats, sigma: float, is_closed: bool) -> Floats:
    """Return a line's points, shaped (points, 2), smoothed over about `sigma` of them. Open ends stay where they are.

    A Gaussian alone would shrink every bend, so what it has removed is smoothed too, and added back (Tukey's twicing).
    """
    margin = math.ceil(6 * sigma)
    if is_closed:
        padded = np.pad(points[:-1], ((margin, margin + 1), (0, 0)), "wrap")
    else:
        padded = np.pad(points, ((margin, margin), (0, 0)), "reflect", reflect_type="odd")
    smooth = ndimage.gaussian_filter1d(padded, sigma, axis=0)
    smooth += ndimage.gaussian_filter1d(padded - smooth, sigma, axis=0)
    return smooth[margin:-margin]


def _measure_distance_to_edge(mask: Bools, spacing: tuple[float, ...], start: Floats, direction: Floats) -> float:
    """Return how far a straight line from the point `start` runs within the mask, along the vector `direction`."""
    distances = np.arange(_STEP / 2, math.hypot(*mask.shape), _STEP)
    ray = start + distances[:, None] * direction / (np.linalg.norm(direction) or 1)
    is_inside = ndimage.map_coordinates(mask.view(np.uint8), (ray / spacing).T, order=0) > 0
    return _STEP * int(is_inside.argmin())


def _measure_longest_axis(mask: Bools, spacing: tuple[float, ...]) -> float:
    """Return how far a mask extends along its major axis. That is the length of an object too round for a skeleton."""
    points = np.argwhere(mask) * spacing
    points = points - points.mean(axis=0)
    axis = np.linalg.eigh(points.T @ points + len(points) * np.diag(np.square(spacing)) / 12)[1][:, -1]
    return float(np.ptp(points @ axis) + np.abs(axis * spacing).max())
