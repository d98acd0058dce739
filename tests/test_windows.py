"""What is different on Windows. Where it can, a test holds every system to the same."""

import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import PROGRAM, blobs, cli, files_in, frames, load, save, shell, table

from entropy_cli.batch.executors.processes import ProcessExecutor
from entropy_cli.batch.inputs import read_path_list
from entropy_cli.core import machine
from entropy_cli.core.text import join_shell_words, split_shell_words

windows_only = pytest.mark.skipif(sys.platform != "win32", reason="is about Windows")


def test_patterns_are_expanded_once_and_by_us():
    save("in/a[1].png"), save("in/a1.png", blobs(1)), save("plate[2]/b.png")
    assert shell("threshold", "in/a[1].png").column("file") == ["in/a[1].png"]
    for _ in range(2):
        assert shell("threshold", "**/*.png").column("status") == ["ok"] * 3
    assert cli("threshold", "plate[2]/*.png", "--no-images").row["status"] == "ok"


def test_pages_in_subfolders_come_in_natural_order(in_one_process):
    for number in (10, 2, 1):
        save(f"scans/ch1/p{number}.png", blobs(shape=(20, 20 + number)))
    cli("threshold", "scans", "-o", "all.tif")
    assert [pixels.shape[1] for _, pixels in frames("all.tif")] == [21, 22, 30]


@windows_only
@pytest.mark.parametrize(
    ("words", "held"),
    [
        ("measure -o out", "out/measure.csv"),
        ("measure -o out", "out/objects.csv"),
        ("threshold b.png -o book.pdf", "book.pdf"),
        ("threshold -o out --csv rows.csv", "rows.csv"),
        ("measure -o mine.png", "mine.objects.csv"),
    ],
)
def test_a_file_that_is_open_is_named_before_the_work(words, held, in_one_process, monkeypatch):
    monkeypatch.setattr("entropy_cli.core.files._RETRY_SECONDS", 0.1)
    save("b.png"), cli(*words.split(), save("a.png"))
    save("c.png")
    before = {name: Path(name).read_bytes() for name in files_in(".")}
    with open(held, "rb"):
        run = cli(*words.split(), "c.png", code=1)
    assert "close it" in run.stderr and os.path.basename(held) in run.stderr and run.stdout == b""
    assert {name: Path(name).read_bytes() for name in files_in(".")} == before


@windows_only
def test_a_mask_that_is_open_costs_one_input(in_one_process, monkeypatch):
    monkeypatch.setattr("entropy_cli.core.files._RETRY_SECONDS", 0.1)
    cli("threshold", save("a.png"), save("b.png"), "-o", "out")
    with open("out/a.kapur.png", "rb"):
        assert "close it" in cli("threshold", "a.png", "b.png", "--invert", "-o", "out", code=1).stderr
    rows = table("out/thresholds.csv")
    assert [(row["status"], "stale" in row["warning"]) for row in rows] == [
        ("ok", True),
        ("error", False),
        ("ok", False),
    ]


@given(st.lists(st.text("ab \\/'&^*,;()$#é", min_size=1).filter(lambda word: word[-1] != "\\")), st.booleans())
def test_words_are_split_as_they_were_joined(words, on_windows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", "win32" if on_windows else "linux")
        text = join_shell_words(words)
    assert split_shell_words(text) == words


def run_in_the_shell(text):
    """In cmd.exe, or in sh."""
    done = subprocess.run(f"{join_shell_words(PROGRAM)} {text}", shell=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_settings_can_be_pasted_into_the_shell():
    masks = os.path.join("my data", "R&D (1)", "")
    save(f"{masks}a.png", blobs(noise=0) > 120)
    first = cli("threshold", save("a.png"), "--mask", masks, "--suffix", "it's", "-m", "li:origin=min").row
    run_in_the_shell(f"threshold a.png {first['settings']} -o again")
    assert np.array_equal(load("again/a.it's.png"), load(first["output"]))


def test_tunes_command_can_be_pasted_and_logged():
    images = os.path.join("Łódź", "my img")
    save(f"{images}/a.png"), save("masks/a.png", blobs(noise=0) > 120)
    run = shell("tune", images, "--truth", "masks", "-m", "otsu", "--plain", "-o", os.path.join("Łódź", "lab.toml"))
    (command,) = (line.partition("entthresh ")[2] for line in run.stdout.decode().splitlines() if "--settings" in line)
    assert b",ok," in run_in_the_shell(command)


@pytest.mark.parametrize(
    ("name", "encoding"), [("10µm.png", "cp1252"), ("10µm.png", "cp850"), ("Łódź.png", "cp1250"), ("細胞.png", "cp932")]
)
def test_a_list_of_paths_in_a_code_page(name, encoding):
    save(name)
    assert read_path_list(f'a.png\r\n"{name}"\r\n'.encode(encoding), False) == ["a.png", name]
    assert len(read_path_list(f"no {name}".encode(encoding), False)) == 1


@windows_only
def test_no_more_workers_than_windows_can_wait_for(monkeypatch):
    def start(*_):
        started.append(worker := Mock(job=None, threads=1, wants=0, share=0))
        return worker

    started = []
    monkeypatch.setattr("entropy_cli.batch.executors.processes._start", start)
    monkeypatch.setattr("entropy_cli.batch.executors.processes._send", lambda *_: None)
    next(ProcessExecutor(64, 1 << 40).run(abs, range(200)))
    assert len(started) == 61


def test_a_drive_that_numbers_no_files(in_one_process, monkeypatch):
    def without_number(stat):
        return lambda *given, **options: os.stat_result(
            ((found := stat(*given, **options)).st_mode, 0, *found[2:]), {"st_mtime_ns": found.st_mtime_ns}
        )

    save("a.png"), save("b.png", blobs(1))
    with monkeypatch.context() as patch:
        for name in ("stat", "lstat", "fstat"):
            patch.setattr(os, name, without_number(getattr(os, name)))
        for _ in range(2):
            assert cli("threshold", "a.png", "b.png", "--csv", "rows.csv").column("status") == ["ok", "ok"]
        assert "never replaced" in cli("threshold", "a.png", "-o", "./a.png", code=1).stderr


def test_the_usable_memory_is_the_machines(monkeypatch):
    monkeypatch.setattr(machine, "_FALLBACK_MEMORY", 0)
    assert 100 << 20 < machine.measure_usable_memory() < 1 << 46
