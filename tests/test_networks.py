"""Applying and storing a network, which needs no PyTorch. The stored one has a tiny encoder of random weights."""

import hashlib
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from support import ROOT, blobs, cli, f_measure, load, save

from entropy_cli import measure, read_settings, threshold
from entropy_cli.core import files
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.models.base import OBJECTS
from entropy_cli.models.network_v1 import graph, inputs, seeds
from entropy_cli.tuning.saving import open_settings_output

STORED = ROOT / "tests/network_version_1"
FIELD = load(STORED / "field.png")
WITHOUT_EXTRA = "import sys; sys.modules.update(dict.fromkeys(['torch', 'onnx', 'safetensors', 'huggingface_hub']));"


@pytest.fixture(autouse=True)
def lab(in_empty_folder):
    for name in ("lab.toml", "lab.onnx", "field.png"):
        shutil.copy(STORED / name, name)


def edit(old, new):
    text = Path("lab.toml").read_text()
    assert old in text
    Path("lab.toml").write_text(text.replace(old, new))


def replace_network(content):
    """And its hash in the settings."""
    edit(*(hashlib.sha256(each).hexdigest() for each in (Path("lab.onnx").read_bytes(), content)))
    Path("lab.onnx").write_bytes(content)


def run_without_extra(*words):
    script = f"{WITHOUT_EXTRA} from entropy_cli.cli import run; run()"
    return subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)


def store(path):
    options = read_settings("lab.toml")
    with open_settings_output(path) as write:
        write("Pinned.", Settings("measure", (options.pop("method"),), **options))


def test_a_stored_network_gives_its_stored_objects_without_the_extra():
    done = run_without_extra("measure", "field.png", "--settings", "lab.toml", "--format", "png", "-o", "out")
    assert done.returncode == 0 and "split at the learned depths" in done.stdout, done.stderr
    stored = load(STORED / "objects.png")
    # Processors round differently, which may move a pixel that lies on the threshold.
    assert np.count_nonzero(load(next(Path("out").glob("*.png"))) != stored) <= 10 and stored.max() == 32


def test_a_stored_network_that_shrinks_gives_its_stored_probabilities():
    edit("downscale = 1", "downscale = 2")
    large = Plane.of(np.kron(FIELD[:75, :99], np.ones((2, 2), "u1"))[1:, 1:])
    probabilities = read_settings("lab.toml")["model"].predict([large]).get_plane(OBJECTS).whole().values
    assert np.abs(255 * probabilities - load(STORED / "shrunk.png")).max() < 2.5


@given(
    arrays(int, array_shapes(min_dims=2, max_dims=3, max_side=6), elements=st.sampled_from([0, 40, 60, 91, 92, 200]))
)
def test_seeds_are_the_tops_of_prominent_peaks(heights):
    expected = np.zeros(heights.shape, bool)
    for place in map(tuple, np.argwhere(heights > 51)):  # what is reached from a peak without descending further
        parts = ndimage.label(heights >= heights[place] - 51)[0]
        top = parts == parts[place]
        expected |= top & (heights[top].max() == heights[place])
    assert np.array_equal(seeds.find_peaks(heights / 255, heights > 0, 0.2), expected)


def test_saving_it_again_changes_only_its_name():
    store("other/lab.toml"), store("b.toml")
    assert all(Path("other", name).read_bytes() == Path(name).read_bytes() for name in ("lab.toml", "lab.onnx"))
    assert 'name = "b.onnx"' in Path("b.toml").read_text()
    os.rename("b.toml", "c.toml")
    assert read_settings("c.toml")["model"].digest == read_settings("lab.toml")["model"].digest


@pytest.mark.parametrize("downscale", [1, 2, 4])
def test_tiles_leave_no_seams(monkeypatch, small_strips, downscale):
    edit("downscale = 1", f"downscale = {downscale}")
    image = Plane.of(np.kron(np.tile(FIELD, (2, 2)), np.ones((downscale,) * 2, "u1"))[: 259 * downscale, 5:])
    model = read_settings("lab.toml")["model"]
    monkeypatch.setattr(inputs, "_TILE_SHAPE", (4096, 4096))
    whole = model.predict([image]).get_plane(OBJECTS).whole().values
    monkeypatch.setattr(inputs, "_TILE_SHAPE", (64 * downscale, 128 * downscale)), small_strips()
    tiled = model.predict([Plane.of(image.whole().values)]).get_plane(OBJECTS).whole().values
    # A tile that is off the grid by one pixel fails this by far.
    assert np.abs(tiled - whole).mean() < 0.001 and f_measure(tiled > 0.5, whole > 0.5) > 0.998


def test_all_commands_take_it_with_workers_stacks_and_masks(each_way_of_starting_workers):
    expected = threshold(FIELD, model="lab.toml").apply(FIELD) > 0
    os.mkdir("in"), save("in/a.png", FIELD)
    tifffile.imwrite("in/b.tif", np.stack([FIELD.astype("u2") * 257] * 2), photometric="minisblack")
    single, *stack = cli("threshold", "in", "--model", "lab.toml", "-j2").rows
    assert np.array_equal(load(single["output"]) > 0, expected) and len(stack) == 2
    assert f_measure(tifffile.imread(stack[0]["output"])[1], expected) > 0.999
    region = np.indices(FIELD.shape)[1] < 100
    row = cli("threshold", "field.png", "--model", "lab.toml", "--mask", save("m.png", region), "-o", "cut.png").row
    assert np.array_equal(load(row["output"]) > 0, expected & region)
    assert cli("compare", "field.png", "--model", "lab.toml", "-m", "otsu").row["channel"] == "model"


