"""The command `tune`, from masks and from strokes. Its rules are in test_tuning_rules.py."""

import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from support import SAMPLES, cli, f_measure, load, save

from entropy_cli import read_settings, threshold
from entropy_cli.core.planes import Plane
from entropy_cli.images.model import Frame
from entropy_cli.methods.registry import parse_method
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.folds import make_folds
from entropy_cli.tuning.plain_search import METHODS

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]

Y, X = np.indices((96, 128))


def cells(seed):
    """Dark nuclei in paler cells on a white ground, and the nuclei's mask."""
    rng = np.random.default_rng(seed)
    distance = np.hypot((X + rng.integers(32)) % 32 - 16, (Y + rng.integers(32)) % 32 - 16)
    clean = ndimage.gaussian_filter(np.select([distance < 5, distance < 13], [60.0, 130], 220), 0.6) * rng.uniform(
        0.9, 1
    )
    return rng.normal(clean, 6).clip(0, 255).astype(np.uint8), distance < 5


def leaves(seed):
    """Green on brown of the same brightness."""
    rng, truth = np.random.default_rng(seed), cells(seed)[1]
    light = ndimage.gaussian_filter(rng.normal(1, 1.2, X.shape), 2)[..., None]
    return rng.normal(np.where(truth[..., None], (90, 130, 70), (140, 102, 80)) * light, 3).clip(0, 255).astype(
        "u1"
    ), truth


def folder(make, labelled=3, count=5):
    for seed in range(count):
        image, truth = make(seed)
        save(f"in/{seed}.png", image)
        if seed < labelled:
            save(f"gt/{seed}_mask.png", truth)


def score_in(run, title="tuned"):
    return float(re.search(rf"{title}.*?  +([\d.]+)", run.stdout.decode())[1])


def scores_of_the_command(run, make):
    _, *words = shlex.split(run.stdout.decode().splitlines()[-1])
    return [f_measure(load(row["output"]), make(seed)[1]) for seed, row in enumerate(cli(*words).rows)]


@pytest.mark.parametrize("make", [cells, leaves])
def test_three_masks_teach_what_no_recipe_can_know(make):
    folder(make)
    run = cli("tune", "in", "--truth", "gt", "--report", "r.html", "--strict")
    assert b"3 labelled images; 2 without a mask" in run.stdout and score_in(run, "-m otsu") < 60 < 90 < score_in(run)
    scores, page = scores_of_the_command(run, make), Path("r.html").read_text()
    assert min(scores) > 0.9 and page.count("<figure") == 5
    assert sorted(re.findall(r"F = ([\d.]+)", page)) == sorted(f"{100 * score:.1f}" for score in scores[:3])
    first = Path("entthresh.toml").read_bytes()
    cli("tune", "in", "--truth", "gt", "-j1")
    assert Path("entthresh.toml").read_bytes() == first


def test_labels_that_contradict_each_other_fail_strict():
    for seed in range(2):
        image, truth = cells(seed)
        save(f"in/{seed}.png", image), save(f"gt/{seed}.png", image > 180 if seed else truth)
    assert "score is low" in cli("tune", "in", "--truth", "gt", "--strict", code=1).stderr


def test_an_option_typed_at_its_default_stays():
    rng = np.random.default_rng(0)
    folder(lambda seed: (rng.normal(100 + 40 * cells(seed)[1], 25).clip(0).astype("u1"), cells(seed)[1]))
    assert "blur" in tuned("-m", "otsu")[1] and "blur" not in tuned("-m", "otsu", "--blur", "0")[1]


def test_a_mask_leaves_out_the_strokes_beyond_it():
    folder(cells, labelled=0)
    for seed in range(3):
        numbers = strokes(seed)[0]
        save(f"strokes/{seed}.png", np.where((X < 64) | (numbers == 0), numbers, 3 - numbers))
    assert score_in(cli("tune", "in", "--scribbles", "strokes", "--mask", save("left.png", X < 64))) > 85


def test_of_one_image_regions_are_left_out():
    folder(cells, labelled=1)
    run = cli("tune", "in/0.png", "--truth", "gt/0_mask.png", "-o", "my lab.toml")
    assert score_in(run) > 90 and "too little to tell" in run.stderr and scores_of_the_command(run, cells)[0] > 0.9


