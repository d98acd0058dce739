"""Each fast route gives what the plain one does."""

import struct
import weakref
import zlib
from dataclasses import FrozenInstanceError, dataclass, field
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from support import blobs, frames

from entropy_cli import Histogram, threshold
from entropy_cli.cleanup.components import keep_seeded_in_array
from entropy_cli.core.planes import Plane, Strip, compute_strip_height
from entropy_cli.core.records import frozen_record
from entropy_cli.core.settings import Settings
from entropy_cli.filters.estimates import sum_near_pixels
from entropy_cli.filters.resample import take_every_nth
from entropy_cli.methods.local.window_rows import WindowRow, measure_windows
from entropy_cli.methods.local.windows import WindowThresholder
from entropy_cli.methods.registry import load_all_methods, parse_method
from entropy_cli.search import cut

ADDITIVE = [method.name for method in load_all_methods() if method.additive and not method.needs_pixels]


@pytest.mark.parametrize("filters", [[0], [1], [2], [0, 1, 2], [0, 1, 2, 3, 4]])
@pytest.mark.parametrize(("colour", "samples", "bits"), [(0, 1, 8), (0, 1, 16), (4, 2, 8), (2, 3, 16), (6, 4, 8)])
def test_png_filters_equal_libpng(filters, colour, samples, bits):
    def chunk(kind, body):
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    rng = np.random.default_rng(0)
    lines = rng.integers(0, 256, (300, 1 + 251 * samples * bits // 8), np.uint8)
    lines[:, 0] = rng.choice(filters, len(lines))
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", 251, 300, bits, colour, 0, 0, 0))
    data = b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", zlib.compress(lines.tobytes())) + chunk(b"IEND", b"")
    Path("a.png").write_bytes(data)
    ((frame, pixels),) = frames("a.png")
    assert np.array_equal(pixels, np.atleast_3d(imagecodecs.png_decode(data))) and frame.limits == (0, 2**bits - 1)


@pytest.mark.parametrize("method", ADDITIVE)
@given(st.lists(st.lists(st.sampled_from([0, 1, 2, 5, 9, 10, 200, 255]), min_size=1, max_size=12), max_size=6))
def test_many_windows_at_once_equal_each_alone(method, values):
    windows, cuts = (
        [Strip(np.array([one], np.uint8)) for one in values],
        WindowThresholder(parse_method(method), Settings(), (0, 255)),
    )
    at_once = cuts.threshold_windows(windows)
    cuts.can_batch = False
    np.testing.assert_array_equal(at_once, cuts.threshold_windows(windows))


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize(("height", "step"), [(32, 16), (3, 4), (9, 60)])
def test_window_measures_equal_their_definitions(dtype, height, step):
    pixels = (blobs(0, (height, 70)) // 2 + np.arange(70)).astype(dtype)
    row = WindowRow(Strip(pixels), step)
    for span, found in zip(row.spans, measure_windows(row).T, strict=True):
        raw = pixels[:, span].astype(float)
        smooth, places = cv2.GaussianBlur(raw, (7, 7), 1), np.indices(raw.shape).reshape(2, -1).T
        slope = (places @ np.linalg.lstsq(np.c_[places, np.ones(raw.size)], smooth.ravel())[0][:2]).reshape(raw.shape)
        lag = min(8, raw.shape[1] // 2)
        steps = (np.abs(level[:, lag:] - level[:, :-lag]).ravel() for level in (smooth - slope, raw - slope))
        noises = [max(np.sort(one)[len(one) // 4] / 0.4506, 0.3 * (dtype == "u1")) for one in steps]
        assert found == pytest.approx([raw.mean(), np.ptp(smooth - slope), *noises], abs=1e-3)


@pytest.mark.parametrize("entropy", ["shannon", "exponential"])
@given(st.lists(st.integers(0, 50), min_size=3, max_size=80), st.booleans())
def test_huangs_bounds_lose_no_optimum(entropy, counts, are_even):
    histogram = Histogram(counts, None if are_even else np.arange(len(counts)) ** 3 / 7)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cut, "_FIRST_BLOCKS", 2)
        bounded = threshold(histogram, f"huang:entropy={entropy}")
    assert bounded == threshold(histogram, f"huang:entropy={entropy}")


@given(array_shapes(min_dims=2, max_dims=2, max_side=12), st.data())
def test_seeded_components_are_those_of_scipy(shape, data):
    candidates, seeds = (data.draw(arrays(bool, shape)) for _ in range(2))
    expected = ndimage.binary_propagation(seeds & candidates, np.ones((3, 3)), candidates)
    assert np.array_equal(keep_seeded_in_array(candidates, seeds), expected)


def test_a_cached_plane_is_computed_once_and_lets_go_of_its_source():
    source, calls = np.ones((4, 4)), []
    is_held = weakref.ref(source)
    doubled = Plane.of(source).map(lambda strip: calls.append(1) or 2 * strip.values, float).cached()
    del source
    assert is_held() is not None and not calls
    assert doubled.whole().values.sum() == doubled.whole().values.sum() == 32
    assert is_held() is None and len(calls) == 1


def test_sums_near_scattered_pixels():
    weights = np.random.default_rng(0).random((20, 31)) * (blobs(0, (20, 31)) > 150)
    sources, targets = np.flatnonzero(weights), np.arange(0, weights.size, 7)
    (found,) = sum_near_pixels(weights.shape, sources, targets, 3, weights.take(sources))
    assert found == pytest.approx(49 * ndimage.uniform_filter(weights, 7, mode="mirror").take(targets), abs=1e-4)


@pytest.mark.parametrize("step", [2, 3, 7, 40])
@pytest.mark.parametrize("width", [1, 90, 1100])
def test_every_nth_pixel_across_strips(small_strips, step, width):
    small_strips()
    values = np.random.default_rng(0).random((133, width))
    taken = take_every_nth(Plane.of(values, values > 0.3), step)
    assert np.array_equal(taken.whole().filled(), np.where(values > 0.3, values, 0)[::step, ::step])
    assert {len(strip) for strip in list(taken.strips())[:-1]} <= {compute_strip_height(taken.shape[1])}


def test_a_frozen_record_behaves_as_a_frozen_dataclass():
    def describe(decorate):
        @decorate
        class Cut:
            level: int
            note: str = field(default="", compare=False)
            curve: tuple = field(default=(), repr=False)

        cut = Cut(1, "a")
        with pytest.raises(FrozenInstanceError):
            cut.level = 2
        return repr(cut), hash(cut), [cut == other for other in (Cut(1, "b"), Cut(2), Cut(1, curve=(3,)), (1, ()))]

    assert describe(frozen_record) == describe(dataclass(frozen=True))
