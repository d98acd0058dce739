"""The one door for reading images. Each format's back end is imported when it is first met."""

from __future__ import annotations

import io
import logging
import os
import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from typing import BinaryIO, TypeVar

from entropy_cli.core.errors import EntthreshError, InputError, cause_of
from entropy_cli.images.formats import HEADER_BYTES, identify
from entropy_cli.images.model import Frame, Picture

Source = str | bytes  # a path, or a file's content
T = TypeVar("T")

_READERS = {"jpeg": "pillow", "bmp": "pillow", "gif": "pillow", "webp": "pillow"}
_EXTRAS = {"dicom": "pydicom", "fits": "astropy"}

# Decoders remark on harmless oddities. What is harmful is raised, and becomes a row.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())
warnings.filterwarnings("ignore", module=r"(PIL|pydicom|astropy|imageio|tifffile)\b")


def open_source(source: Source) -> BinaryIO:
    """A seekable file, also for a pipe."""
    if isinstance(source, bytes):
        return io.BytesIO(source)
    file = open(source, "rb")  # noqa: SIM115
    mode = os.fstat(file.fileno()).st_mode
    if stat.S_ISREG(mode):
        return file
    with file:
        if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
            raise InputError("it is a device, not a file")
        return io.BytesIO(file.read())


def format_of(file: BinaryIO) -> str | None:
    header = file.read(HEADER_BYTES)
    file.seek(0)
    if not header:
        raise InputError("the file is empty")
    return identify(header)


@contextmanager
def open_picture(source: Source | BinaryIO, max_pixels: int | None = None) -> Iterator[Picture]:
    """Open an image. Whatever goes wrong in decoding it, now or later, is an `InputError`."""
    with ExitStack() as resources:
        file = resources.enter_context(open_source(source)) if isinstance(source, str | bytes) else source
        name = format_of(file)
        if name is None:
            raise InputError("not an image in a known format")
        with _decoding(name):
            picture = _reader(name)(file, name, max_pixels, resources)

        def frames() -> Iterator[Frame]:
            for frame in picture.frames():
                coverage = frame.coverage and _guarded(frame.coverage, name)
                yield replace(frame, blocks=_guarded(frame.blocks, name), coverage=coverage)

        yield replace(picture, frames=_guarded(frames, name))


def _reader(name: str) -> Callable[[BinaryIO, str, int | None, ExitStack], Picture]:
    try:
        return import_module(f"entropy_cli.images.readers.{_READERS.get(name, name)}").read
    except ImportError as error:
        if name in _EXTRAS and (error.name or "").startswith(_EXTRAS[name]):
            raise InputError(
                f'{name.upper()} needs {_EXTRAS[name]}: in the clone, run pip install ".[{name}]"'
            ) from None
        raise


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (EntthreshError, MemoryError):
        raise
    except Exception as error:  # decoders raise errors of every kind on damaged files
        detail = (
            cause_of(error) if isinstance(error, OSError) and error.strerror else " ".join(str(error).split())[:160]
        )
        raise InputError(
            f"damaged, truncated or unsupported {name.upper()} file ({detail or type(error).__name__})"
        ) from error


def _guarded(make: Callable[[], Iterator[T]], name: str) -> Callable[[], Iterator[T]]:
    def iterate() -> Iterator[T]:
        with _decoding(name):
            yield from make()

    return iterate
