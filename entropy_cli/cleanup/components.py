"""The connected parts of a mask, exactly, however large the plane.

Chunks of rows are labelled one at a time. A first pass joins the parts that meet at the seams between chunks, and puts
the chunks in a temporary file, since a mask is costly to compute. Only the parts at the seams are held in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Bools, Plane, Strip, regroup, strip_rows
from entropy_cli.core.records import lazy, record
from entropy_cli.core.spool import Spool
from entropy_cli.core.threads import in_order

CANDIDATE, SEED, STRONG_SEED = 1, 2, 3  # the grades of a part's pixels; 0 belongs to no part
_GRADE, _LEFT_OUT = 3, 4  # bits
_STRIPS_PER_CHUNK, _STRIPS_AT_ONCE = 9, 20  # a plane of up to so many, as a page is, makes one chunk


@record
class _Chunk:
    codes: Array
    labels: Array
    areas: Array  # by label
    best_grades: Array
    at_seams: Array  # the labels in its first and last row


@record
class _Seams:
    """The parts at the seams, in the order of chunks and labels. Each is a piece of the whole part at its root."""

    roots: Array
    areas: Array  # by root
    best_grades: Array


@record
class Components:
    grades: Plane  # uint8; or a mask, whose pixels are candidates
    diagonal: bool = True  # pixels that touch at a corner belong together
    with_areas: bool = False
    in_order: bool = False  # labels rise with the parts' first pixels, which is slower
    through_left_out: bool = False  # pixels that are left out count with their grades, not as 0

    def select(self, keep: Callable[[Array, Array], Bools]) -> Plane:
        """The mask of the parts that are kept, given their areas and their highest grades."""

        def strips() -> Iterator[Strip]:
            for chunk, _ in self._whole_parts():
                kept = keep(chunk.areas, chunk.best_grades)
                kept[0] = False
                yield from self._drawn(chunk, kept)
                del chunk

        return replace(self.grades, dtype=np.dtype(bool), strips=strips)

    def numbered(self) -> Plane:
        """The parts, numbered from 1."""

        def strips() -> Iterator[Strip]:
            count, of_piece = 0, np.zeros(0, np.int32)
            for chunk, roots in self._whole_parts():
                is_new = np.arange(len(chunk.areas)) > 0
                is_new[chunk.at_seams] = roots == len(of_piece) + np.arange(len(roots))
                numbers = (count + np.cumsum(is_new, dtype=np.int32)) * is_new
                of_piece = np.concatenate([of_piece, numbers[chunk.at_seams]])
                numbers[chunk.at_seams] = of_piece[roots]
                count += int(np.count_nonzero(is_new))
                yield from self._drawn(chunk, numbers)
                del chunk

        return replace(self.grades, dtype=np.dtype(np.int32), strips=strips)

    def _drawn(self, chunk: _Chunk, table: Array) -> Iterator[Strip]:
        def strip(top: int) -> Strip:
            valid = chunk.codes[top : top + self._rows] < _LEFT_OUT
            return Strip(table.take(chunk.labels[top : top + self._rows]), None if valid.all() else valid)

        return in_order(strip, range(0, len(chunk.codes), self._rows), self._rows * self.grades.shape[1])

    def _codes(self) -> Iterator[Array]:
        def coded(strip: Strip) -> Array:
            grades = (strip.values if self.through_left_out else strip.filled()).view(np.uint8)
            return grades if strip.valid is None else grades | (~strip.valid).view(np.uint8) * _LEFT_OUT

        strips = _STRIPS_PER_CHUNK if self._is_large else _STRIPS_AT_ONCE
        return regroup(map(coded, self.grades.strips()), self._rows * strips)

    def _labels(self, codes: Array) -> tuple[int, Array]:
        how = 8 if self.diagonal else 4, cv2.CV_32S, cv2.CCL_WU if self.in_order else cv2.CCL_DEFAULT
        return cv2.connectedComponentsWithAlgorithm(codes & _GRADE, *how)

    def _labelled(self, codes: Array) -> _Chunk:
        count, labels = self._labels(codes)
        at_seams = np.setdiff1d(labels[[0, -1]], 0) if self._is_large else np.zeros(0, np.intp)
        # A run of equal codes within a row lies in one part, and there are far fewer runs than pixels.
        is_first = np.ones(codes.shape, bool)
        np.not_equal(codes[:, 1:], codes[:, :-1], out=is_first[:, 1:])
        firsts = np.flatnonzero(is_first)
        parts, grades = labels.take(firsts), codes.take(firsts) & _GRADE
        best, areas = np.full(count, CANDIDATE, np.uint8), np.zeros(count, np.int64)
        for grade in (SEED, STRONG_SEED):
            best[parts[grades == grade]] = grade
        if self.with_areas:
            areas[:] = np.bincount(parts, np.diff(firsts, append=codes.size), count)
        return _Chunk(codes, labels, areas, best, at_seams)

    @property
    def _rows(self) -> int:
        return strip_rows(self.grades.shape[1])

    @property
    def _is_large(self) -> bool:
        return self.grades.shape[0] > self._rows * _STRIPS_AT_ONCE

    def _whole_parts(self) -> Iterator[tuple[_Chunk, Array]]:
        """Each chunk with the areas and grades of whole parts, and the roots of its pieces at the seams."""
        if not self._is_large:
            yield from ((self._labelled(codes), np.zeros(0, np.intp)) for codes in self._codes())
            return
        (stored, seams), first = self._first_pass, 0
        for readers in stored:
            codes, *of_parts = (read() for read in readers)
            chunk = _Chunk(codes, self._labels(codes)[1], *(one.copy() for one in of_parts))
            roots = seams.roots[first : first + len(chunk.at_seams)]
            first += len(roots)
            chunk.areas[chunk.at_seams] = seams.areas[roots]
            chunk.best_grades[chunk.at_seams] = seams.best_grades[roots]
            yield chunk, roots
            del chunk

    @lazy
    def _first_pass(self) -> tuple[list[list[Callable[[], Array]]], _Seams]:
        spool, stored, areas, grades, links = Spool(), [], [], [], []
        count, above = 0, np.full(self.grades.shape[1], -1)
        for codes in self._codes():
            chunk = self._labelled(codes)
            stored.append(list(map(spool.put, (codes, chunk.areas, chunk.best_grades, chunk.at_seams))))
            piece_of = np.full(len(chunk.areas), -1)
            piece_of[chunk.at_seams] = count + np.arange(len(chunk.at_seams))
            links.append(_touching(above, piece_of[chunk.labels[0]], self.diagonal))
            count, above = count + len(chunk.at_seams), piece_of[chunk.labels[-1]]
            areas.append(chunk.areas[chunk.at_seams])
            grades.append(chunk.best_grades[chunk.at_seams])
            del chunk
        roots = _roots(count, *np.concatenate(links, axis=1))
        seams = _Seams(roots, np.zeros(count, np.int64), np.zeros(count, np.uint8))
        np.add.at(seams.areas, roots, np.concatenate(areas))
        np.maximum.at(seams.best_grades, roots, np.concatenate(grades))
        return stored, seams


def keep_seeded(grades: Plane) -> Plane:
    """The mask of the 8-connected parts that hold a `SEED`."""
    return Components(grades).select(lambda _, grades: grades >= SEED)


def seeded(candidates: Bools, seeds: Bools) -> Bools:
    """The same for an array."""
    count, labels = cv2.connectedComponents(candidates.view(np.uint8))
    has_seed = np.zeros(count, bool)
    has_seed[labels[candidates & seeds]] = True
    return has_seed.take(labels)


def _touching(above: Array, below: Array, diagonal: bool) -> Array:
    """The pairs of pieces that meet across a seam, as two rows. In the rows given, -1 is no piece."""
    offsets = [(above, below)]
    if diagonal:
        offsets += [(above[1:], below[:-1]), (above[:-1], below[1:])]
    pairs: Array = np.concatenate(offsets, axis=1)
    is_repeat = np.r_[False, (pairs[:, 1:] == pairs[:, :-1]).all(axis=0)]
    return pairs[:, (pairs >= 0).all(axis=0) & ~is_repeat]


def _roots(count: int, ones: Array, others: Array) -> Array:
    """For each piece, the first of all that it is linked to."""
    roots = np.arange(count)
    while (roots[ones] != roots[others]).any():
        np.minimum.at(roots, np.maximum(roots[ones], roots[others]), np.minimum(roots[ones], roots[others]))
        while (roots[roots] != roots).any():
            roots = roots[roots]
    return roots
