"""Direct access to a TIFF's directories (IFDs): to notice what tifffile passes over, and to write what it will not.

Each page has a directory: a count, that many entries that each hold a tag, and the offset of the next directory.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any


class TiffDirectories:
    """The chain of directories in an open TIFF or BigTIFF file."""

    def __init__(self, file: Any) -> None:
        file.seek(0)
        header = file.read(16)
        is_bigtiff = b"+" in header[2:4]
        self.file = file
        self.byte_order = "<" if header[:2] == b"II" else ">"
        self.count_struct = struct.Struct(self.byte_order + ("Q" if is_bigtiff else "H"))
        self.offset_struct = struct.Struct(self.byte_order + ("Q" if is_bigtiff else "I"))
        self.entry_bytes = 4 + 2 * self.offset_struct.size
        self.first_offset = self.offset_struct.unpack_from(header, self.offset_struct.size)[0]

    def __iter__(self) -> Iterator[int]:
        """Yield the offset of each directory. The file must be known to be sound, since a loop is not noticed."""
        offset = self.first_offset
        while offset:
            next_offset = self.read(offset)[1]
            yield offset
            offset = next_offset

    def read(self, offset: int) -> tuple[list[tuple[int, bytes]], int]:
        """Return a directory's entries, each as (tag code, raw bytes), and the offset of the next directory or 0."""
        self.file.seek(offset)
        length = min(self.count_struct.unpack(self.file.read(self.count_struct.size))[0], 1 << 16) * self.entry_bytes
        data = self.file.read(length + self.offset_struct.size).ljust(length + self.offset_struct.size, b"\0")
        raw_entries = (data[start : start + self.entry_bytes] for start in range(0, length, self.entry_bytes))
        entries = [(struct.unpack_from(self.byte_order + "H", entry)[0], entry) for entry in raw_entries]
        return entries, self.offset_struct.unpack_from(data, length)[0]

    def rewrite(self, offset: int, dropped_tags: tuple[int, ...], new_values: dict[int, int]) -> None:
        """Rewrite a directory in place without some tags, and with new values for tags that hold a 16-bit number."""
        entries, next_offset = self.read(offset)
        for index, (code, entry) in enumerate(entries):
            if code in new_values:
                value = struct.pack(self.byte_order + "H", new_values[code]).ljust(self.offset_struct.size, b"\0")
                entries[index] = code, entry[: -self.offset_struct.size] + value
        kept = [entry for code, entry in entries if code not in dropped_tags]
        self.file.seek(offset)
        self.file.write(self.count_struct.pack(len(kept)) + b"".join(kept) + self.offset_struct.pack(next_offset))
