"""Checks that the figures of images mean the same, before they are added up or compared."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.text import join_shell_words
from entropy_cli.summarizing.entries import list_some, make_match_key
from entropy_cli.summarizing.groups import gather
from entropy_cli.summarizing.quantities import get_channel
from entropy_cli.summarizing.tables import Image

# The advice of the warning `channels`, which is all that tables without the column `channel_names` tell of markers.
_CHANNELS_ADVICE = re.compile(r"mean_(\d+) is (.*?) here, but (.*?) in (.*?); --named-columns")
_MODEL_REMARK = re.compile(r"\bmodel [0-9a-f]{10}\b")  # which tells apart models that were saved under one name
_ALWAYS_FILLED = ("mean", "sum", "min", "max")  # every object has these, in each channel of its image


def check_units(images: Sequence[Image], purpose: str) -> None:
    """Raise `InputError` if the images have unlike units, or only some are volumes. `purpose` would mix them."""
    by_unit = gather(images, lambda image: image.size_unit)
    if len(by_unit) > 1:
        examples = list_some(f"{members[0].path} in {unit}" for unit, members in by_unit.items())
        advice = "measure them alike, with --pixel-size if need be, or into separate folders"
        raise InputError(f"{purpose} would mix different units: {examples}; {advice}")


def check_markers(images: Sequence[Image], column: str) -> None:
    """Raise `InputError` if the tables show that a column such as mean_1 means different markers in these images."""
    channel = get_channel(column)
    if not channel.isdecimal():
        return
    advice = "measure them with --named-columns, or into separate folders"
    # An image has that warning only for the first channel that differs, so its later channels are in doubt too.
    unnamed = (image for image in images if not image.channel_names)
    warned = {image: match for image in unnamed if (match := _CHANNELS_ADVICE.search(image.message))}
    differences = {image: match for image, match in warned.items() if int(match[1]) <= int(channel)}
    if len({differences[image][2].casefold() if image in differences else "" for image in images}) > 1:
        image, match = next(iter(differences.items()))
        example = f"channel {match[1]} is {match[2]} in {image.path}, but {match[3]} in {match[4]}"
        raise InputError(f"{column} would mix different markers: {example}; {advice}")
    by_marker = gather(images, lambda image: _find_marker(image, channel).casefold())
    by_marker.pop("", None)
    if len(by_marker) > 1:
        examples = list_some(f"{_find_marker(first, channel)} in {first.path}" for first, *_ in by_marker.values())
        raise InputError(f"{column} would mix different markers: it is {examples}; {advice}")


def _find_marker(image: Image, channel: str) -> str:
    """Return what an image's channel of that number is called, by its file or by `--channel-files`; or ""."""
    pieces = dict(enumerate(image.get_option("--channel-files").split(",")))
    return image.channel_names.get(channel, pieces.get(int(channel), "")).strip("_-.* ")


def check_channel_is_in_all(images: Sequence[Image], column: str, object_columns: Collection[str], group: str) -> None:
    """Raise `InputError` if only some of a group's images have the channel of a column such as mean_GFP."""
    kind, _, channel = column.partition("_")
    if kind in _ALWAYS_FILLED and all(f"{other}_{channel}" in object_columns for other in _ALWAYS_FILLED):
        by_lack = gather((image for image in images if image.count), lambda image: np.isnan(image.values[column]).all())
        if len(by_lack) > 1:
            raise InputError(
                f"{group} would mix different markers: {by_lack[np.False_][0].path} has {column}, but not "
                f"{list_some(image.path for image in by_lack[np.True_])}; separate them with --by, "
                "or measure them into separate folders"
            )


def find_settings_warnings(images: Sequence[Image]) -> Iterator[str]:
    """Yield a warning if the measured images of a run were not all measured with the same settings and model."""
    by_settings = gather(images, lambda image: (image.settings, "".join(_MODEL_REMARK.findall(image.message)[:1])))
    if len(by_settings) > 1:
        examples = (
            f"{members[0].path} with {join_shell_words(settings)}" + f" and {model}" * bool(model)
            for (settings, model), members in by_settings.items()
        )
        yield (
            "the images were measured with different settings, so their figures may not be comparable: "
            f"{list_some(examples)}"
        )


def find_spelling_warnings(images: Sequence[Image], columns: Sequence[str]) -> Iterator[str]:
    """Yield a warning for each column in which a value has two spellings, such as 0.1 and 0.10, or DMSO and dmso."""
    for column in columns:
        first_spellings: dict[Hashable, str] = {}
        texts = dict.fromkeys(image.columns[column] for image in images)
        pairs = ((first_spellings.setdefault(make_match_key(text), text), text) for text in texts)
        if unlike := [f"'{first}' and '{text}'" for first, text in pairs if first != text]:
            yield (
                f"in the column {column}, {list_some(unlike)} make separate groups; if they mean the same, "
                "spell them alike"
            )
