"""Which image a file of strokes was painted on, so that its strokes are never laid on another.

The painting page notes two hashes in the file's TIFF description. That of the image's pixels still holds when the file
is saved anew. That of the image's file still holds when another decoder gives slightly different pixels.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import tifffile

from entropy_cli.images.model import Picture

_KEY = "entthresh-painted-on"  # in the description's JSON
_MAX_HASHED_PIXELS = 1 << 22  # of a frame's middle rows, so that a slide takes no time
_HASHED_PIECES = 16  # of a file, evenly spread
_PIECE_BYTES = 1 << 16


class Origin(NamedTuple):
    """The image that some strokes were painted on."""

    name: str  # only for messages, since an image may be moved
    file_hash: str  # empty if it was no ordinary file
    pixel_hash: str

    @staticmethod
    def from_image(name: str, picture: Picture) -> Origin:
        """Return the origin of strokes that are painted on this input."""
        return Origin(name, _hash_file(name), _hash_pixels(picture))

    def format_description(self) -> str:
        """Return the text for the TIFF description of a file of strokes."""
        return json.dumps({_KEY: self._asdict()})

    def describe_mismatch(self, name: str) -> str:
        """Return the words that tell a user that these strokes do not belong to the input of that name."""
        return f"were painted on {'another image of that name' if self.name == name else self.name}, not on {name}"

    def is_image(self, name: str, open_picture: Callable[[], Picture]) -> bool:
        """Return whether the input of that name is this image. It is opened only if its file has changed."""
        is_same_file = bool(self.file_hash) and self.file_hash == _hash_file(name)
        return is_same_file or self.pixel_hash == _hash_pixels(open_picture())


def read_origin(strokes_path: str) -> Origin | None:
    """Return the image that a file of strokes names; None if it names none, as from another program or release."""
    if os.path.isfile(strokes_path):  # a pipe can be read only once
        with suppress(Exception), tifffile.TiffFile(strokes_path) as tiff:  # whoever reads its strokes tells of damage
            noted = json.loads(tiff.pages.first.description)[_KEY]
            return Origin(*(str(noted[field]) for field in Origin._fields))
    return None


def _hash_file(path: str) -> str:
    """Return a hash of a file's size and of pieces from all over it, which are all of a small one; "" for no file."""
    if not os.path.isfile(path):
        return ""
    size = os.path.getsize(path)
    digest = hashlib.sha256(str(size).encode())
    with open(path, "rb") as file:
        for start in range(0, size, max(_PIECE_BYTES, size // _HASHED_PIECES)):
            file.seek(start)
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()


def _hash_pixels(picture: Picture) -> str:
    """Return a hash of the values in a picture's middle frame, or in the middle rows of a large one."""
    frame = next(picture.frames(picture.layout.frames // 2))
    height, width = frame.shape
    rows_left = min(height, max(1, _MAX_HASHED_PIXELS // width))
    digest = hashlib.sha256()
    for block in frame.blocks((height - rows_left) // 2):
        digest.update(np.ascontiguousarray(block[:rows_left], "<f8").data)
        rows_left -= len(block)
        if rows_left <= 0:
            break
    return digest.hexdigest()
