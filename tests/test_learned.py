"""The learned channel: `tune` trains it, and the commands and the library apply it."""

import re
import shlex
import shutil
import tomllib
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage.measure import label
from support import ROOT, SAMPLES, cli, f_measure, load, save, table

import entropy_cli
from entropy_cli import EntthreshError, measure, read_settings, threshold
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame
from entropy_cli.images.reading import open_picture
from entropy_cli.models.base import COLOUR, OBJECTS
from entropy_cli.models.pixel_classifier_v1.features import compute_features, cut_feature_tiles, normalise_tile
from entropy_cli.models.pixel_classifier_v1.normalisation import AbsoluteNormalisation, Scale
from entropy_cli.models.registry import load_model
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.settings_file import format_settings_as_toml
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.scores import ObjectMatches
from entropy_cli.tuning.trials import Trials

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
STORED = ROOT / "tests/model_version_1"
GRAY = STORED / "gray.toml"
CELLS = load(STORED / "cells.png")
Y, X = np.indices((96, 128))


def discs(seed):
    rng = np.random.default_rng(seed)
    down, across = Y + rng.integers(32), X + rng.integers(32)
    return np.hypot(down % 32 - 16, across % 32 - 16) < 10, (down // 32 + across // 32) % 2 == 0, down // 32 % 2 == 0


def doubly_stained(seed):
    """Three channels, and the objects: those that are bright in the first or in the second, but not in both."""
    rng, (inside, is_wanted, is_first) = np.random.default_rng(seed), discs(seed)
    clean = [inside & (~is_wanted | is_first), inside & (~is_wanted | ~is_first), 0 * X]
    return rng.normal(200 + 900 * np.array(clean), 40).astype("u2"), inside & is_wanted


def save_channels(path, planes, names, axes="CYX", **more):
    Path(path).parent.mkdir(exist_ok=True)
    described = {"axes": axes, **({"Channel": {"Name": list(names)}} if names else {}), **more}
    tifffile.imwrite(path, planes, ome=True, photometric="minisblack", metadata=described)
    return path


@pytest.fixture(scope="module")
def stained(tmp_path_factory):
    """The settings file of a model that reads three named channels."""
    folder = tmp_path_factory.mktemp("stained")
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
    for seed in range(3):
        planes, truth = doubly_stained(seed)
        save_channels(folder / f"in/{seed}.tif", planes, ["CD4", "CD8", "Gray"], **sizes)
        save(folder / f"gt/{seed}.png", truth)
    run = cli("tune", folder / "in", "--truth", folder / "gt", "-o", folder / "lab.toml")
    assert b"Chose a learned channel" in run.stdout
    return folder / "lab.toml"


def mask_of(image, path=GRAY, **options):
    return threshold(image, **read_settings(path) | options).apply(image) > 0


def test_the_features_of_version_1_stay():
    (tile,) = cut_feature_tiles([Plane.of(CELLS), Plane.of(CELLS[::-1]), Plane.of(CELLS[:, ::-1])])
    planes = normalise_tile(tile, Scale(np.array([128, 120, 110]), np.array([50, 60, 70])))
    kinds = {"colour": (planes, COLOUR), "many": (planes * 2, tuple("abcdef"))}
    for name, (own, channels) in kinds.items():
        found = compute_features(own, channels, tile.shape)[:, ::59, ::79].reshape(-1, 16)
        assert found == pytest.approx(np.loadtxt(STORED / f"features-{name}.txt"), abs=1e-4)


def test_a_stored_model_of_version_1_gives_its_stored_masks():
    wide = np.tile(CELLS, (2, 3)).astype("f4")  # over several tiles, and with a hole
    wide[100:150, 490:530] = np.nan
    tifffile.imwrite("wide.tif", wide)
    for command, name in (("threshold", "mask.png"), ("measure", "labels.png")):
        row = cli(command, "wide.tif", "--settings", GRAY, "--format", "png").row
        # Processors round differently, which may move a pixel that lies on the threshold.
        assert np.count_nonzero(load(row["output"]) != load(STORED / name)) <= 10 and load(STORED / name).any()


def test_the_network_is_its_formula():
    model = load_model(GRAY)
    flat = replace(model, normalisation=AbsoluteNormalisation(np.array([0.5]), np.array([0.3])))
    (tile,) = cut_feature_tiles([Plane.of(CELLS)])
    features = compute_features(normalise_tile(tile, Scale(np.array([127.5]), np.array([76.5]))), ("luma",), tile.shape)
    learned = flat.predict([Plane.of(CELLS)])
    found = np.array([learned.get_plane(name).whole().values for name in (OBJECTS, "cores")])
    for y, x in np.random.default_rng(0).integers(0, 180, (200, 2)):
        z = (features[:, y, x] - model.feature_means) / model.feature_spreads
        units = [max(0, row[:-1] @ (z / np.sqrt(1 + abs(z))) + row[-1]) for row in model.hidden]
        expected = [1 / (1 + np.exp(-(row[:-1] @ units + row[-1]))) for row in model.output]
        assert found[:, y, x] == pytest.approx(expected, abs=0.6 / 255)


@pytest.mark.parametrize("shape", [(1, 1), (2, 700), (300, 3), (257, 513)])
def test_tiles_and_strips_leave_no_trace(shape, monkeypatch, small_strips):
    image, model = np.tile(CELLS, (2, 3))[: shape[0], : shape[1]], load_model(GRAY)
    tiled = model.predict([Plane.of(image)]).get_plane(OBJECTS).whole().values
    monkeypatch.setattr("entropy_cli.models.pixel_classifier_v1.features.TILE_SHAPE", (1024, 1024)), small_strips()
    assert np.abs(model.predict([Plane.of(image)]).get_plane(OBJECTS).whole().values - tiled).max() < 1.5 / 255


def test_a_set_that_only_a_learned_channel_solves():
    for name in ("culture", "truth/culture"):
        shutil.copytree(SAMPLES / name, name)
    run = cli("tune", "culture", "--truth", "truth/culture", "--split", "-o", "lab.toml", "--report", "r.html")
    text, page = run.stdout.decode(), Path("r.html").read_text()
    learned, plain = map(float, re.search(r"learned channel: ([\d.]+), against ([\d.]+) for plain", text).groups())
    assert plain < 75 and learned > 85
    assert "error of the count" in text and Path("lab.toml").stat().st_size < 200_000
    rows = cli(*shlex.split(text.splitlines()[-1])[1:]).rows
    scored = re.findall(r"F1 = ([\d.]+); (\d+) for (\d+)", page)
    for row, (score, found, true) in zip(rows[:3], scored, strict=True):
        truth = load(f"truth/{row['file']}")
        assert (found, int(true)) == (row["objects"], len(np.unique(truth)) - 1)
        assert float(score) == pytest.approx(literal_f1(load(row["output"]), truth), abs=0.05)
    unsure = list(map(int, re.findall(r"(\d+)% unsure", page)))
    assert page.count('alt="learned channel"') == 5 and len(unsure) == 2 and unsure == sorted(unsure, reverse=True)
    assert {row["settings"].count("--model lab.toml") for row in rows} == {1} and not any(
        row["warning"] for row in rows
    )
    assert (
        f_measure(
            load(cli("threshold", "culture/a.png", "--settings", "lab.toml").row["output"]), load(rows[0]["output"])
        )
        > 0.99
    )


def literal_f1(found, truth):
    ours, theirs = (set(np.unique(one)) - {0} for one in (found, truth))
    pairs = ((found == one, truth == other) for one in ours for other in theirs)
    return 200 * sum((a & b).sum() > (a | b).sum() / 2 for a, b in pairs) / (len(ours) + len(theirs))


@pytest.mark.parametrize("seed", range(4))
def test_objects_are_matched_as_the_definition_says(seed):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(40, 50)), 1.5)
    found, truth = label(field > 0.12), label(field + rng.normal(0, 0.03, field.shape) > 0.07)
    matches = ObjectMatches.from_planes(Plane.of(found), Plane.of(truth), Plane.of(field > 9))
    assert 0 < matches.count(Settings()).f_measure == pytest.approx(literal_f1(found, truth))
    large = found * (np.bincount(found.ravel()) >= 12)[found]
    assert matches.count(Settings(min_area=12)).f_measure == pytest.approx(literal_f1(large, truth))


