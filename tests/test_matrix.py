"""Commands, filters, scopes and pixel types together, held to what must be true of them all."""

import itertools
import random
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import ROOT, blobs, cli, save

from entropy_cli import quantize, threshold
from entropy_cli.core.options import get_declared_options
from entropy_cli.core.settings import Settings

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
SHAPE = (72, 96)
LIGHT = np.linspace(0.6, 1, SHAPE[1])
COMMANDS = {
    "threshold -m otsu": lambda image, **options: threshold(image, "otsu", **options),
    "threshold -m chang --despeckle": lambda image, **options: threshold(image, "chang", despeckle=True, **options),
    "threshold -m auto": lambda image, **options: threshold(image, "auto", **options),
    "threshold -m page": lambda image, **options: threshold(image, "page", **options),
    "threshold -m li --classes 3 --factor 0.9 --fill-holes --min-area 5 --clear-border": lambda image, **options: (
        threshold(image, "li", classes=3, factor=0.9, fill_holes=True, min_area=5, clear_border=True, **options)
    ),
    "compare -m kapur --factor 1.1 --clamp 0.3:": lambda image, **more: threshold(
        image, factor=1.1, clamp="0.3:", **more
    ),
    "quantize -m otsu -n 4": lambda image, **options: quantize(image, 4, "otsu", **options),
    "compare -m li": lambda image, **options: threshold(image, "li", **options),
}
FILTERS = [
    {},
    {"blur": 1.5},
    {"flatten": True},
    {"flatten": True, "invert": True},
    {"blur": 1, "flatten_scale": 31, "invert": True},
    {"smooth": True, "min_fraction": 0.2, "bins": 50},
]
# How each type is scaled from 8 bits, and the value that stands for no data.
TYPES = {"u1": (1, 255), "u2": (16, 65535), "i2": (9, -9999), "u4": (1e5, 2**32 - 1), "u8": (3, 2**64 - 1)}
TYPES |= {"f4": (1 / 255, np.nan), "f8": (1e3, -1e300)}
PAIRS = list(itertools.product(COMMANDS, FILTERS, TYPES))
SCOPES = random.Random(0).choices(["frame", "file", "batch"], k=len(PAIRS))


def flags_of(options):
    return [f"--{name.replace('_', '-')}" + f"={value}" * (value is not True) for name, value in options.items()]


def stack_with_holes(dtype):
    scale, nodata = TYPES[dtype]
    stack = np.stack([blobs(seed, SHAPE) * LIGHT * (1 - seed / 12) * scale for seed in range(4)]).astype(dtype)
    holes = np.random.default_rng(0).random(stack.shape) < 0.01
    holes[:, 20:30, 40:55] = True
    stack[holes] = nodata
    return stack, holes


@pytest.mark.parametrize(
    ("words", "options", "dtype", "scope"), [(*p, s) for p, s in zip(PAIRS, SCOPES, strict=True)], ids=str
)
def test_the_matrix(words, options, dtype, scope):
    stack, holes = stack_with_holes(dtype)
    for name, part in (("a.tif", stack[:2]), ("b.tif", stack[2:])):
        tifffile.imwrite(name, part, extratags=[(42113, 2, 0, str(TYPES[dtype][1]), False)], metadata=None)
    run = cli(*words.split(), "a.tif", "b.tif", "--scope", scope, *flags_of(options))
    size = {"frame": 1, "file": 2, "batch": 4}[scope]
    for first in range(0, 4, size):
        pool = np.s_[first : first + size]
        pixels = np.ma.array(stack[pool], mask=holes[pool])
        result, rows = COMMANDS[words](pixels, **options), run.rows[pool]
        # A pool has one threshold, which is the library's.
        assert {row["thresholds"] for row in rows} - {""} == {" ".join(map(repr, result.thresholds))} - {""}
        assert all(f"left out {holes[first + k].sum()} pixels" in row["message"] for k, row in enumerate(rows))
        drawn = result.apply(pixels)
        if words.startswith("quantize"):
            assert np.array_equal(drawn[holes[pool]], stack[pool][holes[pool]], equal_nan=True)
            assert drawn.dtype == dtype and len(np.unique(drawn[~holes[pool]])) >= 3
        else:
            assert not drawn[holes[pool]].any()
            shares = [np.mean(mask[~out] > 0) for mask, out in zip(drawn, holes[pool], strict=True)]
            assert [float(row["foreground"]) for row in rows] == pytest.approx(shares)
        if not words.startswith("compare"):
            written = np.concatenate([tifffile.imread(row["output"], key=[0, 1]) for row in run.rows[::2]])
            assert np.array_equal(written[pool][holes[pool]], drawn[holes[pool]], equal_nan=True)
            if words.startswith("quantize") and dtype[0] == "u":  # the file has a nodata value to keep clear of
                drawn -= (drawn == TYPES[dtype][1]) & ~holes[pool]
            assert np.allclose(written[pool], drawn, rtol=1e-12, atol=0, equal_nan=True)  # sums add up in another order


def test_quantize_paints_the_filtered_image():
    image = blobs(shape=SHAPE, noise=40) / 255
    tifffile.imwrite("a.tif", image)
    row = cli("quantize", "a.tif", "-m", "otsu", "-n", "3", "--blur", "2", "--values", "labels").row
    blurred = ndimage.gaussian_filter(image, 2, mode="mirror", truncate=3)
    expected = np.searchsorted(list(map(float, row["thresholds"].split())), blurred)
    assert np.mean(tifffile.imread(row["output"]) != expected) < 0.001


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "f4"])
def test_flattened_paper_is_painted_white(dtype):
    page = (np.where(blobs(shape=SHAPE, noise=0) > 120, 80, 200) * LIGHT).astype(dtype)
    painted = quantize(page, 2, "otsu", flatten_scale=41, invert=True).apply(page)
    assert np.unique(painted) / (1 if dtype == "f4" else np.iinfo(dtype).max) == pytest.approx([0.4, 1], abs=0.05)


