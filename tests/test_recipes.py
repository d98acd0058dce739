"""`auto` on scenes of every kind, and `page` on documents."""

from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import data as pictures
from support import SAMPLES, cli, f_measure, load, save

from entropy_cli import threshold

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("in_one_process")]
Y, X = np.indices((300, 400))
RADIUS = np.hypot(X - 200, Y - 150)
DOTS = (np.hypot(X % 30 - 15, Y % 30 - 15) < 6) & (RADIUS < 115)
LINES = range(40, 400, 40)
FOR_INK = [{"method": "page", "invert": True}, {"method": "auto", "invert": True}]


def imaged(clean, noise=4, blur=0.7):
    noisy = ndimage.gaussian_filter(clean.astype(float), blur) + np.random.default_rng(0).normal(0, noise, clean.shape)
    return noisy.clip(0, 255).round().astype(np.uint8)


def found(image, mask=None, **options):
    result = threshold(image, mask=mask, **{"method": "auto"} | options)
    return result.apply(image, mask) > 0, result.warning.split()


def text(scale=0.8, thickness=2, words="pack my box with five dozen jugs."):
    ink = np.zeros((400, 560), np.uint8)
    for baseline in LINES:
        cv2.putText(ink, words, (25, baseline), cv2.FONT_HERSHEY_SIMPLEX, scale, 255, thickness)
    return ink > 127


TEXT, ROWS = text(), np.indices((400, 560))[0]


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize(("grain", "share"), [(2, 50), (5, 25), (5, 50), (5, 80), (12, 80)])
def test_a_busy_frame_is_not_noise(grain, share, dark):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=X.shape), grain)
    pores = field > np.percentile(field, 100 - share)
    mask, warnings = found(imaged(np.where(pores != dark, 180, 70), noise=15), invert=dark)
    assert f_measure(mask, pores) > 0.88 and "empty" not in warnings


@pytest.mark.parametrize("dark", [False, True])
@pytest.mark.parametrize("truth", [RADIUS < 140, RADIUS > 70, abs(X - 200) > 50], ids=["huge", "hole", "scratch"])
def test_confluent_textured_objects_are_no_surround(truth, dark):
    texture = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 120, X.shape), 2)
    assert f_measure(found(imaged(np.where(truth != dark, 180, 70) + truth * texture), invert=dark)[0], truth) > 0.97


@pytest.mark.parametrize("masked", [False, True])
def test_the_rim_of_a_well_is_no_object(masked):
    light = np.where(RADIUS < 140, 1 - 0.5 * (RADIUS / 140) ** 4, 0.03)
    image = imaged(np.where(DOTS, 70, 220) * light, noise=2)
    mask, warnings = found(image, RADIUS < 140 if masked else None, invert=True)
    assert f_measure(mask, DOTS) > 0.9 and not warnings


def test_hot_pixels_and_a_bright_speck_change_nothing_else():
    image = imaged(np.where(DOTS, 180, 70)).astype(np.uint16)
    plain = found(image)[0]
    image[5::97, 7::89] = 65535
    mask, warnings = found(image)
    assert f_measure(mask, plain) > 0.99 and f_measure(plain, DOTS) > 0.93 and not warnings
    image[20:28, 30:38] = 60000
    mask, warnings = found(image)
    assert f_measure(mask, plain) > 0.97 and warnings == ["glare"]


def test_sparse_spots_in_a_large_field():
    centres = np.ones((1500, 1500), bool)
    centres[100::400, 130::450] = False
    spots = ndimage.distance_transform_edt(centres) <= 3
    assert f_measure(found(imaged(np.where(spots, 180, 70), noise=6))[0], spots) > 0.8


@pytest.mark.parametrize("options", FOR_INK, ids=str)
@pytest.mark.parametrize(
    ("paper", "ink"),
    [
        (235, np.where(ROWS < 220, 20, 165)),
        (np.select([abs(ROWS - 153) < 17, abs(ROWS - 233) < 17], [76, 150], 240), 15),
        (235 * (1 - 0.6 * np.exp(-(((np.arange(560) - 280) / 40) ** 2))), 20),
    ],
    ids=["gray text", "highlights", "gutter"],
)
def test_every_line_is_kept(paper, ink, options):
    mask = found(imaged(np.where(TEXT, ink, paper), noise=1.5, blur=0.5), **options)[0]
    assert all(f_measure(mask[y - 25 : y + 12], TEXT[y - 25 : y + 12]) > 0.85 for y in LINES)


@pytest.mark.parametrize("options", FOR_INK, ids=str)
def test_a_scanners_border_is_paper_and_a_box_is_solid(options):
    truth = TEXT.copy()
    truth[130:260, 200:380] = True
    page = np.pad(np.where(truth, 35, 225), 60, constant_values=15)
    mask, warnings = found(imaged(page, noise=3, blur=0.5), **options)
    assert f_measure(mask[60:-60, 60:-60] & ~TEXT, truth & ~TEXT) > 0.9 and mask[200:310, 270:430].all()
    assert mask[60:-60, 60:-60][TEXT].mean() > 0.97 and mask.sum() == mask[60:-60, 60:-60].sum() and not warnings