def test_a_models_cores_are_scored_as_measure_draws_them():
    truth = measure(CELLS, **read_settings(GRAY)).labels
    settings = Settings("measure", ((options := read_settings(GRAY)).pop("method"),), **options)
    example = Example("a", 0, {None: (Frame.of(CELLS), Plane.of(truth))}).apply_model(settings)
    candidates = [replace(settings, model=None, split_by=way) for way in (None, "shape")]
    (count,), (by_shape,) = Trials([]).count_objects(candidates, [example])
    assert count.f_measure == 100 > by_shape.f_measure


def test_the_same_examples_give_the_same_file_and_plain_learns_nothing(stained):
    inputs, words = sorted(stained.parent.glob("in/*"), reverse=True), ["--truth", stained.parent / "gt"]
    cli("tune", *inputs, *words, "-j1")
    assert Path("entthresh.toml").read_bytes() == stained.read_bytes()
    assert b"learned" not in cli("tune", *inputs, *words, "--plain").stdout.replace(bytes(stained.parent), b"")
    assert "model" not in tomllib.loads(Path("entthresh.toml").read_text())


@pytest.mark.parametrize("axes", ["TCYX", "CTYX", "ZCYX"])
def test_channels_are_matched_by_name_in_stacks(stained, axes):
    planes, truths = map(np.array, zip(*map(doubly_stained, (5, 6, 7)), strict=True))
    shuffled = np.concatenate([planes[:, ::-1], planes[:, :1] * 0], axis=1)
    save_channels("a.tif", np.moveaxis(shuffled, 1, axes.index("C")), ["gray", "cd8", "CD4", "spare"], axes)
    run = cli("threshold", "a.tif", "--settings", stained, "--overlay")
    masks = tifffile.imread(run.rows[0]["output"])
    assert run.column("channel") == ["model"] * 3 and run.column("warning") == [""] * 3
    assert masks.shape == truths.shape and f_measure(masks, truths) > 0.95
    tifffile.imwrite("gt.tif", truths.astype("u1"), photometric="minisblack")
    scores = cli("compare", "a.tif", "--model", stained, "-m", "otsu", "--scope", "file", "--truth", "gt.tif")
    assert len(set(scores.column("thresholds"))) == 1 and min(map(float, scores.column("f_measure"))) > 0.9
    counted = cli("measure", "a.tif", "--settings", stained)
    assert sum(map(int, counted.column("objects"))) == len(objects := table("entthresh-out/objects.csv"))
    assert "mean_3" in objects[0] and np.array_equal(masks > 0, measure("a.tif", **read_settings(stained)).labels > 0)