EXAMPLES = {"levels": 3, "prior": 300, "window": 24, "channel": "g", "color": "hsv", "mask": "region.png", "ignore": 70}
EXAMPLES |= {"scope": "batch", "blur": 2, "flatten_scale": 21, "min_fraction": 0.45, "bins": 5, "values": "labels"}
EXAMPLES |= {"filter": "spots:6", "dpi": 200, "split_scale": 6, "labels": "region.png", "split_by": "seams"}
EXAMPLES |= {"model": ROOT / "tests/model_version_1/gray.toml"}
EXAMPLES |= {"suffix": "my own", "classes": 3, "keep": 2, "factor": 1.2, "clamp": "130:", "min_area": 9, "max_area": 99}
WITHOUT_EFFECT = [("measure", "bilevel"), ("compare", "dpi"), ("compare", "pixel_size")]  # on these inputs
EXAMPLES |= {"pixel_size": "2um", "within": "region.png", "properties": "solidity,std", "outlines": "roi"}
EXAMPLES |= {"seeds": "region.png", "ring": 3}
OF_OTHER_INPUTS = (
    "channel_files",
    "named_columns",
    "keep_pictures",
)  # which need other inputs, and have tests of their own
SHAPING = [(command, name) for name, option in get_declared_options(Settings).items() for command in option.commands]
SHAPING = [(command, name) for command, name in SHAPING if name not in OF_OTHER_INPUTS]
SHAPING = [(command, name) for command, name in SHAPING if command != "tune" and (command, name) not in WITHOUT_EFFECT]


@pytest.mark.parametrize(("command", "name"), SHAPING)
def test_every_option_changes_something_and_its_settings_repeat_it(command, name):
    def outcome(*flags, folder):
        run = cli(command, "a.png", "b.png", *flags, "-o", folder, code=None)
        files = [(path.name, path.read_bytes()) for path in sorted(Path(folder).glob("[!.]*"))]
        files = [
            (name, content) for name, content in files if name not in ("thresholds.csv", "compare.csv", "measure.csv")
        ]
        return (
            run.rows[0]["settings"],
            [[row[key] for key in ("thresholds", "score", "foreground")] for row in run.rows],
            files,
        )

    save("a.png", np.dstack([(blobs(seed, SHAPE, 25) * LIGHT).astype(np.uint8) for seed in range(3)]))
    save("b.png", np.dstack([blobs(4, SHAPE, 25) // 2] * 3)), save("region.png", blobs(5, SHAPE) > 80)
    base = ["-m", "otsu", *["--flatten"] * (command == "quantize" and name == "invert")]
    base += ["-n", "4"] * (name == "indexed")
    base += ["--classes", "3"] * (name == "keep")
    extra = ["--montage"] * (command == "compare" and name == "suffix")
    plain = outcome(*base, *extra, folder="plain")
    changed = outcome(*base, *extra, *flags_of({name: EXAMPLES.get(name, True)}), folder="changed")
    assert changed[1:] != plain[1:]
    assert outcome(*shlex.split(changed[0]), *extra, folder="pasted") == changed


@pytest.mark.parametrize("streamed", [False, True])
def test_a_tiffs_internal_mask_is_honoured(streamed, small_strips):
    if streamed:
        small_strips()
    image, valid = blobs(shape=SHAPE), blobs(3, SHAPE, 0) < 120
    with tifffile.TiffWriter("a.tif") as writer:
        writer.write(np.where(valid, image, 255), metadata=None, rowsperstrip=8)
        writer.write(valid, subfiletype=4, photometric="mask", metadata=None)
    row = cli("threshold", "a.tif", "-m", "otsu").row
    assert np.array_equal(tifffile.imread(row["output"]), threshold(image, "otsu", valid).apply(image, valid))


@pytest.mark.parametrize(
    "words",
    [
        "threshold --despeckle --mask tall.tif",
        "threshold -m chang --blur 1 --scope batch",
        "threshold --flatten-scale 21 --ignore 70",
        "threshold -m sauvola",
        "threshold --filter median:3 --filter lines:2 --filter texture:3 --ignore 70",
        "measure -m otsu --blur 2 --min-area 300 --overlay",
        "threshold --fill-holes --min-area 9 --clear-border --ignore 70",
        "quantize -m otsu -n 3 --blur 1",
        "compare -m li --truth tall.tif",
    ],
)
@pytest.mark.parametrize("storage", [{"tile": (32, 32), "compression": "zlib"}, {}], ids=["tiles", "plain"])
def test_a_streamed_image_is_held_a_few_bands_at_a_time(words, storage, small_strips, monkeypatch):
    small_strips()
    monkeypatch.setattr("entropy_cli.core.planes.STRIP_PIXELS", 8192)
    monkeypatch.setattr("entropy_cli.images.writers.tiff._MIN_TILED_PIXELS", 1 << 30)
    monkeypatch.setattr("entropy_cli.report.overlay._RANGE_SIDE", 16)
    peaks = []
    for rows in (64, 512, 8192):  # the first run only does the imports
        tifffile.imwrite("tall.tif", blobs(shape=(rows, 256)), **storage)
        tracemalloc.start()
        cli(*words.split(), "tall.tif", "-j1")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 8192 * 256 / 4