@pytest.mark.parametrize("options", FOR_INK, ids=str)
@pytest.mark.parametrize("paper", [170, 215])
@pytest.mark.parametrize(("margin", "turn"), [(60, 0), (60, 3), (9, 0)])
def test_a_white_margin_leaves_no_frame(margin, turn, paper, options):
    def laid(sheet, lid):
        return ndimage.rotate(np.pad(sheet, margin, constant_values=lid), turn, reshape=False, order=1, cval=lid)

    save("a.jpg", imaged(laid(np.where(TEXT, 40.0, paper), 262), noise=3), quality=80)
    mask, truth = found(load("a.jpg"), **options)[0], laid(TEXT * 1.0, 0) > 0.5
    assert np.count_nonzero(mask & ~ndimage.binary_dilation(truth, iterations=3)) < 30 and f_measure(mask, truth) > 0.85


def test_show_through_goes_and_a_second_ink_stays():
    back = ndimage.gaussian_filter(np.roll(TEXT[:, ::-1], 9, axis=0) * 0.45, 2)
    assert f_measure(found(imaged(220 * (1 - back) * np.where(TEXT, 0.2, 1)), **FOR_INK[0])[0], TEXT) > 0.9
    rubric = ROWS // 40 % 3 == 1
    mask = found(imaged(np.where(TEXT, np.where(rubric, 135, 40), 220), noise=9), **FOR_INK[0])[0]
    assert f_measure(mask & rubric, TEXT & rubric) > 0.85


def lost_marks(mask, truth):
    marks, count = ndimage.label(truth, np.ones((3, 3)))
    return np.mean(ndimage.mean(mask, marks, range(1, count + 1)) < 0.3)


PRICES = text(0.6, 1, "18.60, 7.45: i 0.95 i. 3.16, 4.07 item; 2.64")