def test_a_worker_that_has_some_frames_of_a_stack_finds_their_channels(stained):
    planes = np.array([doubly_stained(seed)[0] for seed in (5, 6, 7)])
    settings = Settings(model=stained)
    with open_picture(save_channels("a.tif", planes, ["CD4", "CD8", "Gray"], "TCYX")) as picture:
        parts = [
            OpenInput(picture, wanted_ordinals=part).read_channels(settings) for part in (range(4), range(4, 9), None)
        ]
        first, second, whole = ([one.values.plane.whole().values for (one,) in part] for part in parts)
    assert len(first) == 2 and np.array_equal(first + second, whole)


def test_without_names_channels_go_by_their_order(stained):
    planes, truth = doubly_stained(5)
    mask = load(
        cli("threshold", save_channels("a.tif", planes, None), "--settings", stained, "--format", "png").row["output"]
    )
    assert f_measure(mask, truth) > 0.95 and np.array_equal(mask_of(planes, stained), mask > 0)
    swapped = threshold(save_channels("b.tif", planes[::-1], None), model=stained)
    assert "channels" in swapped.warning and "in the order CD4, CD8, luma" in swapped.message
    assert np.array_equal(mask_of(np.moveaxis(planes, 0, 2), stained, channel_axis=-1), mask > 0)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda planes: save_channels("a.tif", planes, ["CD4", "FoxP3", "Gray"]), "no channel CD8"),
        (lambda planes: save_channels("a.tif", planes, ["CD4", "CD4", "Gray"]), "several of its channels"),
        (lambda planes: save_channels("a.tif", planes[:2], None), "it has 2 channels"),
        (lambda planes: save("a.png"), "no channel CD4"),
        (lambda planes: save("a.png", np.dstack([CELLS] * 3)), "it has colour"),
        (lambda planes: Path("a.csv").write_text("1\n2\n3\n") and "a.csv", "histogram"),
    ],
)
def test_a_missing_channel_is_that_inputs_error(stained, make, complaint):
    planes = doubly_stained(5)[0]
    run = cli("threshold", make(planes), save_channels("b.tif", planes, None), "--settings", stained, code=1)
    assert run.column("status") == ["error", "ok"] and complaint in run.rows[0]["message"]


