"""`summarize`: its figures, what counts as failed, what it keeps apart, edited tables, and its outputs."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reports import discs, noisy, save_broken, save_stack
from summaries import NAMES, measure, read_rows, save_field, select, summarize, write_rows, write_tables
from support import LEDGER, ROOT, SAMPLES, cli, save, table

import entropy_cli

pytestmark = pytest.mark.usefixtures("in_one_process")
COUNTS = "images,objects,errors"


@pytest.fixture
def plate():
    """A01 has two sites, A02 is empty, one of A03's sites is broken, and B01 has only a broken one."""
    save_field("in/p_A01_s1.tif"), save_field("in/p_A01_s2.tif", (200, 210)), save_field("in/p_A02_s1.tif", ())
    save_field("in/p_A03_s1.tif", (40,)), save_broken("in/p_A03_s2.tif"), save_broken("in/p_B01_s1.tif")
    measure("in", code=1)


def test_the_figures_are_those_of_pandas():
    cli("measure", "-m", "auto", "--channel", "DAPI", "--split", SAMPLES / "doses", "-o", "out")
    words = ["--join", SAMPLES / "doses.csv", "--by", "dose", "--columns", "area,mean_1/mean_0", "--positive", "mean_1"]
    assert summarize("out", *NAMES, *words, "-o", "s.csv", "--strict").stdout == Path("s.csv").read_bytes()
    ours = pd.read_csv("s.csv", index_col="dose")
    images, objects = (
        pd.read_csv(f"out/{name}.csv")
        .assign(well=lambda rows: rows.file.str.extract(r"_([AB]\d\d)_s"))
        .merge(pd.read_csv(SAMPLES / "doses.csv"))
        for name in ("measure", "objects")
    )
    objects["mean_1/mean_0"] = objects.mean_1 / objects.mean_0
    by_image, by_object = images.groupby("dose"), objects.groupby("dose")
    expected = {"images": by_image.size(), "objects": by_object.size(), "warnings": 0, "errors": 0}
    expected |= {"foreground": by_image.foreground.mean(), "unit": "um"}
    for name in ("area", "mean_1/mean_0"):
        values = by_object[name]
        figures = values.mean(), values.std(), values.quantile(0.1), values.median(), values.quantile(0.9), values.sum()
        endings = ("mean", "sd", "p10", "median", "p90", "sum")
        expected |= {f"{name}_{ending}": figure for ending, figure in zip(endings, figures, strict=True)}
    positive = (objects.mean_1 > ours.cutoff.iloc[0]).groupby(objects.dose)
    expected |= {"positive": positive.sum(), "positive_percent": 100 * positive.mean(), "cutoff": ours.cutoff.iloc[0]}
    pd.testing.assert_frame_equal(ours, pd.DataFrame(expected), check_dtype=False, rtol=1e-12)
    assert ours.positive_percent.iloc[0] < 10 and ours.positive_percent.iloc[-1] > 80


@given(st.lists(st.lists(st.none() | st.floats(-1e6, 1e6), max_size=9), min_size=1, max_size=4), st.integers(-9, 9))
def test_any_values_and_empty_cells_agree_with_pandas(images, cutoff):
    write_tables({f"{index}.png": values for index, values in enumerate(images)})
    rows = entropy_cli.summarize("out", columns="mean_1", positive=f"mean_1<{cutoff}").rows
    for row, values in zip(rows, images, strict=True):
        known = pd.Series(values, dtype=float).dropna()
        ours = np.array([row[name] for name in ("mean_1_mean", "mean_1_sd", "mean_1_p90", "positive_percent")], float)
        expected = known.mean(), known.std(), known.quantile(0.9), 100 * (known < cutoff).mean()
        assert np.allclose(ours, expected, atol=1e-6, equal_nan=True) and row["objects"] == len(values)


