"""Writing one input's images into the staging folder."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from entropy_cli.core.errors import OutputError, cause_of
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.writing import write_image


def stage_image(path: str, extension: str | None, layout: Layout, pages: Iterator[Page]) -> str:
    """Return the extension."""
    try:
        return write_image(path, extension, layout, pages)
    except OSError as error:
        raise OutputError(f"cannot write its output: {cause_of(error)}") from error


class HeldPages:
    """Pages that must wait for the last of them, on disk. A lone page stays as it is."""

    def __init__(self, count: int) -> None:
        from entropy_cli.core.spool import Spool

        self.pages: list[Page] = []
        self._spool = Spool() if count > 1 else None

    def add(self, page: Page) -> None:
        if self._spool:
            readers = list(map(self._spool.put, page.blocks))
            page = replace(page, blocks=(read() for read in readers))
        self.pages.append(page)

    def stage_as_overlay(self, staged: str) -> dict[str, str]:
        """The file, by its ending. It is a PNG, or a TIFF for a stack."""
        path = f"{staged}.overlay"
        extension = stage_image(path, None, Layout("overlay", len(self.pages)), iter(self.pages))
        return {f"overlay.{extension}": path}
