"""What must not upset a newly trained model: artefacts, a mask, the exposure, and fields with few objects."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import ROOT, cli, f_measure, load, save

from entropy_cli import measure, read_settings, threshold
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame
from entropy_cli.models import registry
from entropy_cli.models.base import COLOUR
from entropy_cli.models.labels import Labels
from entropy_cli.models.pixel_classifier_v2.intensities import LINE_PIXELS, find_drawn_lines, measure_intensities
from entropy_cli.models.training import TrainingGoal, TrainingImage
from entropy_cli.pipeline.model_channel import read_model_planes
from entropy_cli.pipeline.settings_file import format_settings_as_toml

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
STORED = ROOT / "tests/model_version_2"


def field(seed, cells=12, dim_cells=8, fibres=5, shape=(192, 192)):
    """Bright cells, which are the objects, among dim cells and bright fibres; and the bright cells' mask."""
    rng, (y, x) = np.random.default_rng(seed), np.indices(shape)
    light, truth = np.zeros(shape), np.zeros(shape, bool)
    for _ in range(fibres):
        angle, (top, left) = rng.uniform(0, np.pi), rng.uniform(0, 192, 2)
        light[abs((y - top) * np.cos(angle) - (x - left) * np.sin(angle)) < 1] = 400
    for number, spot in enumerate(rng.permutation(25)[: cells + dim_cells]):
        disc = np.hypot(y - 20 - 32 * (spot // 5) - rng.uniform(0, 6), x - 24 - 34 * (spot % 5) - rng.uniform(0, 6)) < 8
        light[disc] = rng.uniform(380, 480) if number < cells else 60
        truth |= disc & (number < cells)
    return rng.normal(160 + ndimage.gaussian_filter(light, 0.8), 8).astype("u2"), truth


def train(examples, channels=("luma",), variant=0, splits=False):
    images = [
        TrainingImage(
            lambda image=image: read_model_planes([Frame.of(image)], channels, Settings()), Labels(Plane.of(labels))
        )
        for image, labels in examples
    ]
    trainer = registry.make_trainers()[0]
    prepared = trainer.prepare(images, TrainingGoal(channels, False, splits), trainer.variants[variant], lambda _: None)
    return prepared.train(range(len(images)), is_final=True)


@pytest.fixture(scope="module", params=[0, 1], ids=["relative", "absolute"])
def model(request):
    return train(list(map(field, range(3))), variant=request.param)


@pytest.fixture(scope="module")
def relative():
    return train(list(map(field, range(3))))


IMAGE, TRUTH = field(7)
Y, X = np.indices(IMAGE.shape)
NOISE = np.random.default_rng(0).integers(0, 4, IMAGE.shape)
BAR = (Y >= 180) & (Y < 186) & (X > 120) & (X < 180)
ARTEFACTS = {
    "scale bar": (BAR, 65535),
    "scale bar, compressed": (BAR | (abs(Y - 172) < 4) & (X > 130) & (X < 170) & (X % 5 < 2), 4090 + NOISE),
    "black row": (Y == 191, 0),
    "black frame": ((X < 8) | (Y < 8) | (X > 184) | (Y > 184), 0),
    "dark edge": (X < 10, NOISE),
    "debris": (np.hypot(Y - 180, X - 60) < 11, 2500 + 20 * NOISE),
}


def mask_of(image, model, region=None, **options):
    return threshold(image, mask=region, model=model, blur=1, **options).apply(image, region) > 0


@pytest.mark.parametrize("artefact", ARTEFACTS)
def test_an_artefact_changes_the_mask_only_nearby(model, artefact):
    where, values = ARTEFACTS[artefact]
    away, clean = ~ndimage.binary_dilation(where, iterations=8), mask_of(IMAGE, model)
    changed = mask_of(np.where(where, values, IMAGE).astype("u2"), model)
    assert f_measure(clean, TRUTH) > 0.95 and f_measure(changed & away, clean & away) > 0.97


def test_a_scale_bar_is_no_object_but_an_overexposed_cell_is(relative):
    cell = np.hypot(Y - 100, X - 100) < 15
    light = ndimage.gaussian_filter(6000.0 * cell, 1.5)
    image = np.where(BAR, 4095, np.minimum(field(7, 4, 0, 0)[0] + light, 4095)).astype("u2")
    mask = mask_of(image, relative)
    assert not mask[BAR].any() and mask[cell].mean() > 0.7


def test_a_mask_only_cuts(model):
    region = ndimage.binary_dilation(TRUTH, iterations=2) & (X < 120)
    whole, cut = (threshold(IMAGE, mask=one, model=model).apply(IMAGE, one) > 0 for one in (None, region))
    assert np.array_equal(cut, whole & region)
    Path("m.toml").write_text(format_settings_as_toml(Settings(methods=("fixed:t=0.5",), model=model)))
    row = cli("threshold", save("a.png", IMAGE), "--settings", "m.toml", "--mask", save("region.png", region)).row
    assert np.array_equal(load(row["output"]) > 0, cut) and f"left out {(~region).sum()} pixels" in row["message"]


def test_glass_around_the_tissue_changes_little():
    def stained(seed):
        image, truth = field(seed)
        mottle = ndimage.gaussian_filter(np.random.default_rng(seed).normal(0, 400, X.shape), 4)
        density = (image + mottle)[..., None] / 600 * np.array([0.8, 1.5, 0.5])
        return (240 * np.exp(-density)).astype("u1"), truth

    model, (piece, truth) = train(list(map(stained, range(3))), COLOUR), stained(7)
    whole = np.random.default_rng(0).normal(242, 1, (600, 700, 3)).astype("u1")
    whole[200:392, 300:492] = piece
    mask = mask_of(whole, model)
    assert (
        f_measure(mask, np.pad(truth, ((200, 208), (300, 208)))) > f_measure(mask_of(piece, model), truth) - 0.04 > 0.9
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a // 2,
        lambda a: a * 2,
        lambda a: a * 60,
        lambda a: (a // 3).astype("u1"),
        lambda a: a / 4095,
        lambda a: a * 1e200,
        lambda a: a.astype("i4") - 5000,
    ],
)
def test_exposure_and_bit_depth_do_not_matter(relative, change):
    assert f_measure(mask_of(change(IMAGE), relative), mask_of(IMAGE, relative)) > 0.98
    assert threshold(change(IMAGE), model=relative).warning == ""


def test_a_stated_depth_changes_nothing(model):
    Path("m.toml").write_text(format_settings_as_toml(Settings(methods=("fixed:t=0.5",), model=model)))
    tifffile.imwrite("a.tif", IMAGE), tifffile.imwrite("b.tif", IMAGE, ome=True, metadata={"SignificantBits": 12})
    first, second = map(load, cli("threshold", "a.tif", "b.tif", "--settings", "m.toml").column("output"))
    assert np.array_equal(first, second) and first.any()


@pytest.mark.parametrize("shape", [(192, 192), (700, 900)])
@pytest.mark.parametrize(("cells", "dim_cells"), [(0, 0), (0, 20), (1, 0), (1, 20)])
def test_a_negative_field_stays_empty_and_a_lone_cell_is_found(model, cells, dim_cells, shape):
    found = measure(field(5, cells, dim_cells, 0, shape)[0], model=model, blur=1)
    assert (found.count, found.warning) == (cells, "" if cells else "empty")


@pytest.mark.parametrize(
    "image",
    [np.zeros((1, 1)), np.full((40, 300), 7), X[:3] > 99, np.full((30, 30), np.nan), np.where(X < 99, np.nan, IMAGE)],
)
def test_odd_images_give_a_result(model, image):
    assert threshold(image.astype("f4"), model=model).status in ("ok", "flat")


def test_a_drawing_of_flat_areas_can_be_learned():
    examples = [
        (np.kron(np.random.default_rng(seed).integers(0, 3, (5, 5)), np.full((30, 30), 100)).astype("u1"))
        for seed in range(4)
    ]
    model = train([(image, image == 100) for image in examples[:3]])
    assert f_measure(mask_of(examples[3], model), examples[3] == 100) > 0.9


def test_an_unsure_model_warns_and_says_what_differs(relative):
    timid = replace(relative, output=relative.output * np.r_[np.full(len(relative.hidden), 0.05), 0])
    assert threshold(IMAGE, model=timid).warning.split()[0] == "unsure"
    brighter = threshold(IMAGE * 5, model=timid)
    assert "unlike" in brighter.warning and "its contrast is 5" in brighter.message.replace("4.9", "5")


def test_a_model_from_strokes_is_never_called_unsure(relative):
    timid = replace(relative, output=relative.output * np.r_[np.full(len(relative.hidden), 0.05), 0], from_strokes=True)
    stored = registry.load_table(timid.as_table(), "lab.toml")
    assert stored.from_strokes and not threshold(IMAGE, model=stored).warning


def test_invert_with_a_model_warns(relative):
    assert "polarity" in measure(IMAGE, model=relative, invert=True).warning


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 40)), min_size=1, max_size=6), st.booleans())
def test_drawn_lines_are_the_long_runs(runs, is_vertical):
    line = np.repeat(*zip(*runs, strict=True))
    pieces = np.split(line, np.flatnonzero(np.diff(line)) + 1)
    expected = np.concatenate([np.full(len(piece), len(piece) >= LINE_PIXELS) for piece in pieces])
    assert np.array_equal(find_drawn_lines(line[:, None] if is_vertical else line[None]).ravel(), expected)


