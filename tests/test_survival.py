"""Batches under strain: concurrent runs, signals, crashes and full disks."""

import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from jobs import hold_memory
from support import GATED, PROGRAM, blobs, cli, files_in, gated_folder, load, save, shell, table

from entropy_cli.batch.executors.processes import ProcessExecutor
from entropy_cli.batch.plan import BatchPlan

CSV = "entthresh-out/thresholds.csv"


def test_rows_keep_the_input_order_whatever_the_workers(each_way_of_starting_workers):
    names = [save(f"{9 - seed}.png", blobs(seed, (600, 600) if seed == 0 else (20, 20))) for seed in range(10)]
    runs = [cli("threshold", *names, "-j", jobs) for jobs in (1, 4)]
    assert runs[0].stdout == runs[1].stdout and runs[0].column("file") == names


def test_concurrent_runs_lose_no_row():
    names = [save(f"{seed}.png", blobs(seed)) for seed in range(8)]
    runs = [subprocess.Popen([*PROGRAM, "threshold", name, names[0]], stdout=subprocess.DEVNULL) for name in names]
    assert [run.wait() for run in runs] == [0] * 8
    assert sorted(row["file"] for row in table(CSV)) == names and len(os.listdir("entthresh-out")) == 10


@pytest.mark.parametrize(
    "words",
    [
        "threshold -m auto --overlay --scope batch",
        "measure -m otsu --split --outlines roi --report r.html",
        "quantize -n 3 --scores",
        "threshold -m page -o book.pdf",
    ],
)
def test_workers_give_what_one_process_does(words, each_way_of_starting_workers):
    save("in/a.png"), save("in/b.png", blobs(1)), Path("in/bad.png").write_text("no image")
    results = []
    for flags in (["-j1", "-vv"], ["-j2"]):
        run = cli(*words.split(), "in", *flags, code=1)
        results.append((run.stdout, {name: Path(name).read_bytes() for name in files_in(".")}))
    assert results[0] == results[1] and b",ok," in run.stdout


# As a script, which a spawned worker imports too.
GATED_PROGRAM = f"""{GATED}
if __name__ == "__main__":
    import multiprocessing, sys
    from entropy_cli.batch.executors import processes
    from entropy_cli.cli import run

    processes._CONTEXT = multiprocessing.get_context(sys.argv.pop(1))
    run()
"""


@pytest.mark.parametrize(
    ("kind", "status"),
    [pytest.param(*case, marks=pytest.mark.posix) for case in [("SIGINT", 130), ("SIGTERM", 143)]] + [("kill", None)],
)
def test_a_stopped_run_keeps_its_work_and_can_be_finished(kind, status, each_way_of_starting_workers):
    gated_folder(early=5, late=4)
    words = ["threshold", "in", "-j2", "--csv", "rows.csv"]
    Path("gated.py").write_text(GATED_PROGRAM)
    program = [sys.executable, "gated.py", each_way_of_starting_workers]
    with subprocess.Popen(
        [*program, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True
    ) as run:
        for _ in range(1 + 5):
            run.stdout.readline()
        os.killpg(run.pid, getattr(signal, kind)) if status else run.kill()
        if not status:  # its workers must end by themselves, as they hold the pipes too
            run.wait(), os.unlink("GATE")
        assert run.communicate()[1] == b"" and status in (run.returncode, None)
    rows = table(CSV)
    assert len(rows) == 5 and all(load(f"entthresh-out/{row['output']}").any() for row in rows)
    assert kind == "kill" or len(table("rows.csv")) == 5 == len(os.listdir("entthresh-out")) - 2
    assert len(cli(*words, "--skip-existing").rows) == len(table(CSV)) == 9 == len(os.listdir("entthresh-out")) - 2


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    for words in (["threshold", save("a.png")], ["threshold", "a.png", "-o", "-"], ["methods"]):
        done = subprocess.run([*PROGRAM, *words], stdout=writer, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (0, b"")


def test_a_crashing_decoder_costs_one_input(monkeypatch, each_way_of_starting_workers):
    class Crash:
        def __reduce__(self):  # which the worker calls as it takes its job
            return os._exit, (3,)

    monkeypatch.setattr(
        BatchPlan, "make_job", lambda plan, at, real=BatchPlan.make_job: Crash() if at == 1 else real(plan, at)
    )
    run = cli("threshold", *(save(f"{seed}.png") for seed in range(4)), "-j1", code=1)
    assert (
        run.column("status") == ["ok", "error", "ok", "ok"]
        and "1.png: the process that worked on it crashed" in run.stderr
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk():
    import resource

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (24000, 24000))

    run = shell(
        "threshold", save("noisy.png", blobs(shape=(500, 500), noise=60)), save("a.png"), preexec_fn=limit_file_size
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


def test_workers_are_limited_by_memory(each_way_of_starting_workers):
    events = ProcessExecutor(workers=3, memory=2000).run(hold_memory, range(6))
    assert [event[1] for event in events if isinstance(event, tuple)] == [False] * 6
