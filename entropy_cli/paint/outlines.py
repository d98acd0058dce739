"""Finding the objects that some settings give on a frame, or on the part of a large frame that is in sight."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.machine import measure_usable_memory
from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Array, Strip
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.measuring.frames import label_objects_in_result
from entropy_cli.measuring.labelling import estimate_labelling_bytes
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OpenPosition, PositionCache, PositionKey
from entropy_cli.paint.preview_tuner import PreviewTuner
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.model_channel import measure_uncertainty
from entropy_cli.tuning.outcomes import threshold_channel

MAX_OUTLINED_PIXELS = 1 << 25  # that a model predicts at once, or that a thumbnail stands for
SPECK_PIXELS = 10  # a smaller object is easily overlooked, and yet is counted
_MARGIN = 256  # pixels around a part, which are read since a model looks so far
_KEPT_CHANNELS = 3  # so that neither the slider nor a look at another source makes a model predict again


class OutlineJob(NamedTuple):
    """A request to outline a frame with these settings."""

    settings: Settings
    key: PositionKey
    window: Window | None = None  # None for the whole frame, unless it has over `MAX_OUTLINED_PIXELS`


@record
class Outlines:
    """The answer to an `OutlineJob`."""

    remark: str = ""
    mask: Layer | None = None  # 1 on objects, and 2 on their pixels that touch another object
    object_count: int | None = None  # as `measure` counts; None unless the whole frame is outlined
    uncertainty: float = 0.0  # of a model, from 0 to 1
    speck_count: int = 0  # of those objects, the ones under `SPECK_PIXELS`


class Outliner:
    """Answers `OutlineJob`s. It is for use by the thread of the `tuner`."""

    def __init__(self, positions: PositionCache, tuner: PreviewTuner) -> None:
        self.positions, self.tuner = positions, tuner
        self._read_kept_channel = lru_cache(_KEPT_CHANNELS)(self._read_channel)

    def find_outlines(self, job: OutlineJob, is_in_view: bool) -> Outlines:
        """Return the objects in the frame or the part that `job` names. If there is no threshold, a remark says why.

        The channel of a frame that `is_in_view` is kept for later jobs.
        """
        image, settings = self.positions.open(*job.key), job.settings
        window = job.window or image.whole_window
        if math.prod(window.shape) > MAX_OUTLINED_PIXELS and (settings.model or not job.window):
            return Outlines("zoom in to see the outlines" if job.window else "")
        outer = window.expand(_MARGIN, image.shape)
        if estimate_labelling_bytes(math.prod(outer.shape), settings) > measure_usable_memory():
            raise InputError("there is too little memory to split the objects of so large an image")
        read_channel = self._read_kept_channel if is_in_view else self._read_channel
        channel = read_channel(job.key, image, outer, settings.reset(Stage.ADJUST, Stage.SPLIT, Stage.SELECT))
        result = threshold_channel(channel, settings)
        if not result.can_render:
            return Outlines(join_notes("no threshold", result.solution.message))
        labels, plane = label_objects_in_result(result), channel.values.plane
        uncertainty = measure_uncertainty(plane).of_objects if settings.model and plane else 0
        if window != image.whole_window:  # a count would differ from that of `measure`, and so would any warning
            inner = labels.whole().filled()[window.top - outer.top :, window.left - outer.left :]
            blocks = _mark_contacts([inner[: window.shape[0], : window.shape[1]]], Counter())
            return Outlines("", Layer.from_blocks(image.shape, blocks, window.top, window.left), None, uncertainty)
        areas = Counter[int]()
        mask = Layer.from_blocks(image.shape, _mark_contacts(map(Strip.filled, labels.strips()), areas))
        remark = join_notes(*(warning.advice for warning in result.list_warnings(result.compute_object_fraction())))
        return Outlines(remark, mask, len(areas), uncertainty, sum(area < SPECK_PIXELS for area in areas.values()))

    def _read_channel(self, key: PositionKey, image: OpenPosition, window: Window, settings: Settings) -> Channel:
        """Return the channel that the settings threshold, within a window; a model sees it as a part of the whole."""
        if window != image.whole_window:
            settings = self.tuner.adapt_to_position(settings, key, image)
        return image.read_channel(window, settings)


def _mark_contacts(label_blocks: Iterable[Array], areas: Counter[int]) -> Iterator[Array]:
    """Yield consecutive blocks of a label image as uint8: 1 on objects, and 2 where another lies above or to the left.

    Meanwhile `areas` counts the pixels of each label.
    """
    last_row = None
    for labels in label_blocks:
        numbers, counts = np.unique(labels[labels > 0], return_counts=True)
        areas.update(dict(zip(numbers.tolist(), counts.tolist(), strict=True)))
        above = np.concatenate([labels[:1] if last_row is None else last_row, labels[:-1]])
        touches = (above > 0) & (above != labels)
        touches[:, 1:] |= (labels[:, :-1] > 0) & (labels[:, :-1] != labels[:, 1:])
        yield (labels > 0) * (touches + np.uint8(1))
        last_row = labels[-1:]
