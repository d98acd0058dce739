"""`fixed`, `--factor`, `--clamp`, and `--classes` with `--keep`."""

import numpy as np
import pytest
import tifffile
from support import METHODS, SAMPLES, blobs, cli, load, save

from entropy_cli import EntthreshError, Histogram, compare, quantize, threshold
from entropy_cli.methods.registry import parse_method

pytestmark = pytest.mark.usefixtures("in_one_process")

IMAGE = blobs(shape=(60, 80), noise=25)
FLOATS = np.random.default_rng(0).normal(np.stack([blobs(seed, (80, 90)) for seed in range(2)]) / 255, 0.01)
PAGE = load(SAMPLES / "page.png")


def written(image, *words):
    tifffile.imwrite("a.tif", image, photometric="minisblack")
    rows = cli("threshold", "a.tif", *words).rows
    assert cli("threshold", "a.tif", *words, "--no-images").column("foreground") == [r["foreground"] for r in rows]
    return rows[0], tifffile.imread(rows[0]["output"]) > 0


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize(
    ("image", "t"),
    [
        *((IMAGE, t) for t in (100, 99.5, -4, 300)),
        (np.full((9, 9), 7, np.uint8), 5),
        ((IMAGE > 99) * np.uint8(9), 20),
        (FLOATS, 0.41234),
        (FLOATS.astype("f4"), 0.1),
        (IMAGE.astype("u8") + np.uint64(2**63), 2**63 + 100),
    ],
    ids=lambda value: str(getattr(value, "dtype", value)),
)
def test_a_fixed_threshold_is_applied_as_given(image, t, invert):
    row, mask = written(image, "-m", f"fixed:t={t}", "--scope", "file", *["--invert"] * invert)
    upper = image.astype(object) > t
    assert (row["thresholds"], row["status"]) == (str(t), "ok") and np.array_equal(mask, upper != invert)
    result = threshold(image, f"fixed:t={t}", invert=invert)
    assert result.counts == ((~upper).sum(), upper.sum()) and np.array_equal(result.apply(image) > 0, mask)


@pytest.mark.parametrize("words", ["", "--blur 1 --flatten", "--flatten-scale 31 --invert"])
@pytest.mark.parametrize("image", [IMAGE, FLOATS[0]], ids=["bytes", "floats"])
def test_a_rows_threshold_carries_over(image, words):
    row, mask = written(image, "-m", "li", "--factor", "1.13", *words.split())
    again, same = written(image, "-m", f"fixed:t={row['thresholds']}", *words.split())
    assert np.array_equal(mask, same) and again["thresholds"] == row["thresholds"]


def test_a_factor_measures_from_no_contrast():
    for options, origin in (
        ({}, 0),
        ({"invert": True}, 0),
        ({"flatten": True}, 0),
        ({"flatten": True, "invert": True}, 255),
    ):
        (plain,), moved = (
            threshold(IMAGE, "otsu", **options).thresholds,
            threshold(IMAGE, "otsu", factor=0.8, **options),
        )
        assert moved.thresholds[0] == pytest.approx(origin + 0.8 * (plain - origin)) and "moved from" in moved.message
    assert threshold(IMAGE, "fixed:t=100", factor=0.29).thresholds == (29,)
    assert threshold(Histogram([9, 40, 7, 1, 12, 30, 4]), "otsu", factor=2).counts == (69, 34)


@pytest.mark.parametrize("image", [FLOATS[0], FLOATS], ids=["frame", "pool"])
def test_a_threshold_inside_a_bin_has_exact_classes(image):
    result = threshold(image, "otsu", factor=1.0371)
    upper = image > result.thresholds[0]
    assert result.counts == ((~upper).sum(), upper.sum())
    assert result.means == pytest.approx((image[~upper].mean(), image[upper].mean()))


@pytest.mark.parametrize(("clamp", "expected"), [("150:", 150), (":90.5", 90.5), ("0:255", 132), ("140:140", 140)])
def test_the_clamp_comes_after_the_factor(clamp, expected):
    row, mask = written(IMAGE, "-m", "fixed:t=120", "--factor", "1.1", "--clamp", clamp)
    assert row["thresholds"] == str(expected) and np.array_equal(mask, expected < IMAGE)
    assert threshold(IMAGE, "otsu", clamp=(200, None)).thresholds == (200,)


def test_a_lower_bound_keeps_empty_fields_empty():
    noise = np.random.default_rng(0).normal(200, 3, (40, 40)).astype(np.uint8)
    for image in (noise, noise * 0 + 200):
        row, mask = written(image, "-m", "otsu", "--clamp", "230:")
        assert row["thresholds"] == "230" and not mask.any()


@pytest.mark.parametrize("method", [name for name in METHODS if parse_method(name).method.additive])
def test_classes_cut_the_exact_partition(method):
    cuts = quantize(IMAGE, 4, method).thresholds
    for keep in (1, 2, 3):
        assert threshold(IMAGE, method, classes=4, keep=keep).thresholds == (cuts[-keep],)
        row, mask = written(IMAGE, "-m", method, "--classes", "4", "--keep", keep, "--invert")
        assert row["thresholds"] == str(cuts[keep - 1]) and np.array_equal(mask, cuts[keep - 1] >= IMAGE)
    assert threshold(IMAGE, method, classes=2) == threshold(IMAGE, method)


def test_classes_with_too_few_values_and_in_a_comparison():
    result = threshold(np.array([[0, 5, 9]], np.uint8), "otsu", classes=6, keep=4)
    assert result.thresholds == (0,) and "only 3 values" in result.message
    assert all(parse_method(one.method).method.additive for one in compare(IMAGE, classes=3))


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("auto", "page", "sauvola", "niblack", "phansalkar", "bernsen")]
    + [{"method": "otsu", "window": 64}],
    ids=str,
)
def test_every_pixel_method_can_be_steered(options):
    factors = (1.2, 1, 0.8) if options["method"] in ("auto", "page") else (0.9, 1, 1.1)
    ink = [threshold(PAGE, invert=True, factor=factor, **options).apply(PAGE).mean() for factor in factors]
    assert ink[0] < ink[1] < ink[2]


def test_a_factor_below_one_fattens_bright_objects():
    field = tifffile.imread(SAMPLES / "nuclei.tif")
    plain, fatter = (threshold(field, "auto", factor=factor).apply(field) > 0 for factor in (1, 0.7))
    assert fatter[plain].all() and fatter.sum() > 1.03 * plain.sum()


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("-m fixed", "fixed:t="),
        ("-m fixed:t=nan", "a number"),
        ("-m fixed:t=3 --window 32", "--window"),
        ("-m auto --classes 3", "additive"),
        ("--keep 2", "--classes"),
        ("--classes 3 --keep 3", "less than"),
        ("--factor 0", "--factor"),
        ("--clamp 9:1", "LOW:HIGH"),
        ("--clamp 5", "LOW:HIGH"),
        ("--min-area 9 --max-area 3", "--min-area"),
    ],
)
def test_wrong_usage(words, complaint):
    assert complaint in cli("threshold", save("a.png"), *words.split(), code=2).stderr


def test_quantize_refuses_what_is_for_masks():
    with pytest.raises(EntthreshError, match="--factor is for masks"):
        quantize(IMAGE, 3, factor=2)
