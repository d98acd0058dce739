"""In a mask, true means object: only the image that `page` writes has them black."""

import numpy as np
import pytest
from skimage import data as pictures
from support import SAMPLES, blobs, cli, load, save

from entropy_cli import measure, threshold
from entropy_cli.report.preview import FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR

pytestmark = pytest.mark.usefixtures("in_one_process")

PAGE, TRUTH = SAMPLES / "page.png", SAMPLES / "truth/page.png"


@pytest.mark.parametrize(
    "options", [{}, {"despeckle": True}, {"despeckle": True, "fill_holes": True, "min_area": 30, "clear_border": True}]
)
def test_page_has_the_same_ink_either_way(options):
    region = np.indices(load(PAGE).shape)[1] > 40
    on_white, on_black = (threshold(PAGE, "page", region, invert=one, **options).apply(PAGE, region) for one in (0, 1))
    assert np.array_equal(on_white, np.where(region, ~on_black, 0)) and on_black.any()
    assert np.array_equal(measure(PAGE, "page", region, **options).labels > 0, on_black > 0)


def test_compare_scores_and_shows_the_ink():
    words = ["compare", PAGE, "-m", "page", "--montage"]
    plain, inverted = (cli(*words, "--truth", TRUTH, *flags, "-o", len(flags)).row for flags in ([], ["--invert"]))
    assert plain["f_measure"] == inverted["f_measure"] and float(plain["f_measure"]) > 0.9
    written = cli("threshold", PAGE, "-m", "page").row
    assert plain["foreground"] == written["foreground"] == str(np.mean(load(written["output"]) == 255))
    assert all(
        0 < np.mean((load(plain["output"]) == one).all(axis=2)) < 0.01
        for one in (FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR)
    )
    on_white, on_black = (load(cli(*words, *flags).row["output"]).mean() for flags in ([], ["--invert"]))
    assert on_white > on_black + 40


def test_a_blank_page_is_white():
    result = threshold(blank := np.full((20, 20), 90, np.uint8), "page")
    assert result.warning == "blank" and result.apply(blank).all()


def test_a_warning_speaks_of_what_was_measured():
    row = cli("measure", "-m", "phansalkar", SAMPLES / "nuclei.tif").row
    assert (row["objects"], row["warning"]) == ("60", "")
    assert (
        "only 12.2% of the image is white"
        in cli("threshold", "-m", "phansalkar", SAMPLES / "nuclei.tif").row["message"]
    )
    row = cli("measure", "-m", "sauvola", PAGE).row
    assert row["warning"] == "polarity" and "add --invert" in row["message"]
    assert cli("measure", "-m", "sauvola", "--invert", PAGE).row["warning"] == ""


@pytest.mark.parametrize("convert", [np.uint8, lambda image: image * np.uint16(200), lambda image: image / 255])
@pytest.mark.parametrize("invert", [False, True])
def test_both_of_abutalebs_thresholds_move(convert, invert):
    coins = convert(pictures.coins())

    def above(**options):
        return (threshold(coins, "abutaleb:rule=both", invert=invert, **options).apply(coins) > 0) != invert

    assert not above(factor=2).any() and not above(clamp=(coins.max(), None)).any()
    assert above(clamp=(None, -1)).all()
    lower, plain, higher = (above(factor=factor) for factor in (0.9, 1, 1.1))
    assert (lower >= plain).all() and (plain >= higher).all() and lower.sum() > plain.sum() > higher.sum()
    # It is still the rule with two thresholds.
    assert (higher > (coins > threshold(coins, "abutaleb:rule=both", factor=1.1).thresholds[0])).any()


def test_a_clamp_keeps_abutaleb_out_of_the_noise():
    noise = save("a.png", (blobs(noise=5) - blobs(noise=0) + 30).astype(np.uint8))
    row = cli("threshold", noise, "-m", "abutaleb:rule=both", "--clamp", "200:").row
    assert (row["thresholds"], row["foreground"], row["warning"]) == ("200", "0.0", "empty")