@pytest.mark.parametrize("strokes", [False, True])
def test_what_is_left_out_has_no_neighbour_in_the_rest(strokes):
    image, truth = cells(0)
    labels = Plane.of(
        truth, (Y % 4 == 0) & (ndimage.binary_erosion(truth) | (X % 9 > 5) & ~ndimage.binary_dilation(truth))
    )
    folds = make_folds([Example("a", 0, {None: (Frame.of(image), labels if strokes else Plane.of(truth))})], strokes)
    parts = [part.get_labels().whole().valid for (part,) in folds.held_out]
    assert len(parts) == 3 and np.sum(
        [ndimage.binary_dilation(part) & other for part in parts for other in parts]
    ) == np.sum(parts)
    assert not strokes or np.array_equal(np.sum(parts, axis=0), labels.whole().valid)


def test_one_stroke_of_each_kind_has_no_left_out_score():
    image, truth = cells(0)
    first = ndimage.label(truth)[0] == 5
    save("a.png", image), save("s.png", np.select([first, ~truth & (Y == 0) & (X < 9)], [2, 1]).astype("u1"))
    run = cli("tune", "a.png", "--scribbles", "s.png")
    assert b"unknown" in run.stdout and b"that both were fitted to" in b" ".join(run.stdout.split())


def tuned(*words):
    run = cli("tune", "in", "--truth", "gt", *words)
    return run, tomllib.loads(Path("entthresh.toml").read_text())


def drawn_as_scored(run, make):
    return np.mean(scores_of_the_command(run, make)[:3]) * 100 == pytest.approx(score_in(run), abs=2)


def test_writing_in_the_alpha_is_scored_as_it_is_drawn():
    def make(seed):
        truth = cells(seed)[1]
        return np.dstack([X * 0] * 3 + [255 * truth]).astype("u1"), truth

    folder(make)
    run, _ = tuned("-m", "page")
    assert score_in(run) > 95 and drawn_as_scored(run, make)


def test_a_channel_called_gray_is_written():
    Path("in").mkdir()
    for seed in range(3):
        planes, names = np.array([cells(seed + 9)[0], cells(seed)[0]]), {"Name": ["Green", "Gray"]}
        tifffile.imwrite(f"in/{seed}.tif", planes, ome=True, metadata={"axes": "CYX", "Channel": names})
        save(f"gt/{seed}.png", cells(seed)[1])
    run, found = tuned("--plain")
    assert found["channel"] == "luma" and drawn_as_scored(run, cells)


def test_a_local_rules_factor_is_found():
    def make(seed):
        return np.where(cells(seed)[1], 165, 200).astype("u1") + (X % 2).astype("u1"), cells(seed)[1]

    folder(make)
    run, found = tuned("-m", "sauvola")
    assert found["factor"] > 1 and score_in(run) > 95 and drawn_as_scored(run, make)


def test_the_settings_guess_no_polarity():
    assert [one for one in map(parse_method, METHODS) if one.arguments.get("ink", "dark") != "dark"] == []
    scan = load(SAMPLES / "page.png")
    ink = threshold(scan, "page").apply(scan)
    assert np.array_equal(threshold(scan, "page:ink=dark").apply(scan), ink)
    assert np.array_equal(threshold(~scan, "page:ink=bright").apply(~scan), ink)
    assert (
        "negative" in threshold(~scan, "page").message and "negative" not in threshold(~scan, "page:ink=dark").message
    )


