"""`--filter`."""

import doctest
import shlex
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import blobs, cli, f_measure, load, save, table

from entropy_cli import EntthreshError, compare, measure, quantize, read_settings, threshold
from entropy_cli.core.planes import Plane
from entropy_cli.filters.registry import BUILT_IN, load_all_filters

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
TYPES = ["u1", "i1", "u2", "i2", "u4", "i8", "u8", "f4", "f8"]
SIZED = ["median:3", "median:7", "spots:7", "lines:3", "texture:5"]


def filtered(text, values, valid=None, dark=False):
    name, size = text.split(":")
    return load_all_filters()[name](Plane.of(values, valid), float(size), dark).whole().values


def plate(scale=1):
    """A picture, its spots, and its lines, which run in every direction and are as bright."""
    spots, lines = np.zeros((2, 160 * scale, 240 * scale), np.uint8)
    for angle in np.arange(11) * 2 * np.pi / 11:
        ends = (scale * (80 + reach * np.array([np.cos(angle), np.sin(angle)])) for reach in (25, 75))
        cv2.line(lines, *(end.astype(int) for end in ends), 1, 2 * scale)
    for y in range(15, 160, 26):
        for x in (170, 196, 222):
            cv2.circle(spots, (x * scale, y * scale), 4 * scale, 1, -1)
    light = np.linspace(40, 140, spots.shape[1])
    picture = np.random.default_rng(0).normal(light + 70 * cv2.GaussianBlur((spots | lines) * 1.0, (0, 0), 0.7), 6)
    return picture.round().astype(np.uint8), spots > 0, lines > 0


PLATE, SPOTS, LINES = plate()


@st.composite
def windows_and_images(draw):
    rng, dtype = np.random.default_rng(draw(st.integers(0, 999))), np.dtype(draw(st.sampled_from(TYPES)))
    shape = draw(st.integers(1, 12)), draw(st.integers(1, 12))
    top = 127 if dtype.kind == "f" else np.iinfo(dtype).max
    values = (top - rng.integers(0, 100, shape).astype(dtype)).astype(dtype)
    return draw(st.sampled_from([3, 5, 9])), values, rng.random(shape) < draw(st.sampled_from([0.5, 0.9, 1]))


