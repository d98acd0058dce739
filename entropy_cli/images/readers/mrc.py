"""MRC and CCP4 maps, whose header mrcfile reads. Sections, rows and columns stay in their stored order."""

from __future__ import annotations

import numpy as np
from mrcfile.mrcinterpreter import MrcInterpreter
from mrcfile.utils import data_dtype_from_header

from entropy_cli.core.calibration import pixel_size
from entropy_cli.core.planes import Array
from entropy_cli.images.model import Picture, Source
from entropy_cli.images.series import Series, picture_of

_IMOD = 1146047817  # its stamp; the next word says whether bytes are signed
_STACKS_OF_VOLUMES = range(401, 631)


def read(source: Source) -> Picture:
    header = MrcInterpreter(source.file, permissive=True, header_only=True).header
    if header is None:
        raise ValueError("its header cannot be read")
    dtype, (width, height, depth) = data_dtype_from_header(header), map(int, (header.nx, header.ny, header.nz))
    stamp, flags = np.frombuffer(header.tobytes()[152:160], header.nx.dtype)
    dtype = np.dtype(np.uint8) if header.mode == 0 and stamp == _IMOD and not flags & 1 else dtype
    slices = int(header.mz) if header.ispg in _STACKS_OF_VOLUMES and header.mz > 0 and depth % header.mz == 0 else depth

    def rows(position: dict[str, int], first: int, end: int) -> Array:
        row_bytes, section = width * dtype.itemsize, position["T"] * slices + position["Z"]
        source.file.seek(header.nbytes + int(header.nsymbt) + (section * height + first) * row_bytes)
        data = source.file.read((end - first) * row_bytes)
        if len(data) < (end - first) * row_bytes:
            raise ValueError("it ends before its pixels do")
        return np.frombuffer(data, dtype).reshape(-1, width)

    # The cell is given along X, Y and Z, which need not be the columns, rows and sections.
    cell, counts = header.cella.item(), (int(header.mx), int(header.my), int(header.mz))
    steps = {axis: float(f"{cell[axis - 1] / max(counts[axis - 1], 1):.7g}") for axis in (1, 2, 3)}
    order = [int(header.mapc), int(header.mapr), int(header.maps)]
    lengths = ((steps[axis], "Å") for axis in (order if sorted(order) == [1, 2, 3] else [1, 2, 3]))
    size = None if cell == counts else pixel_size(*lengths)  # writers that know no size put 1
    sizes = {"T": depth // max(slices, 1), "Z": slices}
    return picture_of([Series(sizes, (height, width), dtype, rows, pixel_size=size, band_rows=1)], source)
