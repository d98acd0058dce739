"""Published figures, reference values, and other tools' results."""

import csv
import re
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from skimage import data as photographs
from skimage import filters
from support import cli, f_measure, load, save

from entropy_cli import Histogram, quantize, threshold
from entropy_cli.papers import published


def read(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_every_expected_threshold(data):
    expected = read(data / "expected/thresholds.csv")
    assert len(expected) > 200
    for row in expected:
        image, levels = iio.imread(data / row["file"]), int(row["levels"])
        result = threshold(image, row["method"]) if levels == 2 else quantize(image, levels, row["method"])
        assert " ".join(map(str, result.thresholds)) == row["thresholds"], row


@pytest.mark.parametrize(
    "name",
    [
        "MaxEntropy",
        "RenyiEntropy",
        "Yen",
        "Shanbhag",
        "Huang",
        "Otsu",
        "Mean",
        "Percentile",
        "Moments",
        "Minimum",
        "Intermodes",
        "Triangle",
    ],
)
def test_masks_equal_imagej(data, name):
    expected = [row for row in read(data / "expected/imagej.csv") if row["imagej_method"] == name]
    assert len(expected) == 10
    for row in expected:
        image = iio.imread(data / row["file"])
        assert np.array_equal(threshold(image, name).apply(image) > 0, image > int(row["threshold"])), row


def test_changs_lena(data):
    names = ["local-entropy", "joint-entropy", "chang", "chang:span=full"]
    run = cli("compare", data / "classic/lena.png", *(f"-m{name}" for name in names))
    assert run.column("thresholds") == ["159", "124", "170", "169"]


@pytest.mark.parametrize(
    ("mixture", "expected"),
    [
        ([(0.25, 38, 9), (0.75, 121, 44)], [98, 59, 129, 82]),
        ([(0.45, 47, 13), (0.55, 144, 25)], [97, 82, 117, 87]),
        ([(0.5, 50, 4), (0.5, 150, 30)], [102, 64, 164, 92]),
    ],
)
def test_li_and_lees_table(mixture, expected):
    density = sum(p / sigma * np.exp(-((np.arange(256) - mu) ** 2) / (2 * sigma**2)) for p, mu, sigma in mixture)
    assert [
        threshold(Histogram(density), name).thresholds[0] for name in ("otsu", "min-error", "kapur", "li")
    ] == expected


def test_barrons_figure_for_ght(data):
    scores = []
    for path in sorted((data / "truth/dibco/images").glob("DIBCO2016*")):
        image = load(path)
        mask = threshold(image, "ght:nu=2^29.5,tau=2^3.125,kappa=2^22.25,omega=2^-3.25", invert=True).apply(image)
        scores.append(f_measure(mask, load(data / "truth/dibco/masks" / path.name)))
    assert len(scores) == 10 and round(100 * np.mean(scores), 1) == 88.8


def test_ght_defaults_ignore_size_depth_and_polarity():
    page = photographs.page()
    (t,) = threshold(page, "ght").thresholds
    assert threshold(np.tile(page, (3, 3)), "ght").thresholds == (t,)
    assert threshold(page.astype(np.uint16) * 257, "ght").thresholds == (t * 257,)
    assert np.array_equal(threshold(255 - page, "ght").apply(255 - page) > 0, page <= t)


@pytest.mark.parametrize("name", ["camera", "coins", "page", "text"])
def test_masks_equal_scikit_image(name):
    image = getattr(photographs, name)()
    for method in ("otsu", "yen", "isodata", "mean"):
        assert np.array_equal(
            threshold(image, method).apply(image) > 0, image > getattr(filters, f"threshold_{method}")(image)
        )
    assert list(quantize(image, 3, "otsu").thresholds) == filters.threshold_multiotsu(image, 3).tolist()


def verdicts(run, **wanted):
    return [row["verdict"] for row in run.rows if wanted.items() <= row.items()]


def test_reproduce_without_pictures():
    run = cli("reproduce", "--csv", "tables.csv")
    assert read("tables.csv") == run.rows
    by_convention = "matches after the paper's convention"
    assert verdicts(run, item="(a)") == ["differs", "matches", by_convention, by_convention]
    assert set(verdicts(run, table="eq. 19")) == {"matches"}
    assert set(verdicts(run, paper="Chang") + verdicts(run, paper="Quweider")) == {"picture not supplied"}


def test_reproduce_leads_with_what_it_could_compute():
    assert [bool(value) for value in cli("reproduce").column("computed")] == [True] * 15 + [False] * 260


@pytest.mark.parametrize(
    ("names", "papers"),
    [
        (["KAPUR"], ["Kapur"]),
        (["Kapur et al. 1985", "kapur"], ["Kapur"]),
        (["li"], ["Li & Lee"]),
        (["li-lee"], ["Li & Lee"]),
        (["Li and Lee"], ["Li & Lee"]),
        (["chang", "Pal & Pal"], ["Pal & Pal", "Chang"]),
        (["quweider"], ["Quweider"]),
        (["wang"], ["Wang, Pan & Liu"]),
    ],
)
def test_reproduce_shows_only_the_papers_that_are_named(names, papers):
    run = cli("reproduce", *names, "--csv", "tables.csv")
    assert run.rows == read("tables.csv") == [row for row in cli("reproduce").rows if row["paper"] in papers]
    assert len(run.stderr.strip().splitlines()) == 1 + len(papers)


@pytest.mark.parametrize(("name", "guess"), [("Kapoor", "kapur"), ("otsu", None), ("li,pal", None), ("", None)])
def test_reproduce_refuses_an_unknown_paper_and_lists_the_known(name, guess):
    run = cli("reproduce", "chang", name, code=2)
    known = re.search(rf"unknown paper '{name}'; the papers are ([\w, -]+)", run.stderr)[1]
    assert not run.stdout and (not guess or f"did you mean '{guess}'?" in run.stderr)
    assert cli("reproduce", *known.split(", ")).rows == cli("reproduce").rows
    assert all(paper.encode() in cli("reproduce", "--help").stdout for paper in known.split(", "))


def test_reproduce_reads_only_the_pictures_of_the_papers_that_are_named():
    Path("pictures").mkdir()
    Path("pictures/lena.png").write_text("no picture")
    assert "lena.png" in cli("reproduce", "chang", "--images", "pictures", code=1).stderr
    assert "lena.png" not in cli("reproduce", "kapur", "--images", "pictures").stderr


def test_reproduce_with_pictures(data):
    run = cli("reproduce", "--images", data / "classic")
    assert verdicts(run, paper="Chang", item="lena") == ["matches"] * 3
    assert verdicts(run, paper="Chang", item="peppers") == ["another scan"] * 3
    assert verdicts(run, table="Table 2", item="lena-rgb, R") == ["differs"] * 5 + ["matches"]


def test_reproduce_fails_when_a_reproducible_cell_does(monkeypatch, tmp_path):
    save("pictures/lena.png", np.random.default_rng(0).integers(57, 256, (64, 64), np.uint8))
    assert "lena" in cli("reproduce", "--images", "pictures", code=1).stderr
    shutil.rmtree("pictures")
    mixture, printed, _ = published.LI_LEE["(a)"]
    monkeypatch.setitem(published.LI_LEE, "(a)", (mixture, printed, (98, 59, 128, 82)))
    assert "(a), kapur: not reproduced" in cli("reproduce", code=1).stderr
