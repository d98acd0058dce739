"""`auto` on sparse fields, on two phases and in pools; and whether its warnings can be acted on."""

import re

import numpy as np
import pytest
import tifffile
from scipy import ndimage
from support import cli, f_measure, load

from entropy_cli import threshold

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
Y, X = np.indices((512, 512))
CELLS = np.hypot(X % 64 - 32, Y % 64 - 32)


def nuclei(radius=8):
    return np.any([np.hypot(X - x, Y - y) <= radius for x, y in ((100, 90), (400, 130), (220, 300), (380, 420))], 0)


def mottle(seed, grain=2):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=X.shape), grain)
    return field / field.std()


def imaged(clean, seed=0, noise=8):
    return (ndimage.gaussian_filter(clean * 1.0, 0.7) + np.random.default_rng(seed).normal(0, noise, X.shape)).astype(
        "u2"
    )


def found(image, **options):
    result = threshold(image, "auto", **options)
    return result.apply(image) > 0, result.warning.split()


def test_dim_specks_beside_a_few_nuclei_are_not_counted():
    random, specks = np.random.default_rng(0), np.zeros(X.shape)
    for y, x in random.integers(5, 507, (200, 2)):
        specks[np.hypot(X - x, Y - y) <= random.uniform(1.5, 3)] = random.uniform(30, 60)
    assert ndimage.label(found(imaged(200 + 300 * nuclei() + specks))[0])[1] == 4


@pytest.mark.parametrize("seed", range(8))
def test_mottle_is_not_counted_in_any_of_like_frames(seed):
    mask = found(imaged(200 + 85 * nuclei() + 15 * mottle(seed), seed + 100))[0]
    assert 3 <= ndimage.label(mask)[1] <= 5 and f_measure(mask, nuclei()) > 0.7


@pytest.mark.parametrize("inclusion", [False, True])
@pytest.mark.parametrize("dark", [False, True])
def test_two_phases_are_no_worse_than_otsu(dark, inclusion):
    phase = mottle(1, 14) > 0
    halo = phase - ndimage.gaussian_filter(phase * 1.0, 5)  # as an electron microscope draws edges
    contrast = 12 * phase + 25 * halo + 2 * mottle(2) + 90 * inclusion * (np.hypot(X - 99, Y - 99) < 14)
    image = imaged(150 - contrast if dark else 100 + contrast, noise=4)
    mask, warnings = found(image, invert=dark)
    assert f_measure(mask, phase) >= f_measure(threshold(image, "otsu", invert=dark).apply(image), phase)
    assert inclusion or "fallback" not in warnings
    assert "flattened (scale 90 px)" in threshold(image, "auto", invert=dark, flatten_scale=90).message


@pytest.mark.parametrize(
    "clean",
    [
        120 - 40 * (CELLS < 12) + 110 * (abs(CELLS - 14) < 2),
        np.where(X < 300, 20, 50 + 150 * (mottle(0, 1) > 1)),
    ],
    ids=["cells with a halo", "water beside speckled land"],
)
def test_the_right_flag_is_not_questioned(clean):
    assert "polarity" not in found(imaged(clean, noise=3), invert=True)[1]


@pytest.mark.parametrize("dark", [False, True])
def test_the_wrong_flag_is(dark):
    image = imaged(150 + (-90 if dark else 90) * (CELLS < 12), noise=3)
    assert "polarity" in found(image, invert=not dark)[1] and found(image, invert=dark)[1] == []


def test_a_step_in_the_background_is_not_taken_for_two_phases():
    spots = (CELLS < 3) & (abs(X - 256) > 20)
    assert f_measure(found(imaged(200 + 30 * (X > 256) + 200 * spots, noise=3))[0], spots) > 0.7


def test_a_busy_frame_without_two_phases_falls_back():
    assert "fallback" in found(imaged(500 + 100 * np.tanh(mottle(0, 1)), noise=2))[1]


def test_a_mask_without_edges_to_hold_it_is_unsure():
    clouds = imaged(200 + 60 * np.exp(0.5 * mottle(0, 3) + 0.6 * mottle(1, 12)), noise=2)
    tifffile.imwrite("a.tif", clouds)
    row = cli("threshold", "a.tif", "-m", "auto").row
    assert "unsure" in row["warning"] and "tune --draw" in row["message"]


@pytest.mark.parametrize("scope", ["file", "batch"])
def test_a_pool_shares_the_scale(scope):
    stack = np.stack([imaged(200 + 300 * nuclei(radius), radius) for radius in (8, 14, 24)])
    tifffile.imwrite("s.tif", stack, photometric="minisblack")
    own, pooled = (cli("threshold", "s.tif", "-m", "auto", "--scope", one, "-o", one).rows for one in ("frame", scope))
    own_scales, scales = ([int(re.search(r"scale (\d+)", row["message"])[1]) for row in rows] for rows in (own, pooled))
    assert len(set(own_scales)) == 3 and scales == [max(own_scales)] * 3
    assert "outlines follow each frame's own edges" in pooled[0]["message"]
    assert ["unused" in rows[0]["warning"] for rows in (own, pooled)] == [False, True]
    assert np.array_equal(threshold(stack, "auto").apply(stack), tifffile.imread(pooled[0]["output"]))


