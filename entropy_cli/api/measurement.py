"""The library's `measure`, which finds, labels and measures an image's objects, and the `Measurement` it returns."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from entropy_cli.api.arguments import (
    UNSPECIFIED_METHOD,
    Image,
    get_argument_path,
    is_pooling_frames,
    make_command_settings,
    make_library_settings,
    open_image_and_mask,
    open_mask_argument,
)
from entropy_cli.api.results import find_common_solution
from entropy_cli.core.errors import InputError
from entropy_cli.core.planes import Array, Number
from entropy_cli.core.text import join_notes
from entropy_cli.images.model import Picture
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.measuring.frames import (
    LabelledFrame,
    avoid_repeating_labels,
    check_measuring_memory,
    choose_label_dtype,
    measure_frames,
)
from entropy_cli.measuring.tables import MeasuredObjects
from entropy_cli.methods.solution import Status
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.masks.frames import PARENT_LABELS_ROLE, SEEDS_ROLE, LabelFrames
from entropy_cli.pipeline.pools import solve_input_pool
from entropy_cli.pipeline.stacks import StackResult


@dataclass(frozen=True, eq=False)
class Measurement:
    """The objects that `measure` found, in all frames of an image together.

    Attributes that are also columns of the command's rows mean the same as they do there.

    Attributes
    ----------
    count : int
        The number of objects.
    area : int or float
        Their total area, in `unit` squared; with `volume=True`, their total volume, in `unit` cubed.
    unit : str
        The unit of length, such as "um"; "px" if the pixels' size is not known.
    thresholds : tuple of int or float
        The threshold, as in a `Result`. It is empty if `labels` were given, or if it varies.
    status : str
        "ok"; "flat" if the image has a single value; "none" if no threshold was found.
    warning : str
        A word for each reason why the result deserves a look, separated by spaces; or empty.
    message : str
        Remarks, with advice for each warning.
    objects : dict of str to ndarray
        The columns of objects.csv, such as "frame", "label", "area", "x" and "y", with an entry for each object.
        `pandas.DataFrame(objects)` makes a table of it.
    labels : ndarray
        The label image, in the image's shape without its channels: unsigned integers, with 0 for the background. Each
        frame or volume numbers its objects from 1, but labels and seeds that were given keep their numbers.
    settings : str
        The command-line options with which the command repeats the result.
    frame_thresholds : tuple of tuple
        The thresholds of each frame, or with `volume=True` of each volume.
    parents : dict of str to ndarray, or None
        With `within`, the columns of parents.csv, with an entry for each of the larger objects.
    outlines : dict, list or None
        With `outlines="geojson"`, a GeoJSON feature collection. With `outlines="roi"`, a list for `roifile.roiwrite`.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import measure
    >>> measurement = measure(np.array([[9, 9, 0, 7], [9, 0, 0, 0]], np.uint8), "fixed:t=5", pixel_size="2um")
    >>> measurement.count, measurement.area, measurement.unit
    (2, 16.0, 'um')
    >>> measurement.labels.tolist()
    [[1, 1, 0, 2], [1, 0, 0, 0]]
    """

    count: int
    area: Number
    unit: str
    thresholds: tuple[Number, ...]
    status: Status
    warning: str
    message: str
    objects: dict[str, Array] = field(repr=False)
    labels: Array = field(repr=False)
    settings: str = ""
    frame_thresholds: tuple[tuple[Number, ...], ...] = field(default=(), repr=False)
    parents: dict[str, Array] | None = field(default=None, repr=False)
    outlines: Any = field(default=None, repr=False)


def measure(
    array: Image,
    method: str = UNSPECIFIED_METHOD,
    mask: Image | None = None,
    *,
    labels: Image | None = None,
    within: Image | None = None,
    seeds: Image | None = None,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Measurement:
    """Threshold an image, and label and measure its objects.

    Sizes are in a file's own unit, and for an array in pixels, unless `pixel_size` is given, as in "0.65um".

    Parameters
    ----------
    array : array_like or path
        The image, as for `threshold`. If it has separate channels, `channel` chooses where to find the objects; their
        intensities are measured in every channel.
    method : str, optional
        A method's name, with any parameters, as for `threshold`.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    labels : array_like or path, optional
        A mask or a label image to measure, instead of thresholding.
    within : array_like or path, optional
        A mask or a label image of larger objects, in each of which the objects are counted.
    seeds : array_like or path, optional
        A mask or a label image, such as of nuclei. The image's mask is divided into one object for each of them.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.
    **options
        Those of `threshold`, and `split`, `split_scale`, `split_by`, `volume`, `ring`, `properties`, `named_columns`
        and `outlines`.

    Returns
    -------
    Measurement
        The table of objects, the label image, and their totals.

    Raises
    ------
    EntthreshError
        For a wrong argument, a file that cannot be read, frames that differ in size, units or channels, or an image
        that needs more memory than is free.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import measure
    >>> measurement = measure(np.array([[9, 9, 0, 7], [9, 0, 0, 0]], np.uint8), "fixed:t=5")
    >>> measurement.count, measurement.objects["area"].tolist(), measurement.objects["mean_gray"].tolist()
    (2, [3, 1], [9.0, 7.0])
    """
    settings = make_library_settings("measure", [method], options)
    if labels is not None:
        settings = replace(settings, labels=get_argument_path(labels) or "LABELS")
    if within is not None:
        settings = replace(settings, within=get_argument_path(within) or "WITHIN")
    if seeds is not None:
        settings = replace(settings, seeds=get_argument_path(seeds) or "SEEDS")
    measurements: list[MeasuredObjects] = []
    outlines = None
    labels_by_ordinal, highest_label = {}, 0
    with open_image_and_mask(array, mask, channel_axis, settings) as (image, shape), ExitStack() as resources:
        check_measuring_memory(image, settings)  # which raises if there is too little
        if labels is not None:
            image = replace(image, truth=open_mask_argument(labels, shape, resources, LabelFrames, "label image"))
            settings = avoid_repeating_labels(image, settings)
        if within is not None:
            image = replace(image, within=open_mask_argument(within, shape, resources, LabelFrames, PARENT_LABELS_ROLE))
        if seeds is not None:
            image = replace(image, seeds=open_mask_argument(seeds, shape, resources, LabelFrames, SEEDS_ROLE))
        if image.has_several_channels(settings):
            raise InputError("the image has several channels: choose one with channel=")
        is_pooled = (
            labels is None and is_pooling_frames(options, settings) and image.find_chosen_layout(settings).frames > 1
        )
        pool = solve_input_pool(image, settings) if is_pooled else None
        for frame in measure_frames(image, settings, pool):
            labels_by_ordinal[frame.channel.ordinal] = frame.labels.whole().filled()
            if settings.outlines:
                outlines = _append_outlines(outlines, frame, image, settings.outlines)
            highest_label = max(highest_label, frame.highest_label)
            measurements += filter(None, [frame.measurements])
        planes = [labels_by_ordinal[ordinal] for ordinal in sorted(labels_by_ordinal)]
        if shape[-1:] == (-1,):  # a file, whose height and width are known only from its frames
            shape = (*image.find_chosen_layout(settings).leading_shape, *planes[0].shape)
    if (
        len({plane.shape for plane in planes}) > 1
        or len({(measured.pixel_size.unit, *measured.objects) for measured in measurements}) > 1
    ):
        raise InputError("the frames differ in size, units or channels, so their objects cannot go into one table")
    stack = StackResult()
    for measured in measurements:
        stack.add_frame(measured.result, measured.frame_warnings)
        stack.add_mask_area(measured.foreground_fraction, measured.valid_pixel_count)
    representative = next(measured for measured in measurements if measured.result is stack.representative)
    if representative.result.solution.error:
        raise representative.result.solution.error
    positions = _make_position_columns(measurements)
    objects = _concatenate_tables(
        [(measured.index, measured.objects | measured.extra_columns | positions[measured]) for measured in measurements]
    )
    parents = [(measured.index, measured.parents) for measured in measurements if measured.parents]
    warnings, solution = dict(stack.warnings), find_common_solution(stack)
    return Measurement(
        len(objects["label"]),
        objects["area"].sum().item(),
        representative.pixel_size.unit,
        solution.thresholds,
        solution.status,
        " ".join(warnings),
        join_notes(
            representative.result.processing_note,
            representative.splitting_note,
            solution.message,
            representative.note,
            *warnings.values(),
        ),
        objects,
        np.stack(planes).astype(choose_label_dtype(highest_label)).reshape(shape),
        make_command_settings(representative.result, mask).words(representative.result.fit.method.text),
        tuple(stack.thresholds),
        _concatenate_tables(parents) if parents else None,
        outlines,
    )


def _make_position_columns(measurements: list[MeasuredObjects]) -> dict[MeasuredObjects, dict[str, Array]]:
    """Return the columns "scene", "time" and "slice" for each frame's objects, as far as all frames have those axes."""
    common_axes = [
        name for name in measurements[0].position if all(name in measured.position for measured in measurements)
    ]
    return {
        measured: {name: np.full(measured.count, measured.position[name]) for name in common_axes}
        for measured in measurements
    }


