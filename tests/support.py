"""What the tests share."""

import csv
import io
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from click.testing import CliRunner
from PIL import Image

from entropy_cli.cli import main
from entropy_cli.images.reading import open_picture
from entropy_cli.methods.registry import load_all_methods

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "sample_images"
HAS_BROWSER = shutil.which("chromium")
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
LEDGER = ".entthresh.ledger"
PROGRAM = [sys.executable, "-m", "entropy_cli"]
METHODS = [method.name for method in load_all_methods() if not method.given]


@dataclass
class Run:
    code: int
    stdout: bytes
    stderr: str

    @property
    def rows(self):
        return parse_rows(self.stdout)

    @property
    def row(self):
        (only,) = self.rows
        return only

    def column(self, name):
        return [row[name] for row in self.rows]


def parse_rows(data):
    """With slashes in the paths, on every system."""
    rows = csv.DictReader(io.StringIO(data.decode("utf-8", "surrogateescape"), newline=""))
    return [row | {key: row[key].replace(os.sep, "/") for key in ("file", "output") if row.get(key)} for row in rows]


def table(path):
    return parse_rows(Path(path).read_bytes())


def cli(*words, stdin=None, code=0):
    """The command, in this process. The exit status must be `code`, unless that is None."""
    result = CliRunner().invoke(main, list(map(str, words)), input=stdin, catch_exceptions=False)
    assert code is None or result.exit_code == code, result.output
    return Run(result.exit_code, result.stdout_bytes, result.stderr)


def shell(*words, **options):
    """The command, as a program of its own."""
    done = subprocess.run([*PROGRAM, *map(str, words)], capture_output=True, timeout=300, **options)
    assert b"Traceback" not in done.stderr, done.stderr.decode()
    return Run(done.returncode, done.stdout, done.stderr.decode())


# Code that makes the work on an input with "late" in its name wait for as long as the file GATE exists.
GATED = """
import os, time
from entropy_cli.batch.tasks import base

def gated(path, *rest, open_data=base.open_data):
    while "late" in os.path.basename(path) and os.path.exists(os.path.join(os.path.dirname(path), "../GATE")):
        time.sleep(0.01)
    return open_data(path, *rest)

base.open_data = gated
"""


def gated_folder(early, late):
    Path("GATE").touch()
    for seed in range(early + late):
        save(f"in/{'early' if seed < early else 'late'}{seed}.png", blobs(seed))


def blobs(seed=0, shape=(48, 64), noise=12):
    """Bright patches on a dark ground; 8 bits."""
    y, x = np.indices(shape)
    clean = np.where(np.sin(x / 5 + seed) * np.cos(y / 6) > 0.3, 170, 70 + seed % 9)
    return np.clip(clean + np.random.default_rng(seed).normal(0, noise, shape), 0, 255).astype(np.uint8)


def save(path, pixels=None, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(blobs() if pixels is None else pixels).save(path, **options)
    return str(path)


def load(path):
    with Image.open(io.BytesIO(path) if isinstance(path, bytes) else path) as image:
        return np.asarray(image)


def frames(path):
    """Each frame as the package reads it, with its pixels."""
    with open_picture(str(path)) as picture:
        return [(frame, np.concatenate(list(frame.blocks(0)))) for frame in picture.frames(0)]


def files_in(folder):
    """But for its ledger."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file() and path.name != LEDGER)
    return sorted(path.relative_to(folder).as_posix() for path in paths)


def f_measure(mask, truth):
    return 2 * np.count_nonzero((mask > 0) & (truth > 0)) / (np.count_nonzero(mask) + np.count_nonzero(truth))


def install(source, target):
    words = ["install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--target", target, source]
    subprocess.run([sys.executable, "-m", "pip", *map(str, words)], check=True, capture_output=True)
    return os.environ | {"PYTHONPATH": str(target)}


def in_browser(page):
    """A page's DOM once its scripts have run, and a picture of it."""
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --disable-background-networking"
    flags += " --disable-component-update --virtual-time-budget=20000 --window-size=1500,1000 --screenshot=shot.png"
    flags += " --no-sandbox" * IS_ROOT
    words = [HAS_BROWSER, *flags.split(), f"--user-data-dir={page.parent / 'profile'}", "--dump-dom", page.as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    return dom, load("shot.png")[..., :3].astype(int)


def ome_zarr(path, pixels, chunks):
    """A plane or a stack of slices, as OME-Zarr 0.5."""
    import zarr

    axes = [{"name": name, "type": "space"} for name in "zyx"[-pixels.ndim :]]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1] * pixels.ndim}]}
    described = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}}
    zarr.create_group(path, attributes=described).create_array("0", data=pixels, chunks=chunks)
    return path


def geotiff(path, bands, **options):
    """Written by GDAL."""
    import rasterio

    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 500000, 0, -10, 5000000)}
    count, height, width = bands.shape
    with rasterio.open(
        path, "w", options.pop("driver", "GTiff"), width, height, count, dtype=bands.dtype, **place, **options
    ) as file:
        file.write(bands)
    return path