def test_a_model_of_one_channel_is_told_which():
    save_channels("a.tif", np.array([CELLS * 0, CELLS]), ["DAPI", "Phase"])
    assert "--channel" in cli("threshold", "a.tif", "--settings", GRAY, code=1).stderr
    row = cli("threshold", "a.tif", "--settings", GRAY, "--channel", "phase").row
    assert np.array_equal(tifffile.imread(row["output"]) > 0, mask_of(CELLS))


def test_colour_is_learned_and_then_needed():
    def painted(seed):
        planes, truth = doubly_stained(seed)
        return np.dstack(planes // 6).astype("u1"), truth

    images, truths = zip(*map(painted, range(4)), strict=True)
    tuning = entropy_cli.tune(images[:3], truths[:3])
    assert tuning.learned and tuning.plain_score < 90 < tuning.score == tuning.learned_score
    mask = threshold(images[3], **tuning).apply(images[3])
    tuning.save("lab.toml")
    assert f_measure(mask, truths[3]) > 0.95 and np.array_equal(mask_of(images[3], "lab.toml"), mask > 0)
    with pytest.raises(EntthreshError, match="not an RGB picture"):
        threshold(CELLS, **tuning)


def test_many_channels_make_a_small_file():
    planes, truths = zip(*map(doubly_stained, range(2)), strict=True)
    rng = np.random.default_rng(0)
    many = [np.concatenate([rng.normal(200, 40, (17, 96, 128)).astype("u2"), one]) for one in planes]
    tuning = entropy_cli.tune(many, truths, channel_axis=0)
    tuning.save("lab.toml")
    assert tuning.learned and Path("lab.toml").stat().st_size < 200_000
    assert f_measure(mask_of(many[0], "lab.toml", channel_axis=0), truths[0]) > 0.9


@pytest.mark.parametrize(
    "changed",
    [
        lambda a: a // 2 + 9,
        lambda a: a.astype("u2") * 16 + 100,
        lambda a: a / 255,
        lambda a: a.astype("i4") - 5000,
        lambda a: a * 1e200,
    ],
)
def test_exposure_and_bit_depth_do_not_matter(changed):
    assert f_measure(mask_of(changed(CELLS)), mask_of(CELLS)) > 0.98
    assert threshold(changed(CELLS), **read_settings(GRAY)).warning == ""


def test_brightness_is_used_where_the_examples_show_that_it_tells():
    def field(seed):
        """All discs are alike within an image, and only the bright ones count."""
        inside, is_bright = discs(seed)[0], seed % 2 == 0
        image = np.random.default_rng(seed).normal(10 + 30 * inside, 2) * (5 if is_bright else 1.5)
        return image.clip(0, 255).astype("u1"), inside & is_bright

    images, truths = zip(*map(field, range(4)), strict=True)
    assert entropy_cli.tune(images, truths).learned_score > 90


@pytest.mark.parametrize("noise", [0, 0.4, 3, 30])
def test_a_field_with_no_objects_stays_empty(stained, noise):
    rng = np.random.default_rng(9)
    assert not mask_of(rng.normal(128 + X / 30, noise).clip(0, 255).astype("u1")).any()
    assert not mask_of(rng.normal(200, noise, (3, 96, 128)).astype("u2"), stained).any()


def test_another_pixel_size_gets_a_warning(stained):
    for size, warning in ((520, ""), (1000, "unlike")):
        sizes = {f"PhysicalSize{axis}{unit}": value for axis in "XY" for unit, value in (("", size), ("Unit", "nm"))}
        save_channels("a.tif", doubly_stained(5)[0], ["CD4", "CD8", "Gray"], **sizes)
        assert cli("measure", "a.tif", "--settings", stained).row["warning"] == warning


def test_left_out_pixels_sway_nothing():
    region = np.indices(CELLS.shape)[1] < 150
    results = []
    for filling in (0, 255):
        image = np.where(region, CELLS, filling).astype("u1")
        row = cli("threshold", save("a.png", image), "--model", GRAY, "--mask", save("region.png", region)).row
        results.append(load(row["output"]))
        assert f"left out {(~region).sum()} pixels" in row["message"] and row["method"] == "fixed:t=0.5"
    whole = threshold(CELLS, model=GRAY).apply(CELLS)
    assert np.array_equal(*results) and not results[0][~region].any() and f_measure(results[0], whole * region) > 0.9
    assert threshold(CELLS * np.nan, model=GRAY).status == "flat"
    assert threshold(CELLS, "kapur", model=GRAY).method == "kapur"


def test_a_volume_is_parted_at_its_cores():
    found, flat = (measure(one, **read_settings(GRAY), volume=one.ndim > 2) for one in (np.array([CELLS] * 5), CELLS))
    assert found.count >= flat.count > label(flat.labels > 0).max() and "learned cores" in found.message
    assert "scale of" in measure(CELLS, **read_settings(GRAY), split_by="shape").message
    assert "unused" in measure(CELLS, **read_settings(GRAY), split_scale=9).warning


def test_skip_existing_notices_a_model_that_was_trained_again():
    words = ["threshold", save("a.png", CELLS), "--settings", "lab.toml", "--skip-existing", "-v"]
    shutil.copy(GRAY, "lab.toml"), cli(*words)
    assert "1 skipped" in cli(*words).stderr
    Path("lab.toml").write_text(re.sub(r"least-contrast = \[", r"\g<0>9", GRAY.read_text()))
    assert "1 done" in cli(*words).stderr


DAMAGE = {
    "version 99": lambda text: text.replace("version = 1", "version = 99"),
    "kind 'forest'": lambda text: text.replace("version = 1", 'kind = "forest"\nversion = 1'),
    "kind '../base'": lambda text: text.replace("version = 1", 'kind = "../base"\nversion = 1'),
    "kind [1]": lambda text: text.replace("version = 1", "kind = [1]\nversion = 1"),
    "no version": lambda text: text.replace("version = 1", "version = true"),
    "not valid TOML": lambda text: text[: len(text) // 2],
    "output is missing": lambda text: text[: text.index("output = ")],
    "hidden has too many numbers, or too few": lambda text: text.replace("hidden = [\n  [", "hidden = [\n  [1, "),
    "hidden has too many": lambda text: re.sub(r"(hidden = \[\n)(.*\n)", lambda m: m[1] + m[2] * 300, text),
    "no number": lambda text: re.sub(r"(feature-means = \[)[^,]*", r"\1nan", text),
    "something that is no number": lambda text: re.sub(r"(output = \[\n  \[)[^,]*", r"\1'__import__(os)'", text),
    "out of range": lambda text: re.sub(r"(feature-spreads = \[)[^,]*", r"\g<1>0", text),
    "is out of range": lambda text: text.replace("least-core = ", f"least-core = {10**400} # "),
    "channels must list": lambda text: text.replace('["luma"]', "[]"),
    "least-contrast has": lambda text: text.replace('["luma"]', '["a", "b"]'),
    "pickle does not belong": lambda text: text + 'pickle = "model.pkl"\n',
    "too large": lambda text: text + "#" * 2**20,
    "nested too deeply": lambda text: text + "x = " + "[" * 9999,
}


@pytest.mark.parametrize("flag", ["--model", "--settings"])
@pytest.mark.parametrize("complaint", DAMAGE)
def test_a_bad_model_is_refused_with_the_cause(complaint, flag):
    Path("bad.toml").write_text(DAMAGE[complaint](GRAY.read_text()))
    said = cli("threshold", save("a.png"), flag, "bad.toml", code=2).stderr
    assert complaint in said and "bad.toml" in said and not Path("entthresh-out").exists()


def test_what_holds_no_model_is_refused(stained):
    Path("plain.toml").write_text('method = "otsu"\n'), Path("odd.toml").write_text("model = 3\n"), save("a.png")
    refusals = {
        "threshold --model plain.toml": "holds no [model]",
        "threshold --model none.toml": "no such file",
        "threshold --settings odd.toml": "a settings file",
        f"quantize --settings {GRAY}": "has no option",
        f"measure --model {stained} --channel 0": "cannot go with --channel",
    }
    for words, complaint in refusals.items():
        assert complaint in cli(*words.split(), "a.png", code=2).stderr


def test_a_model_is_written_as_it_was_read():
    options = read_settings(GRAY)
    settings = Settings("measure", (options.pop("method"),), **options)
    assert format_settings_as_toml(settings) == GRAY.read_text().split("\n", 1)[1]


def test_a_slide_is_held_a_few_bands_at_a_time(small_strips, monkeypatch):
    small_strips(), monkeypatch.setattr("entropy_cli.core.planes.STRIP_PIXELS", 8192)
    monkeypatch.setattr("entropy_cli.images.writers.tiff._MIN_TILED_PIXELS", 1 << 30)
    monkeypatch.setattr("entropy_cli.models.pixel_classifier_v1.normalisation._SAMPLED_PIXELS", 999)
    peaks = []
    for count in (1, 6, 40):  # the first run only does the imports
        tifffile.imwrite("tall.tif", np.tile(CELLS, (count, 1)))
        tracemalloc.start()
        cli("threshold", "tall.tif", "--settings", GRAY, "-j1")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 34 * CELLS.size / 2


def strokes_on(truth):
    """Short ones, that do not touch."""
    inner = ndimage.binary_erosion(truth, iterations=2) | ~ndimage.binary_dilation(truth, iterations=2)
    return np.where((Y % 11 == 3) & (X % 32 < 28) & inner, 1 + truth, 0).astype("u1")


@pytest.mark.parametrize(("scribbles", "unit"), [(False, "region"), (True, "group of strokes")])
def test_one_image_is_enough_to_learn_and_to_choose(scribbles, unit):
    (planes, truth), (other, other_truth) = doubly_stained(0), doubly_stained(5)
    save_channels("a.tif", planes, None), save("gt.png", strokes_on(truth) if scribbles else truth)
    run = cli("tune", "a.tif", "--scribbles" if scribbles else "--truth", "gt.png")
    assert f"each {unit} held out".encode() in run.stdout and "one labelled image" in run.stderr
    assert f_measure(mask_of(other, "entthresh.toml"), other_truth) > 0.8


def test_the_librarys_tune_says_what_is_wrong():
    wrong = {
        "truth for 1": lambda: entropy_cli.tune([CELLS, CELLS], [CELLS > 9]),
        "image 00: the truth has shape": lambda: entropy_cli.tune(CELLS, X > 9),
        "none.png: no such file": lambda: entropy_cli.tune("none.png", X > 9),
        "no option 'factor'": lambda: entropy_cli.tune(CELLS, CELLS > 99, factor=2),
        "strokes do not show": lambda: entropy_cli.tune(CELLS, CELLS > 99, split=True, scribbles=True),
    }
    for complaint, call in wrong.items():
        with pytest.raises(EntthreshError, match=complaint):
            call()