def _concatenate_tables(tables: list[tuple[int, dict[str, Array]]]) -> dict[str, Array]:
    """Join (frame index, table) pairs into a single table, with a first column "frame" that holds each row's index."""
    frames = np.concatenate([np.full(len(table["area"]), index) for index, table in tables])
    return {"frame": frames} | {name: np.concatenate([table[name] for _, table in tables]) for name in tables[0][1]}


def _append_outlines(outlines: Any, frame: LabelledFrame, image: OpenInput, outline_format: str) -> Any:
    """Add a frame's outlines to `outlines`, which is None at first, and return the collection.

    That is a list of ImageJ ROIs for the format "roi", and a GeoJSON feature collection for "geojson".
    """
    from entropy_cli.measuring.outlines import make_geojson_features, make_geojson_header, make_imagej_rois

    source = frame.channel.frame
    assert source and isinstance(image.data, Picture)
    if outline_format == "roi":
        outlines = outlines or []
        outlines += make_imagej_rois(frame.labels, source, image.data.layout, tie_to_channel=False)
    else:
        outlines = outlines or make_geojson_header(source) | {"features": []}
        outlines["features"] += make_geojson_features(
            frame.labels, source, image.data.layout, frame.volume_position.volume_number, frame.channel.name
        )
    return outlines
