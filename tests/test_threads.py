"""One file on several threads, and the machine's limits."""

import itertools
import os
import random
import threading
import time
from contextlib import closing, suppress
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from jobs import tell_threads
from scipy import ndimage
from support import ROOT, blobs, cli, files_in, ome_zarr, save

from entropy_cli.batch.executors.processes import ProcessExecutor
from entropy_cli.core import machine
from entropy_cli.core.errors import InputError
from entropy_cli.core.files import retry_while_open
from entropy_cli.core.threads import Cancelled, map_in_threads, run_tasks, use_threads
from entropy_cli.images.reading import open_picture
from entropy_cli.measuring.splitting import compute_distance

LARGE = 1 << 20


@given(st.integers(1, 5), st.integers(0, 30), st.sampled_from([1, LARGE // 3, LARGE, 1 << 30]))
def test_nested_work_keeps_its_order_and_its_threads(size, count, pixels):
    seen, before = set(), threading.active_count()

    def leaf(number):
        seen.add(threading.get_ident())
        time.sleep(random.Random(number).random() / 5000)
        return number

    with use_threads(lambda: size):
        sums = list(map_in_threads(lambda end: list(map_in_threads(leaf, range(end), LARGE)), range(count), pixels))
    assert sums == [list(range(end)) for end in range(count)]
    assert len(seen) <= size and threading.active_count() <= before


def test_threads_work_at_once():
    meeting = threading.Barrier(3, timeout=60)
    with use_threads(lambda: 3):
        assert sorted(map_in_threads(lambda _: meeting.wait(), range(3), LARGE)) == [0, 1, 2]


@pytest.mark.parametrize("pixels", [1, LARGE])
def test_an_error_comes_in_its_turn_and_nothing_is_read_far_ahead(pixels):
    def items():
        yield from (1, 2, 0, 4)
        raise KeyError

    for function, results, error in ((lambda n: 4 // n, [4, 2], ZeroDivisionError), (abs, [1, 2, 0, 4], KeyError)):
        found = []
        with use_threads(lambda: 4), pytest.raises(error):
            found.extend(map_in_threads(function, items(), pixels))
        assert found == results
    source = iter(range(1000))
    with use_threads(lambda: 64):
        next(map_in_threads(abs, source, LARGE, ahead=5 * LARGE))
    assert next(source) == 5


def test_tasks_run_at_once_and_keep_their_order():
    meeting, progress = threading.Barrier(3, timeout=60), []

    def task(number):
        meeting.wait()
        return sum(map_in_threads(abs, range(number), LARGE))

    with use_threads(3):
        assert run_tasks(task, range(6), progress.append) == [0, 0, 1, 3, 6, 10]
    assert progress == [done / 6 for done in range(1, 7)] and run_tasks(abs, [-1, 2]) == [1, 2]
    with use_threads(2), pytest.raises(ZeroDivisionError):
        run_tasks(lambda number: 1 / number, [1, 0, 2])


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("run", [run_tasks, lambda work, items: list(map_in_threads(work, items, LARGE))])
def test_cancelled_work_stops_early(run, count):
    cancel, begun = threading.Event(), []

    def work(number):
        begun.append(number)
        if number == 5:
            cancel.set()
        if number > 5:
            cancel.wait(60)

    with pytest.raises(Cancelled), use_threads(count, cancel):
        run(work, range(1000))
    assert 5 in begun and len(begun) <= 5 + count and run_tasks(abs, [-1]) == [1]


def test_a_failure_cancels_what_the_other_threads_do():
    has_begun, ends = threading.Event(), []

    def work(is_endless):
        if not is_endless:
            has_begun.wait(60)
            raise KeyError
        has_begun.set()
        try:
            for _ in map_in_threads(abs, itertools.count(), LARGE):
                pass
        finally:
            ends.append(True)

    with pytest.raises(KeyError), use_threads(2):
        run_tasks(work, [False, True])
    assert ends


@pytest.mark.parametrize(("jobs", "shares"), [(1, [4]), (2, [2, 2]), (3, [1, 1, 2]), (8, [1, 1, 1, 1])])
def test_idle_workers_lend_their_cores(jobs, shares, each_way_of_starting_workers):
    held, deadline = range(jobs)[-4:], time.monotonic() + 600  # only a failure waits for that
    for job in held:
        Path(f"hold{job}").touch(), Path(f"threads{job}").write_text("0")

    def once_all_cores_are_given(busy):
        while sum(counts := sorted(int(retry_while_open(Path(f"threads{job}").read_text)) for job in busy)) < 4:
            next(events)
            assert time.monotonic() < deadline, counts
        return counts

    with closing(ProcessExecutor(workers=4, memory=2000).run(tell_threads, range(jobs))) as events:
        assert once_all_cores_are_given(held) == shares
        for job in held[:-1]:
            Path(f"hold{job}").unlink()
        assert once_all_cores_are_given(held[-1:]) == [4]


@pytest.fixture
def fine_shares(monkeypatch, small_strips):
    small_strips()
    monkeypatch.setattr("entropy_cli.core.threads._CHUNK_PIXELS", 1)
    monkeypatch.setattr("entropy_cli.core.threads._CHUNK_SECONDS", 0)
    monkeypatch.setattr("entropy_cli.pipeline.inputs._MIN_THREADED_FRAME_PIXELS", 1)


COMMANDS = [
    "threshold -m chang --mask region.png --overlay",
    "threshold -m auto --scope file --fill-holes --min-area 5",
    "threshold -m page --bilevel --format tiff",
    "threshold -m otsu --window 32 --blur 1 --ignore 70",
    "threshold -m otsu --filter median:7 --filter spots:5 --filter texture:3 --scope file",
    "quantize --flatten --scope file --scores",
    "compare -m kapur -m sauvola --truth region.png --montage",
    "measure -m otsu --split --overlay",
    "measure -m li --volume",
    f"measure --settings {ROOT / 'tests/model_version_1/gray.toml'} --mask region.png",
]


@pytest.mark.parametrize("words", COMMANDS, ids=lambda words: words.replace(str(ROOT), ""))
@pytest.mark.parametrize("name", ["stack.tif", "tiles.tif", "stack.zarr", "a.png"])
def test_results_do_not_depend_on_the_threads(words, name, fine_shares):
    stack = np.stack([blobs(seed, (96, 112)) for seed in range(6)])
    floats = np.where(stack == 66, np.nan, stack + np.random.default_rng(0).random(stack.shape)).astype("f4")
    with tifffile.TiffWriter("stack.tif") as file:
        for plane in floats:
            file.write(plane, compression="zlib", rowsperstrip=7, metadata=None)
    tifffile.imwrite("tiles.tif", np.dstack(stack[:3]), tile=(32, 32), compression="zlib")
    ome_zarr("stack.zarr", stack.astype("u2") * 9, (2, 32, 32)), save("a.png", stack[0])
    save("region.png", blobs(9, (96, 112), 0) < 120)
    outcomes = []
    for jobs in (1, 5):
        rows = cli(*words.split(), name, "-j", jobs, "-o", jobs).rows
        images = [one for one in files_in(str(jobs)) if one != "compare.csv" and "montage" not in one]
        contents = [Path(str(jobs), one).read_bytes().partition(b"urn:uuid")[0] for one in images]
        outcomes.append(([row | {"output": "", "seconds": ""} for row in rows], images, contents))
    assert outcomes[0] == outcomes[1]


def test_a_damaged_frame_is_the_same_error_on_threads(fine_shares):
    tifffile.imwrite("a.tif", np.stack([blobs(seed) for seed in range(8)]), compression="zlib")
    with tifffile.TiffFile("a.tif") as tiff, open("a.tif", "r+b") as file:
        file.seek(tiff.pages[5].dataoffsets[0] + 20), file.write(bytes(200))
    alone, shared = (cli("threshold", "a.tif", "-j", jobs, code=1) for jobs in (1, 4))
    assert alone.stderr == shared.stderr and "damaged" in shared.stderr
    assert not any(name.endswith(".tif") for name in files_in("entthresh-out"))


def unlocked_seeks(path, monkeypatch):
    """tifffile moves the file's position in places that are easy to overlook."""
    found, seek = [], tifffile.FileHandle.seek

    def watched(self, *where):
        found.extend([where] * (self.has_lock and not self.lock._is_owned()))
        return seek(self, *where)

    with suppress(InputError), open_picture(str(path)) as picture, monkeypatch.context() as patch:
        patch.setattr(tifffile.FileHandle, "seek", watched)
        for frame in picture.frames(0):
            list(frame.blocks(0)), list(frame.coverage(0) if frame.coverage else ())
    return found


def test_a_tiff_is_read_only_under_its_lock(monkeypatch):
    tifffile.imwrite("a.tif", np.stack([np.dstack([blobs()] * 3)] * 2), compression="jpeg", rowsperstrip=16)
    assert unlocked_seeks("a.tif", monkeypatch) == []


def test_real_tiffs_are_read_only_under_their_locks(data, monkeypatch):
    kinds = (".tif", ".tiff", ".svs")
    paths = [
        one for name in ("formats", "faults", "instruments") for one in (data / name).rglob("*") if one.suffix in kinds
    ]
    assert len(paths) > 50 and [path.name for path in paths if unlocked_seeks(path, monkeypatch)] == []


SLURM = "slurm/uid_1/job_7"
LAYOUTS = {
    "version 2": (
        f"0::/{SLURM}/step_0\n",
        ["/ {} rw - cgroup2 cgroup2 rw"],
        {f"{SLURM}/memory.max": "3000000", f"{SLURM}/step_0/memory.max": "max", "slurm/memory.max": "9000000"}
        | {f"{SLURM}/step_0/cpu.max": "max 100000", "slurm/cpu.max": "250000 100000", "other/memory.max": "5"},
    ),
    "version 1": (
        f"4:memory:/{SLURM}\n2:cpu,cpuacct:/{SLURM}/step_0\n1:cpuset:/other\n",
        ["/ {}/memory rw shared:9 - cgroup cgroup rw,memory", "/ {}/cpu rw - cgroup cgroup rw,cpu,cpuacct"],
        {f"memory/{SLURM}/memory.limit_in_bytes": "3000000", "memory/memory.limit_in_bytes": str(2**63 - 4096)}
        | {f"cpu/{SLURM}/cpu.cfs_quota_us": "300000", f"cpu/{SLURM}/cpu.cfs_period_us": "100000"}
        | {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
    ),
    "container": (
        "0::/docker/abc\n",
        ["/docker/abc {} rw - cgroup2 cgroup2 rw"],
        {"memory.max": "3000000", "cpu.max": "300000 100000"},
    ),
}


@pytest.mark.posix
@pytest.mark.parametrize("layout", LAYOUTS)
def test_limits_of_the_own_control_group_and_its_parents(layout, monkeypatch, tmp_path):
    memberships, mounts, limits = LAYOUTS[layout]
    mounted = "".join(f"33 32 0:30 {line.format(tmp_path / 'groups')}\n" for line in mounts)
    files = {"proc/self/cgroup": memberships, "proc/self/mountinfo": mounted}
    for name, text in (files | {f"groups/{name}": text for name, text in limits.items()}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True), Path(name).write_text(text)
    monkeypatch.setattr(machine, "_PROC", "proc")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.count_usable_cores(), machine.measure_usable_memory()) == (3, 3_000_000)


@pytest.mark.parametrize("side", [96, 700])
def test_distances_are_exact_whichever_routine_opencv_chooses(side):
    """It chooses by the size and by its own threads, and the last digits would decide where objects are cut."""
    mask = ndimage.gaussian_filter(np.random.default_rng(0).random((side, side + 3)), 8) > 0.495
    before = cv2.getNumThreads()
    cv2.setNumThreads(1)
    distances = compute_distance(mask, (1, 1))
    cv2.setNumThreads(before)
    assert np.array_equal(distances, ndimage.distance_transform_edt(mask).astype("f4"))
