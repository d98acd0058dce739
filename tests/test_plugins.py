"""Methods from another package, and debugging them."""

import subprocess
from pathlib import Path

import cv2
import literal
import numpy as np
import pytest
from support import PROGRAM, ROOT, SAMPLES, blobs, f_measure, install, load, parse_rows, save, shell


@pytest.fixture(scope="module")
def env(tmp_path_factory):
    return install(ROOT / "tests/plugin_package", tmp_path_factory.mktemp("site"))


def run_with_pid(*words, env):
    with subprocess.Popen([*PROGRAM, *words], env=env, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        stdout, stderr = run.communicate()
    return parse_rows(stdout), stderr.decode(), run.pid


def test_a_plugin_package(env):
    listing = shell("methods", env=env)
    assert {"faulty", "gini"} <= set(
        listing.column("method")
    ) and "skipped the plugin example_methods:absent" in listing.stderr

    image = blobs() // 16
    whole = list(zip(*(column.tolist() for column in np.unique(image, return_counts=True)), strict=True))
    scores = literal.partition_scores(
        whole, lambda part, _: 1 - sum(p * p for p in literal.shares(literal.counts(part))), 3
    )
    row = shell("quantize", save("a.png", image), "-m", "GINI", "-n", "3", env=env).row
    assert row["thresholds"] == " ".join(map(str, max(scores, key=scores.get)))

    run = shell("compare", "a.png", "-mkapur", "-mfaulty", "-mgini", env=env)
    assert run.column("status") == ["ok", "error", "ok"] and "out of order" in run.rows[1]["message"]


def test_a_pixel_method_gets_the_users_filters_and_no_others(env):
    values = blobs().astype(float)
    row = shell("threshold", save("a.png"), "-m", "local-mean:radius=4", env=env).row
    assert np.array_equal(load(row["output"]) > 0, values > cv2.blur(values, (9, 9))) and row["message"] == ""
    row = shell("threshold", "a.png", "-m", "local-mean", "--flatten", "--bins=9", env=env).row
    assert "flattened" in row["message"] and row["warning"] == "unused"


def test_a_released_method_that_turns_its_own_mask_round(env):
    page = np.full((20, 20), 200, np.uint8)
    page[2:8, 2:8], page[12, 12] = 30, 40
    row = shell("threshold", save("a.png", page), "-m", "turned-ink", "--min-area", "2", env=env).row
    assert np.array_equal(load(row["output"]) == 0, page == 30)
    assert shell("measure", "a.png", "-m", "turned-ink", env=env).row["objects"] == "2"


def test_a_mask_that_cannot_be_drawn_spoils_no_other(env):
    run = shell("compare", save("a.png"), "-m", "broken-mask", "-m", "local-mean", env=env)
    assert run.column("status") == ["error", "ok"] and "ZeroDivisionError" in run.stderr


def test_the_released_recipe_flag_still_runs_a_criterion_inside_auto(env):
    row = shell("threshold", SAMPLES / "page.png", "-m", "middle", "--invert", env=env).row
    assert "middle threshold refers to the flattened" in row["message"]
    assert f_measure(load(row["output"]), load(SAMPLES / "truth/page.png")) > 0.8


@pytest.mark.parametrize("scope", ["frame", "batch"])
def test_prints_never_reach_the_rows_and_vv_shows_them(env, scope):
    words = ["threshold", save("a.png"), save("b.png"), "-m", "chatty", "--scope", scope]
    for flags in ([], ["-vv"]):
        rows, stderr, _ = run_with_pid(*words, *flags, env=env)
        assert [row["status"] for row in rows] == ["ok", "ok"] and ("chatty runs in" in stderr) == bool(flags)


@pytest.mark.parametrize("words", ["a.png -j1", "a.png b.png -j1 -vv"])
def test_one_job_runs_in_the_commands_own_process(env, words):
    save("a.png"), save("b.png")
    rows, stderr, pid = run_with_pid("threshold", "-m", "chatty", *words.split(), env=env)
    assert f"chatty runs in {pid}\n" in stderr and rows[0]["status"] == "ok"


def test_vv_shows_tracebacks(env):
    Path("cut.png").write_bytes(Path(save("a.png")).read_bytes()[:200])
    words = ["threshold", "a.png", "cut.png", "-m", "faulty"]
    stderr = run_with_pid(*words, "-vv", env=env)[1]
    assert 'example_methods.py", line' in stderr and 'png.py", line' in stderr
    assert "Traceback" not in run_with_pid(*words, "-v", env=env)[1]
    assert "Traceback" in run_with_pid(*words, "-vv", "-o", "a.png/out", env=env)[1]


def test_a_filter_from_another_package(env):
    Path("s.toml").write_text('method = "fixed:t=190"\nfilter = ["Brightest:3", "median:3"]')
    run = shell("threshold", save("a.png"), save("b.png"), "--settings", "s.toml", env=env)
    expected = cv2.medianBlur(cv2.dilate(blobs(), np.ones((3, 3))), 3) > 190
    assert np.array_equal(load(run.rows[1]["output"]) > 0, expected)
    assert "skipped the plugin example_methods:gini" in run.stderr
    assert "must give a Plane" in shell("threshold", "a.png", "--filter", "no-plane:3", env=env).row["message"]


def test_a_reader_from_another_package(env):
    Path("in").mkdir(), Path("in/a.sq").write_bytes(b"SQUARE" + blobs(shape=(20, 20)).tobytes())
    row = shell("threshold", "in", "-m", "fixed:t=99", env=env).row
    assert np.array_equal(load(row["output"]) > 0, blobs(shape=(20, 20)) > 99)
