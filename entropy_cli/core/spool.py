"""Temporary storage on disk for arrays that are costly to compute and too large to keep in memory."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array, Plane, Strip


class Spool:
    """A temporary file of compressed arrays, which can be read any number of times, by several threads at once."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def store_array(self, array: Array) -> Callable[[], Array]:
        """Compress an array into the file, and return the function that reads it back."""
        compressed, dtype, shape = zlib_ng.compress(np.ascontiguousarray(array).data, 1), array.dtype, array.shape
        with self._lock:
            start, length = self._file.seek(0, os.SEEK_END), self._file.write(compressed)

        def read() -> Array:
            """Read the array from the file and decompress it. The result is read-only."""
            with self._lock:
                self._file.seek(start)
                stored = self._file.read(length)
            return np.frombuffer(zlib_ng.decompress(stored), dtype).reshape(shape)

        return read

    def store_plane(self, plane: Plane) -> Plane:
        """Compute a plane into the file, and return a plane that reads it back, so that its source can be freed."""
        readers = [
            (self.store_array(strip.values), None if strip.valid is None else self.store_array(strip.valid))
            for strip in plane.strips()
        ]

        def read_strips() -> Iterator[Strip]:
            """Yield the plane's strips from the file."""
            return (Strip(read_values(), read_valid() if read_valid else None) for read_values, read_valid in readers)

        return replace(plane, strips=read_strips)
