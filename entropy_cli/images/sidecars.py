"""The small files that GIS programs put beside a raster. They are not read, so what they hold must be told."""

from __future__ import annotations

import os
from contextlib import suppress
from typing import NamedTuple

from entropy_cli.core.errors import RowWarning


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
