"""`--scope` where it meets filters, histograms and mixed types."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from support import SAMPLES, blobs, cli, load, save

from entropy_cli import Histogram, threshold

pytestmark = pytest.mark.usefixtures("in_one_process")

FIELD, PAGE = tifffile.imread(SAMPLES / "nuclei.tif"), load(SAMPLES / "page.png")


def write_counts(name, counts):
    Path(name).write_text("".join(f"{count}\n" for count in counts))
    return name


@pytest.mark.parametrize(("image", "flags"), [(FIELD, []), (PAGE, ["--invert"])])
@pytest.mark.parametrize("method", ["otsu", "kapur"])
def test_a_constant_frame_does_not_move_a_flattened_pool(image, flags, method):
    tifffile.imwrite("a.tif", np.stack([np.full_like(image, image.max() // 2), image]))
    run = cli("threshold", "a.tif", "-m", method, "--flatten", "--scope", "file", *flags)
    alone = threshold(image, method, flatten=True, invert=bool(flags))
    assert run.column("thresholds") == [str(alone.thresholds[0])] * 2
    assert np.array_equal(tifffile.imread(run.rows[0]["output"]), [np.zeros_like(image), alone.apply(image)])


def test_pixel_types_are_flattened_to_one_scale():
    names = [save("a.png", PAGE), save("b.png", PAGE.astype(np.uint16) * 257), save("c.tif", PAGE.astype(np.float32))]
    alone_deep = threshold("b.png", "otsu", flatten=True, invert=True)
    run = cli("threshold", *names, "-m", "otsu", "--flatten", "--invert", "--scope", "batch")
    alone = np.mean(alone_deep.apply(PAGE) > 0)
    assert len(set(run.column("thresholds"))) == 1
    assert list(map(float, run.column("foreground"))) == pytest.approx([alone] * 3, abs=0.002)
    faint = 255 - (255 - PAGE) // 3
    run = cli("threshold", save("a.png", faint), "b.png", "-m", "otsu", "--flatten", "--invert", "--scope", "batch")
    both = threshold(np.stack([faint, PAGE]).astype(np.uint16) * 257, "otsu", flatten=True, invert=True)
    assert int(run.rows[0]["thresholds"]) == pytest.approx(both.thresholds[0], abs=50)
    assert abs(both.thresholds[0] - alone_deep.thresholds[0]) > 200


@pytest.mark.parametrize("second", [[0, 0, 1, 2, 30, 9, 2, 50, 4], [0, 0, 0.5, 2.25, 30, 9, 2, 50, 4]])
def test_histograms_are_pooled_also_among_all_methods(second):
    first = [9, 40, 7, 1, 12, 30, 4]
    run = cli("compare", write_counts("a.csv", first), write_counts("b.csv", second), "--scope", "batch")
    rows = [row for row in run.rows if row["method"] == "otsu"]
    expected = threshold(Histogram(np.add([*first, 0, 0], second)), "otsu")
    assert [(row["thresholds"], row["score"]) for row in rows] == [
        (str(expected.thresholds[0]), str(expected.score))
    ] * 2
    assert all(("pooled" in row["message"]) == ("needs the pixels" not in row["message"]) for row in run.rows)


def test_a_histogram_joins_only_the_pools_that_it_can():
    counts = write_counts("h.csv", np.bincount(blobs(1).ravel() // 2))
    run = cli("compare", save("a.png"), counts, "-m", "otsu", "-m", "chang", "--scope", "batch", code=1)
    both, alone = threshold(np.stack([blobs(), blobs(1) // 2]), "otsu"), threshold(blobs(), "chang")
    assert run.column("thresholds") == [str(both.thresholds[0]), str(alone.thresholds[0]), str(both.thresholds[0]), ""]


@pytest.mark.parametrize("command", ["threshold", "quantize"])
def test_skip_existing_never_mixes_two_pools(command):
    words = [command, "in", "-m", "otsu", "--scope", "batch"]
    save("in/a.png"), save("in/b.png", blobs(1))
    first = cli(*words)
    assert "2 skipped" in cli(*words, "--skip-existing", "-v").stderr
    save("in/c.png", blobs(2) // 3)
    resumed, fresh = cli(*words, "--skip-existing"), cli(*words, "-o", "fresh")
    assert (
        resumed.column("thresholds") == fresh.column("thresholds")
        and fresh.rows[0]["thresholds"] != first.rows[0]["thresholds"]
    )
    assert all(map(np.array_equal, map(load, resumed.column("output")), map(load, fresh.column("output"))))
