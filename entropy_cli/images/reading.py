"""The one door for reading files.

The small files that GIS programs put beside a raster. They are not read, so what they hold must be told.
"""

from __future__ import annotations

import io
import logging
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, BinaryIO, NamedTuple, TypeVar

from entropy_cli.core.errors import EntthreshError, InputError, RowWarning, cause_of
from entropy_cli.core.planes import Array
from entropy_cli.images.formats import GZIP, HEADER_BYTES, HISTOGRAM_SUFFIXES, Reader, reader_for
from entropy_cli.images.model import Blocks, Frame, Picture, Source
from entropy_cli.stats.histogram import Histogram


class Sidecars(NamedTuple):
    unkept: tuple[str, ...] = ()
    warnings: tuple[RowWarning, ...] = ()

    @staticmethod
    def of(path: str) -> Sidecars:
        stem, extension = os.path.splitext(path)
        if len(extension) < 2:
            return Sidecars()
        endings = (f".{extension[1]}{extension[-1]}w", f"{extension}w", ".wld")
        placing = [name for ending in endings for name in (stem + ending.lower(), stem + ending.upper())]
        placing, notes = list(filter(os.path.isfile, placing)), b""
        with suppress(OSError), open(f"{path}.aux.xml", "rb") as file:
            notes = file.read(1 << 20)
        if b"<GeoTransform" in notes:
            placing.append(f"{path}.aux.xml")
        masking = [f"{path}.aux.xml"] if b"<NoDataValue" in notes else []
        if os.path.isfile(f"{path}.msk"):
            masking.append(f"{path}.msk")
        advice = "marks missing pixels, and is not read; leave them out with --ignore or --mask"
        return Sidecars(
            tuple(f"the coordinates in {os.path.basename(name)}" for name in placing[:1]),
            tuple(RowWarning("nodata", f"{os.path.basename(name)} {advice}") for name in masking),
        )


if TYPE_CHECKING:
    from entropy_cli.images.gzipped import Unpacked

T = TypeVar("T")

# Decoders remark on harmless oddities. What is harmful is raised, and becomes a row.
for _library in ("imagecodecs", "tifffile", "liffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@contextmanager
def open_input(
    path: str,
    max_pixels: int | None = None,
    content: bytes | None = None,
    dpi: float | None = None,
    scans_only: bool = False,
) -> Iterator[Picture | Histogram]:
    """Open an image or a histogram. Whatever goes wrong in decoding it, now or later, is an `InputError`.

    `content` is what a pipe of that name gave, since a pipe can be read only once.
    """
    with ExitStack() as resources:
        file = resources.enter_context(_seekable(path) if content is None else io.BytesIO(content))
        header = file.read(HEADER_BYTES)
        file.seek(0)
        if reader := reader_for(path, header):
            unpacked = None
            if reader.gzipped and header.startswith(GZIP):
                from entropy_cli.images.gzipped import Unpacked

                unpacked = Unpacked(file)
                file = resources.enter_context(io.BufferedReader(unpacked))
            own_path = path if content is None else ""
            source = Source(reader.format, own_path, file, max_pixels, resources, dpi, scans_only=scans_only)
            yield _read(reader, source, unpacked)
        elif not header:
            raise InputError("it is a folder" if content is None and os.path.isdir(path) else "the file is empty")
        elif os.path.splitext(path)[1].lower() in HISTOGRAM_SUFFIXES:
            from entropy_cli.images.histograms import read_histogram

            yield read_histogram(file)
        else:
            raise InputError("not an image in a known format")


@contextmanager
def open_picture(
    path: str, max_pixels: int | None = None, dpi: float | None = None, content: bytes | None = None
) -> Iterator[Picture]:
    """As `open_input`, where a histogram will not do."""
    with open_input(path, max_pixels, content=content, dpi=dpi) as opened:
        if isinstance(opened, Histogram):
            raise InputError("it is a histogram, not an image")
        yield opened


def _seekable(path: str) -> BinaryIO:
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        return io.BytesIO()
    if stat.S_ISREG(mode):
        return open(path, "rb")
    if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
        raise InputError("it is a device, not a file")
    with open(path, "rb") as pipe:
        return io.BytesIO(pipe.read())


def _read(reader: Reader, source: Source, unpacked: Unpacked | None) -> Picture:
    name = reader.format
    if not reader.module:
        raise InputError(f"it is in the format {name}, which is not read: {reader.advice}")
    try:
        module = import_module(reader.module)
    except ImportError as error:
        if reader.needs and (error.name or "").startswith(reader.needs):
            raise InputError(f"{name.upper()} needs {reader.needs}: {reader.installation}") from None
        raise
    beside = Sidecars.of(source.path)
    with _decoding(name):
        picture: Picture = module.read(source)

    def frames(first: int) -> Iterator[Frame]:
        if unpacked:
            unpacked.unpack()  # no frame is given before the checksum has held
        for frame in picture.frames(first):
            coverage = frame.coverage and _guarded(frame.coverage, name)
            metadata = frame.metadata
            if (source.dpi and not metadata.dpi) or beside.unkept:
                dpi = metadata.dpi or ((source.dpi, source.dpi) if source.dpi else None)
                unkept = metadata.unkept if metadata.geotags else metadata.unkept + beside.unkept
                metadata = replace(metadata, dpi=dpi, unkept=unkept)
            blocks, doubts = _guarded(frame.blocks, name), frame.warnings + beside.warnings
            yield replace(frame, blocks=blocks, coverage=coverage, metadata=metadata, warnings=doubts)

    return replace(picture, frames=_guarded(frames, name))


@contextmanager
def _decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (EntthreshError, MemoryError):
        raise
    except Exception as error:  # decoders raise errors of every kind on damaged files
        from_system = isinstance(error, OSError) and error.strerror
        detail = cause_of(error) if from_system else " ".join(str(error).split())[:400] or type(error).__name__
        raise InputError(f"damaged, truncated or unsupported {name.upper()} file ({detail})") from error


def _guarded(make: Callable[[int], Iterator[T]], name: str) -> Callable[[int], Iterator[T]]:
    def iterate(start: int) -> Iterator[T]:
        with _decoding(name):
            yield from make(start)

    return iterate


@contextmanager
def naming(title: str) -> Iterator[None]:
    """An error says which of an input's several files it is about."""
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{title}: {cause_of(error)}") from error


def naming_blocks(title: str, blocks: Blocks, top: int) -> Iterator[Array]:
    with naming(title):
        yield from blocks(top)
