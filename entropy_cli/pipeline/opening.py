"""Opening an input as the settings describe it: from one file or from several, and with its pixel size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial

from entropy_cli.core.calibration import parse_pixel_size
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Picture
from entropy_cli.images.reading import open_input, open_picture
from entropy_cli.stats.histogram import Histogram


@contextmanager
def open_data(
    path: str,
    settings: Settings,
    max_pixels: int | None = None,
    content: bytes | None = None,
    slices: Sequence[str] = (),
    scans_only: bool = False,
) -> Iterator[Picture | Histogram]:
    data: Picture | Histogram
    with ExitStack() as resources:
        if slices:
            from entropy_cli.images.slices import read_slices

            data = read_slices(slices, partial(open_files, settings=settings, max_pixels=max_pixels))
        elif settings.channel_files:
            data = resources.enter_context(open_files(path, settings, max_pixels))
        else:
            data = resources.enter_context(open_input(path, max_pixels, content, settings.dpi, scans_only))
        yield calibrated(data, settings) if isinstance(data, Picture) else data


def open_files(path: str, settings: Settings, max_pixels: int | None) -> AbstractContextManager[Picture]:
    """One file, with those of its other channels."""
    if not settings.channel_files:
        return open_picture(path, max_pixels)
    from entropy_cli.images.channel_files import open_channel_files

    return open_channel_files(path, settings, max_pixels)


def calibrated(picture: Picture, settings: Settings) -> Picture:
    if not settings.pixel_size:
        return picture
    from entropy_cli.images.pixel_size import with_pixel_size

    return with_pixel_size(picture, parse_pixel_size(settings.pixel_size), settings.volume)
