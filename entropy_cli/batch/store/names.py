"""Naming outputs, so that the names are distinct and valid even on Windows and on file systems that ignore case.

An output is called STEM.SUFFIX.EXTENSION, as in cells.otsu.png. The stem comes from the input, and the *suffix* from
the method or `--suffix`. An overlay or a file of outlines has an *ending*, such as overlay.png, for its extension.
"""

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
from entropy_cli.methods.registry import choose_methods

OVERLAY_ENDINGS = ("overlay.png", "overlay.tif")  # for a single frame, and for a stack
OUTLINE_ENDINGS = {"geojson": "geojson", "roi": "rois.zip"}  # by the value of `--outlines`
# What Windows forbids in a name or at its end, and the surrogates that stand for bytes that are not text.
_FORBIDDEN_CHARACTERS = re.compile('[<>:"/\\\\|?*\x00-\x1f\ud800-\udfff]|[. ]$')
_DEVICE_NAME = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\.|$)", re.IGNORECASE)  # Windows reserves these
_MAX_NAME_BYTES = 240  # of the 255 that file systems allow, which leaves room for an extension, and for .overlay
_MAX_SUFFIX_BYTES = 120  # half of that, so that the stem has room too


def name_outputs(inputs: Sequence[Input], suffix: str, earlier_names: Mapping[str, str]) -> dict[str, str]:
    """Return each input's output path within the folder, without the extension, by the input's name.

    An input keeps the path that it has in `earlier_names`. Otherwise it gets STEM.suffix where that is free. Inputs
    whose outputs would clash keep their extensions, or the folders that tell them apart, or both; failing that they get
    a checksum of their path.
    """
    names: dict[str, str] = {}
    taken: set[str] = set()
    groups: dict[str, list[Input]] = defaultdict(list)  # of inputs that want the same name
    for image in inputs:
        if image.name in earlier_names:
            names[image.name] = earlier_names[image.name]
            taken.add(fold_name(earlier_names[image.name]))
        else:
            groups[fold_name(_make_output_path(_remove_extension(image.relative_path), suffix))].append(image)
    for group in sorted(groups.values(), key=len):  # inputs that clash with no other choose first
        for stems in _propose_stems(group):
            paths = [_make_output_path(stem, suffix) for stem in stems]
            folded = set(map(fold_name, paths))
            if len(folded) == len(paths) and folded.isdisjoint(taken):
                break
        names |= {image.name: path for image, path in zip(group, paths, strict=True)}
        taken |= folded
    return names


def make_output_suffix(settings: Settings) -> str:
    """Return the text between an output's stem and its extension, such as "otsu", "otsu-4" or "otsu.labels"."""
    name = "montage" if settings.command == "compare" else choose_methods(settings)[0].text
    classes = f"-{settings.levels or f'prior{settings.prior:g}'}" if settings.quantizes else ""
    return _sanitise_name(settings.suffix or name + classes, _MAX_SUFFIX_BYTES) + _choose_labels_mark(settings)


def make_companion_name(output: str, ending: str, settings: Settings) -> str:
    """Return the path of an output's overlay or outlines: a.otsu.png and "overlay.png" give a.otsu.overlay.png."""
    return f"{split_extension(output)[0].removesuffix(_choose_labels_mark(settings))}.{ending}"


def probe_spelling(staging_folder: str) -> Callable[[str], str]:
    """Return a function that gives the same text for all file names that a folder's file system treats as equal.

    Whether it ignores letter case and Unicode form is tested in `staging_folder`, the run's temporary folder.
    """
    ignores_case = os.path.exists(os.path.join(staging_folder, "OWNER"))  # every staging folder has a file "owner"
    ignores_form = False
    with suppress(OSError, UnicodeError):
        open(os.path.join(staging_folder, "\u00e9"), "wb").close()
        ignores_form = os.path.exists(os.path.join(staging_folder, "e\u0301"))

    def normalise_name(name: str) -> str:
        """Return a name without the differences of case and Unicode form that the file system ignores."""
        name = unicodedata.normalize("NFC", name) if ignores_form else name
        return name.lower() if ignores_case else name

    return normalise_name


def _propose_stems(group: list[Input]) -> Iterator[list[str]]:
    """Yield ways to name the outputs of inputs whose names clash, from the plainest to the surest to be distinct.

    Each is a list with a stem for every input: its bare name, then with its extension, its folders, or a checksum.
    """
    yield [_remove_extension(image.relative_path) for image in group]
    yield [image.relative_path for image in group]
    paths = [os.path.abspath(image.name).replace(os.sep, "/").split("/") for image in group]
    common_depth = sum(1 for _ in takewhile(lambda parts: len(set(parts)) == 1, zip(*paths, strict=False)))
    # Drop the folders that all have in common. The file's name always stays, and a lone input keeps its folder too.
    dropped_depth = min(common_depth, min(map(len, paths)) - 1 - (len(group) == 1))
    with_folders = ["/".join(filter(None, parts[dropped_depth:])) for parts in paths]
    yield list(map(_remove_extension, with_folders))
    yield with_folders
    yield [
        f"{_remove_extension(image.relative_path)}-{_compute_checksum(os.path.abspath(image.name))}" for image in group
    ]


def _make_output_path(relative_stem: str, suffix: str) -> str:
    """Return FOLDERS/STEM.suffix with every part made a valid name, and without the dots that would hide the file."""
    *folders, stem = relative_stem.split("/")
    visible_stem = stem.lstrip(".") or "_"
    max_stem_bytes = _MAX_NAME_BYTES - len(suffix.encode()) - 1
    return "/".join([*map(_sanitise_name, folders), f"{_sanitise_name(visible_stem, max_stem_bytes)}.{suffix}"])


def _sanitise_name(name: str, max_bytes: int = _MAX_NAME_BYTES) -> str:
    """Return a file's or folder's name with _ for what Windows forbids. A long name is cut, and gets a checksum."""
    clean = _FORBIDDEN_CHARACTERS.sub("_", name)
    clean = f"_{clean}" if _DEVICE_NAME.match(clean) else clean
    if len(clean.encode()) > max_bytes:
        clean = clean.encode()[: max_bytes - 9].decode(errors="ignore") + f"-{_compute_checksum(name)}"
    return clean


def _choose_labels_mark(settings: Settings) -> str:
    """Return ".labels" where a label image could otherwise get the name of a mask, and "" elsewhere."""
    return ".labels" if settings.command == "measure" and (settings.suffix or not settings.labels) else ""


def _compute_checksum(text: str) -> str:
    """Return the CRC-32 of a name or path, as eight hexadecimal digits."""
    return f"{zlib.crc32(os.fsencode(text)):08x}"


def _remove_extension(path: str) -> str:
    """Return a path without its extension, counting .nii.gz as a single extension."""
    return split_extension(path)[0]
