"""A network's ONNX file: reading and checking it, and running it with OpenCV."""

from __future__ import annotations

import hashlib
import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cv2
import numpy as np

from entropy_cli.core.errors import InputError, describe_error
from entropy_cli.core.planes import Array
from entropy_cli.core.records import lazy

MAX_FILE_BYTES = 64 << 20  # five times the size of those that `tune` writes


class Graph:
    """An ONNX file's network, which maps normalised pixels to probabilities. Several threads may run it at once."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        self._idle_nets: list[Any] = []  # each serves one thread at a time, and keeps its buffers

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the contents."""
        return Graph, (self.content,)

    @lazy
    def sha256(self) -> str:
        """The hash of the contents, in hexadecimal digits."""
        return hashlib.sha256(self.content).hexdigest()

    def run(self, inputs: Array, output_count: int) -> Array:
        """Return the outputs (output, y, x) for float32 inputs (channel, y, x), whose sides are multiples of 16.

        Raise `InputError` if the file holds no network that gives so many outputs.
        """
        try:
            net = None
            with suppress(IndexError):
                net = self._idle_nets.pop()
            net = net or cv2.dnn.readNetFromONNX(np.frombuffer(self.content, np.uint8))
            net.setInput(np.ascontiguousarray(inputs[None]))
            outputs = net.forward().copy()  # or the next run would overwrite it
        except cv2.error as error:
            raise InputError(f"OpenCV {cv2.__version__} cannot run the network: {error.err}") from None
        self._idle_nets.append(net)
        if outputs.shape != (1, output_count, *inputs.shape[1:]) or not np.isfinite(outputs).all():
            raise InputError("the network does not give the outputs that its settings describe")
        return outputs[0].clip(0, 1)


class StoredGraph(Graph):
    """A graph whose file is read when it is first needed. A cluster gets it with each job, but only as a path."""

    def __init__(self, path: str, sha256: str) -> None:
        self.path, self.sha256, self._idle_nets = path, sha256, []
        self._absolute_path = os.path.abspath(path)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the path and the hash."""
        return _share_graph, (self._absolute_path, self.sha256)

    @lazy
    def content(self) -> bytes:  # type: ignore[override]
        """The file's bytes. Raise `InputError` if it is missing or too large, or has another hash."""
        try:
            with open(self._absolute_path, "rb") as file:
                content = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            advice = "keep the two files together, or tune again"
            raise InputError(f"cannot read its network, {self.path}: {describe_error(error)}; {advice}") from None
        if len(content) > MAX_FILE_BYTES:
            raise InputError(f"its network, {self.path}, is larger than the limit of {MAX_FILE_BYTES >> 20} MB")
        if hashlib.sha256(content).hexdigest() != self.sha256:
            advice = "take both files from the same run of tune"
            raise InputError(f"its network, {self.path}, has changed since the settings were written: {advice}")
        return content


@lru_cache(1)
def _share_graph(path: str, sha256: str) -> StoredGraph:
    """Return one graph for all of a worker's jobs, so that it reads the file only once."""
    return StoredGraph(path, sha256)