def test_a_warning_when_the_other_inputs_come_out_differently():
    folder(cells, count=7)
    assert "very different" not in tuned("-m", "fixed")[0].stderr
    for seed in (3, 4):
        save(f"in/{seed}.png", cells(seed)[0] // 8 + 190)
    said = cli("tune", "in", "--truth", "gt", "-m", "fixed", "--strict", code=1).stderr
    assert "very different on 2 of the 4" in said and "in/3.png" in said


def test_filters_are_searched():
    def make(seed):
        rng, truth = np.random.default_rng(seed), ndimage.binary_dilation(cells(seed)[1], iterations=7)
        return rng.normal(128, 2 + 20 * truth).clip(0, 255).astype("u1"), truth

    folder(make)
    run, found = tuned("--plain")
    assert found["filter"][0].startswith("texture:") and score_in(run) > 90 and drawn_as_scored(run, make)


@pytest.mark.parametrize("as_mask", [False, True])
def test_split_scores_objects_and_finds_their_seams(as_mask):
    for seed in range(3):
        inside, is_seam = (abs(Y - 45) < 20 + seed) & (X >= 20) & (X < 100), X % 10 == 0
        save(f"in/{seed}.png", np.random.default_rng(seed).normal(20 + inside * (200 - 60 * is_seam), 3).astype("u1"))
        save(f"gt/{seed}.png", inside & ~is_seam if as_mask else (inside * (X // 10) * 300).astype("u2"))
    run, found = tuned("--split", "--plain")
    counts = cli(*shlex.split(run.stdout.decode().splitlines()[-1])[1:]).column("objects")
    assert score_in(run) == 100 and counts == ["8"] * 3 and (as_mask or found["split-by"] == "seams")
    assert cli("threshold", "in/0.png", "--settings", "entthresh.toml").row["status"] == "ok"
    assert threshold("in/0.png", **read_settings("entthresh.toml")).status == "ok"


def test_given_options_stay_and_a_mask_limits_only_the_scoring():
    folder(lambda seed: (cells(seed)[0], ~(cells(seed)[1] & (X < 64))))
    words = ["--mask", save("left.png", X < 64), "--invert-truth", "--blur", "0.5", "-m", "li", "--min-area", "3"]
    run = cli("tune", "in", "--truth", "gt", *words)
    found = tomllib.loads(Path("entthresh.toml").read_text())
    assert (found["blur"], found["method"], found["min-area"]) == (0.5, "li", 3) and "mask" not in found
    assert score_in(run) > 90 and min(scores_of_the_command(run, cells)) > 0.9


def strokes(seed):
    image, truth = cells(seed)
    return np.where((Y % 32 == 0) | (X == 9) | (np.argwhere(truth)[99, 0] == Y), 1 + truth, 0).astype(np.uint8), image


def as_palette(numbers, image):
    picture = Image.fromarray(numbers).convert("P")
    picture.putpalette([255, 255, 255, 0, 0, 200, 250, 200, 0])
    return picture


COLOURS = np.array([[0, 0, 0, 0], [237, 28, 36, 255], [34, 177, 76, 255]], np.uint8)
PAINTERS = {
    "napari.tif": lambda numbers, image: Image.fromarray(numbers.astype(np.int32)),
    "palette.png": as_palette,
    "layer.png": lambda numbers, image: Image.fromarray(COLOURS[numbers]),
    "copy.bmp": lambda n, image: Image.fromarray(np.where(n[..., None] > 0, COLOURS[n, :3], image[..., None])),
}


@pytest.mark.parametrize("kind", PAINTERS)
def test_scribbles_from_any_program(kind):
    folder(cells, labelled=0), Path("strokes").mkdir()
    for seed in range(3):
        PAINTERS[kind](*strokes(seed)).save(f"strokes/{seed}{Path(kind).suffix}")
    run = cli("tune", "in", "--scribbles", "strokes")
    assert b"on the strokes" in run.stdout and min(scores_of_the_command(run, cells)) > 0.85


def test_corrections_lead_to_a_good_mask(data):
    """They lie where a mask was wrong, so it looks as if a good one took much of the background."""
    from benchmarks.strokes import paint_while_watching

    images, masks = (sorted((data / "truth/worms" / kind).iterdir())[:3] for kind in ("images", "masks"))
    truths = [load(path) > 0 for path in masks]
    examples = [
        Example(str(path), 0, {None: (Frame.of(load(path)), Plane.of(truth))})
        for path, truth in zip(images, truths, strict=True)
    ]
    *_, last = paint_while_watching(examples, np.random.default_rng(0))
    for path, numbers in zip(images, last.strokes, strict=True):
        save(f"strokes/{path.stem}.png", numbers)
    run = cli("tune", *images, "--scribbles", "strokes")
    found = map(load, cli("threshold", *images, "--settings", "entthresh.toml").column("output"))
    assert min(map(f_measure, found, truths)) > 0.7 and score_in(run) > 55


def test_a_deep_stack_with_named_channels_and_holes():
    stack = np.array([[cells(seed + 9)[0], cells(seed)[0]] for seed in range(3)], np.float32) * 16.5
    stack[..., :9, :9] = np.nan
    tifffile.imwrite("a.tif", stack, ome=True, metadata={"axes": "TCYX", "Channel": {"Name": ["GFP", "Feulgen"]}})
    tifffile.imwrite("gt.tif", np.uint8([cells(seed)[1] for seed in range(3)]), photometric="minisblack")
    assert score_in(cli("tune", "a.tif", "--truth", "gt.tif", "--report", "r.html")) > 90
    rows = cli("compare", "a.tif", "--truth", "gt.tif", "--settings", "entthresh.toml").rows
    assert [(row["channel"], float(row["f_measure"]) > 0.9) for row in rows] == [("Feulgen", True)] * 3


def test_a_bad_input_is_named_and_the_rest_serve():
    folder(cells, labelled=5)
    Path("in/3.png").write_bytes(Path("in/3.png").read_bytes()[:900]), save("gt/4_mask.png", X[:9] > 5)
    run = cli("tune", "in", "--truth", "gt", code=1)
    assert "3.png: damaged" in run.stderr and "4.png: the truth mask" in run.stderr and score_in(run) > 90


@pytest.mark.parametrize(
    ("words", "code", "complaint"),
    [
        ("", 2, "--truth or --scribbles"),
        ("--truth gt/0_mask.png", 2, "only one image"),
        ("--truth gt -o in/0.png --overwrite", 2, "different files"),
        ("--truth gt -o mine.toml", 2, "--overwrite"),
        ("--truth other", 1, "no labelled image"),
        ("--truth blank", 1, "mark no object"),
        ("--scribbles other -m nothing", 2, "unknown method"),
        ("--scribbles in2", 1, "paint 1 on background"),
    ],
)
def test_refusals_write_nothing(words, code, complaint):
    folder(cells), save("other/x.png"), save("blank/0.png", X < 0), save("in2/0.png", cells(0)[0])
    Path("mine.toml").write_text("blur = 1")
    assert complaint in cli("tune", "in", *words.split(), code=code).stderr
    assert not Path("entthresh.toml").exists() and Path("mine.toml").read_text() == "blur = 1"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_its_own_file_is_taken_back_in_any_encoding(encoding):
    folder(cells, count=3)
    lines = ["# From entthresh tune.", 'method = "otsu"', "classes = 3", "factor = 1.9", 'clamp = ":9"', "blur = 0.5"]
    Path("entthresh.toml").write_text("\n".join(lines), encoding)
    run, found = tuned("--settings", "entthresh.toml")
    assert "anew: classes, factor, clamp" in run.stderr and score_in(run) > 90
    assert (found["method"], found["blur"]) == ("otsu", 0.5)


def test_the_library_takes_back_settings_with_channel_files():
    for seed in range(2):
        save(f"in/{seed}_w1.png", cells(seed + 9)[0]), save(f"in/{seed}_w2.png", cells(seed)[0])
        save(f"gt/{seed}_w1.png", cells(seed)[1])
    tuned("--channel-files", "_w1,_w2", "-m", "otsu")
    assert (
        f_measure(threshold("in/0_w1.png", **read_settings("entthresh.toml")).apply("in/0_w1.png"), cells(0)[1]) > 0.9
    )


def test_blank_planes_are_unlabelled_under_invert_truth_too():
    images, truths = (np.array(planes) for planes in zip(*map(cells, range(5)), strict=True))
    labels = np.uint8(~truths) * 255
    labels[1], labels[3] = 0, 255
    tifffile.imwrite("a.tif", images), tifffile.imwrite("gt.tif", labels)
    run = cli("tune", "a.tif", "--truth", "gt.tif", "--invert-truth", "-m", "otsu")
    assert "3 of its 5 planes" in run.stderr and score_in(run) > 90
