"""Opening of input files. All reading goes through `open_input`, which picks the reader and reports its failures.

Every failure of a decoder becomes an `InputError`. The user is also told about *sidecars*: the small files that GIS
programs put beside a raster, with its coordinates or its mask, which are not applied.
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
from typing import TYPE_CHECKING, BinaryIO, TypeVar

from entropy_cli.core.errors import EntthreshError, InputError, RowWarning, describe_error
from entropy_cli.core.planes import Array
from entropy_cli.images.formats import GZIP_SIGNATURE, HEADER_BYTES, HISTOGRAM_SUFFIXES, Reader, find_reader
from entropy_cli.images.model import Blocks, Frame, Picture, Source
from entropy_cli.stats.histogram import Histogram

if TYPE_CHECKING:
    from entropy_cli.images.gzipped import SeekableGzip

T = TypeVar("T")

_MAX_SIDECAR_BYTES = 1 << 20  # how much of an .aux.xml sidecar is searched

# Decoders log harmless oddities, which are silenced. What is harmful is raised, and becomes a row of the table.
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

    `content` holds the bytes that a pipe of that name gave, since a pipe can be read only once. `max_pixels` limits a
    frame's size, and `dpi` is assumed if the file states none. With `scans_only`, a PDF gives its scanned images, and
    not its whole pages.
    """
    with ExitStack() as resources:
        file = resources.enter_context(_open_seekable(path) if content is None else io.BytesIO(content))
        header = file.read(HEADER_BYTES)
        file.seek(0)
        if reader := find_reader(path, header):
            gzip_file = None
            if reader.gzipped and header.startswith(GZIP_SIGNATURE):
                from entropy_cli.images.gzipped import SeekableGzip

                gzip_file = SeekableGzip(file)
                file = resources.enter_context(io.BufferedReader(gzip_file))
            path_on_disk = path if content is None else ""
            source = Source(reader.format, path_on_disk, file, max_pixels, resources, dpi, scans_only=scans_only)
            yield _run_reader(reader, source, gzip_file)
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
    """Open an image as `open_input` does, but raise an `InputError` for a histogram."""
    with open_input(path, max_pixels, content=content, dpi=dpi) as opened:
        if isinstance(opened, Histogram):
            raise InputError("it is a histogram, not an image")
        yield opened


def _open_seekable(path: str) -> BinaryIO:
    """Open a path as a seekable file. A pipe is read into memory, and a folder gives an empty file."""
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        return io.BytesIO()
    if stat.S_ISREG(mode):
        return open(path, "rb")
    if not (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)):
        raise InputError("it is a device, not a file")
    with open(path, "rb") as pipe:
        return io.BytesIO(pipe.read())


def _run_reader(reader: Reader, source: Source, gzip_file: SeekableGzip | None) -> Picture:
    """Import a reader's module and return its picture of `source`, wrapped so that any failure is an `InputError`.

    `gzip_file` is what decompresses the source, if that is gzipped.
    """
    format_name = reader.format
    if not reader.module:
        raise InputError(f"it is in the format {format_name}, which is not read: {reader.advice}")
    try:
        module = import_module(reader.module)
    except ImportError as error:
        if reader.needs and (error.name or "").startswith(reader.needs):
            raise InputError(f"{format_name.upper()} needs {reader.needs}: {reader.installation}") from None
        raise
    sidecar_unkept, sidecar_warnings = _describe_sidecars(source.path)
    with _convert_decoder_errors(format_name):
        picture: Picture = module.read(source)

    def read_frames(first: int) -> Iterator[Frame]:
        """Yield the reader's frames from number `first` on, with any failure to decode them raised as an `InputError`.

        They gain the resolution from `--dpi` if they have none, and notes on GIS files beside the image that are
        ignored.
        """
        if gzip_file:
            gzip_file.decompress()  # so that no frame is yielded before the checksum has been checked
        for frame in picture.frames(first):
            coverage = frame.coverage and _guard_decoder(frame.coverage, format_name)
            metadata = frame.metadata
            if (source.dpi and not metadata.dpi) or sidecar_unkept:
                dpi = metadata.dpi or ((source.dpi, source.dpi) if source.dpi else None)
                unkept = metadata.unkept if metadata.geotags else metadata.unkept + sidecar_unkept
                metadata = replace(metadata, dpi=dpi, unkept=unkept)
            blocks, warnings = _guard_decoder(frame.blocks, format_name), frame.warnings + sidecar_warnings
            yield replace(frame, blocks=blocks, coverage=coverage, metadata=metadata, warnings=warnings)

    return replace(picture, frames=_guard_decoder(read_frames, format_name))


