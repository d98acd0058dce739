"""The output folder's ledger: lost, damaged, moved, and at odds with the tables."""

import os
import shutil
import signal
import sqlite3
import unicodedata
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import LEDGER, ROOT, blobs, cli, files_in, load, save, table

from entropy_cli.batch.store import placing
from entropy_cli.batch.store.changes import ChangePlanner
from entropy_cli.batch.store.ledger import open_ledger

pytestmark = pytest.mark.usefixtures("in_one_process")


def count_skipped(*words):
    return cli(*words, "--skip-existing", "-v").stderr.count("skipped: its output exists")


def read_files(folder):
    return {name: Path(folder, name).read_bytes() for name in files_in(folder)}


def test_the_ledger_is_all_that_a_run_leaves_hidden():
    cli("measure", save("a.png"), "-o", "out"), cli("measure", "a.png", "-o", "mine.png")
    cli("threshold", "a.png", save("b.png"), "-o", "book.pdf", "--csv", "rows.csv")
    assert [path.as_posix() for path in Path().rglob(".*")] == [f"out/{LEDGER}"]
    assert os.name != "nt" or os.stat(f"out/{LEDGER}").st_file_attributes & 2


def spoil_the_middle(data):
    return data[:1024] + bytes(range(256)) * ((len(data) - 1024) // 256)


@pytest.mark.parametrize(
    "damage",
    [
        None,
        lambda data: b"",
        lambda data: b"no database at all" * 99,
        lambda data: data[: len(data) // 2],
        spoil_the_middle,
        lambda data: data.replace(b'"rows": [', b'"rows": {'),
        lambda data: data.replace(b'"suffix"', b'"suffox"'),
        lambda data: data.replace(b"results", b"resalts"),
    ],
)
def test_a_lost_or_damaged_ledger_is_made_anew(damage):
    words = ["measure", save("a.png"), save("in/b.png", blobs(1)), "--within", save("m.png", blobs() > 0), "-o", "out"]
    words += ["--overlay", "--outlines", "roi", "--properties", "std,solidity", "--suffix", "my run"]
    cli(*words)
    before, ledger = read_files("out"), Path("out", LEDGER)
    data = ledger.read_bytes()
    ledger.unlink()
    if damage:
        ledger.write_bytes(damage(data))
    assert count_skipped(*words) == 2 and read_files("out") == before
    assert "another input" in cli("measure", save("x/a.png"), *words[3:], code=1).stderr
    cli(*words)
    assert [table(f"out/{name}") for name in ("objects.csv", "parents.csv")] == [
        table(save_bytes(before[name])) for name in ("objects.csv", "parents.csv")
    ]


def save_bytes(data):
    Path("copy.csv").write_bytes(data)
    return "copy.csv"


def test_an_input_is_looked_up_without_its_namesakes():
    cli("threshold", *(save(f"in/{well}/w1.png") for well in "ABC"), "-o", "out")
    with open_ledger("out") as ledger:
        assert [result.output for result in ledger.find_results("./in/B/w1.png")] == ["B/w1.kapur.png"]


def test_ctrl_c_in_a_commit_waits_for_its_end(monkeypatch):
    def interrupt(*given, real=ChangePlanner.plan):
        signal.raise_signal(signal.SIGINT)
        return real(*given)

    monkeypatch.setattr(ChangePlanner, "plan", interrupt)
    cli("threshold", save("a.png"), "-o", "out", "--csv", "rows.csv", code=130)
    assert (table("rows.csv")[0]["output"], table("out/thresholds.csv")[0]["status"]) == ("out/a.kapur.png", "ok")


def test_a_later_ledger_is_left_alone():
    cli("threshold", save("a.png"), "-o", "out")
    with closing(sqlite3.connect(f"out/{LEDGER}")) as database:
        database.execute("PRAGMA user_version = 2")
    before = Path("out", LEDGER).read_bytes()
    assert "from a later entthresh" in cli("threshold", "a.png", "-o", "out", code=1).stderr
    assert Path("out", LEDGER).read_bytes() == before


@pytest.mark.parametrize(
    ("move", "source", "target", "home", "folder"),
    [
        (os.renames, "lab/out", "lab/results", "lab/day1", "../results"),
        (os.renames, "lab/out", "far/away/o 100%?#".replace("?", "" if os.name == "nt" else "?"), "lab/day1", None),
        (os.renames, "lab", "archive/lab", "archive/lab/day1", "../out"),
        (shutil.copytree, "lab", "copy", "copy/day1", "../out"),
    ],
)
def test_a_moved_folder_still_tells_equal_names_apart(move, source, target, home, folder, monkeypatch, tmp_path):
    save("lab/day1/A01.png"), save("lab/day2/A01.png", blobs(1))
    monkeypatch.chdir("lab/day1"), cli("measure", "A01.png", "-o", "../out")
    monkeypatch.chdir(tmp_path), move(source, target)
    words = ["measure", "A01.png", "-o", folder or tmp_path / target]
    monkeypatch.chdir(f"{home}/../day2")
    assert os.path.join("day1", "A01.png") in cli(*words, code=1).stderr
    monkeypatch.chdir("../day1")
    assert count_skipped(*words) == 1
    count = int(cli(*words, "--min-area", "60").row["objects"])
    assert len(table(f"{words[-1]}/objects.csv")) == count


def test_a_folder_that_comes_to_lie_beside_a_namesake_keeps_its_result(monkeypatch):
    save("day1/a.png"), save("day2/a.png", blobs(1))
    monkeypatch.chdir("day1"), cli("threshold", "a.png", "-o", "out")
    monkeypatch.chdir("../day2"), os.rename("../day1/out", "out")
    assert "another input" in cli("threshold", "a.png", "-o", "out", "--skip-existing", code=1).stderr


@pytest.mark.posix
@pytest.mark.parametrize("had_ledger", [False, True])
def test_a_released_images_attribute_still_tells_its_input(had_ledger, monkeypatch):
    save("first/gray.png"), save("second/gray.png")
    if had_ledger:  # which that release has then written past
        monkeypatch.chdir("second"), cli("threshold", "gray.png", "-m", "otsu", "-o", "../out"), monkeypatch.chdir("..")
    shutil.copytree(ROOT / "tests/release_533a08e/out", "out", dirs_exist_ok=True)
    try:
        os.setxattr("out/gray.otsu.png", "user.entthresh.source", b"../first/gray.png")
    except (AttributeError, OSError):
        pytest.skip("the file system has no extended attributes")
    for folder, code in (("second", 1), ("../first", 0)):
        monkeypatch.chdir(folder)
        cli("threshold", "gray.png", "-m", "otsu", "-o", "../out", code=code)


@pytest.mark.parametrize("names", [("IMG", "img"), ("caf\u00e9", "cafe\u0301")], ids=["case", "form"])
@pytest.mark.parametrize("pretended", [False, True])
def test_names_are_one_where_the_file_system_says_so(names, pretended, monkeypatch):
    first, second = save(f"p1/{names[0]}.png"), save(f"p2/{names[1]}.png", blobs(1))
    are_one = pretended or os.path.exists(f"p1/{names[1]}.png")
    if pretended:  # as on macOS, whose file system this one stands in for by a link
        spell = lambda name: unicodedata.normalize("NFC", name).lower()  # noqa: E731
        monkeypatch.setattr("entropy_cli.batch.store.folder.probe_spelling", lambda _: spell)
    cli("measure", first, "-o", "out")
    if pretended and not os.path.exists(link := f"out/{names[1]}.kapur.labels.png"):
        os.link(f"out/{names[0]}.kapur.labels.png", link)
    assert ("another input" in cli("measure", second, "-o", "out", code=int(are_one)).stderr) == are_one
    cli("measure", second, "-o", "out", "--overwrite")
    rows = table("out/measure.csv")
    assert [row["file"] for row in rows] == [first, second][are_one:]
    assert len(table("out/objects.csv")) == sum(load(f"out/{row['output']}").max() for row in rows)


def test_a_mask_matches_in_either_unicode_form():
    save("in/Gro\u0308\u00dfe/cafe\u0301.png"), save("masks/Gr\u00f6\u00dfe/caf\u00e9_mask.png", blobs() < 0)
    assert "no valid pixel" in cli("threshold", "in", "--mask", "masks", code=None).row["message"]


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize("column", ["mean_ratio", "max_grade", "std_gray", "solidity", "parent", "sum_"])
def test_a_users_column_is_the_users_whatever_its_name(column, has_ledger):
    cli("measure", save("a.png"), "-o", "out")
    header, *lines = Path("out/objects.csv").read_text().splitlines()
    Path("out/objects.csv").write_text(f"{header},{column}\n" + "".join(f"{line},7\n" for line in lines))
    if not has_ledger:
        os.unlink(f"out/{LEDGER}")
    cli("measure", "a.png", "-o", "out")
    assert [row[column] for row in table("out/objects.csv")] == ["7"] * len(lines)


def test_a_users_column_gives_way_to_a_new_channels():
    cli("measure", save("a.png"), "-o", "out")
    Path("out/objects.csv").write_bytes(Path("out/objects.csv").read_bytes().replace(b"\n", b",mean_r\n"))
    assert "mean_r_user" in cli("measure", save("c.png", np.dstack([blobs()] * 3)), "-o", "out").stderr
    filled = {(row["file"], row["mean_r_user"], bool(row["mean_r"])) for row in table("out/objects.csv")}
    assert filled == {("a.png", "mean_r", False), ("c.png", "", True)}


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize("name", ["parents.csv", "objects.csv", "measure.csv"])
def test_a_deleted_table_is_completed_input_by_input(name, has_ledger):
    names = [save(f"{seed}.png", blobs(seed)) for seed in range(3)]
    words = ["measure", "--within", save("m.png", blobs(noise=0) > 120), "-o", "out"]
    cli(*words, *names)
    before = read_files("out")
    for lost in [name, *[LEDGER] * (not has_ledger)]:
        os.unlink(f"out/{lost}")
    assert [count_skipped(*words, *some) for some in (names[:1], names, names)] == [0, 1, 3]
    assert read_files("out") == before


@pytest.mark.parametrize(
    "edit",
    [lambda text: text.replace("-m kapur", "-m kapur --invert"), lambda text: "".join(text.splitlines(True)[:2])],
)
@pytest.mark.parametrize("flags", [[], ["--invert"]])
def test_what_the_table_and_the_ledger_disagree_on_is_done_again(edit, flags):
    tifffile.imwrite("s.tif", np.stack([blobs(2), blobs(3)]))
    cli("threshold", "s.tif", "-o", "out")
    Path("out/thresholds.csv").write_text(edit(Path("out/thresholds.csv").read_text()))
    assert count_skipped("threshold", "s.tif", "-o", "out", *flags) == 0
    assert [row["settings"].split()[2:] for row in table("out/thresholds.csv")] == [flags] * 2


def test_a_table_that_cannot_be_read_for_a_while_costs_no_owner(monkeypatch):
    save("x/a.png"), save("y/a.png", blobs(1)), monkeypatch.chdir("x")
    cli("measure", "a.png", "-o", "../out"), os.rename("../out/measure.csv", "kept.csv")
    Path("../out/measure.csv").write_text("my,own\n"), cli("threshold", "a.png", "-o", "../out")
    os.replace("kept.csv", "../out/measure.csv"), monkeypatch.chdir("../y")
    assert "another input" in cli("measure", "a.png", "-o", "../out", code=1).stderr


@pytest.mark.parametrize("is_repeated", [False, True])
def test_an_image_that_unexpectedly_cannot_be_moved_costs_one_input(is_repeated, monkeypatch):
    def refuse_the_first(source, target, real=placing.replace_file):
        if "a.kapur" in target:
            raise OSError(36, "File name too long")
        real(source, target)

    words = ["measure", save("a.png"), save("b.png", blobs(1)), "-o", "out"]
    if is_repeated:
        cli(*words)
    with monkeypatch.context() as patch:
        patch.setattr(placing, "replace_file", refuse_the_first)
        assert cli(*words, "--min-area", "60", code=1).column("status") == ["error", "ok"]
    assert [row["file"] for row in table("out/measure.csv") if row["status"] == "ok"] == ["b.png"]
    assert count_skipped(*words, "--min-area", "60") == 1
    rows = table("out/measure.csv")
    assert len(rows) == 2 and len(table("out/objects.csv")) == sum(int(row["objects"]) for row in rows)