def scattered(count, radius, seed=1):
    places = np.random.default_rng(seed).uniform(40, 472, (count, 2))
    return np.any([np.hypot(X - x, Y - y) <= radius for x, y in places], 0)


@pytest.mark.parametrize("brightness", [3, 12, 50])
@pytest.mark.parametrize(("pieces", "size"), [(1, 5), (1, 17), (3, 12), (1, 45)])
@pytest.mark.parametrize(("count", "radius"), [(40, 9), (12, 6)])
def test_bright_debris_does_not_take_the_objects_place(count, radius, pieces, size, brightness):
    cells, debris = scattered(count, radius), scattered(pieces, size, seed=2)
    mask, warnings = found(imaged(300 + 600 * np.where(debris, brightness, cells), noise=30))
    beside = ~ndimage.binary_dilation(debris, iterations=6)
    assert f_measure(mask & beside, cells & beside) > 0.8 and set(warnings) <= {"glare"}


def with_hot_pixels(image):
    image[5::97, 7::89] = 65535
    return image


ROBUSTNESS = {
    "hot pixels": with_hot_pixels,
    "a glaring speck": lambda image: image + np.uint16(16000) * (np.hypot(X - 20, Y - 20) < 14),
    "a scale bar": lambda image: np.where((abs(Y - 500) < 3) & (abs(X - 440) < 50), 4095, image),
    "a black edge": lambda image: image * (Y > 2),
    "uneven light": lambda image: image * (1 - 0.5 * np.hypot(X - 200, Y - 256) ** 2 / 400**2),
    "an offset": lambda image: image + 20000,
    "8 bits": lambda image: np.uint8(image // 5),
    "floats": lambda image: image / np.float32(65535),
    "saturation": lambda image: np.minimum(image, 800),
}


@pytest.mark.parametrize("change", ROBUSTNESS)
@pytest.mark.parametrize(("count", "radius"), [(40, 9), (5, 12), (150, 4)])
def test_a_flaw_of_the_image_leaves_the_objects_as_they_were(count, radius, change):
    cells, inner = scattered(count, radius), np.s_[36:490, 36:490]
    mask, warnings = found(ROBUSTNESS[change](imaged(300 + 600 * cells, noise=30)))
    assert f_measure(mask[inner], cells[inner]) > 0.85 and set(warnings) <= {"glare"}


@pytest.mark.parametrize(
    "clean",
    [
        300 * nuclei(8),
        3000 * nuclei(9),
        400 * (np.hypot(X - 99, Y - 99) < 30) + 900 * (np.hypot(X - 300, Y - 300) < 30),
        scattered(30, 10) * (300 + 2 * X),
    ],
    ids=["sparse", "sparse and bright", "two that differ", "a range of brightness"],
)
def test_a_clear_mask_has_no_warning(clean):
    mask, warnings = found(imaged(200 + clean))
    assert f_measure(mask, clean) > 0.8 and warnings == []


@pytest.mark.parametrize(
    "tissue", [np.hypot(X - 256, Y - 240) < 170, X + 30 * mottle(3, 30) < 300], ids=["a piece", "an edge"]
)
def test_tissue_on_glass_gives_its_nuclei_or_advice_that_does(tissue):
    cells = scattered(70, 6) & ndimage.binary_erosion(tissue, iterations=9)
    image = imaged(250 - tissue * (75 + 5 * mottle(0)) - 90 * cells, noise=2)
    result, options = threshold(image, "auto", invert=True), {}
    if "nested" in result.warning:
        options["flatten_scale"] = int(re.search(r"--flatten-scale (\d+)", result.message)[1])
    mask, warnings = found(image, invert=True, **options)
    assert f_measure(mask, cells) > 0.8 and warnings == []


def test_reported_images(data):
    folder = data / "faults3"
    speck = cli("threshold", folder / "bright_speck.tif", "-m", "auto").row
    assert f_measure(load(speck["output"]), load(folder / "bright_speck_gt.png")) > 0.92
    discs = cli("measure", folder / "two_discs.tif", "-m", "auto")
    assert set(discs.column("objects")) == {"2"} and not any(discs.column("warning"))
    assert cli("threshold", folder / "tissue_on_glass.png", "-m", "auto", "--invert").row["warning"] == "nested"


def test_warnings_on_real_images(data):
    scores = []
    bright = ("somata", "cfos", "rods", "plants", "ctc", "dsb2018")
    for name in (*bright, "alloy", "cracks", "brightfield", "histology", "membranes", "particles", "worms"):
        flags = [] if name in bright else ["--invert"]
        for row in cli("threshold", data / "truth" / name / "images", "-m", "auto", *flags, "-o", name).rows:
            truth = load(data / "truth" / name / "masks" / (row["file"].rpartition("/")[2].rpartition(".")[0] + ".png"))
            scores.append((name, f_measure(load(row["output"]), truth), row["warning"]))
    assert np.mean([bool(warning) for _, score, warning in scores if score < 0.4]) >= 0.5
    assert np.mean([bool(warning) for _, score, warning in scores if score > 0.75]) <= 0.04
    assert np.mean(["polarity" in warning for *_, warning in scores]) <= 0.03
    assert np.mean([score for name, score, _ in scores if name == "alloy"]) > 0.8
