"""Arrays that are costly to compute and too large to keep, in a temporary file."""

from __future__ import annotations

import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array, Plane, Strip


class Spool:
    """What has been put in can be read any number of times, by several readers at once."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, array: Array) -> Callable[[], Array]:
        """The function that reads it back."""
        packed, dtype, shape = zlib_ng.compress(np.ascontiguousarray(array).data, 1), array.dtype, array.shape
        with self._lock:
            start, length = self._file.seek(0, os.SEEK_END), self._file.write(packed)

        def read() -> Array:
            with self._lock:
                self._file.seek(start)
                stored = self._file.read(length)
            return np.frombuffer(zlib_ng.decompress(stored), dtype).reshape(shape)

        return read

    def keep(self, plane: Plane) -> Plane:
        """The same plane, which no longer holds on to what it was computed from."""
        kept = [(self.put(one.values), None if one.valid is None else self.put(one.valid)) for one in plane.strips()]
        return replace(plane, strips=lambda: (Strip(values(), valid() if valid else None) for values, valid in kept))
