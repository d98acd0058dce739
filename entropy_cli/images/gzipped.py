"""Random access to a gzipped file, where gzip itself would start again from the beginning for each step back."""

from __future__ import annotations

import io
import math
import tempfile
import threading
from typing import Any, BinaryIO

from zlib_ng import gzip_ng

_STEP_BYTES = 1 << 16  # decompressed at a time, which is little enough to make reading a header cheap
_MAX_MEMORY_BYTES = 1 << 24  # beyond this, the decompressed data move from memory to disk


class SeekableGzip(io.RawIOBase):
    """The content of a gzipped file, which is decompressed once into a temporary file, and only as far as is read."""

    mode = "rb"

    def __init__(self, compressed: BinaryIO) -> None:
        self._stream = gzip_ng.GzipFile(fileobj=compressed, mode="rb")
        self._content = tempfile.SpooledTemporaryFile(_MAX_MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()
        self._offset = 0

    def decompress(self, end: float = math.inf) -> int:
        """Decompress at least up to the byte `end`, or by default everything, and return the length so far.

        The checksum comes last, so it is checked only when everything has been decompressed.
        """
        with self._lock:
            while (length := self._content.seek(0, io.SEEK_END)) < end and (data := self._stream.read(_STEP_BYTES)):
                self._content.write(data)
            return length

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer` from the current offset, decompressing more if need be, and return the number of bytes read."""
        self.decompress(self._offset + len(buffer))
        with self._lock:
            self._content.seek(self._offset)
            count = self._content.readinto(buffer)
        self._offset += count
        return count

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        """Move to an offset in the content, and return it. Seeking from the end decompresses everything."""
        origin = self.decompress() if whence == io.SEEK_END else self._offset if whence == io.SEEK_CUR else 0
        self._offset = offset + origin
        return self._offset

    def readable(self) -> bool:
        """Return True, since the file can be read."""
        return True

    def seekable(self) -> bool:
        """Return True, since the file can be read at any offset."""
        return True

    def close(self) -> None:
        """Delete the temporary file. The compressed file stays open."""
        self._content.close()
        super().close()
