"""What each release promised: its commands, columns, exit statuses, library, plugins, settings files and folders."""

import inspect
import json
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

FIRST, SECOND = ROOT / "tests/release_be220b0", ROOT / "tests/release_457d230"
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
SECOND_STORED_RUNS = [
    "threshold gray.png colour.png stack.tif bad.png -m otsu --overlay",
    "threshold gray.png -m li --factor 1.1 --suffix mine",
    "quantize gray.png -n 3 --scores",
    "compare gray.png -m li -m otsu --truth truth.png --montage",
    "measure gray.png colour.png stack.tif -m otsu --split",
    "measure slices -m otsu --volume",
]
SECOND_PINNED_RUNS = [
    "threshold gray.png -m fixed:t=140 --fill-holes --min-area 9 --max-area 200 --clear-border",
    "threshold gray.png -m otsu --classes 3 --keep 2 --factor 0.9 --clamp 70:",
    "threshold gray.png -m sauvola",
    "threshold gray.png -m niblack --invert --factor 1.05",
    "threshold gray.png -m phansalkar --despeckle",
    "threshold gray.png -m bernsen --suffix mine --format tif",
    "threshold gray.png -m abutaleb:rule=both",
    "threshold gray.png -m masi --strict",
    "threshold colour.png -m otsu --channel dab",
    "threshold colour.png -m otsu --channel exg --overlay",
    "threshold channels.tif -m otsu --channel GFP",
    "threshold gray.png colour.png -m otsu -o all.tif",
    "threshold gray.png --settings by-hand.toml",
    "threshold colour.png --settings tuned.toml",
    "quantize colour.png -m otsu -n 3 --values cells --indexed --scores",
    "compare gray.png -m otsu -m kapur -n 2-3",
    "measure gray.png colour.png stack.tif bad.png -m otsu",
    "measure gray.png -m otsu --fill-holes --split --min-area 20",
    "measure gray.png -m li --split-scale 8 --clear-border",
    "measure channels.tif -m otsu --channel DAPI",
    "measure stack.tif slices -m otsu --volume",
    "measure gray.png --labels truth.png",
    "measure colour.png --settings tuned.toml",
]
HEADER_RUNS = [
    "threshold gray.png",
    "quantize gray.png --scores",
    "compare gray.png -m li --truth truth.png",
    "compare gray.png -m li -n 3",
    "measure gray.png",
    "measure stack.tif --volume",
]
PINNED_COLUMNS = ("file", "frame", "channel", "method", "levels", "thresholds", "foreground", "status", "output")


def make_inputs():
    save("gray.png"), save("colour.png", np.dstack([blobs(seed) for seed in range(3)]))
    save("truth.png", blobs(noise=0) > 120), save("three.png", np.array([[1, 2, 3]], np.uint8))
    tifffile.imwrite("stack.tif", np.stack([blobs(seed) for seed in range(2)]).astype(np.uint16) * 16)
    Path("counts.csv").write_text("9\n40\n7\n1\n12\n30\n4\n")
    Path("bad.png").write_text("no picture")
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP"]}, "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    tifffile.imwrite("channels.tif", np.stack([blobs(1), blobs(2)]), ome=True, metadata=names)
    for number in range(3):
        save(f"slices/{number}.png", blobs(number))
    for path in SECOND.glob("*.toml"):
        shutil.copy(path, ".")


def answers(words, columns=PINNED_COLUMNS):
    run = cli(*words.split(), code=None)
    for row in run.rows:
        drawn = frames(row["output"]) if row["output"] and "montage" not in words else []
        checksum = zlib.crc32(b"".join(pixels.tobytes() for _, pixels in drawn))
        yield {"words": words, "exit": str(run.code), "pixels": str(checksum)} | {c: row.get(c, "") for c in columns}


@pytest.mark.parametrize("words", PINNED_RUNS)
def test_commands_answer_as_released(words):
    make_inputs()
    assert list(answers(words)) == [row for row in table(FIRST / "rows.csv") if row["words"] == words]


def second_answers(words):
    return list(answers(words, (*PINNED_COLUMNS, "warning", "settings", "slice", "objects", "area", "unit", "volume")))


@pytest.mark.parametrize("words", SECOND_PINNED_RUNS)
def test_later_commands_answer_as_released(words):
    make_inputs()
    assert second_answers(words) == [row for row in table(SECOND / "rows.csv") if row["words"] == words]


def interface():
    """The flags of each command, the columns of each table, and the arguments of each public name."""
    make_inputs()
    flags = {name: [flag for one in command.params for flag in one.opts] for name, command in main.commands.items()}
    columns = {words: list(cli(*words.split()).rows[0]) for words in HEADER_RUNS}
    columns["objects.csv"] = list(table("entthresh-out/objects.csv")[0])
    public = {name: getattr(module, name) for module in (entropy_cli, plugin) for name in module.__all__}
    public["Result.apply"] = entropy_cli.Result.apply
    del public["EntthreshError"]
    arguments = {name: inspect.signature(one).parameters.values() for name, one in public.items()}
    by_position = {
        name: [one.name for one in own if one.kind is one.POSITIONAL_OR_KEYWORD] for name, own in arguments.items()
    }
    by_name = {name: [one.name for one in own] for name, own in arguments.items()}
    return {
        "in order": columns | by_position,
        "in any order": flags | {f"{name}()": own for name, own in by_name.items()},
    }


def test_flags_columns_and_arguments_are_only_added():
    released, now = json.loads((SECOND / "interface.json").read_text()), interface()
    for name, words in released["in order"].items():
        assert now["in order"][name][: len(words.split())] == words.split(), name
    for name, words in released["in any order"].items():
        assert set(words.split()) <= set(now["in any order"][name]), name


@pytest.mark.parametrize("name", ["by-hand.toml", "tuned.toml"])
def test_the_library_reads_a_stored_settings_file(name):
    make_inputs()
    (row,) = (
        row for row in table(SECOND / "rows.csv") if row["words"].startswith("threshold") and name in row["words"]
    )
    result = entropy_cli.threshold(row["file"], **entropy_cli.read_settings(name))
    assert f" {result.settings}" == row["settings"] and zlib.crc32(result.apply(row["file"])) == int(row["pixels"])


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
    shutil.copytree(FIRST / "out", "out")
    before = {name: table(f"out/{name}") for name in ("thresholds.csv", "compare.csv")}
    cli("threshold", save("new.png"), "-o", "out")
    cli("compare", "new.png", "-m", "li", "-o", "out")
    for name, old_rows in before.items():
        *kept, added = table(f"out/{name}")
        assert [dict(list(row.items())[: len(old_rows[0])]) for row in kept] == old_rows and added["file"] == "new.png"


def test_a_stored_folder_is_finished_without_touching_its_images():
    make_inputs()
    shutil.copytree(FIRST / "out", "out")
    kept = Path("out/gray.kapur.png").stat().st_ino
    run = cli("threshold", "gray.png", save("new.png"), "-o", "out", "--skip-existing")
    assert run.column("status") == ["ok", "ok"] and Path("out/gray.kapur.png").stat().st_ino == kept
    assert len(table("out/thresholds.csv")) == len(table(FIRST / "out/thresholds.csv")) + 1


def stored_tables():
    return {path.name: table(path) for path in Path("out").glob("*.csv")}


def test_a_later_folder_opens_whole_with_the_users_columns():
    make_inputs()
    shutil.copytree(SECOND / "out", "out")
    for path in Path("out").glob("*.csv"):
        header, *lines = path.read_text().splitlines()
        path.write_text("\n".join([f"{header},note", *(f"{line},mine {at}" for at, line in enumerate(lines)), ""]))
    before = stored_tables()
    for command in ("threshold", "compare", "measure"):
        cli(command, save("new.png"), "-m", "li", "-o", "out")
    assert len(before) == 4
    for name, rows in stored_tables().items():
        assert [row for row in rows if row["file"] != "new.png"] == before[name] != rows


@pytest.mark.parametrize("words", [words for words in SECOND_STORED_RUNS if "--truth" not in words])
def test_a_later_folders_work_is_not_done_again(words):
    make_inputs()
    shutil.copytree(SECOND / "out", "out")
    before = stored_tables()
    run = cli(*words.replace(" bad.png", "").split(), "-o", "out", "--skip-existing", "-v")
    assert "entthresh: 0 done" in run.stderr and stored_tables() == before


def test_measuring_again_gives_the_stored_objects():
    make_inputs()
    for words in SECOND_STORED_RUNS[-2:]:
        cli(*words.split(), "-o", "out")
    for now, stored in zip(table("out/objects.csv"), table(SECOND / "out/objects.csv"), strict=True):
        assert {name: as_number(now[name]) for name in stored} == pytest.approx(
            {name: as_number(stored[name]) for name in stored}
        )


def as_number(text):
    try:
        return float(text)
    except ValueError:
        return text
