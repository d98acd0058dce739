"""The steps from a mask to numbered objects: fill holes, split, area limits, clear border."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.cleanup.components import Components
from entropy_cli.cleanup.objects import is_kept
from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Array, Bools, Plane, Strip, classifier, distinct
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.measuring.properties import Shapes

_VOLUME_BYTES, _SPLIT_BYTES = 8, 80  # at the peak, for each pixel


@record
class Labelling:
    planes: Sequence[Plane]  # one, or a volume's slices
    numbers: Array | None = None  # the user's own, for each label in the planes
    note: str = ""


def whole_in_memory(pixels: int, settings: Settings) -> int:
    """The bytes that a frame or a volume needs, beyond what streaming does."""
    if settings.splits:
        return pixels * _SPLIT_BYTES
    return pixels * _VOLUME_BYTES if settings.volume else 0


def for_each_plane(settings: Settings) -> Settings:
    """Without the clean-up that must wait until the objects are parted, or joined across slices."""
    if not (settings.splits or settings.volume):
        return settings
    fills = settings.fill_holes and not (settings.volume or settings.split_method == "shape")
    return replace(settings.reset(Stage.SELECT), fill_holes=fills)


def label_masks(
    masks: Sequence[Plane],
    splitting_planes: Sequence[Sequence[Plane]],
    borders: Sequence[Plane],
    settings: Settings,
    size: PixelSize,
) -> Labelling:
    """The masks have had the clean-up of `for_each_plane`. Each has its result's `splitting_planes`."""
    if not (settings.splits or settings.volume):
        return Labelling([Components(masks[0], in_order=True).numbered().cached()])
    from entropy_cli.measuring.holes import bridged, filled
    from entropy_cli.measuring.splitting import connected, in_order

    objects, note = np.empty((len(masks), *masks[0].shape), bool), ""
    for z, mask in enumerate(map(Plane.whole, masks)):
        objects[z] = mask.filled(False)
        if settings.splits and mask.valid is not None:
            objects[z] = bridged(objects[z], ~mask.valid)
    if settings.volume and settings.fill_holes and not (settings.splits and settings.split_method == "shape"):
        objects = filled(objects)
    if settings.splits:
        labels, note = _parted(objects, splitting_planes, settings, size)
        if _leave_out(labels.reshape(objects.shape), masks):
            labels = in_order(np.arange(labels.max() + 1), labels)
    else:
        _leave_out(objects, masks)
        labels = connected(objects)
    slices = labels.reshape(objects.shape)
    planes = [
        mask.combine(Plane.of(own), lambda _, values: values, np.int32) for mask, own in zip(masks, slices, strict=True)
    ]
    return Labelling(_without_dropped(planes, borders, settings, renumber=True), None, note)


def _parted(
    objects: Bools, splitting_planes: Sequence[Sequence[Plane]], settings: Settings, size: PixelSize
) -> tuple[Array, str]:
    from entropy_cli.measuring.holes import filled_within_objects
    from entropy_cli.measuring.seeds import grow_seeds, split_at_seams
    from entropy_cli.measuring.splitting import split

    spacing: tuple[float, ...] = (1, 1) if abs(size.y / size.x - 1) < 0.01 else (size.y / size.x, 1)
    if len(objects) > 1:
        spacing = ((size.z or size.x) / size.x, *spacing)
    mask = objects if len(objects) > 1 else objects[0]
    if settings.split_method == "shape":
        if settings.fill_holes:
            mask = filled_within_objects(mask, settings.split_scale, spacing)
        labels, diameter = split(mask, settings.split_scale, spacing)
        return labels, f"split at a scale of {diameter:.3g} px" if diameter else ""
    stacks = [_stack_with_nan(slices).reshape(mask.shape) for slices in zip(*splitting_planes, strict=True)]
    if settings.split_method == "seams":
        labels, diameter = split_at_seams(mask, stacks[0], settings.split_scale, spacing)
        return labels, f"split along seams, at a scale of {diameter:.3g} px" if diameter else ""
    assert settings.model
    labels = grow_seeds(mask, *settings.model.find_seeds(mask, stacks))
    return labels, f"split at the learned {' and '.join(settings.model.seed_planes)}"


def _stack_with_nan(slices: Sequence[Plane]) -> Array:
    """Return planes of one shape as a float32 array (z, y, x), with NaN for masked pixels."""
    stack = np.empty((len(slices), *slices[0].shape), np.float32)
    for z, strip in enumerate(map(Plane.whole, slices)):
        stack[z] = Strip(strip.values.astype(np.float32), strip.valid).filled(np.nan)
    return stack


def numbers_in(planes: Sequence[Plane]) -> Array:
    """In rising order, beginning with 0."""
    found = (distinct(strip.values) for plane in planes for strip in plane.strips())
    return np.unique(np.concatenate([np.zeros(1, planes[0].dtype), *found]))


def keep_labels(planes: Sequence[Plane], borders: Sequence[Plane], settings: Settings) -> Labelling:
    """The user's numbers may be sparse and huge, so the planes get their ranks."""
    numbers = numbers_in(planes)
    changes = {"--split": settings.splits, "--fill-holes": settings.fill_holes, "--despeckle": settings.despeckle}
    changes["--invert"] = settings.invert
    for flag in filter(changes.get, changes):
        raise InputError(f"its labels already number {len(numbers) - 1} objects, and {flag} is for masks")
    rank = classifier(tuple(numbers[:-1].tolist()), planes[0].dtype, np.arange(len(numbers), dtype=np.int32))
    ranked = [plane.map(lambda strip: rank(strip.values), np.int32) for plane in planes]
    ranked = [ranked[0].cached()] if len(ranked) == 1 else ranked
    return Labelling(_without_dropped(ranked, borders, settings, renumber=False), numbers)


def _leave_out(slices: Array, masks: Sequence[Plane]) -> bool:
    """In place, since filling may have taken in left-out pixels. Whether there are any."""
    any_left_out = False
    for own, mask in zip(slices, masks, strict=True):
        if (valid := mask.whole().valid) is not None:
            own *= valid
            any_left_out = True
    return any_left_out


def _without_dropped(planes: list[Plane], borders: Sequence[Plane], settings: Settings, renumber: bool) -> list[Plane]:
    if not settings.drops_objects:
        return planes
    shapes = Shapes()
    for z, plane in enumerate(planes):
        shapes.add(plane, borders[z] if borders else None)
    kept = is_kept(shapes.pixels, shapes.on_border[: shapes.highest + 1], settings) & (shapes.pixels > 0)
    table = (kept * (np.cumsum(kept) if renumber else np.arange(len(kept)))).astype(np.int32)
    return [plane.map(lambda strip: table.take(strip.filled()), np.int32) for plane in planes]
