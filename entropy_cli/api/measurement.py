"""The library's `measure`."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from entropy_cli.api.arguments import (
    UNNAMED,
    Image,
    as_commanded,
    mask_frames,
    opened,
    path_of,
    pools_frames,
    settings_for,
)
from entropy_cli.api.results import shared_solution
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Picture
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.measuring.frames import (
    LabelledFrame,
    label_type,
    measure_frames,
    measured_channel,
    memory_needed,
)
from entropy_cli.measuring.tables import Measured
from entropy_cli.methods.solution import Status
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.masks.frames import PARENTS, LabelFrames
from entropy_cli.pipeline.pools import pool_of_file
from entropy_cli.pipeline.stacks import StackResult


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `measure` found, in all frames together. What is a column of the command's rows means the same here."""

    count: int
    area: Number  # with `volume`, the volume
    unit: str
    thresholds: tuple[Number, ...]
    status: Status
    warning: str
    message: str
    objects: dict[str, Array] = field(repr=False)  # the columns of objects.csv: `pandas.DataFrame(objects)` takes it
    labels: Array = field(repr=False)  # in the image's shape, without its channels
    settings: str = ""
    frame_thresholds: tuple[tuple[Number, ...], ...] = field(default=(), repr=False)
    parents: dict[str, Array] | None = field(default=None, repr=False)  # with `within`, the columns of parents.csv
    outlines: Any = field(default=None, repr=False)  # a GeoJSON feature collection, or a list of roifile's ROIs


def measure(
    array: Image,
    method: str = UNNAMED,
    mask: Image | None = None,
    *,
    labels: Image | None = None,
    within: Image | None = None,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Measurement:
    """Threshold an image, and number and measure its objects.

    Parameters
    ----------
    array, method, mask, channel_axis
        As for `threshold`. Sizes are in a file's own units, and for an array in pixels, unless
        `pixel_size` is given, as in "0.65um".
    labels : array or path, optional
        A mask or a label image to measure, instead of thresholding.
    within : array or path, optional
        A mask or a label image of larger objects, in each of which the objects are counted.
    **options
        Those of `threshold`, and `split`, `split_scale`, `split_by`, `volume`, `properties`, `named_columns` and
        `outlines`.

    Examples
    --------
    >>> found = measure(np.array([[9, 9, 0, 7], [9, 0, 0, 0]], np.uint8), "fixed:t=5")
    >>> found.count, found.objects["area"].tolist(), found.objects["mean_gray"].tolist()
    (2, [3, 1], [9.0, 7.0])
    """
    settings = settings_for("measure", [method], options)
    if labels is not None:
        settings = replace(settings, labels=path_of(labels) or "LABELS")
    if within is not None:
        settings = replace(settings, within=path_of(within) or "WITHIN")
    results: list[Measured] = []
    outlines = None
    by_ordinal, highest = {}, 0
    with opened(array, mask, channel_axis, settings) as (image, shape), ExitStack() as resources:
        memory_needed(image, settings)
        if labels is not None:
            image = replace(image, truth=mask_frames(labels, shape, resources, LabelFrames, "label image"))
            settings = measured_channel(image, settings)
        if within is not None:
            image = replace(image, within=mask_frames(within, shape, resources, LabelFrames, PARENTS))
        if image.has_several_channels(settings):
            raise InputError("it has several channels: choose one with channel=")
        pools = labels is None and pools_frames(options, settings) and image.layout(settings).frames > 1
        pool = pool_of_file(image, settings) if pools else None
        for frame in measure_frames(image, settings, pool):
            by_ordinal[frame.channel.ordinal] = frame.labels.whole().filled()
            if settings.outlines:
                outlines = _with_outlines(outlines, frame, image, settings.outlines)
            highest = max(highest, frame.highest)
            results += filter(None, [frame.measured])
        planes = [by_ordinal[ordinal] for ordinal in sorted(by_ordinal)]
        if shape[-1:] == (-1,):
            shape = (*image.layout(settings).leading_shape, *planes[0].shape)
    if len({plane.shape for plane in planes}) > 1 or len({(one.size.unit, *one.objects) for one in results}) > 1:
        raise InputError("its frames differ in size, units or channels, so they make no one table")
    stack = StackResult()
    for one in results:
        stack.add(one.result, one.frame_warnings)
        stack.add_mask(one.foreground, one.valid_pixels)
    first = next(one for one in results if one.result is stack.speaker)
    if first.result.solution.error:
        raise first.result.solution.error
    places = _place_columns(results)
    objects = _joined([(one.index, one.objects | one.added | places[one]) for one in results])
    parents = [(one.index, one.parents) for one in results if one.parents]
    warnings, solution = dict(stack.warnings), shared_solution(stack)
    return Measurement(
        len(objects["label"]),
        objects["area"].sum().item(),
        first.size.unit,
        solution.thresholds,
        solution.status,
        " ".join(warnings),
        join_notes(first.result.details, first.details, solution.message, first.note, *warnings.values()),
        objects,
        np.stack(planes).astype(label_type(highest)).reshape(shape),
        as_commanded(first.result, mask).words(first.result.fit.method.text),
        tuple(stack.thresholds),
        _joined(parents) if parents else None,
        outlines,
    )


def _place_columns(results: list[Measured]) -> dict[Measured, dict[str, Array]]:
    """Scene, time and slice, as far as all frames have them."""
    known = [name for name in results[0].place if all(name in measured.place for measured in results)]
    return {measured: {name: np.full(measured.count, measured.place[name]) for name in known} for measured in results}


def _joined(tables: list[tuple[int, dict[str, Array]]]) -> dict[str, Array]:
    frames = np.concatenate([np.full(len(table["area"]), index) for index, table in tables])
    return {"frame": frames} | {name: np.concatenate([table[name] for _, table in tables]) for name in tables[0][1]}


def _with_outlines(so_far: Any, frame: LabelledFrame, image: OpenInput, kind: str) -> Any:
    from entropy_cli.measuring.outlines import collection_for, features, rois

    source = frame.channel.frame
    assert source and isinstance(image.data, Picture)
    if kind == "roi":
        so_far = so_far or []
        so_far += rois(frame.labels, source, image.data.layout, on_its_channel=False)
    else:
        so_far = so_far or collection_for(source) | {"features": []}
        so_far["features"] += features(frame.labels, source, image.data.layout, frame.place.whole, frame.channel.name)
    return so_far
