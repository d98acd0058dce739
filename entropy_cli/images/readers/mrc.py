"""Read MRC and CCP4 maps, whose header mrcfile parses. Sections, rows and columns stay in their stored order."""

from __future__ import annotations

from typing import Any

import numpy as np
from mrcfile.mrcinterpreter import MrcInterpreter
from mrcfile.utils import data_dtype_from_header

from entropy_cli.core.calibration import PixelSize, make_pixel_size
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of, read_raw_rows

_IMOD_STAMP = 1146047817  # marks a file that IMOD wrote; the next word then says whether bytes are signed
_VOLUME_STACK_GROUPS = range(401, 631)  # the space groups that mark a stack of volumes
_OBLIQUE_WARNING = RowWarning(
    "calibration", "the axes of its unit cell are not at right angles, so sizes come out too large"
)


def read(source: Source) -> Picture:
    """Open an MRC file as a picture. Its sections are slices, and the volumes of a stack are times."""
    header = MrcInterpreter(source.file, permissive=True, header_only=True).header
    if header is None:
        raise ValueError("its header cannot be read")
    dtype = data_dtype_from_header(header)
    width, height, depth = map(int, (header.nx, header.ny, header.nz))
    stamp, flags = np.frombuffer(header.tobytes()[152:160], header.nx.dtype)
    dtype = np.dtype(np.uint8) if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1 else dtype
    is_volume_stack = header.ispg in _VOLUME_STACK_GROUPS and header.mz > 0 and depth % header.mz == 0
    slices = int(header.mz) if is_volume_stack else depth

    def read_rows(position: dict[str, int], first: int, end: int) -> Array:
        """Return rows `first` to `end` of the section at a position, as (rows, width)."""
        start, section = header.nbytes + int(header.nsymbt), position["T"] * slices + position["Z"]
        return read_raw_rows(source.file, start, dtype, width, section * height + first, end - first)

    size, warnings = _read_voxel_size(header)
    sizes = {"T": depth // max(slices, 1), "Z": slices}
    series = Series(sizes, (height, width), dtype, read_rows, pixel_size=size, band_rows=1, step_doubts=warnings)
    return picture_of([series], source)


def _read_voxel_size(header: Any) -> tuple[PixelSize | None, tuple[RowWarning, ...]]:
    """Return the voxel size in ångströms, or None if it is unknown; and a warning if the axes are oblique.

    The header gives the unit cell along X, Y and Z, which need not be the columns, rows and sections.
    """
    cell, counts = header.cella.item(), (int(header.mx), int(header.my), int(header.mz))
    if cell == counts:  # writers that know no voxel size put 1
        return None, ()
    steps = [float(f"{side / count:.7g}") if side > 0 < count else 0 for side, count in zip(cell, counts, strict=True)]
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    lengths = ((steps[axis - 1], "Å") for axis in (order if sorted(order) == [1, 2, 3] else [1, 2, 3]))
    is_oblique = any(0 < angle < 89 or 91 < angle < 180 for angle in header.cellb.item())
    return make_pixel_size(*lengths), (_OBLIQUE_WARNING,) * is_oblique