def _describe_sidecars(path: str) -> tuple[tuple[str, ...], tuple[RowWarning, ...]]:
    """Describe the GIS files beside an image (world file, .aux.xml, .msk), which are not applied.

    Returns phrases that name the coordinates that no output keeps, and warnings about missing pixels that are not
    masked.
    """
    stem, extension = os.path.splitext(path)
    if len(extension) < 2:
        return (), ()
    world_file_endings = (f".{extension[1]}{extension[-1]}w", f"{extension}w", ".wld")
    candidates = [name for ending in world_file_endings for name in (stem + ending.lower(), stem + ending.upper())]
    coordinate_files, xml = list(filter(os.path.isfile, candidates)), b""
    with suppress(OSError), open(f"{path}.aux.xml", "rb") as file:
        xml = file.read(_MAX_SIDECAR_BYTES)
    if b"<GeoTransform" in xml:
        coordinate_files.append(f"{path}.aux.xml")
    mask_files = [f"{path}.aux.xml"] if b"<NoDataValue" in xml else []
    if os.path.isfile(f"{path}.msk"):
        mask_files.append(f"{path}.msk")
    advice = "marks missing pixels, but entthresh does not read it; exclude those pixels with --ignore or --mask"
    return (
        tuple(f"the coordinates in {os.path.basename(name)}" for name in coordinate_files[:1]),
        tuple(RowWarning("nodata", f"{os.path.basename(name)} {advice}") for name in mask_files),
    )


@contextmanager
def _convert_decoder_errors(format_name: str) -> Iterator[None]:
    """Turn a decoder's exception in the `with` block into an `InputError` that calls the file damaged."""
    try:
        yield
    except (EntthreshError, MemoryError):
        raise
    except Exception as error:  # decoders raise errors of every kind on damaged files
        is_from_system = isinstance(error, OSError) and error.strerror
        detail = describe_error(error) if is_from_system else " ".join(str(error).split())[:400] or type(error).__name__
        raise InputError(f"damaged, truncated or unsupported {format_name.upper()} file ({detail})") from error


def _guard_decoder(decode: Callable[[int], Iterator[T]], format_name: str) -> Callable[[int], Iterator[T]]:
    """Wrap a function that yields frames or blocks, so that a failure while iterating becomes an `InputError`."""

    def decode_with_input_errors(start: int) -> Iterator[T]:
        """Yield what `decode(start)` yields, and raise a decoder's failure as an `InputError`."""
        with _convert_decoder_errors(format_name):
            yield from decode(start)

    return decode_with_input_errors


@contextmanager
def prefix_input_errors(prefix: str) -> Iterator[None]:
    """Raise an `InputError` or `OSError` from the `with` block again, as an `InputError` that starts with `prefix`.

    The prefix says which of an input's several files is at fault, such as "the slice a3.tif".
    """
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"{prefix}: {describe_error(error)}") from error


def read_blocks_with_error_prefix(prefix: str, blocks: Blocks, top: int) -> Iterator[Array]:
    """Yield the blocks of rows from `top` on, putting `prefix` in front of the message of any error in reading them."""
    with prefix_input_errors(prefix):
        yield from blocks(top)
