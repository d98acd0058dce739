"""Writing one input's images into the staging folder, from where the command installs them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from entropy_cli.core.errors import OutputError, describe_error
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writing import write_image


def stage_image(path: str, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Write the frames in `pages` to the temporary file `path` as one image, and return its format's extension.

    With `extension` None, a format that suits is chosen. Raise `OutputError` if the file cannot be written.
    """
    try:
        return write_image(path, extension, layout, pages)
    except OSError as error:
        raise OutputError(f"cannot write its output: {describe_error(error)}") from error


class SpooledPages:
    """Pages that cannot be written until the last is known. They wait in a temporary file, unless there is just one."""

    def __init__(self, page_count: int) -> None:
        from entropy_cli.core.spool import Spool

        self.pages: list[Page] = []
        self._spool = Spool() if page_count > 1 else None

    def add(self, page: Page) -> None:
        """Keep a frame of an output image for writing later. With several frames, its pixels go to a temporary file."""
        if self._spool:
            readers = list(map(self._spool.store_array, page.blocks))
            page = replace(page, blocks=(read() for read in readers))
        self.pages.append(page)

    def stage_as_overlay(self, staged_path: str) -> dict[str, str]:
        """Write the kept frames to `staged_path` + ".overlay", as a PNG or for a stack a TIFF.

        Return {"overlay.png" or "overlay.tif", which is how its final name ends: the path that was written}.
        """
        path = f"{staged_path}.overlay"
        extension = stage_image(path, None, Layout("overlay", len(self.pages)), iter(self.pages))
        return {f"overlay.{extension}": path}
