"""What release be220b0 promised: its commands, names, columns, exit statuses, library, plugins and stored folders."""

import inspect
import pickle
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import ROOT, blobs, cli, frames, save, table

import entropy_cli
from entropy_cli import plugin
from entropy_cli.cli import main

RELEASE = ROOT / "tests/release_be220b0"
COLUMNS = "file frame channel method levels thresholds score foreground status message output"
COMPARED = f"{COLUMNS} psnr uniformity seconds"
SCORED = f"{COMPARED} f_measure precision recall iou misclassification drd"
SHARED_FLAGS = (
    "--files-from -0 --null --channel --mask --ignore --scope --max-pixels --invert --bins --smooth --min-fraction "
    "--blur --flatten --flatten-scale -o --output --format --csv --json --no-images --overwrite --skip-existing "
    "-j --jobs --scheduler -q --quiet -v --verbose -m --method"
)
FLAGS = {
    "threshold": f"{SHARED_FLAGS} --window --despeckle --bilevel",
    "quantize": f"{SHARED_FLAGS} -n --levels --prior --color --values",
    "compare": f"{SHARED_FLAGS} --window --despeckle --truth --invert-truth -n --levels --montage --report",
    "reproduce": "--images --csv",
}
STORED_RUNS = [
    "threshold gray.png colour.png stack.tif bad.png",
    "threshold gray.png -m otsu --invert",
    "quantize gray.png -n 3",
    "compare gray.png -m li -m otsu --truth truth.png",
]
PINNED_RUNS = [
    "threshold gray.png colour.png stack.tif counts.csv",
    "threshold gray.png bad.png",
    "threshold gray.png -m LI:origin=min --invert --bilevel --format tiff",
    "threshold gray.png -m otsu --blur 1.5 --despeckle",
    "threshold gray.png -m otsu --flatten",
    "threshold gray.png -m otsu --flatten-scale 21 --invert",
    "threshold gray.png -m otsu --window 24",
    "threshold gray.png --smooth --bins 40 --min-fraction 0.4",
    "threshold gray.png --mask truth.png --ignore 170",
    "threshold colour.png --channel g -o green.png",
    "threshold stack.tif -m chang --scope file",
    "threshold stack.tif gray.png -m otsu --scope batch",
    "threshold three.png -m min-error",
    "quantize gray.png colour.png",
    "quantize colour.png -m otsu -n 3 --color hsv",
    "quantize colour.png -m kapur -n 3 --color gray --values spread",
    "quantize stack.tif --prior 6.5 --values labels",
    "compare gray.png -m li -m pal-local --truth truth.png",
    "compare gray.png -n 3 -m otsu --montage",
]
PINNED_COLUMNS = ("file", "frame", "channel", "method", "levels", "thresholds", "foreground", "status", "output")


def make_inputs():
    save("gray.png"), save("colour.png", np.dstack([blobs(seed) for seed in range(3)]))
    save("truth.png", blobs(noise=0) > 120), save("three.png", np.array([[1, 2, 3]], np.uint8))
    tifffile.imwrite("stack.tif", np.stack([blobs(seed) for seed in range(2)]).astype(np.uint16) * 16)
    Path("counts.csv").write_text("9\n40\n7\n1\n12\n30\n4\n")
    Path("bad.png").write_text("no picture")


def answers(words):
    run = cli(*words.split(), code=None)
    for row in run.rows:
        drawn = frames(row["output"]) if row["output"] and "montage" not in words else []
        checksum = zlib.crc32(b"".join(pixels.tobytes() for _, pixels in drawn))
        yield {"words": words, "exit": str(run.code), "pixels": str(checksum)} | {c: row[c] for c in PINNED_COLUMNS}


@pytest.mark.parametrize("words", PINNED_RUNS)
def test_commands_answer_as_released(words):
    make_inputs()
    assert list(answers(words)) == [row for row in table(RELEASE / "rows.csv") if row["words"] == words]


