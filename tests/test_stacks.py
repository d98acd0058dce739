"""Frames, channels and scopes, and huge images in strips."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import blobs, cli, frames, load, save

from entropy_cli import compare, quantize, threshold

pytestmark = pytest.mark.usefixtures("in_one_process")

STACK = np.stack([blobs(seed) for seed in range(12)])


def masks_of(planes):
    return np.stack([threshold(plane).apply(plane) for plane in planes])


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}, {}, {"imagej": True, "truncate": True}])
def test_a_hyperstack_keeps_its_axes(flavour):
    tifffile.imwrite(
        "a.tif", STACK.reshape(2, 2, 3, 48, 64), photometric="minisblack", metadata={"axes": "TZCYX"}, **flavour
    )
    run = cli("threshold", "a.tif")
    assert [(row["frame"], row["channel"]) for row in run.rows] == [
        (str(f), str(c)) for f in range(4) for c in range(3)
    ]
    with tifffile.TiffFile(run.rows[0]["output"]) as file:
        assert (file.series[0].axes, file.is_imagej, file.is_ome) == ("TZCYX", "imagej" in flavour, "ome" in flavour)
        assert np.array_equal(file.asarray(), masks_of(STACK).reshape(2, 2, 3, 48, 64))
    with tifffile.TiffFile(cli("threshold", "a.tif", "--channel", "1").rows[0]["output"]) as file:
        assert file.series[0].axes == "TZYX" and np.array_equal(
            file.asarray().reshape(4, 48, 64), masks_of(STACK[1::3])
        )
    for words in (["threshold"], ["threshold", "--no-images"], ["compare", "-m", "li"]):
        assert "no channel 3" in cli(*words, "a.tif", "--channel", "3", code=1).stderr


def test_three_slices_or_bands_are_not_rgb():
    tifffile.imwrite("slices.tif", STACK[:3], photometric="minisblack")
    tifffile.imwrite("bands.tif", np.dstack(STACK[:3]), photometric="minisblack", planarconfig="contig")
    np.save("slices.npy", STACK[:3])
    for name, channels in (("slices.tif", ["gray"] * 3), ("bands.tif", ["0", "1", "2"]), ("slices.npy", ["gray"] * 3)):
        run = cli("threshold", name, "--overwrite")
        assert run.column("channel") == channels
        assert np.array_equal(tifffile.imread(run.rows[0]["output"]), masks_of(STACK[:3]))


@pytest.mark.parametrize(
    ("axes", "channels"), [("CYX", ["0", "1", "2", "3"]), ("ZYX", ["gray"] * 4), ("SYX", ["luma"])]
)
def test_named_axes_overrule_storage_as_rgb(axes, channels):
    tifffile.imwrite("a.tif", STACK[:4], photometric="rgb", planarconfig="separate", metadata={"axes": axes})
    assert cli("threshold", "a.tif").column("channel") == channels


def test_a_stack_of_colour_frames():
    tifffile.imwrite("a.tif", np.moveaxis(STACK.reshape(4, 3, 48, 64), 1, 3), imagej=True)
    run = cli("quantize", "a.tif")
    assert run.column("channel") == ["r", "g", "b"] * 4 and tifffile.imread(run.rows[0]["output"]).shape == (
        4,
        48,
        64,
        3,
    )


@pytest.mark.parametrize("options", [[], ["--bilevel"]])
def test_pages_keep_their_order_sizes_and_resolutions(options):
    pages = [blobs(0), blobs(1, (24, 32)), blobs(2)]
    with tifffile.TiffWriter("a.tif") as writer:
        for number, page in enumerate(pages, 1):
            writer.write(page, metadata=None, resolution=(100 * number,) * 2, resolutionunit="inch")
    with Image.open(cli("threshold", "a.tif", *options).rows[0]["output"]) as written:
        assert written.n_frames == 3
        for number, page in enumerate(pages):
            written.seek(number)
            assert np.array_equal(np.asarray(written.convert("L")), threshold(page).apply(page))
            assert written.info["dpi"] == (100 * (number + 1),) * 2


@pytest.mark.parametrize(
    ("kind", "described"),
    [(kind, {}) for kind in ("flagged", "sub-pages")]
    + [(kind, {"metadata": None}) for kind in ("flagged", "sub-pages", "tiled")],
)
def test_pyramids_and_thumbnails_are_not_frames(kind, described):
    image = blobs(shape=(128, 128))
    with tifffile.TiffWriter("a.tif") as writer:
        options = described | ({"tile": (32, 32)} if kind == "tiled" else {})
        writer.write(image, subifds=1 if kind == "sub-pages" else None, **options)
        writer.write(image[::2, ::2], subfiletype=int(kind != "tiled"), **options)
    assert len(frames("a.tif")) == 1


@pytest.mark.parametrize("name", ["a.gif", "a.png", "a.webp"])
def test_animations(name):
    first, *rest = map(Image.fromarray, STACK[:3])
    first.save(name, save_all=True, append_images=rest, lossless=True)
    assert np.array_equal(tifffile.imread(cli("threshold", name).rows[0]["output"]), masks_of(STACK[:3]))
    assert "cannot hold 3 frames" in cli("threshold", name, "--format", "png", code=1).stderr


@pytest.mark.parametrize("method", ["kapur", "chang", "quweider", "auto"])
@pytest.mark.parametrize("continuous", [False, True])
def test_scopes_pool_frames_but_never_channels(method, continuous):
    stack = STACK + np.random.default_rng(0).random(STACK.shape) if continuous else STACK
    by_channel = stack.reshape(6, 2, 48, 64)
    for name, part in (("all.tif", by_channel), ("a.tif", by_channel[:2]), ("b.tif", by_channel[2:])):
        tifffile.imwrite(name, part, photometric="minisblack", metadata={"axes": "TCYX"})
    results = [threshold(by_channel[:, channel], method) for channel in (0, 1)]
    expected = [repr(result.thresholds[0]) for result in results] * 6
    run = cli("threshold", "all.tif", "-m", method, "--scope", "file")
    assert run.column("thresholds") == expected
    assert np.array_equal(tifffile.imread(run.rows[0]["output"])[:, 1], results[1].apply(by_channel[:, 1]))
    run = cli("threshold", "a.tif", "missing.tif", "b.tif", "-m", method, "--scope", "batch", "--no-images", code=1)
    assert [text for text in run.column("thresholds") if text] == expected


def test_a_batch_of_mixed_types_is_quantized_and_compared_as_one():
    save("a.png", STACK[0]), np.save("b.npy", STACK[1].astype(np.int16) - 200)
    both = np.stack([STACK[0], STACK[1].astype(np.int16) - 200])
    run = cli("quantize", "a.png", "b.npy", "--scope", "batch", "-n", "4")
    assert run.column("thresholds") == [" ".join(map(str, quantize(both, 4).thresholds))] * 2
    run = cli("compare", "a.png", "b.npy", "--scope", "batch", "-m", "li", "-m", "pal-local")
    assert run.column("thresholds") == [str(result.thresholds[0]) for result in compare(both, ["li", "pal-local"])] * 2


def test_a_mask_serves_all_frames_or_one_each():
    tifffile.imwrite("a.tif", STACK[:5])
    regions = STACK[5:10] > 100
    tifffile.imwrite("each.tif", regions), save("one.png", regions[0]), tifffile.imwrite("two.tif", regions[:2])
    for name, used in (("each.tif", regions), ("one.png", [regions[0]] * 5)):
        scores = [repr(threshold(plane, mask=region).score) for plane, region in zip(STACK, used, strict=False)]
        assert cli("threshold", "a.tif", "--mask", name).column("score") == scores
    assert "2 frames but the image has 5" in cli("threshold", "a.tif", "--mask", "two.tif", code=1).stderr


@pytest.mark.parametrize(
    "words",
    [
        "threshold --despeckle",
        "threshold -m pal-local --ignore 80",
        "threshold -m abutaleb --bilevel",
        "threshold -m quweider:busyness=gradient,window=5",
        "threshold --blur 1.5",
        "threshold -m otsu --window 24",
        "quantize -n 5",
        "quantize -m li --color hsv",
    ],
)
@pytest.mark.parametrize(
    "storage", [{"tile": (48, 64), "compression": "zlib"}, {"rowsperstrip": 7, "compression": "lzw"}, {}]
)
def test_streaming_equals_the_in_memory_path(small_strips, words, storage):
    image = np.dstack([blobs(seed, (150, 270)) for seed in range(3)])
    tifffile.imwrite("a.tif", image, **storage)
    whole = cli(*words.split(), "a.tif", "-o", "whole.tif")
    small_strips()
    streamed = cli(*words.split(), "a.tif", "-o", "streamed.tif")
    for column in ("thresholds", "foreground", "message"):
        assert streamed.column(column) == whole.column(column)
    assert np.array_equal(load("streamed.tif"), load("whole.tif"))
    with tifffile.TiffFile("streamed.tif") as file:
        assert file.is_bigtiff and file.pages[0].is_tiled and file.pages[0].compression != 1


def test_a_streamed_tiff_is_exempt_from_the_default_limit(small_strips, monkeypatch):
    small_strips()
    for module in ("model", "readers.tiff.storage"):
        monkeypatch.setattr(f"entropy_cli.images.{module}.DEFAULT_MAX_PIXELS", 2000)
    tifffile.imwrite("tiles.tif", blobs(), tile=(16, 16), compression="zlib")
    tifffile.imwrite("one-strip.tif", blobs(), compression="zlib")
    assert cli("threshold", "tiles.tif", "one-strip.tif", code=1).column("status") == ["ok", "error"]
