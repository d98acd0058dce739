"""Turn the masks of a frame or a volume into numbered objects.

The steps are to fill holes, to split touching objects or divide them among the user's seeds, to apply the area limits,
and to clear the border. A frame that is not split or divided is labelled strip by strip. Otherwise the whole frame or
volume is held in memory, and part of the pipeline's clean-up waits until its objects are known.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.cleanup.components import ConnectedComponents
from entropy_cli.cleanup.objects import is_kept
from entropy_cli.core.calibration import PixelSize
from entropy_cli.core.errors import InputError, RowWarning
from entropy_cli.core.options import Stage
from entropy_cli.core.planes import Array, Bools, Plane, Strip, find_distinct_values, make_classifier
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.measuring.properties import ShapeSums

_VOLUME_BYTES_PER_PIXEL = 8  # the peak memory of labelling a volume without splitting
_SPLIT_BYTES_PER_PIXEL = 80  # the peak memory of splitting or dividing a frame or a volume, or of a volume's rings


@record
class Labelling:
    """The numbered objects of a frame or a volume, as label images."""

    planes: Sequence[Plane]  # the int32 labels of a frame, or of each slice of a volume; 0 is background
    user_labels: Array | None = None  # the user's number for each label in the planes; None if the user gave no labels
    note: str = ""  # how the objects were split
    warnings: tuple[RowWarning, ...] = ()
    # For `--ring`, a mask for each plane of the objects that are real but get no row: those too large, or cut off.
    dropped: Sequence[Plane] = ()


def name_costliest_option(settings: Settings) -> str:
    """Return the flag of the option that needs the most memory to label and measure objects, or "" if all streams."""
    flags = {
        "--seeds": settings.seeds,
        "--split": settings.splits,
        "--ring": settings.ring and settings.volume,
        "--volume": settings.volume,
    }
    return next(filter(flags.get, flags), "")


def estimate_labelling_bytes(pixels: int, settings: Settings) -> int:
    """Return the bytes that labelling a frame or volume of so many pixels needs, beyond what streaming it does."""
    if not (flag := name_costliest_option(settings)):
        return 0
    return pixels * (_VOLUME_BYTES_PER_PIXEL if flag == "--volume" else _SPLIT_BYTES_PER_PIXEL)


def compute_spacing(pixel_size: PixelSize, slice_count: int) -> tuple[float, ...]:
    """Return the step along each axis in pixel widths: (y, x), or (z, y, x) if there are several slices."""
    spacing = (1, 1) if abs(pixel_size.y / pixel_size.x - 1) < 0.01 else (pixel_size.y / pixel_size.x, 1)
    return ((pixel_size.z or pixel_size.x) / pixel_size.x, *spacing) if slice_count > 1 else spacing


def drops_objects_late(settings: Settings) -> bool:
    """Return whether unwanted objects are dropped from the labels, and not already from the mask.

    That is so if they are yet to be divided or joined across slices; and for `--ring`, which must know the dropped.
    """
    return bool(settings.splits or settings.seeds or settings.volume or settings.ring)


def postpone_object_clean_up(settings: Settings) -> Settings:
    """Return the settings without the clean-up that must wait until objects are split, or joined across slices.

    That is the area limits and `--clear-border`; and in a volume, or to leave gaps open, `--fill-holes` too.
    """
    if not drops_objects_late(settings):
        return settings
    fills_holes = settings.fill_holes and not (settings.volume or _leaves_gaps_open(settings))
    return replace(settings.reset(Stage.SELECT), fill_holes=fills_holes)


def _leaves_gaps_open(settings: Settings) -> bool:
    """Return whether holes are filled as the mask is divided, which can tell them from the gaps among objects."""
    return bool(settings.seeds or (settings.splits and settings.split_method == "shape"))


def label_masks(
    masks: Sequence[Plane],
    splitting_planes: Sequence[Sequence[Plane]],
    settings: Settings,
    pixel_size: PixelSize,
) -> Labelling:
    """Label the objects in a frame's mask or a volume's masks, filling and splitting them as the settings ask.

    The masks must have had the clean-up that does not wait for the objects. For each mask, `splitting_planes` has the
    images that guide the splitting (the filtered image, or a model's predictions).
    """
    if not (settings.splits or settings.volume):
        return Labelling([ConnectedComponents(masks[0], in_raster_order=True).number_components().cached()])
    from entropy_cli.measuring.holes import fill_all_holes, fill_masked_holes
    from entropy_cli.measuring.splitting import label_connected_components, renumber_by_first_pixel

    objects, note = np.empty((len(masks), *masks[0].shape), bool), ""
    for z, mask in enumerate(map(Plane.whole, masks)):
        objects[z] = mask.filled(False)
        if settings.splits and mask.valid is not None:
            objects[z] = fill_masked_holes(objects[z], ~mask.valid)
    if settings.volume and settings.fill_holes and not _leaves_gaps_open(settings):
        objects = fill_all_holes(objects)
    if settings.splits:
        labels, note = _split_objects(objects, splitting_planes, settings, pixel_size)
        if _clear_masked_pixels(labels.reshape(objects.shape), masks):
            labels = renumber_by_first_pixel(np.arange(labels.max() + 1), labels)
    else:
        _clear_masked_pixels(objects, masks)
        labels = label_connected_components(objects)
    slices = labels.reshape(objects.shape)
    # Combining gives the labels the masked pixels of their masks.
    planes = [
        mask.combine(Plane.of(slice_labels), lambda _, values: values, np.int32)
        for mask, slice_labels in zip(masks, slices, strict=True)
    ]
    return Labelling(planes, None, note)


def _split_objects(
    objects: Bools, splitting_planes: Sequence[Sequence[Plane]], settings: Settings, pixel_size: PixelSize
) -> tuple[Array, str]:
    """Split touching objects, and return their label image and a note for the user of how they were split.

    They are split by shape, along dim lines in the image, or from a model's seeds; `splitting_planes` has each slice's
    images for the last two. `objects` is a mask (z, y, x), and so are the labels, or (y, x) for a single slice.
    """
    from entropy_cli.measuring.holes import fill_holes_within_objects
    from entropy_cli.measuring.seeds import grow_seeds, split_at_seams
    from entropy_cli.measuring.splitting import split_by_shape

    spacing = compute_spacing(pixel_size, len(objects))
    mask = objects if len(objects) > 1 else objects[0]
    if settings.split_method == "shape":
        if settings.fill_holes:
            mask = fill_holes_within_objects(mask, settings.split_scale, spacing)
        labels, diameter = split_by_shape(mask, settings.split_scale, spacing)
        return labels, f"split at a scale of {diameter:.3g} px" if diameter else ""
    stacks = [_stack_with_nan(slices).reshape(mask.shape) for slices in zip(*splitting_planes, strict=True)]
    if settings.split_method == "seams":
        labels, diameter = split_at_seams(mask, stacks[0], settings.split_scale, spacing)
        return labels, f"split along seams, at a scale of {diameter:.3g} px" if diameter else ""
    assert settings.model
    labels = grow_seeds(mask, *settings.model.find_seeds(mask, stacks))
    return labels, f"split at the learned {' and '.join(settings.model.seed_planes)}"


def _stack_with_nan(slices: Sequence[Plane]) -> Array:
    """Return planes of the same shape as a float32 array (z, y, x), with NaN for masked pixels."""
    stack = np.empty((len(slices), *slices[0].shape), np.float32)
    for z, strip in enumerate(map(Plane.whole, slices)):
        stack[z] = Strip(strip.values.astype(np.float32), strip.valid).filled(np.nan)
    return stack


def find_distinct_labels(planes: Sequence[Plane]) -> Array:
    """Return the distinct labels in some planes, in ascending order, and always with 0 among them."""
    strip_labels = (find_distinct_values(strip.values) for plane in planes for strip in plane.strips())
    return np.unique(np.concatenate([np.zeros(1, planes[0].dtype), *strip_labels]))


def adopt_user_labels(planes: Sequence[Plane], settings: Settings) -> Labelling:
    """Return the user's label images as a `Labelling`.

    The user's numbers may be sparse and huge, so the planes get their ranks instead. An option that changes masks, such
    as `--split`, raises `InputError`.
    """
    numbers = find_distinct_labels(planes)
    mask_options = {"--split": settings.splits, "--fill-holes": settings.fill_holes, "--despeckle": settings.despeckle}
    mask_options["--invert"] = settings.invert
    for flag in filter(mask_options.get, mask_options):
        raise InputError(f"its label image already has {len(numbers) - 1} numbered objects, and {flag} is for masks")
    get_ranks = make_classifier(tuple(numbers[:-1].tolist()), planes[0].dtype, np.arange(len(numbers), dtype=np.int32))
    ranked = [plane.map(lambda strip: get_ranks(strip.values), np.int32) for plane in planes]
    ranked = [ranked[0].cached()] if len(ranked) == 1 else ranked
    return Labelling(ranked, numbers)


def label_given_objects(planes: Sequence[Plane], are_labels: bool, is_volume: bool) -> Labelling:
    """Return the objects of `--within` or `--seeds`, from a frame or the slices of a volume, with no clean-up.

    Unless `are_labels`, the planes are a mask, whose connected components are the objects.
    """
    settings = Settings("measure", volume=is_volume)
    if are_labels:
        return adopt_user_labels(planes, settings)
    masks = [plane.map(lambda strip: strip.values > 0, bool) for plane in planes]
    return label_masks(masks, [], settings, PixelSize(1, 1, "px"))


def _clear_masked_pixels(slices: Array, masks: Sequence[Plane]) -> bool:
    """Set the masked pixels of `slices` (z, y, x) to 0 in place, and return whether there are any.

    Filling holes may have added such pixels to the objects.
    """
    has_masked_pixels = False
    for slice_values, mask in zip(slices, masks, strict=True):
        if (valid := mask.whole().valid) is not None:
            slice_values *= valid
            has_masked_pixels = True
    return has_masked_pixels


def drop_unwanted_objects(labelling: Labelling, borders: Sequence[Plane], settings: Settings) -> Labelling:
    """Return the labelling without the objects that `--min-area`, `--max-area` or `--clear-border` drop.

    `borders` marks, for each plane, where objects are cut off. The remaining objects are numbered consecutively from 1,
    unless their labels are the user's or those of seeds.
    """
    if not settings.drops_objects:
        return labelling
    shapes = ShapeSums()
    for plane, border in zip(labelling.planes, borders, strict=True):
        shapes.add(plane, border)
    sizes = shapes.pixel_counts
    kept = is_kept(sizes, shapes.on_border[: len(sizes)], settings) & (sizes > 0)
    keeps_numbers = labelling.user_labels is not None or settings.seeds
    new_labels = (kept * (np.arange(len(kept)) if keeps_numbers else np.cumsum(kept))).astype(np.int32)
    is_dropped = ~kept & (sizes >= max(1, settings.min_area or 0))  # the smaller ones are specks, and no objects

    def look_up(table: Array) -> list[Plane]:
        """Return the planes with each label replaced by its entry in `table`."""
        return [plane.map(lambda strip: table.take(strip.filled()), table.dtype) for plane in labelling.planes]

    return replace(labelling, planes=look_up(new_labels), dropped=look_up(is_dropped) if settings.ring else ())
