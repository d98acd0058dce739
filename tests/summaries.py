"""Inputs for the tests of `summarize`."""

import csv
from pathlib import Path

import numpy as np
import tifffile
from support import cli

NAMES = ["--names", "{plate}_{well}_s{site}*"]


def save_field(path, markers=(50, 50, 200), names=("DAPI", "GFP"), size=4, **metadata):
    """A square nucleus for each of `markers`, which is its brightness in the second channel."""
    pixels = np.zeros((2, 24, 96), np.uint8)
    for index, marker in enumerate(markers):
        pixels[:, 4 : 4 + size + index, 2 + 10 * index : 2 + 10 * index + size] = [[[200]], [[marker]]]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, pixels, ome=True, metadata={"axes": "CYX", "Channel": {"Name": list(names)}, **metadata})
    return path


def measure(*words, code=0):
    return cli("measure", "-m", "otsu", "--channel", "DAPI", "-o", "out", *words, code=code)


def write_tables(values_by_file, folder="out"):
    """The tables of images whose objects have these values of `mean_1`, and 10, 20, 30 and so on as their areas."""
    images = [["file", "frame", "channel", "method", "foreground", "status", "output", "objects", "unit"]]
    objects = [["file", "frame", "channel", "area", "diameter", "mean_1", "output"]]
    for index, (file, values) in enumerate(values_by_file.items()):
        images.append([file, 0, "DAPI", "otsu", 0.25, "ok", f"{index}.png", len(values), "px"])
        objects += ([file, 0, "DAPI", 10 * label, 1.5, value, f"{index}.png"] for label, value in enumerate(values, 1))
    Path(folder).mkdir(exist_ok=True)
    write_rows(f"{folder}/measure.csv", images), write_rows(f"{folder}/objects.csv", objects)
    return folder


def read_rows(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def write_rows(path, rows, encoding="utf-8", start="", **dialect):
    with open(path, "w", encoding=encoding, newline="") as file:
        file.write(start)
        csv.writer(file, **dialect).writerows(rows)


def summarize(*words, code=0):
    return cli("summarize", *words, code=code)


def select(run, columns):
    """Each row's entries in these columns, joined by commas."""
    return [",".join(row[name] for name in columns.split(",")) for row in run.rows]
