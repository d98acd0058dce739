"""`quantize`'s column `fractions`, against the classes in its pictures."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import LEDGER, blobs, cli, load, save, table

pytestmark = pytest.mark.usefixtures("in_one_process")


def parse_fractions(row):
    return [float(text) for text in row["fractions"].split()]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
@pytest.mark.parametrize(
    "words",
    ["", "--scope file", "--scope batch", "--blur 1 --scope file", "--bins 16", "--smooth", "--min-fraction 0.05"],
)
def test_each_frame_has_the_fractions_of_its_valid_pixels(dtype, words):
    stack = np.stack([blobs(0) // 3, blobs(1), blobs(2)]) * np.array({"u1": 1, "u2": 251, "f4": 0.37}[dtype], dtype)
    valid = np.indices(stack.shape[1:])[1] > 20
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    options = ["-m", "otsu", "-n", 3, "--values", "labels", "--mask", save("m.png", valid), *words.split()]
    rows = cli("quantize", "a.tif", *options, "-o", "b.tif").rows
    for row, classes in zip(rows, tifffile.imread("b.tif"), strict=True):
        assert parse_fractions(row) == pytest.approx(np.bincount(np.intp(classes[valid]), minlength=3) / valid.sum())


def test_colours_json_and_the_place_of_the_column():
    image = save("a.png", np.dstack([blobs(0), blobs(1), 0 * blobs()]))
    run = cli("quantize", image, "-n", 2, "--values", "labels", "--scores", "-o", "b.png")
    assert list(run.rows[0])[-3:] == ["psnr", "ssim", "fractions"] and run.rows[2]["fractions"] == "1.0"
    assert [parse_fractions(row)[1] for row in run.rows[:2]] == pytest.approx(load("b.png").mean(axis=(0, 1))[:2])
    lines = cli("quantize", image, "missing.png", "-n", 2, "--json", "--no-images", code=1).stdout.splitlines()
    assert [json.loads(line)["fractions"] for line in lines] == [*map(parse_fractions, run.rows), []]
    assert "fractions" not in cli("threshold", image, "--no-images").row


def test_a_kept_row_has_them_and_a_users_column_of_that_name_is_not_lost():
    words = ["quantize", save("a.png"), "-n", 3, "-o", "out"]
    row = cli(*words).row
    os.remove(f"out/{LEDGER}")
    assert cli(*words, "--skip-existing").row == row and list(table("out/thresholds.csv")[0]) == list(row)
    cli("threshold", "a.png", "-o", "mine")
    header, line = Path("mine/thresholds.csv").read_text().splitlines()
    Path("mine/thresholds.csv").write_text(f"{header},fractions\n{line},soluble\n")
    os.remove(f"mine/{LEDGER}")
    cli(*words[:-1], "mine")
    assert [(old["fractions_user"], old["fractions"]) for old in table("mine/thresholds.csv")] == [
        ("soluble", ""),
        ("", row["fractions"]),
    ]
