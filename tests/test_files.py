"""Finding inputs, naming outputs, and the output folder's CSV."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from support import blobs, cli, files_in, load, save, table

from entropy_cli import threshold

OUT = Path("entthresh-out")
CSV = OUT / "thresholds.csv"


def assert_folder_is_described(folder=OUT):
    """Each image has a row, and is the mask of that row's input."""
    rows = [row for row in table(Path(folder, "thresholds.csv")) if row["output"]]
    assert sorted(row["output"].removeprefix("./") for row in rows) == [
        name for name in files_in(folder) if name != "thresholds.csv"
    ]
    for row in rows:
        image = load(row["file"])
        assert np.array_equal(load(Path(folder, row["output"])), threshold(image, row["method"]).apply(image))


def test_a_folder_is_searched_in_order_and_mirrored():
    for seed, name in enumerate(["b.png", "a/z.TIF", "a/b/c.png", ".hidden.png", ".cache/d.png"]):
        save(f"in/{name}", blobs(seed))
    Path("in/notes.txt").write_text("1\n2\n3\n")
    for _ in range(2):
        run = cli("threshold", "in", "-o", "in/masks")
        assert run.column("file") == ["in/a/b/c.png", "in/a/z.TIF", "in/b.png"]
    assert files_in("in/masks") == ["a/b/c.kapur.png", "a/z.kapur.tif", "b.kapur.png", "thresholds.csv"]
    assert_folder_is_described("in/masks")


def test_outputs_beside_their_inputs_are_not_taken_for_inputs():
    save("a.png")
    for _ in range(2):
        assert cli("threshold", ".", "-o", ".").column("file") == ["./a.png"]


def test_patterns():
    save("x/a.png"), save("x/y/b.png"), save("[odd].png")
    assert cli("threshold", "x/*.png", "[odd].png", "./x/a.png").column("file") == ["x/a.png", "[odd].png"]
    assert cli("threshold", "**/*.png").column("file") == ["[odd].png", "x/a.png", "x/y/b.png"]
    os.mkdir("empty")
    assert cli("threshold", "*.bmp", "empty", code=1).column("status") == ["error", "error"]


def test_inputs_that_would_share_a_name_get_distinct_ones():
    names = ["a.png", "a.bmp", "x/b.png", "y/b.png", "x/C.png", "y/c.png", "x/d.png", "x/d.bmp", "y/d.png", "a.png.png"]
    for seed, name in enumerate(names):
        save(name, blobs(seed))
    outputs = cli("threshold", *names).column("output")
    assert len({output.lower() for output in outputs}) == len(names)
    assert cli("threshold", "y/b.png", "a.bmp").column("output") == [outputs[3], outputs[1]]
    assert_folder_is_described()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has all these names")
def test_odd_names():
    names = [
        "sp ace.png",
        "com,ma.png",
        'quo"te.png',
        "new\nline.png",
        "cr\r.png",
        "細胞.png",
        os.fsdecode(b"\xff\xfe.png"),
    ]
    names += ["=a.png", "@b.png", "con.png", "what?.png", "what*.png", "long" * 62 + ".png"]
    for seed, name in enumerate(names):
        save(name, blobs(seed))
    run = cli("threshold", *names, "-m", "li:origin=min")
    assert run.column("file") == [f"./{name}" if name[0] in "=@" else name for name in names]
    for name in names:
        cli("threshold", name, "-m", "li:origin=min")
    assert_folder_is_described()
    assert len(table(CSV)) == len(names) and not any(row["output"][0] in "=@" for row in table(CSV))
    assert not set("".join(os.listdir(OUT))) & set('<>:"|?*\n\r') and "con.li_origin=min.png" not in os.listdir(OUT)


def test_negative_thresholds_stay_numbers():
    np.save("a.npy", np.array([[-1000, -990, 40]]))
    assert cli("threshold", "a.npy", "-m", "otsu").row["thresholds"] == "-990"


def test_runs_add_rows_and_replace_their_own():
    Path("b.png").write_text("not yet")
    cli("threshold", save("a.png"), "b.png", code=1)
    cli("threshold", "a.png", "-m", "li")
    cli("threshold", os.path.abspath(save("a.png", blobs(1))), save("b.png", blobs(2)))
    cli("threshold", "a.png", "-m", "li")
    assert sorted(row["output"] for row in table(CSV)) == ["a.kapur.png", "a.li.png", "b.kapur.png"]
    assert_folder_is_described()


def test_another_inputs_output_needs_overwrite():
    cli("threshold", save("x/a.png"))
    assert "--overwrite" in cli("threshold", save("y/a.png", blobs(1)), code=1).stderr
    assert_folder_is_described()
    cli("threshold", "y/a.png", "--overwrite")
    assert [row["file"] for row in table(CSV)] == ["y/a.png"]
    assert_folder_is_described()


def test_one_relative_name_from_two_folders_is_two_inputs(monkeypatch):
    save("x/a.png"), save("y/a.png", blobs(1))
    for folder, code in (("x", 0), ("../y", 1), ("../x", 0)):
        monkeypatch.chdir(folder)
        cli("threshold", "a.png", "-o", "../out", code=code)


def test_an_input_is_never_replaced():
    before = Path(save("a.png")).read_bytes()
    save("a.kapur.png")
    assert "never replaced" in cli("threshold", "a.png", "-o", "a.png", "--overwrite", code=1).stderr
    assert cli("threshold", "a.png", "a.kapur.png", "-o", ".", "--overwrite", code=1).column("status") == [
        "error",
        "ok",
    ]
    cli("threshold", "a.png", "--mask", "a.kapur.png", "-o", "a.kapur.png", code=1)
    assert Path("a.png").read_bytes() == Path("a.kapur.png").read_bytes() == before


def test_skip_existing():
    names = [save(f"{seed}.png", blobs(seed)) for seed in range(4)]
    first = cli("threshold", *names[:3])
    os.unlink(OUT / "1.kapur.png")
    kept = os.stat(OUT / "0.kapur.png").st_ino
    assert cli("threshold", *names, "--skip-existing").rows[:3] == first.rows
    assert os.stat(OUT / "0.kapur.png").st_ino == kept
    assert_folder_is_described()


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data + b'"b, torn.png,0,gr',
        lambda data: data.rstrip(),
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n"),
        lambda data: data.replace(b"\n", b",mine\n"),
    ],
)
def test_the_csv_survives_crashes_and_editors(damage):
    cli("threshold", save("a.png"), save("b.png"))
    CSV.write_bytes(damage(CSV.read_bytes()))
    cli("threshold", save("c.png"), "a.png")
    CSV.write_bytes(CSV.read_bytes().removeprefix(b"\xef\xbb\xbf"))
    assert [row["file"] for row in table(CSV)] == ["b.png", "c.png", "a.png"]


def test_someone_elses_csv_is_left_alone():
    OUT.mkdir(), CSV.write_text("my,own\n1,2\n")
    assert "not in entthresh's format" in cli("threshold", save("a.png"), code=1).stderr
    assert CSV.read_text() == "my,own\n1,2\n" and os.listdir(OUT) == ["thresholds.csv"]


@pytest.mark.posix
def test_link_loops_and_broken_links():
    save("in/a.png")
    os.symlink("..", "in/up"), os.symlink("self.png", "in/self.png"), os.symlink("gone", "in/broken.png")
    run = cli("threshold", "in", code=1)
    assert run.column("status") == ["ok", "error", "error"]
    assert "link loop" in run.stderr and "symbolic links" in run.stderr and "no such file" in run.stderr
