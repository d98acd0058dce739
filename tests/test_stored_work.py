"""Reruns in an output folder: nothing is lost unannounced, and nothing old passes for new."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, blobs, cli, files_in, load, save, table

from entropy_cli import threshold

pytestmark = pytest.mark.usefixtures("in_one_process")

OUT = Path("entthresh-out")
CSV = OUT / "thresholds.csv"
COLOUR = np.dstack([blobs(seed) for seed in range(3)])


def records(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("released", [False, True])
def test_skip_existing_redoes_what_had_other_settings(released):
    shutil.copytree(ROOT / "tests/release_be220b0/out", OUT) if released else cli("threshold", save("gray.png"))
    row = cli("threshold", save("gray.png"), "--invert", "--skip-existing").row
    assert np.array_equal(load(row["output"]), threshold(blobs(), invert=True).apply(blobs()))
    assert "1 skipped" in cli("threshold", "gray.png", "--invert", "--skip-existing", "-v").stderr


def test_skip_existing_keeps_the_report_whole():
    words = ["compare", save("a.png"), save("b.png"), "-m", "li", "--montage", "--report", "r.html"]
    cli(*words)
    kept = os.stat(OUT / "a.montage.png").st_ino
    cli(*words, "--skip-existing")
    page = Path("r.html").read_text()
    assert "over 2 images" in page and page.count("<details>") == 2 and os.stat(OUT / "a.montage.png").st_ino == kept


def test_a_rerun_without_a_threshold_removes_the_old_result():
    save("a.png", np.array([[1] * 9 + [2, 9]], np.uint8))
    cli("threshold", "a.png"), cli("threshold", "a.png", "-m", "li")
    assert "removed the earlier output of a.png" in cli("threshold", "a.png", "--min-fraction", "0.4", code=1).stderr
    assert [(row["method"], row["status"]) for row in table(CSV)] == [("li", "ok"), ("kapur", "none")]
    assert files_in(OUT) == ["a.li.png", "thresholds.csv"]
    cli("threshold", "a.png", "-o", "m.png")
    assert "m.png is from an earlier run" in cli("threshold", "a.png", "--min-fraction=0.4", "-om.png", code=1).stderr


def test_a_rerun_that_fails_keeps_the_old_result_and_marks_it():
    cli("threshold", save("a.png"))
    Path("a.png").write_text("damaged")
    for _ in range(2):
        assert "kept the earlier output" in cli("threshold", "a.png", code=1).stderr
        assert [(row["status"], row["warning"]) for row in table(CSV)] == [("ok", "stale"), ("error", "")]
    assert load(OUT / "a.kapur.png").any()
    cli("threshold", save("a.png"), "--skip-existing")
    assert [(row["status"], row["warning"]) for row in table(CSV)] == [("ok", "")]


def test_replacing_other_settings_is_announced():
    cli("threshold", save("a.png", COLOUR), "--channel", "0")
    run = cli("threshold", "a.png", "--channel", "1")
    assert (run.row["warning"], run.row["output"]) == (
        "replaced",
        (OUT / "a.kapur.png").as_posix(),
    ) and "--suffix" in run.stderr
    assert cli("threshold", "a.png", "--channel", "1").stderr == ""
    run = cli("threshold", "a.png", "--channel", "1", "--blur", "1")
    assert run.row["warning"] == "" and "made with other settings" in run.stderr


@pytest.mark.parametrize("words", ["threshold", "quantize", "compare -m li --montage"])
def test_suffixes_share_a_folder(words):
    save("a.png", COLOUR)
    for channel, suffix in (("0", "x.dapi"), ("1", "dapi"), ("2", "my gfp"), ("1", "dapi")):
        assert cli(*words.split(), "a.png", "--channel", channel, "--suffix", suffix).stderr == ""
    *images, name = files_in(OUT)
    assert images == ["a.dapi.png", "a.my gfp.png", "a.x.dapi.png"]
    assert [row["channel"] for row in table(OUT / name)] == ["0", "2", "1"]


def test_a_released_folder_keeps_every_column_of_the_users():
    shutil.copytree(ROOT / "tests/release_be220b0/out", OUT)
    header, *rows = records(CSV)
    edited = [
        [*header, "version", "time", "note", "note"],
        *([*row, "007", "9:30", 'a "b",\nc', "=A1", "beyond"] for row in rows),
    ]
    with open(CSV, "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows(edited)
    assert "version_user" in cli("threshold", save("gray.png")).stderr
    header, *kept, renewed = records(CSV)
    assert ",".join(header[11:]) == "version_user,time_user,note,note,,warning,settings,version,scene,time,slice"
    assert kept == [[*row, *[""] * 6] for row in edited[2:]] and renewed[:16] == edited[1]
    assert CSV.read_bytes().startswith(b"\xef\xbb\xbf")


def test_settings_are_text_to_a_spreadsheet():
    assert cli("threshold", save("a.png"), "--invert").row["settings"] == " -m kapur --invert"
