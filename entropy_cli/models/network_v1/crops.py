"""Training crops: small pieces of the labelled images, turned, mirrored, zoomed and lit at random."""

from __future__ import annotations

import math

import cv2
import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record

CROP = 96  # pixels a side
_OFFSETS = np.arange(CROP, dtype=np.float32) - CROP // 2  # of a crop's rows and columns from its centre
_MAX_LOG_ZOOM = 0.25
_REACH = math.ceil(CROP * math.exp(_MAX_LOG_ZOOM) / math.sqrt(2)) + 2  # from a turned crop's centre to its corners
_MAX_SHIFT = CROP // 3  # of a crop from the pixel that it was drawn for
_CENTRES = 4096  # such pixels are drawn once for each image
_MAX_WARPED_PLANES = 4  # that OpenCV warps at once

# Changes of the normalised values, whose unit is about the objects' contrast.
_LOG_GAIN_DEVIATIONS = (0.3, 0.08)  # of all channels together, and of each
_OFFSET_DEVIATIONS = (0.2, 0.05)  # likewise
_BLUR_CHANCE = 0.2
_BLUR_SIGMAS = (0.3, 1.0)  # pixels; the least and the most
_NOISE_CHANCE = 0.3
_MAX_NOISE = 0.1


@record
class CropSource:
    """One labelled image, from which crops are cut."""

    planes: Array  # float16 (y, x, plane): the normalised channels, then the labels; mirrored by `_REACH` on all sides
    channel_count: int
    centres: Array  # (centre, 2): the rows and columns of pixels around which to crop, counted without the mirrored rim

    @staticmethod
    def from_planes(channels: Array, labels: Array, object_weights: Array, weights: Array) -> CropSource:
        """Return a source of normalised channels and of labels, both (plane, y, x).

        Half of its crops lie where the (y, x) `object_weights` are high, and the others by the `weights`.
        """
        rng = np.random.default_rng(0)
        maps = [chances for chances in (object_weights, weights) if chances.any()] or [np.ones_like(weights)]
        totals = (np.cumsum(chances, dtype=np.float64) for chances in maps)
        flat = np.concatenate([np.searchsorted(total, total[-1] * (1 - rng.random(_CENTRES))) for total in totals])
        stacked = np.dstack([plane.astype(np.float16) for plane in (*channels, *labels)])
        padded = np.pad(stacked, ((_REACH, _REACH), (_REACH, _REACH), (0, 0)), "reflect")
        return CropSource(padded, len(channels), np.transpose(np.unravel_index(flat, weights.shape)))

    def cut_crop(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a random crop's channels and its labels, both as float32 (y, x, plane)."""
        last = np.array(self.planes.shape[:2]) - 2 * _REACH - 1
        top, left = (rng.choice(self.centres) + rng.integers(-_MAX_SHIFT, _MAX_SHIFT + 1, 2)).clip(0, last)
        window = self.planes[top : top + 2 * _REACH + 1, left : left + 2 * _REACH + 1]
        angle, zoom = rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(-_MAX_LOG_ZOOM, _MAX_LOG_ZOOM))
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        linear = zoom * turn * [rng.choice([-1, 1]), 1]
        # OpenCV's `warpAffine` would round these positions differently whenever its own threads happened to be busy.
        columns, rows = (_REACH + across * _OFFSETS + down * _OFFSETS[:, None] for across, down in linear.astype("f4"))
        step = _MAX_WARPED_PLANES
        groups = (window[..., first : first + step].astype(np.float32) for first in range(0, window.shape[2], step))
        crop = np.dstack([cv2.remap(group, columns, rows, cv2.INTER_LINEAR) for group in groups])
        return _vary_lighting(crop[..., : self.channel_count], rng), crop[..., self.channel_count :]


def _vary_lighting(channels: Array, rng: np.random.Generator) -> Array:
    """Return float32 (y, x, channel) with another gain and offset, and at times blurred or noisier."""
    count = channels.shape[2]
    if rng.random() < _BLUR_CHANCE:
        sigma = rng.uniform(*_BLUR_SIGMAS)
        channels = np.dstack([cv2.GaussianBlur(channels[..., index], (0, 0), sigma) for index in range(count)])
    log_gains, offsets = (
        np.float32(rng.normal(0, common) + rng.normal(0, separate, count))
        for common, separate in (_LOG_GAIN_DEVIATIONS, _OFFSET_DEVIATIONS)
    )
    channels = channels * np.exp(log_gains) + offsets
    if rng.random() < _NOISE_CHANCE:
        channels += np.float32(rng.uniform(0, _MAX_NOISE)) * rng.standard_normal(channels.shape, np.float32)
    return channels
