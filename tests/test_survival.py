"""Batches under strain: concurrent runs, signals, crashes and full disks."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import GATED, PROGRAM, blobs, cli, files_in, gated_folder, load, save, shell, table

from entropy_cli.batch.executors.base import LINK
from entropy_cli.batch.executors.processes import Processes
from entropy_cli.batch.tasks import base

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals and forked workers")
CSV = "entthresh-out/thresholds.csv"


def test_rows_keep_the_input_order_whatever_the_workers():
    names = [save(f"{9 - seed}.png", blobs(seed, (600, 600) if seed == 0 else (20, 20))) for seed in range(10)]
    runs = [cli("threshold", *names, "-j", jobs) for jobs in (1, 4)]
    assert runs[0].stdout == runs[1].stdout and runs[0].column("file") == names


def test_concurrent_runs_lose_no_row():
    names = [save(f"{seed}.png", blobs(seed)) for seed in range(8)]
    runs = [subprocess.Popen([*PROGRAM, "threshold", name, names[0]], stdout=subprocess.DEVNULL) for name in names]
    assert [run.wait() for run in runs] == [0] * 8
    assert sorted(row["file"] for row in table(CSV)) == names and len(os.listdir("entthresh-out")) == 9


@pytest.mark.parametrize(("kind", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_stopped_run_keeps_its_work_and_can_be_finished(kind, status):
    gated_folder(early=5, late=4)
    words = ["threshold", "in", "-j2", "--csv", "rows.csv"]
    program = [sys.executable, "-c", f"{GATED}\nfrom entropy_cli.cli import run; run()"]
    with subprocess.Popen(
        [*program, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as run:
        for _ in range(1 + 5):
            run.stdout.readline()
        os.killpg(run.pid, kind)
        assert run.communicate()[1] == b"" and run.returncode == status
    rows = table(CSV)
    assert len(rows) == 5 and all(load(f"entthresh-out/{row['output']}").any() for row in rows)
    assert kind == signal.SIGKILL or len(table("rows.csv")) == 5 == len(os.listdir("entthresh-out")) - 1
    assert len(cli(*words, "--skip-existing").rows) == len(table(CSV)) == 9 == len(os.listdir("entthresh-out")) - 1


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    for words in (["threshold", save("a.png")], ["threshold", "a.png", "-o", "-"], ["methods"]):
        done = subprocess.run([*PROGRAM, *words], stdout=writer, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (0, b"")


def test_a_crashing_decoder_costs_one_input(monkeypatch):
    open_data = base.open_data
    monkeypatch.setattr(
        base, "open_data", lambda path, *rest: os._exit(3) if "1.png" in path else open_data(path, *rest)
    )
    run = cli("threshold", *(save(f"{seed}.png") for seed in range(4)), "-j1", code=1)
    assert (
        run.column("status") == ["ok", "error", "ok", "ok"]
        and "1.png: the process that worked on it crashed" in run.stderr
    )


def test_a_full_disk():
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    run = shell(
        "threshold", save("noisy.png", blobs(shape=(400, 400), noise=60)), save("a.png"), preexec_fn=limit_file_size
    )
    assert (run.code, run.stderr) == (1, "entthresh: noisy.png: cannot write its output: file too large\n")
    assert files_in("entthresh-out") == ["a.kapur.png", "thresholds.csv"]
    with open("/dev/full", "wb") as full:
        done = subprocess.run([*PROGRAM, "threshold", "a.png"], stdout=full, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (1, b"entthresh: no space left on device\n")


def test_a_read_only_folder(monkeypatch):
    def refuse(path, *_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), path)

    save("a.png")
    monkeypatch.setattr(os, "mkdir", refuse)
    assert (
        cli("threshold", "a.png", "-o", "out", code=1).stderr
        == "entthresh: cannot write to out: read-only file system\n"
    )


def hold_memory(job):
    """Whether another large job was at work beside this one."""
    LINK.get().reserve(600)
    Path(f"busy{job}").touch()
    time.sleep(0.05)
    company = len(list(Path().glob("busy*"))) > 1
    Path(f"busy{job}").unlink()
    return company


def test_workers_are_limited_by_memory():
    events = Processes(workers=3, memory=2000).run(hold_memory, range(6))
    assert [event[1] for event in events if isinstance(event, tuple)] == [False] * 6
