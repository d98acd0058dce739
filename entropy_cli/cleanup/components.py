"""Keeping the connected objects that hold a seed, exactly, however large the plane."""

from __future__ import annotations

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import cv2
import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array, Bools, Plane, Strip, regroup, strip_rows

CANDIDATE, SEED = 1, 2
_LEFT_OUT = 3
_STRIPS_PER_CHUNK = 9

Label = tuple[int, int]  # a chunk, and an object in it


def seeded(candidates: Bools, seeds: Bools) -> Bools:
    """The 8-connected candidates that hold a seed, for an array."""
    labels, has_seed = _label(candidates.view(np.uint8) + (candidates & seeds))
    return has_seed.take(labels)


def keep_seeded(grades: Plane) -> Plane:
    """The mask of 8-connected objects with a `SEED`, from a uint8 plane of 0, `CANDIDATE` and `SEED`.

    Chunks of rows are labelled one at a time. The first pass finds which objects meet across chunks and puts the
    grades in a temporary file, since they are costly to compute; the second labels them again and draws.
    """
    width, rows = grades.shape[1], strip_rows(grades.shape[1])

    def chunks() -> Iterator[Array]:
        return regroup((strip.filled(_LEFT_OUT) for strip in grades.strips()), rows * _STRIPS_PER_CHUNK)

    def decided() -> Iterator[tuple[Array, Array, Bools]]:
        if grades.shape[0] <= rows * _STRIPS_PER_CHUNK:
            yield from ((chunk, *_label(chunk)) for chunk in chunks())
            return
        with tempfile.TemporaryFile() as store:
            lengths, reached = _first_pass(chunks(), store)
            store.seek(0)
            for length, has_seed in zip(lengths, reached, strict=True):
                chunk = np.frombuffer(zlib_ng.decompress(store.read(length)), np.uint8).reshape(-1, width)
                yield chunk, _label(chunk)[0], has_seed

    def strips() -> Iterator[Strip]:
        for chunk, labels, has_seed in decided():
            for top in range(0, len(chunk), rows):
                valid = chunk[top : top + rows] != _LEFT_OUT
                yield Strip(has_seed.take(labels[top : top + rows]), None if valid.all() else valid)
            del labels

    return replace(grades, dtype=np.dtype(bool), strips=strips)


def _first_pass(chunks: Iterator[Array], store: IO[bytes]) -> tuple[list[int], list[Bools]]:
    """Each chunk's length in the store, and which of its objects reach a seed in any chunk."""
    lengths, seeded, last_row = [], [], None
    passes_on: dict[Label, list[Label]] = defaultdict(list)
    for number, chunk in enumerate(chunks):
        labels, has_seed = _label(chunk)
        lengths.append(store.write(zlib_ng.compress(chunk.tobytes(), 1)))
        seeded.append(has_seed)
        for above, below in _touching(labels[0] * 0 if last_row is None else last_row, labels[0]):
            if not has_seed[below]:
                passes_on[number - 1, above].append((number, below))
            if not seeded[number - 1][above]:
                passes_on[number, below].append((number - 1, above))
        last_row = labels[-1].copy()
        del labels
    _spread(seeded, passes_on)
    return lengths, seeded


def _label(chunk: Array) -> tuple[Array, Bools]:
    seeds = chunk == SEED
    count, labels = cv2.connectedComponents(((chunk == CANDIDATE) | seeds).view(np.uint8))
    has_seed = np.zeros(count, bool)
    seeds[:, 1:] &= chunk[:, :-1] != SEED  # the first of a run is enough
    has_seed[labels.take(np.flatnonzero(seeds))] = True
    return labels, has_seed


def _touching(above: Array, below: Array) -> set[tuple[int, int]]:
    pairs: set[tuple[int, int]] = set()
    for upper, lower in ((above, below), (above[1:], below[:-1]), (above[:-1], below[1:])):
        both = (upper > 0) & (lower > 0)
        pairs.update(zip(upper[both].tolist(), lower[both].tolist(), strict=True))
    return pairs


def _spread(seeded: list[Bools], passes_on: dict[Label, list[Label]]) -> None:
    waiting = [(chunk, label) for chunk, label in passes_on if seeded[chunk][label]]
    while waiting:
        for chunk, label in passes_on.get(waiting.pop(), []):
            if not seeded[chunk][label]:
                seeded[chunk][label] = True
                waiting.append((chunk, label))
