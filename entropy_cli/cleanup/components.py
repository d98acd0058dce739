"""Finding the connected components of a mask exactly, however large the plane is.

Each pixel has a *grade*: 0 if it is in no component, and otherwise `CANDIDATE`, `SEED` or `STRONG_SEED`. Components are
kept or dropped by their area and their highest grade, which gives hysteresis thresholding among other things.

A large plane is labelled a *slab* of rows at a time. A component that crosses the *seam* between two slabs falls into
*pieces*, which are numbered by slab and then by label; its first piece is its *root*. A first pass links the pieces,
and puts the slabs in a temporary file, since a mask is costly to compute. Only the pieces are held in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip, compute_strip_height, regroup_rows
from entropy_cli.core.records import lazy, record
from entropy_cli.core.spool import Spool
from entropy_cli.core.threads import map_in_threads

CANDIDATE = 1  # the grade of a pixel that merely belongs to a component
SEED = 2  # the grade of a pixel that marks its component, as being surely an object, say, or on the border
STRONG_SEED = 3  # a still higher grade, for callers that need two kinds of seed

_GRADE_BITS = 3  # the bits of a pixel's code that hold its grade
_MASKED_BIT = 4  # the bit of a pixel's code that says that it is masked
_STRIPS_PER_SLAB = 9  # in a large plane; this bounds the memory
_MAX_SINGLE_SLAB_STRIPS = 20  # a plane of up to so many strips, as a page is, is labelled at once


@record
class _Slab:
    """Consecutive rows of the plane, with their components labelled from 1."""

    codes: Array  # uint8, for each pixel: its grade, and whether it is masked
    labels: Array  # int32, for each pixel
    areas: Array  # by label
    top_grades: Array  # by label: the highest grade in the component
    seam_labels: Array  # the labels in its first and last row, in rising order


@record
class _SeamPieces:
    """The pieces of components that lie at the seams, and the totals of the whole components that they make up."""

    roots: Array  # by piece: the first piece of the same component
    areas: Array  # by root
    top_grades: Array  # by root


@record
class ConnectedComponents:
    """The connected components of a plane of grades, which can be selected or numbered."""

    grades: Plane  # uint8; or a boolean mask, whose pixels are candidates
    diagonal: bool = True  # pixels that touch at a corner belong together
    with_areas: bool = False  # otherwise every area is given as 0, which is faster
    in_raster_order: bool = False  # labels rise with the components' first pixels, which is slower
    includes_masked: bool = False  # masked pixels count with their grades, and not as 0

    def select(self, keep: Callable[[Array, Array], Bools]) -> Plane:
        """Return a lazy mask of the components for which `keep(areas, top_grades)` is true.

        `keep` gets the areas and the highest grades of many components at once, and returns a new boolean array.
        """

        def select_strips() -> Iterator[Strip]:
            """Yield, in strips of rows, the boolean mask of the connected components that `keep` accepts."""
            for slab, _ in self._iterate_slabs():
                is_kept = keep(slab.areas, slab.top_grades)
                is_kept[0] = False
                yield from self._look_up_labels(slab, is_kept)
                del slab

        return replace(self.grades, dtype=np.dtype(bool), strips=select_strips)

    def number_components(self) -> Plane:
        """Return a lazy int32 plane in which the components are numbered from 1, and the background is 0."""

        def number_strips() -> Iterator[Strip]:
            """Yield, in strips of rows, the label image of the connected components.

            A component that spans several slabs (blocks of rows that are labelled apart) gets the same number in all.
            """
            count, piece_numbers = 0, np.zeros(0, np.int32)
            for slab, roots in self._iterate_slabs():
                is_new = np.arange(len(slab.areas)) > 0
                is_new[slab.seam_labels] = roots == len(piece_numbers) + np.arange(len(roots))
                numbers = (count + np.cumsum(is_new, dtype=np.int32)) * is_new
                piece_numbers = np.concatenate([piece_numbers, numbers[slab.seam_labels]])
                numbers[slab.seam_labels] = piece_numbers[roots]
                count += int(np.count_nonzero(is_new))
                yield from self._look_up_labels(slab, numbers)
                del slab

        return replace(self.grades, dtype=np.dtype(np.int32), strips=number_strips)

    def _look_up_labels(self, slab: _Slab, table: Array) -> Iterator[Strip]:
        """Return a labelled block of rows as strips, with each pixel's label replaced by its entry in `table`."""

        def look_up_strip(top: int) -> Strip:
            """Return the strip of rows from `top` on, with each label replaced by its entry in `table`."""
            valid = slab.codes[top : top + self._strip_height] < _MASKED_BIT
            return Strip(table.take(slab.labels[top : top + self._strip_height]), None if valid.all() else valid)

        tops = range(0, len(slab.codes), self._strip_height)
        return map_in_threads(look_up_strip, tops, self._strip_height * self.grades.shape[1])

    def _read_slab_codes(self) -> Iterator[Array]:
        """Return the image in blocks of rows, as uint8 codes that hold each pixel's grade and whether it is masked.

        A grade is 0 for background, 1 for foreground, and 2 or 3 for a seed.
        """

        def encode_strip(strip: Strip) -> Array:
            """Return a uint8 for each pixel: its grade (0 for background, up to 3), plus a flag bit if it is masked."""
            grades = (strip.values if self.includes_masked else strip.filled()).view(np.uint8)
            return grades if strip.valid is None else grades | (~strip.valid).view(np.uint8) * _MASKED_BIT

        strip_count = _STRIPS_PER_SLAB if self._has_several_slabs else _MAX_SINGLE_SLAB_STRIPS
        return regroup_rows(map(encode_strip, self.grades.strips()), self._strip_height * strip_count)

    def _label_codes(self, codes: Array) -> tuple[int, Array]:
        """Label the connected foreground in a block of rows. Return the number of labels, 0 included, and the labels.

        A pixel is foreground if the low two bits of its entry in `codes` are not 0.
        """
        connectivity = 8 if self.diagonal else 4
        algorithm = cv2.CCL_WU if self.in_raster_order else cv2.CCL_DEFAULT
        return cv2.connectedComponentsWithAlgorithm(codes & _GRADE_BITS, connectivity, cv2.CV_32S, algorithm)

    def _measure_slab(self, codes: Array) -> _Slab:
        """Label the connected components in a block of rows, and return it with each one's area and highest grade.

        The low two bits of `codes` are the pixels' grades: 0 for background, 1 for foreground, 2 or 3 for a seed.
        """
        count, labels = self._label_codes(codes)
        seam_labels = np.setdiff1d(labels[[0, -1]], 0) if self._has_several_slabs else np.zeros(0, np.intp)
        # A run of equal codes within a row lies in one component, and there are far fewer runs than pixels.
        starts_run = np.ones(codes.shape, bool)
        np.not_equal(codes[:, 1:], codes[:, :-1], out=starts_run[:, 1:])
        run_starts = np.flatnonzero(starts_run)
        run_labels, run_grades = labels.take(run_starts), codes.take(run_starts) & _GRADE_BITS
        top_grades, areas = np.full(count, CANDIDATE, np.uint8), np.zeros(count, np.int64)
        for grade in (SEED, STRONG_SEED):
            top_grades[run_labels[run_grades == grade]] = grade
        if self.with_areas:
            areas[:] = np.bincount(run_labels, np.diff(run_starts, append=codes.size), count)
        return _Slab(codes, labels, areas, top_grades, seam_labels)

    @property
    def _strip_height(self) -> int:
        """The number of rows in each of the plane's strips but the last."""
        return compute_strip_height(self.grades.shape[1])

    @property
    def _has_several_slabs(self) -> bool:
        """Whether the plane is too large to be labelled at once."""
        return self.grades.shape[0] > self._strip_height * _MAX_SINGLE_SLAB_STRIPS

    def _iterate_slabs(self) -> Iterator[tuple[_Slab, Array]]:
        """Yield the image in labelled blocks of rows, with each component's area and highest grade over all blocks.

        With each block comes an array that identifies, across blocks, the components in its first and last row.
        """
        if not self._has_several_slabs:
            yield from ((self._measure_slab(codes), np.zeros(0, np.intp)) for codes in self._read_slab_codes())
            return
        (stored_slabs, pieces), first_piece = self._first_pass, 0
        for readers in stored_slabs:
            codes, *tables = (read() for read in readers)
            slab = _Slab(codes, self._label_codes(codes)[1], *(table.copy() for table in tables))
            roots = pieces.roots[first_piece : first_piece + len(slab.seam_labels)]
            first_piece += len(roots)
            slab.areas[slab.seam_labels] = pieces.areas[roots]
            slab.top_grades[slab.seam_labels] = pieces.top_grades[roots]
            yield slab, roots
            del slab

    @lazy
    def _first_pass(self) -> tuple[list[list[Callable[[], Array]]], _SeamPieces]:
        """The image's blocks of rows, stored in a temporary file, and how their components join from block to block.

        Each block is four functions, which read back its pixels' codes, its components' areas and highest grades, and
        the labels in its first and last row.
        """
        spool, stored_slabs, areas, grades, links = Spool(), [], [], [], []
        piece_count, pieces_above = 0, np.full(self.grades.shape[1], -1)
        for codes in self._read_slab_codes():
            slab = self._measure_slab(codes)
            stored_slabs.append(list(map(spool.store_array, (codes, slab.areas, slab.top_grades, slab.seam_labels))))
            piece_by_label = np.full(len(slab.areas), -1)
            piece_by_label[slab.seam_labels] = piece_count + np.arange(len(slab.seam_labels))
            links.append(_find_touching_pieces(pieces_above, piece_by_label[slab.labels[0]], self.diagonal))
            piece_count, pieces_above = piece_count + len(slab.seam_labels), piece_by_label[slab.labels[-1]]
            areas.append(slab.areas[slab.seam_labels])
            grades.append(slab.top_grades[slab.seam_labels])
            del slab
        roots = _find_roots(piece_count, *np.concatenate(links, axis=1))
        pieces = _SeamPieces(roots, np.zeros(piece_count, np.int64), np.zeros(piece_count, np.uint8))
        np.add.at(pieces.areas, roots, np.concatenate(areas))
        np.maximum.at(pieces.top_grades, roots, np.concatenate(grades))
        return stored_slabs, pieces


