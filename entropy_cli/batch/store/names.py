"""Names for outputs: distinct, and valid on Windows and on file systems that ignore case."""

from __future__ import annotations

import os
import re
import unicodedata
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import takewhile

from entropy_cli.batch.inputs import Input
from entropy_cli.core.paths import fold_name
from entropy_cli.core.settings import Settings
from entropy_cli.images.formats import split_extension
from entropy_cli.methods.registry import chosen_methods

_FORBIDDEN = re.compile('[<>:"/\\\\|?*\x00-\x1f\ud800-\udfff]|[. ]$')
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)
OVERLAY_ENDINGS = ("overlay.png", "overlay.tif")
OUTLINE_ENDINGS = {"geojson": "geojson", "roi": "rois.zip"}
_MAX_BYTES = 240  # of 255, which leaves room for an extension, and for .overlay


def safe(name: str, room: int = _MAX_BYTES) -> str:
    """One part of a path, without what Windows forbids and cut to length."""
    clean = _FORBIDDEN.sub("_", name)
    clean = f"_{clean}" if _DEVICE.match(clean) else clean
    if len(clean.encode()) > room:
        clean = clean.encode()[: room - 9].decode(errors="ignore") + f"-{_digest(name)}"
    return clean


def output_suffix(settings: Settings) -> str:
    """What stands between an output's stem and its extension."""
    name = "montage" if settings.command == "compare" else chosen_methods(settings)[0].text
    classes = f"-{settings.levels or f'prior{settings.prior:g}'}" if settings.quantizes else ""
    return safe(settings.suffix or name + classes, 120) + _labels_mark(settings)


def companion_name(output: str, ending: str, settings: Settings) -> str:
    """Of an overlay, or a file of outlines."""
    return f"{split_extension(output)[0].removesuffix(_labels_mark(settings))}.{ending}"


def _labels_mark(settings: Settings) -> str:
    """What keeps label images apart from the masks of the same method."""
    return ".labels" if settings.command == "measure" and (settings.suffix or not settings.labels) else ""


def _digest(text: str) -> str:
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def _base(relative: str, suffix: str) -> str:
    *folders, stem = relative.split("/")
    visible = stem.lstrip(".") or "_"
    return "/".join([*map(safe, folders), f"{safe(visible, _MAX_BYTES - len(suffix.encode()) - 1)}.{suffix}"])


def probe_spelling(staging: str) -> Callable[[str], str]:
    """A function that gives one spelling for all the names which this folder's file system takes for one."""
    ignores_case, ignores_form = os.path.exists(os.path.join(staging, "OWNER")), False
    with suppress(OSError, UnicodeError):
        open(os.path.join(staging, "\u00e9"), "wb").close()
        ignores_form = os.path.exists(os.path.join(staging, "e\u0301"))

    def spell(name: str) -> str:
        name = unicodedata.normalize("NFC", name) if ignores_form else name
        return name.lower() if ignores_case else name

    return spell


def name_outputs(inputs: Sequence[Input], suffix: str, earlier: Mapping[str, str]) -> dict[str, str]:
    """For each input's name, its output's path in the folder without the extension: `STEM.suffix` where that is free.

    An input keeps the name that it has `earlier`. Inputs that would share a name keep their extensions, or the folders
    that tell them apart, or both; failing that they get a digest of their path.
    """
    names: dict[str, str] = {}
    taken: set[str] = set()
    groups: dict[str, list[Input]] = defaultdict(list)
    for one in inputs:
        if one.name in earlier:
            names[one.name] = earlier[one.name]
            taken.add(fold_name(earlier[one.name]))
        else:
            groups[fold_name(_base(_stem(one.relative), suffix))].append(one)
    for group in sorted(groups.values(), key=len):  # those with a name of their own choose first
        for spelling in _spellings(group):
            bases = [_base(relative, suffix) for relative in spelling]
            folded = set(map(fold_name, bases))
            if len(folded) == len(bases) and folded.isdisjoint(taken):
                break
        names |= {one.name: base for one, base in zip(group, bases, strict=True)}
        taken |= folded
    return names


def _stem(path: str) -> str:
    return split_extension(path)[0]


def _spellings(group: list[Input]) -> Iterator[list[str]]:
    yield [_stem(one.relative) for one in group]
    yield [one.relative for one in group]
    paths = [os.path.abspath(one.name).replace(os.sep, "/").split("/") for one in group]
    common = sum(1 for _ in takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False)))
    shared = min(common, min(map(len, paths)) - 1 - (len(group) == 1))
    apart = ["/".join(filter(None, parts[shared:])) for parts in paths]
    yield list(map(_stem, apart))
    yield apart
    yield [f"{_stem(one.relative)}-{_digest(os.path.abspath(one.name))}" for one in group]
