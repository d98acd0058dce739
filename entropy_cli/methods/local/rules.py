"""Methods that give each pixel a threshold from the square window around it. Borders mirror the image."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Array, Floats, Plane, Strip
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Mask, declare_window_parameter, number, pixel_method
from entropy_cli.methods.steering import steer_local_thresholds
from entropy_cli.stats.summary import ValueSummary

_MAX_UINT8_WINDOW_PIXELS = 181  # OpenCV adds up the squares of bytes in 32 bits, which a wider window may overflow
_PIXELS_PER_STEP = 1 << 14  # arithmetic on so few stays in the processor's cache


@pixel_method(
    "sauvola",
    paper="Sauvola & Pietikainen 2000",
    use="text under uneven light",
    parameters=(declare_window_parameter("window", 15, 999), number("k", 0.2, -10, 10), number("r", None, 1e-300)),
    for_ink=True,
    steers=True,
)
def sauvola(image: Plane, settings: Settings, window: int, k: float, r: float | None) -> Mask:
    """T = m (1 + k (s / r - 1)), from the window's mean m and standard deviation s.

    window is the side of the square, in pixels. r is by default half the type's range; for floats up to 1 it is 1.
    """
    summary, (black, white) = ValueSummary.from_plane(image), image.limits
    if r is None and image.dtype.kind == "f":
        r = 1.0 if max(-summary.low, summary.high) <= 1 else summary.likely_white / 2
    dynamic_range = r or (white - black) / 2
    return _segment_by_moments(image, settings, window, lambda m, s: m * (1 + k * (s / dynamic_range - 1)))


@pixel_method(
    "niblack",
    paper="Niblack 1986",
    use="dense text; it marks noise in empty areas",
    parameters=(declare_window_parameter("window", 15, 999), number("k", 0.2, -10, 10)),
    steers=True,
)
def niblack(image: Plane, settings: Settings, window: int, k: float) -> Mask:
    """T = m - k s, from the window's mean m and standard deviation s.

    window is the side of the square, in pixels.
    """
    return _segment_by_moments(image, settings, window, lambda m, s: m - k * s)


@pixel_method(
    "phansalkar",
    paper="Phansalkar, More, Sabale & Joshi 2011",
    use="dark, faintly stained objects",
    parameters=(
        declare_window_parameter("window", 31, 999),
        number("k", 0.25, -10, 10),
        number("r", 0.5, 1e-300),
        number("p", 2, 0),
        number("q", 10, 0),
    ),
    for_ink=True,
    steers=True,
)
def phansalkar(image: Plane, settings: Settings, window: int, k: float, r: float, p: float, q: float) -> Mask:
    """T = m (1 + p exp(-q m) + k (s / r - 1)), with m and s as fractions of white.

    window is the side of the square, in pixels. m and s are its mean and standard deviation.
    """
    white = ValueSummary.from_plane(image).likely_white
    return _segment_by_moments(
        image, settings, window, lambda m, s: m * (1 + p * np.exp(-q * m / white) + k * (s / white / r - 1))
    )


@pixel_method(
    "bernsen",
    paper="Bernsen 1986",
    use="clean images of strong contrast",
    parameters=(declare_window_parameter("window", 31, 999), number("contrast", None, 0)),
    steers=True,
)
def bernsen(image: Plane, settings: Settings, window: int, contrast: float | None) -> Mask:
    """T is midway between the window's extremes. Under `contrast`, the whole window is dark or bright.

    T = (min + max) / 2. window is the side of the square, in pixels. contrast is by default 15/255 of white.
    """
    import cv2

    white = ValueSummary.from_plane(image).likely_white
    kernel = np.ones((window, window), np.uint8)
    min_contrast = 15 * white / 255 if contrast is None else contrast

    def find_bright(strip: Strip) -> Array:
        """Return which pixels are above the midpoint of their window's minimum and maximum (Bernsen's rule).

        In a window of too little contrast, a pixel is bright if that midpoint is above mid-gray.
        """
        values = Strip(strip.values.astype(np.float32 if strip.values.itemsize <= 2 else np.float64), strip.valid)
        low, high = cv2.erode(values.filled(np.inf), kernel), cv2.dilate(values.filled(-np.inf), kernel)
        midrange = low / 2 + high / 2
        lacks_contrast = high - low < min_contrast
        thresholds = steer_local_thresholds(np.where(lacks_contrast, white / 2, midrange), image.limits, settings)
        return np.where(lacks_contrast, midrange, values.values) > thresholds

    return _make_mask(image, settings, window, find_bright)


def _segment_by_moments(
    image: Plane, settings: Settings, window: int, rule: Callable[[Floats, Floats], Floats]
) -> Mask:
    """Return the mask in which each pixel's threshold is `rule(mean, deviation)` of the valid pixels in its window."""
    import cv2

    def find_bright(strip: Strip) -> Array:
        """Return which pixels are above their local threshold, `rule(mean, deviation)` of the window around them."""
        values, box = strip.filled(), (window, window)
        if values.dtype != np.uint8 or window > _MAX_UINT8_WINDOW_PIXELS:
            values = values.astype(np.float64)
        sums, squares = (add(values, cv2.CV_64F, box, normalize=False) for add in (cv2.boxFilter, cv2.sqrBoxFilter))
        counts = None if strip.valid is None else cv2.boxFilter(strip.valid.astype(float), -1, box, normalize=False)
        bright, step = np.empty(values.shape, bool), max(1, _PIXELS_PER_STEP // values.shape[1])
        for rows in (slice(top, top + step) for top in range(0, len(values), step)):
            count = window**2 if counts is None else counts[rows]
            mean = sums[rows] / count
            deviation = np.sqrt((squares[rows] / count - mean * mean).clip(0, np.inf))
            bright[rows] = values[rows] > steer_local_thresholds(rule(mean, deviation), image.limits, settings)
        return bright

    return _make_mask(image, settings, window, find_bright)


def _make_mask(image: Plane, settings: Settings, window: int, find_bright: Callable[[Strip], Array]) -> Mask:
    """Return the mask of the pixels that `find_bright` marks in each strip, or with `--invert` of all the others."""

    def find_objects(strip: Strip) -> Array:
        """Return the mask of a strip of rows: the pixels above their local threshold, or with `--invert` the others."""
        with np.errstate(all="ignore"):  # a window may hold no valid pixel, and then its middle pixel is masked too
            return find_bright(strip) != settings.invert

    return Mask(image.map(find_objects, bool, halo=window // 2))