def literal(values, valid, width, mode, function):
    padded, counts = (np.pad(one, width // 2, mode=mode) for one in (values, valid))
    windows = (np.s_[y : y + width, x : x + width] for y, x in np.argwhere(valid))
    return [function(padded[window][counts[window]].tolist()) for window in windows]


@given(windows_and_images())
def test_the_median_is_that_of_the_valid_pixels(case):
    width, values, valid = case
    expected = literal(values, valid, width, "edge", lambda votes: sorted(votes)[(len(votes) - 1) // 2])
    found = filtered(f"median:{width}", values, None if valid.all() else valid)
    assert found[valid].tolist() == expected and found.dtype == values.dtype


@given(windows_and_images())
def test_texture_is_the_deviation_of_the_valid_pixels(case):
    width, values, valid = case
    values = values % 2**52 if values.dtype.kind != "f" and values.itemsize == 8 else values
    expected = literal(values, valid, width, "reflect", lambda votes: np.std([one - votes[0] for one in votes]))
    assert filtered(f"texture:{width}", values, None if valid.all() else valid)[valid] == pytest.approx(expected, 1e-5)


def test_the_median_is_scipys_and_an_even_width_is_the_next():
    for image in (blobs(), blobs() * np.uint16(200)):
        assert np.array_equal(filtered("median:6", image), ndimage.median_filter(image, 7, mode="nearest"))


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_docstrings_examples_run(name):
    function = load_all_filters()[name].function
    (example,) = doctest.DocTestFinder().find(function, globs=dict(function.__globals__))
    assert not doctest.DocTestRunner().run(example).failed


@pytest.mark.parametrize("scale", [1, 4])
@pytest.mark.parametrize("invert", [False, True])
def test_spots_are_told_from_lines_and_lines_from_spots(invert, scale):
    image, spots, lines = plate(scale)
    image = ~image if invert else image
    for text, wanted, other in ((f"spots:{9 * scale}", spots, lines), (f"lines:{3 * scale}", lines, spots)):
        plain, mask = (threshold(image, "otsu", filter=one, invert=invert).apply(image) > 0 for one in ((), text))
        assert f_measure(mask, wanted) > 0.8 > 0.4 > f_measure(plain, wanted) and mask[other].mean() < 0.02


def test_texture_finds_the_rough_or_the_smooth():
    rough = blobs(noise=0).repeat(4, 0).repeat(4, 1) > 120
    image = np.random.default_rng(0).normal(1000, np.where(rough, 30, 3)).astype(np.uint16)
    for invert in (False, True):
        assert (
            f_measure(threshold(image, "otsu", filter="texture:5", invert=invert).apply(image), rough != invert) > 0.9
        )


@pytest.mark.parametrize("text", SIZED)
@pytest.mark.parametrize("dark", [False, True])
def test_left_out_pixels_and_strips_leave_no_trace(text, dark, small_strips):
    valid = np.random.default_rng(1).random(PLATE.shape) > 0.02
    valid[60:100, 100:130] = False
    whole = filtered(text, PLATE.astype("f4"), valid, dark)
    small_strips()
    assert np.allclose(
        filtered(text, np.where(valid, PLATE, np.nan).astype("f4"), valid, dark)[valid], whole[valid], atol=1e-3
    )


@pytest.mark.parametrize("text", SIZED)
@pytest.mark.parametrize("invert", [False, True])
def test_an_even_image_has_no_objects_even_beside_holes(text, invert):
    image = np.where(blobs() > 150, np.nan, np.float32(0.1 if not invert else 0.9))
    result = threshold(image, "otsu", filter=text, invert=invert)
    is_all_smooth = invert and text.startswith("texture")
    assert result.status == "flat" and result.apply(image).any() == is_all_smooth


@pytest.mark.parametrize("text", SIZED)
@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [("u2", 200, 5000), ("i2", 9, -9000), ("u4", 1, 4e9), ("f4", 1e-9, 0), ("f8", 1e300, 0)],
)
def test_the_depth_does_not_matter(text, dtype, scale, offset):
    deep = (PLATE * float(scale) + offset).astype(dtype)
    masks = [threshold(one, "otsu", filter=text).apply(one) for one in (PLATE, deep)]
    assert np.mean(masks[0] != masks[1]) < 0.005


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (3, 2)])
def test_a_filter_may_be_larger_than_the_image(shape):
    for name in BUILT_IN:
        assert threshold(blobs(shape=shape), "otsu", filter=f"{name}:51").apply(blobs(shape=shape)).shape == shape


@pytest.mark.parametrize("invert", [False, True])
def test_every_method_takes_a_filtered_image(invert):
    image = ~PLATE if invert else PLATE
    assert "error" not in [one.status for one in compare(image, filter="spots:9", invert=invert)]


def test_the_commands_the_library_and_a_settings_file_agree():
    Path("s.toml").write_text('method = "otsu"\nfilter = ["median:3", "SPOTS:9.0"]\ninvert = true\nmin-area = 20')
    row = cli("threshold", save("a.png", ~PLATE), "--settings", "s.toml").row
    assert row["settings"] == " -m otsu --invert --filter median:3 --filter spots:9 --min-area 20"
    assert "filtered image (median:3, then spots:9)" in row["message"]
    mask, words = load(row["output"]), shlex.split(row["settings"])
    assert np.array_equal(threshold("a.png", **read_settings("s.toml")).apply("a.png"), mask)
    assert np.array_equal(
        load(cli("threshold", "a.png", *words, "-m", f"fixed:t={row['thresholds']}").row["output"]), mask
    )
    scored = cli("compare", "a.png", *words, "--truth", save("t.png", SPOTS)).row
    assert float(scored["f_measure"]) == pytest.approx(f_measure(mask, SPOTS))
    assert (
        cli("measure", "a.png", *words).row["objects"] == "18" == str(measure("a.png", **read_settings("s.toml")).count)
    )
    assert float(table("entthresh-out/objects.csv")[0]["min_gray"]) in ~PLATE
    assert cli("measure", "a.png", "--labels", "t.png", "--filter", "spots:9").row["warning"] == "unused"


def test_filters_run_in_the_order_given_and_before_the_blur():
    result = threshold(blobs(), "otsu", filter=["texture:3", "median:5"], blur=1)
    assert result == threshold(filtered("median:5", filtered("texture:3", blobs())), "otsu", blur=1)
    assert result != threshold(blobs(), "otsu", filter=["median:5", "texture:3"], blur=1)


@pytest.mark.parametrize("flags", ["--scope file", "--scope batch --flatten", "--clamp :-15", "--volume"])
def test_an_empty_frame_stays_empty_if_it_shares_or_clamps_its_threshold(flags):
    empty = np.random.default_rng(0).normal(150, 6, PLATE.shape).astype(np.uint8)
    tifffile.imwrite("s.tif", np.stack([~PLATE, empty]))
    words = ["measure", "s.tif", "-m", "otsu", "--invert", "--filter", "spots:9", "--mask", save("m.png", ~LINES)]
    flags += " --min-area 9"
    first, second = tifffile.imread(cli(*words, *flags.split()).rows[0]["output"])
    assert np.mean(first[SPOTS] > 0) > 0.95 and first.max() == 18 and not second.any()


def test_tune_keeps_a_filter_and_scores_what_it_draws():
    for name in "ab":
        save(f"in/{name}.png", ~PLATE), save(f"truth/{name}.png", SPOTS)
    shown = cli("tune", "in", "--truth", "truth", "--filter", "spots:9", "-m", "otsu", "-o", "s.toml").stdout.decode()
    settings = read_settings("s.toml")
    score = 100 * f_measure(threshold(~PLATE, **settings).apply(~PLATE), SPOTS)
    assert settings["filter"] == ("spots:9",) and settings["invert"] and score > 90 and f"{score:.1f}" in shown


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("spot:9", "did you mean 'spots'"),
        ("gauss:9", "use median, spots, lines, texture"),
        ("spots", "KIND:SIZE"),
        ("spots:nan", "KIND:SIZE"),
        ("spots:0", "from 1 to 255"),
        ("median:1e9", "from 2 to 255"),
    ],
)
def test_a_wrong_filter_is_refused_before_any_work(text, complaint):
    Path("s.toml").write_text(f'filter = "{text}"')
    for words in (
        ["threshold", "--filter", text],
        ["measure", "--settings", "s.toml"],
        ["tune", "--truth", ".", "--filter", text],
    ):
        assert complaint in cli(*words, save("a.png"), code=2).stderr and not Path("entthresh-out").exists()
    with pytest.raises(EntthreshError, match=complaint):
        threshold("missing.png", filter=text)


def test_filters_are_for_masks_of_pixels():
    Path("h.csv").write_text("1\n2\n3\n")
    assert "need the pixels" in cli("threshold", "h.csv", "--filter", "median:3", code=1).stderr
    with pytest.raises(EntthreshError, match="is for masks"):
        quantize(blobs(), filter="median:3")
