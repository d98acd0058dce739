"""Passing over the bare glass of a slide, where a model would find nothing, at the full price.

A tile is *bare* if nothing in it or its halo stands out from the noise, in any channel. A model may still find objects
that hide in the noise. So the first bare tile of each brightness and noise level becomes a *probe*: it gets random
blotches, as strong as any that a bare tile can hold. If the model sees no object in those, it is spared such tiles.
"""

from __future__ import annotations

from collections.abc import Callable

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Floats, Strip, convert_to_dtype

# How far, in standard deviations, the means of square blocks of each side may lie from the mean of a bare tile.
_MAX_DEVIATIONS = {1: 6.0, 4: 3.0, 16: 1.5}
_MAX_COARSE_FRACTION = 0.5  # of the deviation, which the means of the largest blocks may have
_FLOAT_ROUNDING = 1e-5  # of the mean; the deviation that arithmetic may give even floats
_BLOTCH_PIXELS = 8  # the side of a probe's blotches, whose standard deviation is that of the noise
_NOISE_TOLERANCE = 0.1  # the fraction by which the noise of two tiles of the same glass may differ
_MAX_PROBABILITY = 0.25  # of an object, anywhere in a probe; a mask is usually cut at twice that
_MAX_PROBES = 32  # for an image, since all other work waits for them


class GlassProbes:
    """What a model makes of an image's bare glass."""

    def __init__(self) -> None:
        self._probes: list[tuple[Floats, Floats, Array | None]] = []  # each channel's mean and noise, and the outputs

    def find_outputs(self, strips: list[Strip], predict: Callable[[list[Strip]], Array]) -> Array | None:
        """Return a value for each of the model's outputs if a tile is bare glass, or None if it must be predicted.

        `strips` are the tile's channels with their halo, and `predict` maps such strips to (output, y, x). Tiles must
        come in order, so that the result does not depend on the number of threads.
        """
        channels = []
        for strip in strips:
            if strip.valid is not None or (measured := _measure_noise(strip.values)) is None:
                return None
            channels.append(measured)
        means, stds = np.transpose(channels)
        for probe_means, probe_stds, outputs in self._probes:
            is_alike = (abs(means - probe_means) <= probe_stds) & (abs(stds - probe_stds) <= _NOISE_TOLERANCE * stds)
            if is_alike.all():
                return outputs
        if len(self._probes) == _MAX_PROBES:
            return None
        predicted = predict(_add_blotches(strips, stds))
        outputs = np.median(predicted, axis=(1, 2)) if predicted[0].max() <= _MAX_PROBABILITY else None
        self._probes.append((means, stds, outputs))
        return outputs


def _measure_noise(pixels: Array) -> tuple[float, float] | None:
    """Return the mean and the standard deviation of a 2-D array, or None if anything stands out from its noise.

    For whole numbers the deviation is at least 1, since compression leaves steps of that size on even glass. It also
    leaves noise with longer tails than a Gaussian's, which is then taken for noise twice as strong.
    """
    if min(pixels.shape) < max(_MAX_DEVIATIONS):
        return None
    with np.errstate(over="ignore"):
        values = pixels.astype(np.float32)
    mean, std = (statistic.item() for statistic in cv2.meanStdDev(values))
    std = max(std, _FLOAT_ROUNDING * abs(mean) if pixels.dtype.kind == "f" else 1.0)
    needed_std = 0.0  # for all blocks to lie within their limits
    for side, limit in _MAX_DEVIATIONS.items():
        height, width = (length // side for length in values.shape)
        blocks = cv2.resize(values[: height * side, : width * side], (width, height), interpolation=cv2.INTER_AREA)
        needed_std = max(needed_std, (mean - blocks.min()) / limit, (blocks.max() - mean) / limit)
    # Tissue has a large deviation too, but unlike noise, it does not average out in the largest blocks.
    if not (needed_std <= 2 * std < np.inf and blocks.std() <= _MAX_COARSE_FRACTION * std):
        return None
    return mean, std if needed_std <= std else 2 * std


def _add_blotches(strips: list[Strip], stds: Floats) -> list[Strip]:
    """Return copies of a tile's channels with square blotches of Gaussian brightness, of these deviations."""
    rng, blotched = np.random.default_rng(0), []
    for strip, std in zip(strips, stds, strict=True):
        height, width = strip.values.shape
        blotches = rng.normal(0, std, (height // _BLOTCH_PIXELS + 1, width // _BLOTCH_PIXELS + 1))
        blotches = blotches.repeat(_BLOTCH_PIXELS, 0).repeat(_BLOTCH_PIXELS, 1)[:height, :width]
        blotched.append(Strip(convert_to_dtype(strip.values + blotches, strip.values.dtype)))
    return blotched
