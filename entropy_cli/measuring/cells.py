"""`--seeds`: divide a mask into one object for each of the user's seeds, as cells are found from their nuclei.

A *region* is a connected part of the mask, or with `--labels` one of the user's objects. Each seed belongs to the
region that holds most of it. A region with several seeds is cut halfway between them, and a region with none is
dropped. A *cell* is a seed together with its share of a region.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.segmentation import watershed

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.text import format_count, join_notes
from entropy_cli.measuring.holes import fill_holes_within_labels, fill_marked_holes
from entropy_cli.measuring.labelling import Labelling
from entropy_cli.measuring.parents import find_parents
from entropy_cli.measuring.splitting import compute_distance, label_connected_components

_MAX_BARE_FRACTION = 0.25  # if more of the seeds have nothing of the mask around them, the mask misses the cells


def divide_among_seeds(
    objects: Labelling, seeds: Labelling, is_mask: bool, fills_holes: bool, spacing: tuple[float, ...]
) -> Labelling:
    """Return a cell for each seed, with the seed's label. Masked pixels of `objects` belong to no cell.

    With `is_mask`, the `objects` are only the parts of a mask, which a seed may join. Otherwise their borders are kept.
    `fills_holes` fills those within cells, but no gap among cells. `spacing` is the step along each axis in pixel
    widths: (y, x) for a frame, and (z, y, x) for several slices.
    """
    regions = _stack_labels(objects.planes)
    # Combining gives the seeds the masked pixels of the image.
    seed_labels = _stack_labels(
        [
            plane.combine(seed_plane, lambda _, labels: labels, np.int32)
            for plane, seed_plane in zip(objects.planes, seeds.planes, strict=True)
        ]
    )
    is_in_mask = regions > 0
    if is_mask:
        is_seed = seed_labels > 0
        regions = label_connected_components(
            (fill_marked_holes(is_in_mask, is_seed) if fills_holes else is_in_mask) | is_seed
        )
    cells = _divide_regions(regions, seed_labels, spacing)
    if fills_holes:
        cells = fill_holes_within_labels(cells)
    planes = [
        plane.combine(slice_cells, lambda _, labels: labels, np.int32)
        for plane, slice_cells in zip(objects.planes, _split_into_planes(cells), strict=True)
    ]
    seed_sizes = np.bincount(seed_labels[seed_labels > 0], minlength=1)
    seed_count = int(np.count_nonzero(seed_sizes))
    bare_count = seed_count - int(np.count_nonzero(np.bincount(cells[cells > 0], minlength=1) > seed_sizes))
    lost_fraction = int(np.count_nonzero(is_in_mask & (cells == 0))) / max(1, int(np.count_nonzero(is_in_mask)))
    note = join_notes(
        f"divided among {format_count(seed_count, 'seed')}",
        f"{lost_fraction:.1%} of the mask has no seed, and was dropped" if lost_fraction else "",
    )
    warnings: tuple[RowWarning, ...] = ()
    if bare_count > _MAX_BARE_FRACTION * seed_count:
        problem = f"{bare_count} of {seed_count} seeds have no mask around them, so their objects are just the seeds"
        warnings = (RowWarning("seeds", f"{problem}; check the channel, or try --factor 0.8 or --fill-holes"),)
    return Labelling(planes, seeds.user_labels, note, warnings)


def _divide_regions(regions: Array, seeds: Array, spacing: tuple[float, ...]) -> Array:
    """Return the label image of the cells, from those of the regions and the seeds. All are (y, x) or (z, y, x)."""
    region_of_seed = find_parents(_split_into_planes(seeds), _split_into_planes(regions), int(seeds.max()))
    seed_of_region = np.zeros(regions.max() + 1, np.int32)
    seed_of_region[region_of_seed] = np.arange(len(region_of_seed))
    seed_of_region[0] = 0
    cells = seed_of_region.take(regions)
    boxes = ndimage.find_objects(regions)
    for region in np.flatnonzero(np.bincount(region_of_seed[region_of_seed > 0]) > 1):
        box = boxes[region - 1]
        inside = regions[box] == region
        markers = np.where(inside & (region_of_seed == region).take(seeds[box]), seeds[box], 0)
        # Unlike the nearest seed, the watershed never gives a cell a part that it cannot reach within the region.
        distance = compute_distance(markers == 0, spacing)
        cells[box][inside] = watershed(distance, markers, regions.ndim, mask=inside)[inside]
    np.copyto(cells, seeds, where=seeds > 0)
    return cells


def _stack_labels(planes: Sequence[Plane]) -> Array:
    """Return label planes as an array with 0 at masked pixels: (y, x) for a single plane, and otherwise (z, y, x)."""
    slices = [plane.whole().filled() for plane in planes]
    return np.stack(slices) if len(slices) > 1 else slices[0]


def _split_into_planes(labels: Array) -> list[Plane]:
    """Return an array (y, x) or (z, y, x) as a plane for each slice."""
    return list(map(Plane.of, labels.reshape(-1, *labels.shape[-2:])))
