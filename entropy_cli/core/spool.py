"""Arrays that are costly to compute and too large to keep, in a temporary file."""

from __future__ import annotations

import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from zlib_ng import zlib_ng

from entropy_cli.core.planes import Array


class Spool:
    """Fill it first. It can then be read any number of times, by several readers at once."""

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        self._entries: list[tuple[int, int, np.dtype[Any], tuple[int, ...]]] = []
        weakref.finalize(self, self._file.close)

    def append(self, array: Array) -> None:
        start = self._file.tell()
        length = self._file.write(zlib_ng.compress(np.ascontiguousarray(array).data, 1))
        self._entries.append((start, length, array.dtype, array.shape))

    def __iter__(self) -> Iterator[Array]:
        for start, length, dtype, shape in self._entries:
            with self._lock:
                self._file.seek(start)
                stored = self._file.read(length)
            yield np.frombuffer(zlib_ng.decompress(stored), dtype).reshape(shape)
