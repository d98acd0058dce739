"""What people see on a terminal of 80 columns."""

import os
import re
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from support import METHODS, PROGRAM, SAMPLES, blobs, cli, save, table

from entropy_cli.cli.program import COMMANDS

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
LONG = "plate-2026-12-01/experiment_well_A01_site_3_wavelength-405nm.png"


def on_terminal(*words):
    """All that was sent, and the lines that stay on the screen."""
    import pty
    import termios

    reader, writer = pty.openpty()
    termios.tcsetwinsize(writer, (40, 80))
    env, sent = os.environ | {"NO_COLOR": "1", "COLUMNS": "80"}, b""
    with subprocess.Popen([*PROGRAM, *map(str, words)], stdout=writer, stderr=writer, env=env):
        os.close(writer)
        with suppress(OSError), open(reader, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                sent += chunk
    lines = [line.split("\r")[-1] for line in re.sub(r"\x1b\[[\d;]*\w", "", sent.decode()).split("\r\n")]
    assert max(len(line) for line in lines if " " in line.strip()) <= 80
    return sent, lines


@pytest.mark.parametrize(
    "words", ["threshold", "threshold -j1 -v", "quantize -n 16", "compare -m relative-entropy -m li"]
)
def test_names_stay_whole(words):
    sent, lines = on_terminal(*words.split(), save(LONG), save("[bold]a.png"))
    assert {LONG, "[bold]a.png"} <= set(" ".join(lines).split()) and any("thresholds" in line for line in lines)
    assert b"%|" in sent and b"file,frame" not in sent and b"[32m" not in sent


def test_a_recipes_notes_need_v():
    words = ["threshold", SAMPLES / "nuclei.tif", "-m", "auto"]
    assert b"thick" not in on_terminal(*words)[0] and b"thick" in on_terminal(*words, "-v")[0]


def test_quantize_points_to_otsu_unless_a_method_is_named():
    words, hint = ["quantize", save("a.png"), "--no-images"], b"-m otsu keeps"
    assert hint in on_terminal(*words)[0] and hint not in on_terminal(*words, "-m", "quweider")[0]
    assert hint not in on_terminal(*words, "-q")[0] and "otsu" not in cli(*words).stderr


def test_measure_points_to_auto_if_its_default_method_is_in_doubt():
    rng = np.random.default_rng(0)
    specks = (rng.random((200, 200)) < 0.004) * rng.integers(0, 900, (200, 200))
    words, hint = ["measure", save("a.png", np.uint16(blobs(shape=(200, 200)) + specks))], b"without -m"
    assert cli(*words).row["warning"] == "tail" and "without -m" not in cli(*words).stderr
    assert hint in on_terminal(*words)[0] and hint not in on_terminal(*words, "-m", "kapur")[0]
    assert hint not in on_terminal(*words, "-q")[0] and hint not in on_terminal("measure", SAMPLES / "nuclei.tif")[0]


def test_compare_is_sorted_by_its_score():
    image, truth = save("a.png", blobs(noise=30)), save("t.png", blobs(noise=0) > 120)
    lines = on_terminal("compare", image, "--truth", truth, "-m", "percentile", "-m", "otsu", "-m", "mean")[1]
    assert [line.split()[0] for line in lines[2:5]] == ["otsu", "mean", "percentile"]
    text = " ".join(on_terminal("compare", image, truth, "-m", "li", "-m", "otsu")[1])
    assert "no ranking of quality" in text and "uniformity" not in text


@pytest.mark.parametrize(("command", "shown"), [("methods", METHODS), ("reproduce", ["matches", "lena.png,"])])
def test_listings_fit_two_screens(command, shown):
    lines = on_terminal(command)[1]
    assert len(lines) <= 50 and set(shown) <= set(" ".join(lines).split())


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_fits_the_width_and_has_examples(command):
    lines = on_terminal(*command.split(), "--help")[1]
    assert any(line.startswith(f"    entthresh {command}") for line in lines)
    assert [line for line in lines if re.search(r"\s-\S*-$", line)] == []  # no flag is broken at a hyphen


@pytest.mark.parametrize("command", ["threshold", "quantize", "compare", "measure", "tune"])
def test_the_short_help_fits_one_screen(command):
    lines = on_terminal(command, "-h")[1]
    flags = [line.split()[0] for line in lines if line.startswith("  -")]
    assert len(lines) <= 24 and 10 <= len(flags) <= 12 and sum(f"  entthresh {command}" in line for line in lines) == 2
    assert "--max-pixels" not in "".join(lines) and b"--max-pixels" in cli(command, "--help").stdout


def test_the_short_help_of_summarize_fits_one_screen():
    lines = on_terminal("summarize", "-h")[1]
    assert len(lines) <= 24 and any(line.startswith("  --positive") for line in lines)


@pytest.mark.parametrize("count", [1, 4])
def test_compare_shows_one_of_the_masks_that_are_alike(count):
    lines = on_terminal("compare", *(save(f"{seed}.png", blobs(seed)) for seed in range(count)))[1]
    shown = [line.split()[0] for line in lines if re.match(r" {0,3}[a-z]", line) and line.split()[0] in METHODS]
    assert "auto" in shown and "otsu" not in shown and len(shown) < 20
    assert set(METHODS) <= set(re.split("[ ,=]", " ".join(lines)))
    assert len(table("entthresh-out/compare.csv")) == count * len(METHODS)


def test_reproduce_ends_with_a_tally():
    lines, run = [line.split() for line in on_terminal("reproduce")[1] if line], cli("reproduce")
    assert lines[-6:-4] == [["Kapur", "3", "0", "10"], ["Li", "&", "Lee", "9", "3", "4"]]
    assert sum(map(int, re.findall(r"\d+", run.stderr))) == len(run.rows)


def test_reproduce_names_only_the_pictures_of_the_chosen_paper_after_its_results():
    text = " ".join(" ".join(on_terminal("reproduce", "li")[1]).split())
    assert text.startswith("Li & Lee, Table 1") and text.index("(c) li") < text.index("the 4 numbers that need")
    assert re.findall(r"\S+\.png", text) == ["strain.png"] and text.endswith("not found Li & Lee 9 3 4")


def test_every_method_has_its_formula_and_citation():
    for row in cli("methods").rows:
        assert row["formula"] or row["paper"] in ("none", "this project")
        assert all(year in row["citation"] for year in re.findall(r"\b\d{4}\b", row["paper"]))
        assert row["citation"] or row["method"] == "fixed"
    assert "Pattern Recognition 26(4), 617-625" in " ".join(" ".join(on_terminal("methods", "li")[1]).split())


def test_a_summary_is_parted_into_tables_that_fit():
    cli("measure", save("[bold]a.png"), "-o", "out")
    cutoff = cli("summarize", "out", "--positive", "mean_gray").row["cutoff"]
    lines = [line.split() for line in on_terminal("summarize", "out", "--positive", "mean_gray")[1]]
    rows = [line for line in lines if line[:1] == ["[bold]a.png"]]
    assert len(rows) == 3 and rows[-1][-1] == cutoff and ["file", "positive", "positive_percent", "cutoff"] in lines
