"""Passing over the bare glass of a slide, where a model would find nothing, at the full price.

A tile is *bare* if it holds only noise, with its whole halo and in every channel. The model is run on the first bare
tile of each brightness and noise level. If it sees no hint of an object there, later tiles like it get that result.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import cv2
import numpy as np

from entropy_cli.core.planes import Array, Floats

if TYPE_CHECKING:
    from entropy_cli.models.tiles import Tile

_SCALE_STEP = 4  # detail is sought in single pixels, and in the means of blocks of this side and of its square
_MAX_PEAK_STDS = 6.5  # Gaussian noise stays within this, in the million pixels of a tile and its halo
_MAX_COARSE_FRACTION = 0.5  # of the finest detail, which the coarsest may reach; noise averages out, and tissue not
_LAPLACIAN_GAIN = 4.5  # the standard deviation of the Laplacian of white noise, over that of the noise
_NOISE_TOLERANCE = 0.2  # the fraction by which the noise of two tiles of the same glass may differ
_MAX_PROBABILITY = 0.1  # of an object; if a bare tile has more anywhere, the model is run on all tiles like it
_MAX_SAMPLES = 32  # of bare tiles, on which the model is run before the others can go on


class GlassSamples:
    """The bare tiles of an image on which the model has been run. `predict` maps a tile to (output, y, x)."""

    def __init__(self, predict: Callable[[Tile], Array]) -> None:
        self._predict = predict
        self._samples: list[tuple[Floats, Floats, Array | None]] = []  # statistics, their tolerances, and the outputs

    def find_outputs(self, tile: Tile) -> Array | None:
        """Return a value for each of the model's outputs if the tile is bare glass, or None if it must be predicted.

        Tiles must come in order, so that the result does not depend on the number of threads.
        """
        if tile.valid_with_halo is not None:
            return None
        channels = []
        for strip in tile.strips:
            if (measured := _measure_noise(strip.values)) is None:
                return None
            channels.append(measured)
        statistics, tolerances = np.stack(channels, axis=1)
        for sample_statistics, sample_tolerances, outputs in self._samples:
            if (np.abs(statistics - sample_statistics) <= sample_tolerances).all():
                return outputs
        if len(self._samples) < _MAX_SAMPLES:
            predicted = self._predict(tile)
            outputs = np.median(predicted, axis=(1, 2)) if predicted[0].max() <= _MAX_PROBABILITY else None
            self._samples.append((statistics, tolerances, outputs))
            return outputs
        return None


def _measure_noise(pixels: Array) -> Floats | None:
    """Return the statistics of a 2-D array that holds only noise, and their tolerances; None if it holds anything else.

    The result has the shape (2, 5). The statistics are the standard deviation of the Laplacian at three scales, and the
    lowest and the highest mean of a block at the coarsest.
    """
    rounding = 0.0 if pixels.dtype.kind == "f" else 1.0  # compression leaves lone steps of this size on even glass
    block_side = _SCALE_STEP**2
    if min(pixels.shape) < block_side**2 // 4:  # too few blocks to tell
        return None
    with np.errstate(over="ignore"):
        values, stds = pixels.astype(np.float32), []
    for scale in range(3):
        if scale:  # rows and columns that fill no block are cut off, since OpenCV is slow on fractions
            height, width = (side // _SCALE_STEP for side in values.shape)
            values = cv2.resize(
                values[: height * _SCALE_STEP, : width * _SCALE_STEP], (width, height), interpolation=cv2.INTER_AREA
            )
        detail = cv2.Laplacian(values, -1)[1:-1, 1:-1]
        stds.append(max(rounding, cv2.norm(detail) / detail.size**0.5))
        if not cv2.norm(detail, cv2.NORM_INF) <= _MAX_PEAK_STDS * stds[-1] < np.inf:
            return None
    if stds[-1] > max(rounding, _MAX_COARSE_FRACTION * stds[0]):
        return None
    noise_level = max(rounding, stds[0] / _LAPLACIAN_GAIN)
    tolerances = [*(_NOISE_TOLERANCE * std for std in stds), noise_level, noise_level]
    return np.array([[*stds, values.min(), values.max()], tolerances], np.float64)
