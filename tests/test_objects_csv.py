"""`objects.csv` over reruns, and `measure`'s report."""

import csv
import os
import re
import subprocess
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from support import HAS_BROWSER, PROGRAM, SAMPLES, blobs, cli, in_browser, load, save, table

from entropy_cli.report.overlay import OUTLINE_COLOUR

OBJECTS = Path("out/objects.csv")


def measured(*words, code=0):
    return cli("measure", *words, "-o", "out", code=code)


def assert_tables_agree():
    expected = Counter({row["output"]: int(row["objects"] or 0) for row in table("out/measure.csv")})
    assert Counter(row["output"] for row in table(OBJECTS)) == expected


def test_reruns_replace_and_other_kinds_add_columns():
    odd_name = '=b,"\n.png' if os.name == "posix" else "=b,.png"
    measured(save("a.png"), save(odd_name, blobs(1)), "-m", "otsu")
    first = table(OBJECTS)
    assert first[-1]["file"] == f"./{odd_name}"
    measured(save("c.png", np.dstack([blobs()] * 3)), "a.png", "-m", "otsu", "--min-area", "30")
    assert_tables_agree()
    rows = table(OBJECTS)
    assert {key: rows[0][key] for key in first[0]} == next(row for row in first if row["file"] != "a.png")
    assert {(row["file"], bool(row["mean_gray"]), bool(row["mean_r"])) for row in rows if len(row["file"]) == 5} == {
        ("a.png", True, False),
        ("c.png", False, True),
    }
    assert "tell them apart" in measured("a.png", "-m", "li").stderr
    measured("a.png", "-m", "li", "--suffix", "x"), cli("threshold", "a.png", "--suffix", "x", "-o", "out")
    assert_tables_agree()
    assert load("out/a.x.labels.png").max() > 1


def test_no_threshold_removes_the_objects_and_a_failure_keeps_them():
    measured(save("a.png"), save("b.png"))
    save("a.png", np.uint8(blobs() > 190)), Path("b.png").write_bytes(b"x")
    measured("a.png", "b.png", "--min-fraction", "0.4", code=1)
    assert {row["file"] for row in table(OBJECTS)} == {"b.png"}
    assert_tables_agree()


def test_a_spreadsheets_copy_keeps_its_notes():
    measured(save("a.png"), save("b.png", blobs(1)), "-m", "otsu")
    rows = [row | {"note": f"{row['file']} {row['label']}"} for row in table(OBJECTS)]
    with OBJECTS.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader(), writer.writerows(rows)
    measured("a.png", "-m", "otsu")
    assert sorted(row["note"] for row in table(OBJECTS)) == sorted(row["note"] for row in rows)
    OBJECTS.write_text("my,own\n1,2\n")
    assert "not in entthresh's format" in measured("a.png", code=1).stderr and OBJECTS.read_text() == "my,own\n1,2\n"


def test_skip_existing_redoes_what_is_missing():
    rows = measured(save("a.png")).rows
    run = measured("a.png", "--skip-existing", "-v")
    assert "1 skipped" in run.stderr and run.rows == rows
    OBJECTS.unlink()
    assert "1 done" in measured("a.png", "--skip-existing", "-v").stderr
    assert "1 done" in measured("a.png", "--skip-existing", "-v", "--overlay").stderr
    assert_tables_agree()


def test_one_named_output_has_its_objects_beside_it():
    row = cli("measure", save("a.png"), "-o", "mine.png").row
    assert len(table("mine.objects.csv")) == int(row["objects"]) == load("mine.png").max()


def test_concurrent_runs_lose_nothing():
    names = [save(f"{seed}.png", blobs(seed)) for seed in range(6)]
    runs = [subprocess.Popen([*PROGRAM, "measure", name, "-o", "out"], stdout=subprocess.DEVNULL) for name in names]
    assert [run.wait() for run in runs] == [0] * 6 and {row["file"] for row in table(OBJECTS)} == set(names)
    assert_tables_agree()


@pytest.mark.skipif(not HAS_BROWSER, reason="needs Chromium on the PATH")
def test_the_report_in_a_browser(tmp_path):
    empty, wells = save("<img src=x onerror=document.title=1>.png", np.zeros((9, 9), np.uint8)), SAMPLES / "plate"
    run = measured(wells, empty, "nowhere.png", "-m", "otsu", "--channel", "0", "--split", "--report", "r.html", code=1)
    dom, shot = in_browser(tmp_path / "r.html")
    listed = re.findall(r"<tr><td>(?:<a .*?>)?(.*?)</td><td>(.*?)</td>", dom)
    assert [name[:7] for name, _ in listed[:2]] == ["nowhere", "&lt;img"] and "<title>entthresh measure<" in dom
    assert [count for _, count in listed[2:]] == run.column("objects")[:2]
    assert sum(map(int, re.findall(r"<title>(\d+) from", dom))) == len(table(OBJECTS)) > 50
    assert all((np.abs(shot - colour).sum(axis=2) < 70).sum() > 200 for colour in (OUTLINE_COLOUR, (70, 115, 181)))


def test_measuring_given_labels_keeps_a_methods_result():
    image, mask = save("a.png"), save("mask.png", blobs() > 150)
    for words in (["-m", "otsu"], ["--labels", mask], ["--labels", mask], ["-m", "otsu"]):
        cli("measure", image, *words, "-o", "out")
    outputs = {(row["method"], row["output"]) for row in table("out/measure.csv")}
    assert outputs == {("otsu", "a.otsu.labels.png"), ("labels", "a.labels.png")}
    assert outputs == {(row["method"], row["output"]) for row in table("out/objects.csv")}
