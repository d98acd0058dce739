"""Rows hold their columns, and whatever else a command shows travels beside them."""

from collections import Counter
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
import tifffile
from support import blobs, cli, save

from entropy_cli.batch.results import InputResult, RowExtras
from entropy_cli.batch.rows import COLUMN_GROUPS, FIRST_COLUMNS, Row, make_error_rows
from entropy_cli.batch.tasks.base import Task
from entropy_cli.core.settings import Settings
from entropy_cli.report.budget import Pictures

pytestmark = pytest.mark.usefixtures("in_one_process")


@pytest.fixture
def results(monkeypatch):
    """What the tasks return, before the command has seen it."""
    returned, call = [], Task.__call__

    def spy(task, job):
        returned.append(call(task, job))
        return returned[-1]

    monkeypatch.setattr(Task, "__call__", spy)
    return returned


def save_stack(path, slices=2):
    stack = np.stack([blobs(seed) for seed in range(slices)])
    tifffile.imwrite(path, stack, imagej=True, metadata={"axes": "ZYX"})
    return path


def test_the_type_names_every_column():
    columns = {*FIRST_COLUMNS, *(column for group in COLUMN_GROUPS for column in group), "ssim", "volume"}
    columns |= {"fractions", "channel_names"}
    assert set(get_type_hints(Row)) - columns <= {"advice", "details"}
    assert columns <= set(get_type_hints(Row))


@pytest.mark.parametrize(
    "words",
    [
        "threshold -m auto --overlay",
        "quantize -m otsu -n 3 --scores",
        "compare --report r.html",
        "compare -m otsu -m li --truth truth --montage",
        "compare -m otsu -n 3-4",
        "measure -m otsu --report r.html",
        "measure -m otsu --volume",
    ],
)
def test_rows_hold_only_what_their_type_declares(results, words):
    Path("truth").mkdir()
    tifffile.imwrite("truth/a.tif", np.stack([blobs(seed) > 120 for seed in range(2)]).astype(np.uint8) * 255)
    cli(*words.split(), save_stack("a.tif"))
    types = get_type_hints(Row)
    assert results[0].rows
    for row in results[0].rows:
        assert set(row) <= set(types)
        for column, value in row.items():
            assert isinstance(value, {"thresholds": tuple, "fractions": tuple}.get(column, types[column])), column


def test_a_report_gets_each_frames_picture_and_sizes_from_beside_its_row(results):
    cli("measure", save_stack("a.tif", 3), "-m", "otsu", "--report", "r.html")
    pairs = list(results[0].pair_rows_with_extras())
    assert [extras.size_histogram.total() for _, extras in pairs] == [row["objects"] for row, _ in pairs]
    assert (
        len({extras.pictures.small for _, extras in pairs}) == Path("r.html").read_text().count("data:image/jpeg") == 3
    )


def test_a_comparison_tells_beside_its_rows_the_classes_and_the_similar_masks(results):
    cli("compare", save_stack("a.tif"), "-m", "otsu", "-n", "3-4")
    assert [extras.classes for _, extras in results[0].pair_rows_with_extras()] == [3, 3, 4, 4]

    cli("compare", save("a.png"), "--montage")
    groups = {row["method"]: extras.similar_methods for row, extras in results[1].pair_rows_with_extras()}
    members = [method for similar in groups.values() for method in similar or ()]
    assert members and sorted(members) == sorted(method for method, similar in groups.items() if similar is None)


def test_error_rows_do_not_inherit_the_extras_of_the_rows_that_they_replace():
    rows = make_error_rows("a.png", Settings("measure", ("otsu",)), "the disk is full")
    result = InputResult("a.png", rows, extras={0: RowExtras(pictures=Pictures(b"<img>"), size_histogram=Counter([1]))})
    ((_, extras),) = result.pair_rows_with_extras()
    assert not extras.pictures and not extras.size_histogram


def test_every_frame_is_warned_of_the_metadata_that_its_output_loses():
    run = cli("threshold", save_stack("a.tif"), "-m", "otsu", "--format", "pdf")
    assert run.column("warning") == ["metadata", "metadata"]