@pytest.mark.parametrize("pale", [120, 195])
@pytest.mark.parametrize(
    "faded", [ROWS > 170, ROWS // 40 == 4, np.arange(560) > 300], ids=["lines", "one line", "a column"]
)
def test_faded_print_beside_dark_print_is_kept(faded, pale):
    truth = np.where(ROWS < 95, text(1.8, 7, "INVOICE") & (ROWS > 45), PRICES)
    page = imaged(np.where(truth, np.where(faded & (ROWS > 95), pale, 25), 235), noise=1.5, blur=0.6)
    mask, warnings = found(page, **FOR_INK[0])
    assert lost_marks(mask, truth) <= 0.02 and not warnings
    assert (mask & ~ndimage.binary_dilation(truth, iterations=2)).sum() < 0.01 * truth.sum()


@pytest.mark.parametrize("name", ["soft_invoice", "faded_receipt"])
def test_reported_pages_keep_their_marks(data, name):
    page, truth = (load(data / f"faults2/pages/{name}{ending}.png") for ending in ("", "_gt"))
    assert lost_marks(found(page, **FOR_INK[0])[0], truth > 0) <= 0.02


def test_marks_that_may_be_print_are_named_and_can_be_kept():
    behind = np.roll(TEXT[:, ::-1], 9, axis=0)
    save("a.png", imaged(220 * np.where(behind, 0.7, 1) * np.where(TEXT, 0.15, 1), noise=2))
    judged, kept = (cli("threshold", "a.png", "-m", method).row for method in ("page", "page:pale=keep"))
    assert judged["warning"] == "dropped" and "-m page:pale=keep" in judged["message"] and kept["warning"] == ""
    assert lost_marks(load(kept["output"]) == 0, behind) < 0.1 < lost_marks(load(judged["output"]) == 0, behind)


def test_a_torn_edge_is_no_ink_and_white_print_on_black_is_not_erased():
    page = np.where(TEXT & (ROWS > 100), 30, 225)
    page[40 + 14 * (np.arange(560) % 24 < 9) > ROWS] = 8
    mask = found(imaged(page, noise=2), **FOR_INK[0])[0]
    assert not mask[:90].any() and lost_marks(mask, TEXT & (ROWS > 100)) == 0
    page[:100] = np.where(TEXT & (ROWS > 50) & (ROWS < 90), 225, 8)[:100]
    assert found(imaged(page, noise=2), method="page:ink=dark", invert=True)[0][55:85].any(axis=0).mean() > 0.5


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea", "camera", "page"])
def test_a_photograph_is_not_a_page(name):
    assert ("picture" in found(getattr(pictures, name)(), method="page")[1]) == (name != "page")


def test_print_in_dots_on_clean_paper_becomes_whole_letters():
    dots = np.where(TEXT & (np.random.default_rng(0).random(TEXT.shape) < 0.8), 0, 255).astype(np.uint8)
    mask = found(imaged(dots.astype(np.float32), noise=0, blur=0.5), **FOR_INK[0])[0]
    cores = cv2.erode(TEXT.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    assert mask[cores].mean() > 0.995 and f_measure(mask, TEXT) > 0.9


def test_small_print_does_not_clog_and_bold_print_is_not_hollow():
    fine = cv2.resize(TEXT.astype(np.float32), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    mask = found(imaged(250 - 240 * fine, noise=1, blur=0), **FOR_INK[0])[0]
    assert mask[fine > 0.7].all() and not mask[fine < 0.2].any()
    truth = TEXT.copy()
    truth[:95] = text(2.2, 11, "TITLE")[:95] & (ROWS[:95] > 48)
    assert found(imaged(np.where(truth, 30, 230)), **FOR_INK[0])[0][truth].mean() > 0.98


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a,
        lambda a: ~a,
        lambda a: 4095 - 16 * a.astype("u2"),
        lambda a: 1 - a / 255,
        lambda a: a > 128,
        lambda a: a < 128,
    ],
    ids=["positive", "negative", "12 bits", "floats", "bilevel", "bilevel negative"],
)
def test_page_writes_black_ink_on_white_either_way_round(convert):
    tifffile.imwrite("a.tif", convert(np.pad(imaged(np.where(TEXT, 40, 215), blur=0.5), 40, constant_values=10)))
    row = cli("threshold", "a.tif", "-m", "page", "--bilevel").row
    paper = load(row["output"])
    assert f_measure(~paper, np.pad(TEXT, 40)) > 0.9 and row["warning"] == ""
    assert np.array_equal(load(cli("threshold", "a.tif", "-m", "page", "--invert").row["output"]) > 0, ~paper)


def test_a_negative_beside_a_white_area_is_not_a_surround():
    negative = np.pad(imaged(np.where(TEXT, 220, 30)), ((0, 0), (0, 200)), constant_values=250)
    assert f_measure(found(negative, **FOR_INK[0])[0][:, :560], TEXT) > 0.9


def test_a_blank_page_stays_white_and_one_word_is_not_blank():
    grain = ndimage.gaussian_filter(np.random.default_rng(1).normal(0, 25, TEXT.shape), 1.5)
    for blank in (imaged(210 + grain), np.pad(imaged(210 + grain), 50), np.zeros((40, 40), np.uint8)):
        row = cli("threshold", save("a.png", blank), "-m", "page").row
        assert row["warning"] == "blank" and load(row["output"]).all()
    word = TEXT & (ROWS < 50) & (np.arange(560) < 90)
    assert f_measure(found(imaged(np.where(word, 60, 210) + grain), **FOR_INK[0])[0], word) > 0.85


@pytest.mark.parametrize("options", FOR_INK, ids=str)
def test_a_framed_page_in_strips_and_with_holes(options, small_strips):
    page = np.pad(load(SAMPLES / "page.png"), 50).astype(np.float32)
    page[200:220, 300:340] = np.nan
    whole = found(page, **options)[0]
    assert f_measure(whole, np.pad(load(SAMPLES / "truth/page.png"), 50) * np.isfinite(page)) > 0.92
    small_strips()
    assert np.mean(found(page, **options)[0] != whole) < 0.002


def test_a_pool_of_pages_drops_the_show_through_of_a_blank_one():
    back = imaged(220 * (1 - 0.15 * TEXT[:, ::-1]), noise=2, blur=1.5)
    names = [save("a.png", imaged(np.where(TEXT, 30, 220))), save("b.png", back)]
    front, verso = cli("threshold", *names, "-m", "page", "--scope", "batch").rows
    assert f_measure(load(front["output"]) == 0, TEXT) > 0.9 and load(verso["output"]).all()


@pytest.mark.parametrize(
    ("method", "name", "target"),
    [("page", "dibco", 0.875), ("page", "dibco2017", 0.87), ("page", "faint", 0.6), ("auto", "dibco", 0.867)]
    + [("auto", *pair) for pair in (("dsb2018", 0.868), ("ctc", 0.872), ("worms", 0.8), ("particles", 0.81))]
    + [("auto", *pair) for pair in (("membranes", 0.602), ("cracks", 0.35), ("histology", 0.81))],
)
def test_real_images(data, method, name, target):
    flags = [] if name in ("dsb2018", "ctc") else ["--invert"]
    rows = cli("threshold", data / "truth" / name / "images", "-m", method, *flags).rows
    masks = [load(row["output"]) for row in rows]
    truths = (load(data / "truth" / name / "masks" / f"{Path(row['file']).stem}.png") for row in rows)
    assert np.mean(list(map(f_measure, masks, truths))) >= target and all(mask.any() for mask in masks)
