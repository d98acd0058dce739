"""Writing one input's images into the staging folder, from where the command installs them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from entropy_cli.core.errors import OutputError, describe_error
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writing import write_image


def stage_image(path: str, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Write the pages to `path` as one image, and return its extension: the one given, or for None, one that suits."""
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
        """Keep a page for later. If it is one of several, render it now, into the temporary file."""
        if self._spool:
            readers = list(map(self._spool.store_array, page.blocks))
            page = replace(page, blocks=(read() for read in readers))
        self.pages.append(page)

    def stage_as_overlay(self, staged_path: str) -> dict[str, str]:
        """Write the pages beside the staged image, as a PNG or for a stack a TIFF. Return {its name's ending: path}."""
        path = f"{staged_path}.overlay"
        extension = stage_image(path, None, Layout("overlay", len(self.pages)), iter(self.pages))
        return {f"overlay.{extension}": path}