@pytest.mark.parametrize("command", FLAGS)
def test_flags_stay(command):
    assert set(FLAGS[command].split()) <= {name for option in main.commands[command].params for name in option.opts}


@pytest.mark.parametrize(
    ("words", "columns"),
    [
        ("threshold gray.png", COLUMNS),
        ("quantize gray.png", COLUMNS),
        ("compare gray.png -m li", COMPARED),
        ("compare gray.png -m li --truth truth.png", SCORED),
        ("methods", "method commands needs parameters aliases paper summary use"),
        ("reproduce", "paper table item quantity published computed verdict note"),
    ],
)
def test_columns_are_only_appended(words, columns):
    make_inputs()
    assert list(cli(*words.split()).rows[0])[: len(columns.split())] == columns.split()


def test_the_library_keeps_its_names_and_arguments():
    released = {
        "threshold": "array method mask",
        "quantize": "array levels method mask prior",
        "compare": "array methods mask levels",
        "Histogram": "counts levels",
        "Result": "method thresholds score status message levels counts means",
        "shannon_entropy": "array mask base",
        "exponential_entropy": "array mask",
        "second_order_entropy": "array mask",
        "conditional_entropy": "array threshold mask",
        "fuzzy_entropy": "array mask kind",
    }
    for name, arguments in released.items():
        assert " ".join(inspect.signature(getattr(entropy_cli, name)).parameters).startswith(arguments)
    assert " ".join(inspect.signature(entropy_cli.Result.apply).parameters).startswith("self array mask values")
    assert issubclass(entropy_cli.EntthreshError, ValueError)


def test_the_library_takes_its_released_options_and_arrays():
    unset = {"invert": False, "bins": None, "smooth": False, "min_fraction": 0, "despeckle": False, "blur": 0}
    unset |= {"flatten": False, "flatten_scale": None, "window": None}
    for function in (entropy_cli.threshold, entropy_cli.quantize):
        result = pickle.loads(pickle.dumps(function(blobs(), **unset)))
        assert result == function(blobs()) and result.message == ""
        for array in (blobs()[0], blobs().tolist(), blobs()[..., None], np.stack([[blobs()] * 2] * 2)):
            assert result.apply(array).shape == np.shape(array)
    assert entropy_cli.threshold(blobs(), invert=1, bins=np.int64(16), blur=np.float32(1)).status == "ok"


def test_the_plugin_module_keeps_its_names_and_arguments():
    names = "Busyness ClassScores Cooccurrence CutScores Levels Method Parameter Pick choice method number"
    assert set(names.split()) <= set(plugin.__all__)
    fields = "name criterion summary paper use additive parameters aliases statistic dense max_levels recipe"
    assert " ".join(inspect.signature(plugin.Method).parameters).startswith(fields)


def test_a_stored_folder_opens_whole():
    make_inputs()
    shutil.copytree(RELEASE / "out", "out")
    before = {name: table(f"out/{name}") for name in ("thresholds.csv", "compare.csv")}
    cli("threshold", save("new.png"), "-o", "out")
    cli("compare", "new.png", "-m", "li", "-o", "out")
    for name, old_rows in before.items():
        *kept, added = table(f"out/{name}")
        assert [dict(list(row.items())[: len(old_rows[0])]) for row in kept] == old_rows and added["file"] == "new.png"


def test_a_stored_folder_is_finished_without_touching_its_images():
    make_inputs()
    shutil.copytree(RELEASE / "out", "out")
    kept = Path("out/gray.kapur.png").stat().st_ino
    run = cli("threshold", "gray.png", save("new.png"), "-o", "out", "--skip-existing")
    assert run.column("status") == ["ok", "ok"] and Path("out/gray.kapur.png").stat().st_ino == kept
    assert len(table("out/thresholds.csv")) == len(table(RELEASE / "out/thresholds.csv")) + 1
