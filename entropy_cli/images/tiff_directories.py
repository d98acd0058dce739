"""A TIFF's directories as they are stored: to notice what tifffile passes over, and to write what it will not."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any


class Directories:
    def __init__(self, file: Any) -> None:
        file.seek(0)
        header = file.read(16)
        self.file, self.order, is_big = file, "<" if header[:2] == b"II" else ">", b"+" in header[2:4]
        self.count, self.pointer = (struct.Struct(self.order + kind) for kind in ("QQ" if is_big else "HI"))
        self.entry_bytes, self.first = 4 + 2 * self.pointer.size, self.pointer.unpack_from(header, self.pointer.size)[0]

    def __iter__(self) -> Iterator[int]:
        """Their offsets, in a file that is known to be sound."""
        offset = self.first
        while offset:
            following = self.read(offset)[1]
            yield offset
            offset = following

    def read(self, offset: int) -> tuple[list[tuple[int, bytes]], int]:
        """The entries with their tags' codes, and the offset of the next directory."""
        self.file.seek(offset)
        length = min(self.count.unpack(self.file.read(self.count.size))[0], 1 << 16) * self.entry_bytes
        data = self.file.read(length + self.pointer.size).ljust(length + self.pointer.size, b"\0")
        entries = (data[at : at + self.entry_bytes] for at in range(0, length, self.entry_bytes))
        coded = [(struct.unpack_from(self.order + "H", entry)[0], entry) for entry in entries]
        return coded, self.pointer.unpack_from(data, length)[0]

    def rewrite(self, offset: int, dropped: tuple[int, ...], shorts: dict[int, int]) -> None:
        """Drop some entries, and set the values of some that hold one short number."""
        entries, following = self.read(offset)
        for at, (code, entry) in enumerate(entries):
            if code in shorts:
                value = struct.pack(self.order + "H", shorts[code]).ljust(self.pointer.size, b"\0")
                entries[at] = code, entry[: -self.pointer.size] + value
        kept = [entry for code, entry in entries if code not in dropped]
        self.file.seek(offset)
        self.file.write(self.count.pack(len(kept)) + b"".join(kept) + self.pointer.pack(following))
