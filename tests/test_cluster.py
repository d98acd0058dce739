"""`--scheduler`, on a real Dask cluster on the loopback address."""

import os
import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import tifffile
from distributed import Client
from support import GATED, PROGRAM, ROOT, blobs, cli, files_in, gated_folder, load, ome_zarr, save, shell, table


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def started(tmp_path_factory):
    """A scheduler and two workers, which start in a folder other than the user's."""
    address, elsewhere = free_address(), tmp_path_factory.mktemp("cluster")
    quiet = {"cwd": elsewhere, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    dask, local = [sys.executable, "-m", "dask"], ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    processes = [subprocess.Popen([*dask, "scheduler", "--host", address, *local], **quiet)]
    worker = [*dask, "worker", address, "--host", "127.0.0.1", "--nthreads", "1", "--no-nanny", *local]
    processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
    try:
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            client.run(lambda code: exec(code, {}), GATED)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with started(tmp_path_factory) as (address, _):
        yield address


@pytest.fixture
def cluster(tmp_path_factory):
    """For a test that kills some of it."""
    with started(tmp_path_factory) as own:
        yield own


@contextmanager
def halfway(address, *flags):
    """A run that has printed the rows of three inputs, and waits at the gate with four more."""
    gated_folder(early=3, late=4)
    command = [*PROGRAM, "threshold", "in", "-m", "pal-conditional", "--scheduler", address, *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            assert all(run.stdout.readline() for _ in range(1 + 3))
            yield run
        finally:
            run.kill()


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in files_in(folder)}


def test_a_model_goes_to_the_workers_with_the_settings(address):
    cells = load(ROOT / "tests/model_version_1/cells.png")
    save("a.png", cells), shutil.copy(ROOT / "tests/model_version_1/gray.toml", "lab.toml")
    for command in ("threshold", "measure"):
        words = [command, "a.png", "--settings", "lab.toml"]  # which the workers would not find by that name
        cli(*words, "-o", "local"), cli(*words, "-o", "far", "--scheduler", address)
    assert contents("far") == contents("local") and table("far/objects.csv")


def test_the_workers_find_a_networks_file(address):
    shutil.copytree(ROOT / "tests/network_version_1", "lab")
    words = ["measure", "lab/field.png", "--settings", "lab/lab.toml"]
    cli(*words, "-o", "local"), cli(*words, "-o", "far", "--scheduler", address)
    assert contents("far") == contents("local") and len(table("far/objects.csv")) == 32


def test_a_cluster_gives_the_local_results(address):
    for seed in range(40):
        save(f"in/{seed}.png", blobs(seed))
    save("region.png", blobs(1) > 60)
    Path("in/bad.png").write_text("no picture")
    words = ["quantize", "in", "--scope", "batch", "--mask", "region.png"]
    cli(*words, "-o", "local", code=1)
    remote = shell(*words, "-o", "remote", "--scheduler", address)
    assert (remote.code, remote.stderr) == (1, "entthresh: in/bad.png: not an image in a known format\n")
    assert contents("remote") == contents("local")


def test_another_worker_repeats_the_job_of_one_that_dies(cluster):
    address, processes = cluster
    with halfway(address, "-o", "remote") as run:
        processes[1].kill(), os.remove("GATE")
        assert len(run.stdout.readlines()) == 4 and run.wait() == 0
    cli("threshold", "in", "-m", "pal-conditional", "-o", "local")
    assert contents("remote") == contents("local")


def tasks_by_worker(address, *words):
    with Client(address, set_as_default=False) as client:
        before = client.run(lambda dask_worker: dask_worker.state.executed_count)
        run = shell(*words, "-o", "remote", "--scheduler", address)
        after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (run.code, run.stdout.replace(b"remote", b"local")) == (0, shell(*words, "-o", "local").stdout), run.stderr
    assert contents("remote") == contents("local")
    return [after[worker] - before[worker] for worker in after]


def test_one_long_stack_is_shared(address):
    stack = np.stack([blobs(seed, (512, 512)) // 2 + seed for seed in range(4)] * 17)
    tifffile.imwrite("a.tif", stack.reshape(34, 2, 512, 512), imagej=True, metadata={"axes": "TCYX"})
    save("region.png", blobs(1, (512, 512), 0) < 120)
    for words in (
        "threshold -m li --filter spots:9 --channel 1 --mask region.png --overlay",
        "quantize -m otsu --scope file",
    ):
        assert min(tasks_by_worker(address, *words.split(), "a.tif")) >= 2


def test_one_large_plane_is_shared(address):
    plane = np.tile(blobs(0, (1030, 1030)) // 32 * 32, (8, 8))
    plane[5000:] += 9
    ome_zarr("a.zarr", plane, (1024, 4096))
    for words in ("threshold -m otsu --ignore 64", "quantize -m kapur -n 3"):
        assert sum(counts := tasks_by_worker(address, *words.split(), "a.zarr")) > 16 and min(counts) >= 2


def test_losing_the_last_worker_is_told(cluster):
    address, processes = cluster
    with halfway(address) as run:
        processes[1].kill(), processes[2].kill()
        assert b"lost its last worker" in run.stderr.readline()


def test_an_unreachable_scheduler_is_a_clear_error():
    run = shell("threshold", save("a.png"), "--scheduler", address := free_address())
    assert run.code == 1 and run.stderr.startswith(f"entthresh: cannot reach the Dask scheduler at {address}")
    assert len(run.stderr.splitlines()) == 1 and os.listdir() == ["a.png"]


@pytest.mark.parametrize("verbose", [False, True])
def test_losing_the_scheduler_is_one_error(cluster, verbose):
    address, processes = cluster
    with halfway(address, *(["-v"] if verbose else [])) as run:
        processes[0].kill()
        *others, last = run.communicate()[1].decode().splitlines()
    assert run.returncode == 1 and "lost the connection to the Dask scheduler with 4 of 7 inputs to do" in last
    assert "3 done, 0 skipped, 0 failed, 4 not reached" in others[-1] if verbose else others == []
