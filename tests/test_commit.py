"""The output folder is a transaction, and an input has one identity in it."""

import builtins
import errno
import itertools
import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import blobs, cli, files_in, frames, load, ome_zarr, save, table

from entropy_cli.batch import run
from entropy_cli.batch.executors.base import SerialExecutor
from entropy_cli.batch.store.destinations import SingleFile
from entropy_cli.batch.store.folder import OutputFolder
from entropy_cli.batch.store.ledger import Ledger
from entropy_cli.batch.store.table import Table

KILLED = 77
FAILURES = pytest.mark.parametrize("how", [pytest.param("killed", marks=pytest.mark.posix), "full"])


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in files_in(folder)}, sorted(os.listdir(folder))


def objects_by_output(folder="out"):
    return Counter(row["output"] for row in table(f"{folder}/objects.csv"))


def add_notes(folder):
    for path in Path(folder).glob("*.csv"):
        header, *lines = path.read_text().splitlines()
        path.write_text("\n".join([f"{header},note", *(f"{line},mine" for line in lines), ""]))


def disturb(patch, turn, how):
    """Fail at that write, rename or removal within the commits. A killed write gets half of its bytes out."""
    turns, inside = itertools.count(), []

    def checkpoint(before_dying=lambda: None):
        if inside and next(turns) == turn:
            Path("disturbed").touch()
            before_dying()
            if how == "killed":
                os._exit(KILLED)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def watched(function):
        return lambda *arguments, **options: checkpoint() or function(*arguments, **options)

    class Written:
        def __init__(self, file):
            self.file = file

        def __enter__(self):
            return self

        def __exit__(self, *_):
            self.file.close()

        def writelines(self, lines):
            data = b"".join(lines)
            checkpoint(lambda: os.write(self.file.fileno(), data[: len(data) // 2]))
            self.file.write(data)

    def opened(path, mode="r", *arguments, real=open, **options):
        file = real(path, mode, *arguments, **options)
        return Written(file) if inside and mode in ("wb", "ab") else file

    def committing(real):
        def commit(self, batch):
            inside.append(True)
            try:
                real(self, batch)
            finally:
                inside.clear()

        return commit

    # A full disk stops no removal.
    for name in ("replace", "unlink", "rmdir") if how == "killed" else ("replace",):
        patch.setattr(os, name, watched(getattr(os, name)))
    patch.setattr(builtins, "open", opened), patch.setattr(Ledger, "save", watched(Ledger.save))
    for kind in (OutputFolder, SingleFile):
        patch.setattr(kind, "commit", committing(kind.commit))


def run_disturbed(words, turn, how):
    """Whether there was such a turn."""
    if how == "full":
        with pytest.MonkeyPatch.context() as patch:
            disturb(patch, turn, how)
            assert cli(*words, code=None).code in (0, 1)
    elif not (child := os.fork()):
        code = 99
        try:
            disturb(pytest.MonkeyPatch(), turn, how)
            code = cli(*words, code=None).code
        finally:
            os._exit(code)
    else:
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) in (0, 1, KILLED)
    was_disturbed = Path("disturbed").exists()
    Path("disturbed").unlink(missing_ok=True)
    return was_disturbed


def assert_no_row_misleads():
    for name in ("thresholds.csv", "measure.csv"):
        whole_rows = Path("out", name).read_bytes().count(b"\n") - 1 if Path("out", name).exists() else 0
        for row in table(f"out/{name}")[:whole_rows] if whole_rows else ():
            if row["status"] == "ok":
                pixels = frames(f"out/{row['output']}")[int(row["frame"])][1]
                assert np.mean(pixels > 0) == pytest.approx(float(row["foreground"]))
                if name == "measure.csv":
                    own = [one for one in table("out/objects.csv") if one["output"] == row["output"]]
                    assert pixels.max() == int(row["objects"]) == [one["frame"] for one in own].count(row["frame"])


STORIES = {
    "other settings": ("threshold a.png s.tif -m otsu --overlay", "threshold a.png s.tif -m otsu --invert --overlay"),
    "other objects": ("measure a.png s.tif -m otsu --overlay", "measure a.png s.tif -m otsu --min-area 60"),
    "another channel": ("threshold c.png --channel r", "threshold c.png --channel g"),
    "new inputs": ("measure a.png -m otsu", "measure b.png s.tif c.png -m otsu"),
    "a new stack": ("threshold a.png -m otsu", "threshold b.png long.tif -m otsu"),
    "no threshold now": ("measure two.png --overlay", "measure two.png --min-fraction 0.4"),
    "zarr, an image that is a folder": ("threshold z.zarr -m otsu", "threshold z.zarr -m otsu --invert"),
}


@pytest.fixture
def inputs(monkeypatch, in_one_process):
    """They are worked on in turn and committed one by one, so that the turns are the same in every run."""
    monkeypatch.setattr(run, "_COMMIT_SECONDS", 0), monkeypatch.setattr(run, "_COMMIT_WAIT_FACTOR", 0)
    save("a.png"), save("b.png", blobs(1)), save("c.png", np.dstack([blobs(seed) for seed in range(3)]))
    save("two.png", np.array([[1] * 9 + [2, 9]], np.uint8))
    tifffile.imwrite("s.tif", np.stack([blobs(2), blobs(3)]))
    tifffile.imwrite("long.tif", np.stack([blobs(seed) for seed in range(6)]))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@FAILURES
@pytest.mark.parametrize("story", STORIES)
def test_failing_at_every_write_and_rename(story, how, inputs):
    first, second = ([*words.split(), "-o", "out"] for words in STORIES[story])
    if "z.zarr" in first:
        ome_zarr("z.zarr", blobs(), (48, 64))
    cli(*first), add_notes("out"), shutil.copytree("out", "before")
    cli(*second, code=None)
    undisturbed = contents("out")
    for turn in itertools.count():
        shutil.rmtree("out"), shutil.copytree("before", "out")
        if not run_disturbed(second, turn, how):
            break
        assert_no_row_misleads()
        shutil.copytree("out", "back")
        only_the_ledger_lags = undisturbed[0].items() <= contents("out")[0].items()
        cli(*second, "--skip-existing", code=None)
        if not (only_the_ledger_lags and story == "another channel"):  # whose repetition replaces no channel
            assert in_any_order(contents("out")) == in_any_order(undisturbed), turn
            assert how == "full" or contents("out") == undisturbed, turn
        # Going back to the first settings is as safe.
        shutil.rmtree("out"), os.rename("back", "out")
        cli(*first, "--skip-existing")
        assert_no_row_misleads()
        assert all(
            data == contents("out")[0][name] for name, data in contents("before")[0].items() if ".csv" not in name
        )
    assert turn >= 4


def in_any_order(folder):
    """An input that fails alone is done after the others, and its rows then follow theirs."""
    files, names = folder
    return {name: sorted(data.splitlines()) if name.endswith(".csv") else data for name, data in files.items()}, names


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@FAILURES
def test_a_named_label_image_is_never_beside_other_objects(how, inputs):
    words = ["measure", "a.png", "-m", "otsu", "-o", "mine.png"]
    for turn in itertools.count():
        cli(*words)
        if not run_disturbed([*words, "--min-area", "60"], turn, how):
            break
        cli(*words, "--min-area", "60", "--skip-existing")
        assert load("mine.png").max() == len(table("mine.objects.csv"))
    assert turn >= 3


def test_an_image_that_cannot_be_placed_costs_one_input(inputs, monkeypatch):
    monkeypatch.setattr(SerialExecutor, "run", lambda self, work, jobs: iter_all(work, jobs))
    cli("measure", "a.png", "b.png", "-o", "out")
    os.remove("out/a.kapur.labels.png"), os.mkdir("out/a.kapur.labels.png")
    before = objects_by_output()
    assert cli("measure", "a.png", "b.png", "-o", "out", "--min-area", "60", code=1).column("status") == ["error", "ok"]
    rows = table("out/measure.csv")
    assert [(row["status"], row["warning"]) for row in rows] == [("ok", "stale"), ("error", ""), ("ok", "")]
    assert objects_by_output() == {row["output"]: int(row["objects"]) for row in rows[::2]} != before


def iter_all(work, jobs):
    """The last job is done first, so that all are committed together."""
    yield from reversed(list(enumerate(map(work, jobs))))


def test_inputs_with_one_stem_keep_their_own_objects_and_overlays():
    tifffile.imwrite("a.tif", blobs(1))
    first = cli("measure", save("a.png"), "-m", "otsu", "-o", "out", "--overlay").row
    overlay = Path("out/a.otsu.overlay.png").read_bytes()
    for flags in ([], ["--min-area", "60"], ["--min-area", "60", "--skip-existing"]):
        second = cli("measure", "a.tif", "-m", "otsu", "-o", "out", "--overlay", *flags).row
        assert objects_by_output() == {Path(row["output"]).name: int(row["objects"]) for row in (first, second)}
        assert second["warning"] == "overlay" and Path("out/a.otsu.overlay.png").read_bytes() == overlay


@pytest.mark.parametrize("second", ["b_[0-4].png", "a_[5-9].png", "a_[0-4].tif"])
def test_two_series_in_one_folder_are_two_inputs(second, monkeypatch):
    for number in range(10):
        save(f"s/a_{number}.png", blobs(number // 5)), save(f"s/b_{number}.png", blobs(2))
        save(f"s/a_{number}.tif", blobs(3))
    words = ["measure", "-m", "otsu", "--volume", "-o", Path("out").resolve()]
    assert cli(*words, "s/a_[0-4].png").column("file") == ["s/a_0.png..a_4.png"]
    kept = objects_by_output(), Path("out/s.otsu.labels.tif").read_bytes()
    for flags in ([], ["--skip-existing"]):
        assert "belongs to another input" in cli(*words, f"s/{second}", *flags, code=1).stderr
    assert kept == (objects_by_output(), Path("out/s.otsu.labels.tif").read_bytes())
    cli(*words, f"s/{second}", "--suffix", "b")
    assert len({row["file"] for row in table("out/objects.csv")}) == 2
    monkeypatch.chdir("s")
    assert "1 skipped" in cli(*words, "a_[0-4].png", "--skip-existing", "-v").stderr


def test_a_series_finds_the_mask_of_its_folders_name():
    for name in ("a_0", "a_1", "b_0"):
        save(f"s/{name}.png")
    save("masks/s.png", blobs(noise=0) < 0)
    assert "no valid pixel" in cli("measure", "s/a_*.png", "--volume", "--mask", "masks").row["message"]


@pytest.mark.parametrize(("words", "other"), [("threshold z.zarr", "z.zarr/"), ("measure --volume s", "s/*.png")])
def test_an_input_is_the_same_however_it_is_spelt(words, other):
    ome_zarr("z.zarr", blobs(), (48, 64)), save("s/0.png"), save("s/1.png")
    cli(*words.split())
    assert "1 skipped" in cli(*words.split()[:-1], other, "--skip-existing", "-v").stderr


def test_a_pipe_is_never_skipped():
    for seed in range(2):
        data = Path(save("a.png", blobs(seed))).read_bytes()
        row = cli("threshold", "-", "--skip-existing", stdin=data).row
        assert row["foreground"] == cli("threshold", "a.png", "--no-images").row["foreground"]


def test_a_montage_does_not_take_the_place_of_a_mask():
    mask = load(cli("threshold", save("a.png"), "--suffix", "x").row["output"])
    assert "listed in thresholds.csv" in cli("compare", "a.png", "-mli", "--montage", "--suffix", "x", code=1).stderr
    assert np.array_equal(load("entthresh-out/a.x.png"), mask)


def test_adding_an_input_neither_reads_nor_copies_the_earlier_objects(monkeypatch):
    cli("measure", save("a.png"), save("b.png", blobs(1)), "-o", "out")
    inode, before = os.stat("out/objects.csv").st_ino, Path("out/objects.csv").read_bytes()
    monkeypatch.setattr(Table, "_read_body", None)
    cli("measure", save("c.png", blobs(2)), "-o", "out")
    cli("measure", "a.png", save("d.png", blobs(3)), "-o", "out", "--skip-existing")
    assert os.stat("out/objects.csv").st_ino == inode and Path("out/objects.csv").read_bytes().startswith(before)
    assert objects_by_output() == {row["output"]: int(row["objects"]) for row in table("out/measure.csv")}


def test_an_edited_folder_is_read_once_and_then_trusted(monkeypatch):
    cli("measure", save("a.png"), "-o", "out"), add_notes("out")
    cli("measure", save("b.png", blobs(1)), "-o", "out")
    monkeypatch.setattr(Table, "_read_body", None)
    cli("measure", save("c.png", blobs(2)), "-o", "out")
    assert {(row["file"], row["note"]) for row in table("out/objects.csv")} == {
        ("a.png", "mine"),
        ("b.png", ""),
        ("c.png", ""),
    }


def test_objects_whose_rows_were_deleted_are_not_counted_twice():
    cli("measure", save("a.png"), save("b.png", blobs(1)), "-o", "out")
    before = objects_by_output()
    for name in set(files_in("out")) - {"objects.csv"}:
        os.remove(f"out/{name}")
    cli("measure", "a.png", "-o", "out"), cli("measure", "b.png", "-o", "out")
    assert objects_by_output() == before


@pytest.mark.parametrize(("cut", "lost"), [(1, 0), (3, 1), (40, 1)])
def test_a_last_object_without_its_line_end_stays_if_it_is_whole(cut, lost):
    count = int(cli("measure", save("a,b.png"), "-o", "out").row["objects"])
    Path("out/objects.csv").write_bytes(Path("out/objects.csv").read_bytes()[:-cut])
    row = cli("measure", save("c.png"), "-o", "out").row
    assert objects_by_output() == {"a,b.kapur.labels.png": count - lost, "c.kapur.labels.png": int(row["objects"])}