def test_empty_wells_are_zeros_and_failed_images_are_not(plate):
    run = summarize("out", *NAMES, "--by", "well", "--positive", "mean_1>100")
    assert select(run, f"well,{COUNTS},area_sum,area_mean,positive,positive_percent") == [
        "A01,2,5,0,96,19.2,3,60",
        "A02,1,0,0,0,,0,",
        "A03,2,1,1,16,16,0,0",
        "B01,1,,1,,,,",
    ]
    assert run.column("foreground")[1:] == ["0", repr(16 / (24 * 96)), ""]
    assert "2 images failed" in run.stderr and "p_B01_s1.tif (error)" in run.stderr
    assert "channel" not in run.rows[0] and not summarize("out", "-q").stderr
    assert "2 images failed" in summarize("out", "--strict", "-q", code=1).stderr


def test_an_image_without_a_threshold_has_failed():
    save("in/ramp.png", np.arange(100, dtype=np.uint8).reshape(10, 10) // 40), save("in/b.png", noisy(discs()))
    assert cli("measure", "-m", "minimum", "in", "-o", "out", code=1).column("status") == ["ok", "none"]
    run = summarize("out")
    assert select(run, COUNTS) == ["1,12,0", "1,,1"] and "ramp.png (no threshold)" in run.stderr


def test_stale_and_interrupted_results_have_failed_once():
    measure(save_field("a.tif"), save_field("b.tif"), save_field("c.tif"))
    measure(save_broken("a.tif"), "c.tif", code=1)
    header, *rows = read_rows("out/measure.csv")
    stopped = {"status": "error", "warning": "interrupted", "objects": "", "foreground": "", "unit": ""}
    rows = [
        [stopped.get(name, text) for name, text in zip(header, row, strict=True)] if row[0] == "b.tif" else row
        for row in rows
    ]
    write_rows("out/measure.csv", [header, *rows])
    run = summarize("out")
    assert len(rows) == 4 and select(run, COUNTS) == ["1,,1", "1,,1", "1,3,0"]
    assert "a.tif (stale)" in run.stderr and "b.tif (interrupted)" in run.stderr and "left out" not in run.stderr


def test_a_folder_in_which_all_failed():
    cli("measure", save_broken("a.tif"), save_broken("b.tif"), "-o", "out", code=1)
    assert select(summarize("out", "--positive", "area", "--report", "r.html"), COUNTS) == ["1,,1"] * 2


def test_methods_suffixes_and_channels_are_kept_apart_with_their_errors(plate):
    measure("in", "--suffix", "small", "--max-area", "17", code=1)
    cli("measure", "-m", "li", "in", "-o", "out", code=1)
    run = summarize("out", *NAMES, "--by", "plate", "--positive", "mean_1")
    assert select(run, "method,suffix,channel,images,errors") == [
        "li,,0,6,2",
        "li,,1,6,2",
        "otsu,small,DAPI,6,2",
        "otsu,,DAPI,6,2",
    ]
    assert run.column("objects")[2:] == ["3", "6"] and "kept apart" in run.stderr and "of its own" in run.stderr


def test_stacks_go_by_time_and_a_broken_one_fails_at_each():
    frames = [noisy(discs(pitch=pitch)) for pitch in (32, 24)]
    save_stack("in/a.tif", frames, "TYX"), save_stack("in/b.tif", frames, "TYX"), save_broken("in/c.tif")
    counts = cli("measure", "-m", "otsu", "in", "-o", "out", code=1).column("objects")[:2]
    assert select(summarize("out", "--by", "time"), f"time,{COUNTS}") == [
        f"{i},3,{2 * int(counts[i])},1" for i in (0, 1)
    ]
    assert select(summarize("out"), "images,errors") == ["2,0", "2,0", "1,1"]
    Path("map.csv").write_text("frame,phase\n0,before\n1,after\n")
    assert select(summarize("out", "--join", "map.csv", "--by", "phase"), "phase,errors") == ["after,1", "before,1"]


def test_labels_and_named_columns_with_odd_names():
    save_field("a.tif", names=("DAPI", "GFP/488, µ>1")), save("labels.png", np.eye(24, 96, dtype=np.uint8) * 255)
    measure("a.tif", "--named-columns")
    name = "mean_GFP/488, µ>1"
    row = summarize("out", "--columns", name, "--columns", f"{name}/MEAN_dapi", "--positive", f"{name} > 60").row
    assert (row[f"{name}_mean"], row[f"{name}/mean_DAPI_median"], row["positive"]) == ("100", "0.25", "1")
    cli("measure", save_field("b.tif"), "--channel", "DAPI", "--labels", "labels.png", "-o", "out")
    assert select(summarize("out"), "method,area_sum") == ["otsu,60", "labels,24"]


def test_a_division_by_zero_is_neither_positive_nor_negative():
    run = summarize(write_tables({"a.png": [0, 1, 30]}), "--positive", "area/mean_1>2")
    assert select(run, "objects,positive,positive_percent") == ["3,1,50"] and "no value for 1 of 3" in run.stderr


def test_unlike_units_are_an_error():
    save_field("p_A01_s1.tif"), save_field("p_A01_s2.tif", PhysicalSizeX=0.5, PhysicalSizeY=0.5)
    measure("p_A01_s1.tif", "p_A01_s2.tif")
    assert "p_A01_s2.tif in um^2" in summarize("out", *NAMES, "--by", "well", code=1).stderr
    assert "a cutoff for area would mix" in summarize("out", "--positive", "area>9", code=1).stderr
    run = summarize("out", "--positive", "mean_1>99")
    assert select(run, "unit,positive") == ["px,1", "um,1"] and "cannot be compared" in run.stderr


def test_volumes_do_not_mix_with_planes():
    cli("measure", "--volume", save_stack("a.tif", [noisy(discs())] * 3, "ZYX"), "-o", "out")
    cli("measure", save("b.png", noisy(discs())), "-o", "out")
    assert re.search(r"a.tif in \w+\^3, b.png in px\^2", summarize("out", "--by", "method", code=1).stderr)


def test_unlike_markers_are_an_error():
    save_field("in/a.tif"), save_field("in/b.tif", names=("DAPI", "RFP")), measure("in")
    assert "GFP in in/a.tif, RFP in in/b.tif" in summarize("out", "--positive", "mean_1>9", code=1).stderr
    assert select(summarize("out", "--columns", "mean_0"), "mean_0_mean,warnings") == ["200,0", "200,1"]
    measure("in", "--named-columns")
    assert "mean_GFP, but not in/b.tif" in summarize("out", "--by", "method", "--columns", "mean_GFP", code=1).stderr
    run = summarize("out", "--positive", "mean_GFP>99")
    assert run.column("positive") == ["1", ""] and "no value for 3 of 6" in run.stderr


def test_unlike_markers_from_separate_runs_or_an_earlier_release_are_an_error():
    measure(save_field("a.tif")), measure(save_field("b.tif", names=("DAPI", "x; y=2")))
    assert "GFP in a.tif, x; y=2 in b.tif" in summarize("out", "--columns", "mean_1", code=1).stderr
    measure("a.tif", "b.tif")
    lines = Path("out/measure.csv").read_text().splitlines()
    assert lines[0].endswith(",unit,channel_names") and lines[1].endswith(",0=DAPI; 1=GFP")
    Path("out/measure.csv").write_text("".join(line.rpartition(",")[0] + "\n" for line in lines))
    assert "channel 1 is x; y=2 in b.tif, but GFP" in summarize("out", "--columns", "mean_1", code=1).stderr


def test_channel_files_tell_the_markers():
    for well, marker in (("A1", "gfp"), ("A2", "rfp")):
        files = [save(f"{well}_{name}.png", noisy(discs())) for name in ("dapi", marker)]
        measure(*files, "--channel-files", f"_dapi,_{marker}")
    assert "gfp in A1_dapi.png, rfp in A2_dapi.png" in summarize("out", "--columns", "mean_1", code=1).stderr
    assert summarize("out", "--columns", "mean_0").column("objects") == ["12", "12"]


def test_unlike_settings_get_a_warning():
    measure(save_field("a.tif")), measure(save_field("b.tif"), "--min-area", "17")
    assert "b.tif with -m otsu --channel DAPI --min-area 17" in summarize("out", "--strict", code=1).stderr


def test_several_folders():
    write_tables({"A01.png": [1, 2]}, "plate1"), write_tables({"A01.png": [1, 2, 3]}, "plate2")
    by_well = ["--names", "{well}", "--by", "well"]
    assert summarize("plate1", "plate1/", Path("plate1").resolve()).row["objects"] == "2"
    assert summarize("plate*", *by_well).row["objects"] == "5"
    assert select(summarize("plate2", "plate1"), "folder,objects") == ["plate1,2", "plate2,3"]
    shutil.copytree("plate1", "copy")
    run = summarize("plate1", "copy", *by_well)
    assert select(run, "folder,objects") == ["copy,2", "plate1,2"] and "differ in folder" in run.stderr


@pytest.mark.parametrize("release", ["457d230", "533a08e"])
def test_the_tables_of_earlier_releases(release):
    shutil.copytree(ROOT / f"tests/release_{release}/out", "out")
    before = {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path("out").iterdir()}
    rows = summarize("out", "--by", "file,frame", "--report", "r.html").rows
    stored = sorted(table("out/measure.csv"), key=lambda row: row["file"])
    for row, image in zip(rows, stored, strict=True):
        assert (row["file"], row["objects"], row["unit"]) == (image["file"], image["objects"], image["unit"])
        assert float(row["area_sum"]) == pytest.approx(float(image["area"]))
    assert before == {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in Path("out").iterdir()}


def test_it_needs_no_image_and_makes_no_ledger(plate):
    expected = summarize("out").stdout
    shutil.rmtree("in"), Path("out", LEDGER).unlink()
    names, modified = os.listdir("out"), os.stat("out").st_mtime_ns
    assert summarize("out").stdout == expected and (os.listdir("out"), os.stat("out").st_mtime_ns) == (names, modified)


@pytest.mark.parametrize("names", ["measure", "objects", "measure objects"])
@pytest.mark.parametrize(
    "form",
    [
        {"delimiter": ";", "encoding": "cp1252"},
        {"delimiter": ";", "start": "\ufeffsep=;\r\n"},
        {"delimiter": "\t", "encoding": "utf-16"},
        {"lineterminator": "\r", "quoting": 1},
        {"garbles": True},
    ],
    ids=str,
)
def test_tables_that_a_spreadsheet_has_sorted_and_saved(form, names):
    measure(save_field("Zürich, 1.tif", PhysicalSizeX=0.3, PhysicalSizeY=0.3), save_field("=b.tif", (9, 99)))
    words = ["out", "--columns", "area,circularity", "--positive", "mean_1"]
    expected, form = summarize(*words), dict(form)
    garbles = form.pop("garbles", False)
    for name in names.split():
        header, *rows = read_rows(f"out/{name}.csv")
        if form.get("delimiter") == ";":
            rows = [[re.sub(r"^(\d+)\.(\d+)$", r"\1,\2", text) for text in row] for row in rows]
        if garbles:
            rows = [[text.encode().decode("cp1252") for text in row] for row in rows]
        write_rows(f"out/{name}.csv", [header, *rows[::-1], [""] * len(header), ["Total", "", ""]], **form)
    assert summarize(*words).stdout == expected.stdout
    assert select(expected, "file,objects") == ["./=b.tif,2", "Zürich, 1.tif,3"]


def test_columns_that_the_user_has_added():
    write_tables({"a.png": [1, 2], "b.png": [3]})
    for name, added in (("measure", ["Mouse", "m1", "m1"]), ("objects", ["my score", "2", "#DIV/0!", "4"])):
        rows = read_rows(f"out/{name}.csv")
        write_rows(f"out/{name}.csv", [[row[0], text, *row[1:]] for row, text in zip(rows, added, strict=True)])
    assert select(summarize("out", "--by", "mouse", "--columns", "my score"), "Mouse,my score_mean") == ["m1,3"]


@pytest.mark.parametrize("text", ["1,234", "1.234.567", "bright"])
def test_a_number_in_doubt_is_refused(text):
    said = summarize(write_tables({"a.png": [1, text]}), "--columns", "mean_1", code=1).stderr
    assert f"objects.csv: '{text}' in the column mean_1" in said


@pytest.mark.parametrize(
    ("name", "edit", "expected", "said"),
    [
        ("objects", lambda rows: rows[:-1], ["2,0,0", "2,1,0"], "b.png (2 rows for 3)"),
        ("objects", lambda rows: rows[:3], ["2,0,0", ",0,1"], "b.png (0 rows for 3)"),
        ("objects", lambda rows: rows + rows[1:3], [",0,1", "3,0,0"], "a.png (4 rows for 2)"),
        ("measure", lambda rows: rows[:2], ["2,0,0"], "1.png are left out"),
        ("measure", lambda rows: rows + rows[1:2], ["2,0,0", "3,0,0"], "repeats 1 image, of a.png"),
    ],
)
def test_deleted_and_repeated_rows(name, edit, expected, said):
    write_tables({"a.png": [1, 2], "b.png": [3, 4, 5]})
    write_rows(f"out/{name}.csv", edit(read_rows(f"out/{name}.csv")))
    run = summarize("out", "--strict", code=1)
    assert select(run, "objects,warnings,errors") == expected and said in run.stderr


def test_a_torn_missing_or_foreign_table():
    measure(save_field("a.tif"))
    objects = Path("out/objects.csv")
    objects.write_bytes(objects.read_bytes()[:-40])
    assert "a.tif (2 rows for 3)" in summarize("out").stderr
    objects.write_text("x,y\n1,2\n")
    assert "objects.csv is not as measure wrote it" in summarize("out", code=1).stderr
    objects.unlink()
    assert "objects.csv is missing" in summarize("out", code=1).stderr
    assert (
        "has no measure.csv" in summarize(".", code=2).stderr and "not a folder" in summarize("nowhere", code=2).stderr
    )


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--columns", "mean1"], "no column 'mean1'; did you mean 'mean_1'? There are area, diameter, mean_1"),
        (["--columns", "area/ring"], "no column 'ring'"),
        (["--by", "dose"], "--names and --join add others"),
        (["--positive", "area>=3"], "write a column, > or <, and a number"),
        (["--positive", "area>1,000"], "a decimal point"),
        (["--positive", "area>nan"], "write a column"),
        (["--positive", "open('made','w')>1"], "no column"),
        (["--positive", "area>3", "-m", "li"], "needs --positive with a column and no cutoff"),
        (["--positive", "area", "-m", "auto"], "auto needs pixels"),
        (["--positive", "area", "-m", "otsuu"], "did you mean 'otsu'"),
        (["-o", "out/objects.csv"], "kept for the results"),
        (["--report", "other/Measure.csv"], "kept for the results"),
        (["--join", "map.csv", "-o", "./map.csv"], "would overwrite map.csv"),
        (["-o", "s.csv", "--report", "s.csv"], "would overwrite the file of -o"),
        (["-o", "a.png"], "such as summary.csv"),
        (["-o", "s.xlsx"], "such as summary.csv"),
    ],
)
def test_wrong_usage_is_named_and_nothing_is_written(words, said):
    write_tables({"a.png": [1, 2]}), Path("map.csv").write_text("file,dose\na,1\n")
    assert said in summarize("out", *words, code=2).stderr and sorted(os.listdir()) == ["map.csv", "out"]