def keep_seeded(grades: Plane) -> Plane:
    """Return a lazy mask of the 8-connected components that hold a `SEED`, given a uint8 plane of grades.

    A grade is 0 for background, 1 for foreground, and `SEED` or more for a seed, as in hysteresis thresholding.
    """
    return ConnectedComponents(grades).select(lambda _, top_grades: top_grades >= SEED)


def keep_seeded_in_array(candidates: Bools, seeds: Bools) -> Bools:
    """Return the 8-connected components of the 2-D mask `candidates` that hold a pixel of `seeds`."""
    kept = candidates & seeds
    # Only the other candidates are labelled. As a rule they are few, which makes that much quicker.
    doubtful = candidates ^ kept
    count, labels = cv2.connectedComponents(doubtful.view(np.uint8))
    indices, touches_seed = np.flatnonzero(doubtful), np.zeros(count, bool)
    doubtful_labels, near_seed = labels.take(indices), cv2.dilate(kept.view(np.uint8), np.ones((3, 3), np.uint8))
    touches_seed[doubtful_labels.compress(near_seed.take(indices))] = True
    kept.put(indices, touches_seed.take(doubtful_labels))
    return kept


def _find_touching_pieces(above: Array, below: Array, diagonal: bool) -> Array:
    """Return the pairs of labels that touch between two adjacent rows of pixels, in the shape (2, pairs).

    `above` and `below` are the rows' labels, with -1 for background. With `diagonal`, corners touch too.
    """
    neighbours = [(above, below)]
    if diagonal:
        neighbours += [(above[1:], below[:-1]), (above[:-1], below[1:])]
    pairs: Array = np.concatenate(neighbours, axis=1)
    is_repeat = np.r_[False, (pairs[:, 1:] == pairs[:, :-1]).all(axis=0)]
    return pairs[:, (pairs >= 0).all(axis=0) & ~is_repeat]


def _find_roots(count: int, upper: Array, lower: Array) -> Array:
    """Return, for each of `count` graph nodes, the lowest connected to it. Edges join `upper[i]` and `lower[i]`."""
    roots = np.arange(count)
    while (roots[upper] != roots[lower]).any():
        np.minimum.at(roots, np.maximum(roots[upper], roots[lower]), np.minimum(roots[upper], roots[lower]))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots
