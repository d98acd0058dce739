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
from drawing import drawing
from support import ROOT, blobs, cli, frames, load, save, table

import entropy_cli
from entropy_cli import plugin
from entropy_cli.cli import main

FIRST, SECOND, THIRD = (ROOT / f"tests/release_{commit}" for commit in ("be220b0", "457d230", "533a08e"))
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
THIRD_STORED_RUNS = [
    "threshold gray.png colour.png stack.tif bad.png -m otsu --filter median:3 --overlay",
    "quantize gray.png -n 3 --scores",
    "compare gray.png -m li -m otsu --truth truth.png --montage",
    "measure gray.png -m otsu --within truth.png --properties solidity,std --outlines roi",
    "measure channels.tif -m otsu --channel DAPI --named-columns --outlines geojson",
    "measure pairs -m otsu --channel-files _w1,_w2 --channel w2 --pixel-size 0.3um",
    "measure stack.tif -m li",
]
THIRD_PINNED_RUNS = [
    "threshold gray.png -m fixed:t=28 --filter median:3 --filter spots:9",
    "threshold gray.png -m fixed:t=-9 --filter lines:5 --invert",
    "threshold gray.png -m fixed:t=29 --filter texture:7",
    "threshold pairs -m otsu --channel-files _w1,_w2",
    "threshold gray.png -m otsu --pixel-size 0.65um",
    "threshold scan.pdf -m otsu -o out.pdf",
    "threshold gray.png scan.pdf -m li --dpi 72 -o all.pdf",
    "quantize scan.pdf -m otsu -n 3 -o out.pdf",
    "measure pairs/a_w2.png -m otsu --channel-files _w1,_w2 --channel w1 --pixel-size 0.3um",
    "measure gray.png -m otsu --split-by seams --split-scale 12",
    "measure gray.png -m otsu --within truth.png --properties solidity,std --outlines geojson",
    "measure channels.tif -m otsu --channel GFP --named-columns --outlines roi",
    "measure stack.tif -m otsu --volume --pixel-size 1,1,3um",
]
# By the name of a stored model and of its image: the commands whose masks are stored with it.
MODEL_RUNS = {
    "mask": "threshold --settings",
    "generous": "threshold -m fixed:t=0.1 --model",
    "tight": "threshold -m fixed:t=0.9 --model",
    "labels": "measure --settings",
}
MODELS = ["colour", "channels", "many-channels", "absolute", "cores"]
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
    save("pairs/a_w1.png", blobs(1)), save("pairs/a_w2.png", blobs(2))
    for path in [*SECOND.glob("*.toml"), THIRD / "scan.pdf"]:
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


def later_answers(words):
    return list(answers(words, (*PINNED_COLUMNS, "warning", "settings", "slice", "objects", "area", "unit", "volume")))


def by_release(second_runs, third_runs):
    pairs = [(SECOND, words) for words in second_runs] + [(THIRD, words) for words in third_runs]
    return pytest.mark.parametrize(("release", "words"), pairs, ids=lambda value: getattr(value, "name", None))


later_releases = pytest.mark.parametrize("release", [SECOND, THIRD], ids=lambda release: release.name)


@by_release(SECOND_PINNED_RUNS, THIRD_PINNED_RUNS)
def test_later_commands_answer_as_released(release, words):
    make_inputs()
    assert later_answers(words) == [row for row in table(release / "rows.csv") if row["words"] == words]


def interface():
    """The flags of each command, the columns of each table, and the arguments of each public name."""
    make_inputs()
    flags = {name: [flag for one in command.params for flag in one.opts] for name, command in main.commands.items()}
    columns = {words: list(cli(*words.split()).rows[0]) for words in HEADER_RUNS}
    columns["objects.csv"] = list(table("entthresh-out/objects.csv")[0])
    cli("measure", "gray.png", "--within", "truth.png", "-o", "within")
    columns["parents.csv"] = list(table("within/parents.csv")[0])
    columns["the library's objects"] = list(entropy_cli.measure(blobs()).objects)
    public = {name: getattr(module, name) for module in (entropy_cli, plugin) for name in module.__all__}
    public |= {"Result.apply": entropy_cli.Result.apply, "Tuning.save": entropy_cli.Tuning.save}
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


@later_releases
def test_flags_columns_and_arguments_are_only_added(release):
    released, now = json.loads((release / "interface.json").read_text()), interface()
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


@later_releases
def test_a_later_folder_opens_whole_with_the_users_columns(release):
    make_inputs()
    shutil.copytree(release / "out", "out")
    for path in Path("out").glob("*.csv"):
        header, *lines = path.read_text().splitlines()
        path.write_text("\n".join([f"{header},note", *(f"{line},mine {at}" for at, line in enumerate(lines)), ""]))
    before = stored_tables()
    for command in ("threshold", "compare", "measure"):
        cli(command, save("new.png"), "-m", "li", "-o", "out")
    cli("measure", "new.png", "--within", "truth.png", "-o", "out")
    assert len(before) == (4 if release == SECOND else 5)
    for name, stored_rows in before.items():
        rows, columns = table(f"out/{name}"), list(stored_rows[0])
        kept = [row for row in rows if row["file"] != "new.png"]
        assert list(rows[0])[: len(columns)] == columns and len(kept) < len(rows)
        assert kept == [dict.fromkeys(rows[0], "") | row for row in stored_rows]


@by_release(*([words for words in runs if "--truth" not in words] for runs in (SECOND_STORED_RUNS, THIRD_STORED_RUNS)))
def test_a_later_folders_work_is_not_done_again(release, words):
    make_inputs()
    shutil.copytree(release / "out", "out")
    before = stored_tables()
    run = cli(*words.replace(" bad.png", "").split(), "-o", "out", "--skip-existing", "-v")
    assert "entthresh: 0 done" in run.stderr and stored_tables() == before


@pytest.mark.parametrize(
    ("release", "runs", "name"),
    [
        (SECOND, SECOND_STORED_RUNS, "objects.csv"),
        (THIRD, THIRD_STORED_RUNS, "objects.csv"),
        (THIRD, THIRD_STORED_RUNS, "parents.csv"),
    ],
)
def test_measuring_again_gives_the_stored_objects(release, runs, name):
    make_inputs()
    for words in (words for words in runs if words.startswith("measure")):
        cli(*words.split(), "-o", "out")
    for now, stored in zip(table(f"out/{name}"), table(release / "out" / name), strict=True):
        assert {column: as_number(now[column]) for column in stored} == pytest.approx(
            {column: as_number(stored[column]) for column in stored}
        )


def model_output(model, kind):
    """What a stored model draws on its stored image, shaped (frames, rows, columns)."""
    path = THIRD / "models" / model
    rows = cli(*MODEL_RUNS[kind].split(), f"{path}.toml", f"{path}.tif").rows
    return tifffile.imread(rows[0]["output"])


@pytest.mark.parametrize("kind", MODEL_RUNS)
@pytest.mark.parametrize("model", MODELS)
def test_a_stored_model_gives_its_stored_masks(model, kind, in_one_process):
    stored = tifffile.imread(THIRD / f"models/{model}.{kind}.tif")
    # Processors round differently, which may move a pixel that lies on the threshold.
    assert np.count_nonzero(model_output(model, kind) != stored) <= 5 and stored.any()


def test_stored_strokes_teach_and_are_painted_on():
    shutil.copytree(THIRD / "painted", ".", dirs_exist_ok=True)
    stored = {name: tifffile.imread(f"lab.strokes/{name}.tif", key=slice(None)) for name in ("a.png", "day/b.tif")}
    cli("tune", "in", "--scribbles", "lab.strokes", "--plain", "-o", "plain.toml")
    mask = load(cli("threshold", "in/a.png", "--settings", "plain.toml").row["output"])
    assert (mask[stored["a.png"] == 2] > 0).mean() > 0.95 > 0.05 > (mask[stored["a.png"] == 1] > 0).mean()
    with drawing("in", "-o", "lab.toml") as program:
        program.paint("object", (60.5, 44.5), input=1, position=0, width=1)
    stored["day/b.tif"][0, 44, 60] = 2
    for name, strokes in stored.items():
        assert np.array_equal(tifffile.imread(f"lab.strokes/{name}.tif", key=slice(None)), strokes)


def test_the_librarys_tuning_keeps_its_members():
    tuning = entropy_cli.tune([blobs(0), blobs(1)], [blobs(seed, noise=0) > 120 for seed in (0, 1)], method="otsu")
    members = "settings learned score plain_score learned_score count_error message save"
    assert [name for name in members.split() if not hasattr(tuning, name)] == [] and tuning["method"] == "otsu"


def as_number(text):
    try:
        return float(text)
    except ValueError:
        return text