def test_json_and_the_library_give_the_same_rows(plate):
    run = summarize("out", *NAMES, "--by", "well", "--positive", "mean_1", "-m", "li", "--json", "-o", "s.jsonl")
    summary = entropy_cli.summarize([Path("out")], names=NAMES[1], by=["well"], positive="mean_1", method="li")
    assert list(map(json.loads, run.stdout.splitlines())) == summary.rows and Path("s.jsonl").read_bytes() == run.stdout
    assert run.stderr == "".join(f"entthresh: {text}\n" for text in summary.remarks + summary.warnings)
    assert pd.DataFrame(summary.rows).objects.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    "arguments", [{"folders": []}, {"folders": 3}, {"by": [1]}, {"positive": 3}, {"join": "no.csv"}]
)
def test_the_library_refuses_wrong_arguments(arguments):
    with pytest.raises(entropy_cli.EntthreshError):
        entropy_cli.summarize(**{"folders": write_tables({"a.png": [1]})} | arguments)


def test_nothing_else_loads_it():
    script = "import sys; sys.modules['entropy_cli.summarizing'] = None; from entropy_cli import measure, tune"
    for words in (["--help"], ["summarize", "--help"], ["measure", save("a.png")]):
        command = [sys.executable, "-c", f"{script}; from entropy_cli.cli import run; run()", *words]
        assert subprocess.run(command, capture_output=True).returncode == 0
