"""What every reader promises: to claim a path, and to give any rows of any frame, to several threads at once."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from support import blobs, cli, save

from entropy_cli import threshold
from entropy_cli.images import formats
from entropy_cli.images.readers.array import read_array
from entropy_cli.images.reading import open_picture

STACK = np.stack([blobs(seed, (100, 70)) for seed in range(5)])
WRITERS = {
    "plain.tif": lambda name: tifffile.imwrite(name, STACK),
    "strips.tif": lambda name: tifffile.imwrite(name, STACK, rowsperstrip=7, compression="lzw", metadata=None),
    "tiles.tif": lambda name: tifffile.imwrite(name, STACK, tile=(32, 32), compression="zlib"),
    "inverted.tif": lambda name: tifffile.imwrite(name, ~STACK, photometric="miniswhite"),
    "a.npy": lambda name: np.save(name, STACK),
    "a.fits": lambda name: fits.writeto(name, STACK[:, ::-1]),
    "a.pgm": lambda name: Path(name).write_bytes(b"".join(b"P5 70 100 255 " + plane.tobytes() for plane in STACK)),
    "a.png": lambda name: save(name, STACK[0], save_all=True, append_images=list(map(Image.fromarray, STACK[1:]))),
}


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("name", WRITERS)
def test_threads_read_any_rows_of_any_frame(name, streamed, small_strips):
    if streamed:
        small_strips()
    WRITERS[name](name)
    places = [(index, top) for index in (4, 0, 3, 1) for top in (99, 0, 33, 64, 15)]
    with open_picture(name) as picture, ThreadPoolExecutor(4) as threads:
        frames = {index: next(picture.frames(index)) for index in (4, 0, 3, 1)}
        found = list(threads.map(lambda at: np.concatenate(list(frames[at[0]].blocks(at[1]))), places))
    assert all(np.array_equal(rows[..., 0], STACK[i, top:]) for rows, (i, top) in zip(found, places, strict=True))
    assert all(frame.index == index for index, frame in frames.items())


def test_a_reader_may_claim_a_folder(monkeypatch):
    class Slices(formats.Reader):
        def claims(self, path, header):
            return os.path.isfile(os.path.join(path, "slices.txt"))

    def read(source):
        return read_array(np.stack([np.load(path) for path in sorted(Path(source.path).glob("*.npy"))]))[0]

    monkeypatch.setitem(sys.modules, "slices", SimpleNamespace(read=read))
    monkeypatch.setattr(formats, "READERS", [Slices("slices", "slices", b"", ""), *formats.READERS])
    os.makedirs("in/scan"), Path("in/scan/slices.txt").touch()
    np.save("in/scan/0.npy", STACK[0]), np.save("in/scan/1.npy", STACK[1])
    for typed in ("in", "in/scan"):
        run = cli("threshold", typed)
        assert run.column("output") == ["entthresh-out/scan.kapur.tif"] * 2
        assert run.column("thresholds") == [str(threshold(plane).thresholds[0]) for plane in STACK[:2]]
