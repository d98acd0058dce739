"""Dividing the images into groups, so that results that were made in different ways are never added up.

A *run* is the images that have the same method, suffix and channel. Each group lies within one run.
"""

from __future__ import annotations

import os
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

from entropy_cli.images.slices import make_natural_sort_key
from entropy_cli.pipeline.channels import get_comparable_name
from entropy_cli.summarizing.entries import make_sort_key
from entropy_cli.summarizing.tables import FRAME_COLUMNS, Image

Key = TypeVar("Key", bound=Hashable)
Groups = dict[tuple[str, ...], list[Image]]  # by their text in the columns that they are grouped by

_RUN_COLUMNS = ("method", "suffix", "channel")


def gather(images: Iterable[Image], make_key: Callable[[Image], Key]) -> dict[Key, list[Image]]:
    """Return the images by their keys, in the order in which they come."""
    gathered = defaultdict(list)
    for image in images:
        gathered[make_key(image)].append(image)
    return dict(gathered)


def group_images(images: Iterable[Image], columns: Sequence[str]) -> Groups:
    """Return the images by their text in these columns, in natural order."""
    groups = gather(images, lambda image: tuple(image.columns[name] for name in columns))
    # In a file's name, 1.10 comes after 1.9. As a dose, it comes before.
    sorters = [make_natural_sort_key if name in ("folder", "file") else make_sort_key for name in columns]
    order = sorted(groups, key=lambda key: [sorter(text) for sorter, text in zip(sorters, key, strict=True)])
    return {key: groups[key] for key in order}


def align_columns(images: Sequence[Image]) -> None:
    """Give all images the same columns, and one name to channels that are the same, such as gray and luma."""
    names = dict.fromkeys((name for image in images for name in image.columns), "")
    spellings: dict[str, str] = {}
    for image in images:
        channel = image.columns["channel"]
        image.columns = names | image.columns
        image.columns["channel"] = spellings.setdefault(get_comparable_name(channel).casefold(), channel)


def list_run_columns(images: Sequence[Image]) -> list[str]:
    """Return the columns in which the runs differ. These include `folder` if two folders may hold the same image."""
    columns = ["folder"] * any(map(_may_be_one_image, gather(images, lambda image: image.identity).values()))
    for name in _RUN_COLUMNS:
        texts = {image.columns[name] for image in images if not (image.is_unread and name in FRAME_COLUMNS)}
        columns += [name] * (len(texts) > 1)
    return columns


def _may_be_one_image(namesakes: list[Image]) -> bool:
    """Return whether rows of the same name, from different folders, may describe the same image.

    They do not if the same settings gave different figures, as for the wells A01 of two plates.
    """
    measured = [image for image in namesakes if image.count]
    figures = {(image.count, f"{image.foreground:.5g}") for image in measured}  # a spreadsheet may have rounded them
    return len(figures) < len(measured) or len({image.settings for image in measured}) > 1


def has_namesakes(images: Sequence[Image]) -> bool:
    """Return whether a file's name occurs in several folders."""
    return len({(image.path, image.columns["folder"]) for image in images}) > len({image.path for image in images})


def place_unread_images(images: Sequence[Image], columns: Collection[str]) -> list[Image]:
    """Return the images, with a channel or frame filled in for each input that could not be read.

    Such an input is taken to be like the one of its run with the most similar name, and is repeated for each distinct
    text that this has in `columns`. So it counts as failed in each group that it would have been in.
    """
    unknown = [name for name in FRAME_COLUMNS if name in columns]
    # The images of each input, by the inputs' settings and also by their method and suffix alone.
    inputs: dict[Hashable, dict[str, list[Image]]] = defaultdict(lambda: defaultdict(list))
    for image in images:
        for kind in () if image.is_unread else _list_kinds(image):
            inputs[kind][image.path].append(image)
    sorted_paths = {kind: sorted(by_path) for kind, by_path in inputs.items()}

    placed = []
    for image in images:
        kinds = [kind for kind in _list_kinds(image) if kind in sorted_paths] if image.is_unread else []
        if not kinds:
            placed.append(image)
            continue
        paths = sorted_paths[kinds[0]]
        index = bisect_left(paths, image.path)
        neighbours = paths[max(index - 1, 0) : index + 1]
        prefixes = [os.path.commonprefix([path, image.path]) for path in neighbours]  # noqa: RUF071
        nearest = neighbours[prefixes.index(max(prefixes, key=len))]
        for texts in group_images(inputs[kinds[0]][nearest], unknown):
            placed.append(replace(image, columns=image.columns | dict(zip(unknown, texts, strict=True))))
    return placed


def _list_kinds(image: Image) -> list[Hashable]:
    """Return keys that an image has in common with others of its run, the most specific first."""
    run = image.columns["method"], image.columns["suffix"]
    return [(*run, image.columns["folder"], image.settings), run]