def test_the_modes_are_the_contrasts_of_noise_and_of_edges():
    noise, *_, edges = measure_intensities(Plane.of(field(0, 20, 0, 0, (300, 700))[0])).modes
    assert noise.contrast < 20 and noise.centre == pytest.approx(160, abs=2) and 380 < edges.contrast < 480


def test_a_stored_model_of_version_2_gives_its_stored_masks():
    for name in ("relative", "absolute"):
        row = cli("measure", STORED / "field.tif", "--settings", STORED / f"{name}.toml", "--format", "png").row
        stored = load(STORED / f"{name}.png")
        # Processors round differently, which may move a pixel that lies on the threshold.
        assert np.count_nonzero(load(row["output"]) != stored) <= 10 and stored.max() > 10
        options = read_settings(STORED / f"{name}.toml")
        assert (
            format_settings_as_toml(Settings("measure", (options.pop("method"),), **options))
            == (STORED / f"{name}.toml").read_text()
        )


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ('"uint16"', "3", "pixel-type must"),
        ("whites = [", "whites = [0] # ", "whites holds"),
        ("bounds = [\n  [-", "bounds = [\n  [99", "lower ones first"),
        ("min-contrasts", "max-contrasts", "min-contrasts is missing"),
    ],
)
def test_a_damaged_model_of_version_2_is_refused(old, new, complaint):
    Path("bad.toml").write_text((STORED / "relative.toml").read_text().replace(old, new))
    assert complaint in cli("threshold", save("a.png"), "--model", "bad.toml", code=2).stderr
