"""How much a scale bar, a black edge, a speck, a close mask or another exposure changes a tuned mask elsewhere."""

from __future__ import annotations

import cv2
import numpy as np

from entropy_cli import threshold
from entropy_cli.core.planes import Array, Bools
from entropy_cli.core.settings import Settings
from entropy_cli.pipeline.settings_file import convert_to_keywords
from entropy_cli.tuning.examples import Example

NEARBY = 16  # pixels around an artefact, where the mask may change
CLOSE = 8  # pixels around the true objects, that a close mask leaves
SPECK_RADIUS = 12  # pixels
SPECK_BRIGHTNESS = 4  # times the height of the brightest pixel above the median


def measure_steadiness(example: Example, settings: Settings) -> dict[str, float]:
    """Return the F-measure of the mask with each artefact against the clean mask, away from the artefact.

    "worst of three" is the lowest of the first three. The image must be of unsigned integers.
    """
    (frame,), keywords = example.position, convert_to_keywords(settings)
    image = np.concatenate(list(frame.blocks(0)))[..., : frame.colours]
    (height, width), white = frame.shape, np.iinfo(image.dtype).max
    y, x = np.indices(frame.shape)

    def make_mask(pixels: Array, region: Bools | None = None) -> Bools:
        pixels = pixels if frame.rgb else pixels[..., 0]
        return threshold(pixels, mask=region, **keywords).apply(pixels, region) > 0

    def score(mask: Bools, where: Bools | bool = True) -> float:
        total = np.count_nonzero(mask & where) + np.count_nonzero(clean & where)
        return 200 * np.count_nonzero(mask & clean & where) / total if total else 100.0

    def paint(where: Bools, values: Array | int) -> float:
        changed = np.where(where[..., None], values, image).astype(image.dtype)
        return score(make_mask(changed), ~_dilate(where, NEARBY))

    clean, region = make_mask(image), _dilate(example.get_labels().whole().values, CLOSE)
    bar = (abs(y - 0.9 * height) < max(3, height / 120)) & (abs(x - 0.85 * width) < width / 10)
    radius = np.hypot(y - height // 3, x - width // 3) / SPECK_RADIUS
    glow = SPECK_BRIGHTNESS * (image.max() - np.median(image)) * np.exp(-(radius[..., None] ** 4))
    scores = {
        "white bar": paint(bar, white),
        "black edge": paint(x < width / 20, 0),
        "close mask": score(make_mask(image, region), region),
    }
    return scores | {
        "worst of three": min(scores.values()),
        "bright speck": paint(radius < 1.5, np.minimum(image + glow, white)),
        "half the exposure": score(make_mask(image // 2)),
    }


def _dilate(mask: Bools, radius: int) -> Bools:
    """Return a mask grown by so many pixels in each direction."""
    return cv2.dilate(mask.view(np.uint8), np.ones((2 * radius + 1,) * 2, np.uint8)).view(bool)
