"""`-vv` shows the records of the logger `entropy_cli`, wherever the work is done."""

import logging
import os
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import blobs, cli, save, shell

from entropy_cli.batch.tasks.debug_log import collect_log, show_log
from entropy_cli.core.threads import map_in_threads, use_threads

LOGGER = logging.getLogger("entropy_cli.tests")
PLUGIN = '''
import logging
from entropy_cli.plugin import image_filter

@image_filter("talker", smallest=1)
def talker(image, size, dark):
    """Log the first pixel, which the tests make different in each frame."""
    first = next(image.strips()).values[0, 0]
    logging.getLogger("entropy_cli.talker").debug("saw %d", first)
    logging.getLogger("another_package").debug("is not ours")
    if first == 99:
        raise RuntimeError("out of order")
    return image
'''
# The program, with workers that are started in the way that its first argument names.
STARTER = """
import multiprocessing, sys
from entropy_cli.batch.executors import processes
from entropy_cli.cli import run
processes._CONTEXT = multiprocessing.get_context(sys.argv.pop(1))
run()
"""
TALKING = ["-m", "otsu", "--filter", "talker:1", "--no-images"]


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    """An environment in which the filter `talker` is installed."""
    site = tmp_path_factory.mktemp("site")
    (site / "talker.py").write_text(PLUGIN)
    (information := site / "talker-1.dist-info").mkdir()
    (information / "METADATA").write_text("Metadata-Version: 2.1\nName: talker\nVersion: 1\n")
    (information / "entry_points.txt").write_text("[entthresh.filters]\ntalker = talker:talker\n")
    return os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")]))}


@pytest.fixture(scope="module")
def address(env, tmp_path_factory):
    """Of a cluster on the loopback address, whose workers have the plugin."""
    pytest.importorskip("distributed")
    from test_cluster import started

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", env["PYTHONPATH"])
        with started(tmp_path_factory) as (address, _):
            yield address


def marked(first_pixel, shape=(48, 64)):
    pixels = blobs(shape=shape)
    pixels[0, 0] = first_pixel
    return pixels


def logged_lines(stderr):
    return [line for line in stderr.splitlines() if "saw" in line]


def check_three_inputs(run_program, scope):
    """Each input's line comes whole and under its name, once for each pass, and only with -vv."""
    words = ["threshold", *(save(f"{number}.png", marked(number)) for number in range(3)), *TALKING, "--scope", scope]
    loud, silent = run_program(*words, "-vv"), run_program(*words, "-v")
    passes = 2 if scope == "batch" else 1
    assert logged_lines(loud.stderr) == [f"entthresh: {number}.png: saw {number}" for number in range(3)] * passes
    assert [line for line in loud.stderr.splitlines() if "saw" not in line] == silent.stderr.splitlines()
    assert loud.stdout == silent.stdout and len(loud.stdout.splitlines()) == 1 + 3


@pytest.mark.parametrize("scope", ["frame", "batch"])
@pytest.mark.parametrize(("start", "jobs"), [("spawn", 1), ("spawn", 2), *[("fork", 2)] * (sys.platform == "linux")])
def test_on_this_machine(env, start, jobs, scope):
    def run_program(*words):
        command = [sys.executable, "-c", STARTER, start, *words, f"-j{jobs}"]
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=300, check=True)

    check_three_inputs(run_program, scope)


@pytest.mark.posix  # Dask can hang under Wine
@pytest.mark.parametrize("scope", ["frame", "batch"])
def test_on_a_cluster(env, address, scope):
    check_three_inputs(lambda *words: shell(*words, "--scheduler", address, env=env), scope)


@pytest.mark.posix
def test_from_the_parts_of_a_stack_that_is_distributed(env, address):
    tifffile.imwrite("a.tif", np.stack([marked(number, (512, 512)) for number in range(68)]))
    run = shell("threshold", "a.tif", *TALKING, "--scheduler", address, "-vv", env=env)
    assert Counter(logged_lines(run.stderr)) == Counter(f"entthresh: a.tif: saw {number}" for number in range(68))


@pytest.mark.parametrize("scope", ["frame", "batch"])
def test_an_input_that_fails_keeps_its_lines(env, scope):
    words = ["threshold", save("a.png", marked(99)), save("b.png", marked(1)), *TALKING, "--scope", scope, "-vv"]
    run = subprocess.run([sys.executable, "-m", "entropy_cli", *words], env=env, capture_output=True, text=True)
    assert run.returncode == 1 and run.stderr.index("entthresh: a.png: saw 99\n") < run.stderr.index("out of order")


def test_records_outside_any_input_are_shown_as_they_come(monkeypatch):
    def announce(path):
        thread = threading.Thread(target=LOGGER.debug, args=("two\nlines",))
        thread.start(), thread.join()
        print("after the record", file=sys.stderr)
        return is_folder(path)

    is_folder = os.path.isdir
    words = ["tune", save("a.png"), "--truth", save("m.png", blobs() > 120), "-m", "otsu"]
    monkeypatch.setattr(os.path, "isdir", lambda path: announce(path) if path == "lab.toml" else is_folder(path))
    assert "entthresh: two\nentthresh: lines\nafter the record\n" in cli(*words, "-o", "lab.toml", "-vv").stderr
    assert "lines" not in cli(*words, "-o", "lab.toml", "-v").stderr and Path("lab.toml").exists()


def test_inputs_side_by_side_keep_the_lines_of_their_own_threads():
    collected, meeting = {}, threading.Barrier(4, timeout=60)

    def work_on(name):
        def log(number):
            meeting.wait()  # so both inputs, and two threads of each, are at work at once
            LOGGER.debug("%s %d", name, number)

        with collect_log(True) as collected[name], use_threads(lambda: 2):
            list(map_in_threads(log, range(2), 1 << 20, ahead=1 << 22))

    workers = [threading.Thread(target=work_on, args=(name,)) for name in "ab"]
    [worker.start() for worker in workers], [worker.join() for worker in workers]
    assert {name: sorted(lines) for name, lines in collected.items()} == {"a": ["a 0", "a 1"], "b": ["b 0", "b 1"]}


def test_the_logger_is_left_as_it_was_found():
    logger, shown = logging.getLogger("entropy_cli"), []
    before = logger.level, logger.propagate, list(logger.handlers)
    with show_log(shown.append):
        with collect_log(True) as collected:
            LOGGER.debug("inside")
        LOGGER.debug("outside")
    LOGGER.debug("too late")
    assert (collected, shown) == (["inside"], ["outside"])
    assert (logger.level, logger.propagate, logger.handlers) == before


def test_logging_is_not_imported_for_a_log_that_is_not_wanted():
    script = """
import sys
sys.modules["logging"] = None
from entropy_cli.batch.tasks.debug_log import collect_log
with collect_log(False):
    pass
"""
    subprocess.run([sys.executable, "-c", script], check=True)