@pytest.mark.parametrize("shape", [(1, 1), (2, 70), (17, 3)])
def test_tiny_images_and_nan_work(shape):
    assert threshold(FIELD[: shape[0], : shape[1]], model="lab.toml").status in ("ok", "none")
    holed = FIELD.astype("f4")
    holed[:5] = np.nan
    assert measure(holed, **read_settings("lab.toml")).labels.max() == 32


def test_skip_existing_notices_another_network():
    words = "threshold", "field.png", "--model", "lab.toml", "--skip-existing", "-v"
    first = cli(*words).row
    assert "1 skipped" in cli(*words).stderr
    replace_network(Path("lab.onnx").read_bytes().replace(b"entthresh", b"entthrash"))
    again = cli(*words)
    assert "1 skipped" not in again.stderr and again.row["message"] != first["message"]


def test_workers_get_only_the_files_name_and_check_it():
    sent = pickle.dumps(read_settings("lab.toml")["model"])
    assert len(sent) < 5000
    Path("lab.onnx").write_bytes(b"another")
    with pytest.raises(ValueError, match="has changed"):
        pickle.loads(sent).graph.run(np.zeros((1, 32, 32), "f4"), 2)


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda: os.remove("lab.onnx"), "cannot read its network, lab.onnx: no such file"),
        (lambda: Path("lab.onnx").write_bytes(Path("lab.onnx").read_bytes()[:-1]), "lab.onnx, has changed"),
        (lambda: os.truncate("lab.onnx", graph.MAX_FILE_BYTES + 1), "larger than the limit of 64 MB"),
        (lambda: replace_network(b"no network"), "cannot run the network"),
        (lambda: edit("version = 1", "version = 2"), "of version 2, and this entthresh reads up to 1"),
        (lambda: edit('"lab.onnx"', '"../lab.onnx"'), "name must be that of a file beside"),
        (lambda: edit('sha256 = "', 'sha256 = "x'), "sha256 must"),
        (lambda: edit("downscale = 1", "downscale = 3"), "downscale must"),
        (lambda: edit("seed-prominence = 0.2", "seed-prominence = 0"), "does not give the outputs"),
    ],
)
def test_a_wrong_file_is_refused_with_the_cause(damage, complaint):
    damage()
    for flag in ("--settings", "--model"):
        run = cli("threshold", "field.png", flag, "lab.toml", code=2)
        assert "lab.toml: " in run.stderr and complaint in " ".join(run.stderr.split())


@pytest.mark.posix
def test_a_linked_settings_file_finds_its_network():
    os.mkdir("elsewhere"), os.symlink("../lab.toml", "elsewhere/link.toml")
    assert cli("threshold", "field.png", "--model", "elsewhere/link.toml").row["status"] == "ok"


@pytest.mark.parametrize("failing", ["b.toml", "b.onnx"])
@pytest.mark.parametrize("existed", [True, False])
def test_both_files_change_or_neither(monkeypatch, failing, existed):
    for name in ("b.toml", "b.onnx") if existed else ():
        Path(name).write_text("old")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    def replace_file(source, target, real=files.replace_file):
        if target.endswith(failing) and source != target:
            raise OSError(28, "No space left on device")
        real(source, target)

    monkeypatch.setattr(files, "replace_file", replace_file)
    with pytest.raises(OSError, match="No space"):
        store("b.toml")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        (["--weights", "lab.onnx"], "--weights goes with --network"),
        (["--network", "--plain"], "--network cannot go with --plain"),
        (["--network", "-m", "otsu"], "--network cannot go with"),
        (["--network", "-o", "new.onnx"], "the network cannot go to new.onnx"),
        (["--network", "-o", "mine.toml"], "mine.onnx was not written by tune"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(more, complaint):
    Path("mine.onnx").write_text("a user's file")
    assert complaint in cli("tune", save("a.png"), "--truth", save("m.png", blobs() > 120), *more, code=2).stderr


def test_without_the_extra_tune_names_the_command_that_installs_it():
    done = run_without_extra(
        "tune", save("a.png"), "--truth", save("m.png", blobs() > 120), "--network", "-o", "lab.toml"
    )
    assert done.returncode == 2 and 'pip install ".[network]"' in done.stderr
    assert ("whl/cpu" in done.stderr) == (sys.platform == "linux")


@pytest.mark.parametrize(("truth", "is_mentioned"), [(blobs() > 120, False), (blobs(1) > 120, True)])
def test_tune_mentions_the_network_only_after_a_low_score_and_imports_none_of_it(truth, is_mentioned):
    done = run_without_extra("tune", save("a.png"), "--truth", save("m.png", truth))
    assert done.returncode == 0 and done.stdout.count("--network") == is_mentioned
