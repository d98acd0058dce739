"""Which mask goes with which input, for `--mask` and `--truth`."""

from __future__ import annotations

import os
import posixpath
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from entropy_cli.batch.inputs import Input, search_folder
from entropy_cli.core.errors import RowWarning
from entropy_cli.core.paths import fold_name, identify_name, resolve_folders
from entropy_cli.core.records import lazy, record
from entropy_cli.images.formats import reader_for, split_extension

# What people add to an image's name, and what Cellpose, ilastik and Fiji do.
_ADDITION = re.compile(
    r"[-_. ](gt|estgt|(cp_)?masks?|truth|ground[-_ ]?truth|labels?|seg|target|roi)$"
    r"|_(simple segmentation|object identities)$|^(count )?masks? of "
)
# A method's parameters may hold dots, as in fixed_t=0.5.
_WITH_PARAMETERS = re.compile(r"\.[a-z][^.=]*=(?:[^.]*\.[0-9])+[^.]*$")


@record
class Match:
    path: str = ""
    problem: str = ""
    distance: int = 0  # how unlike the input's own name the mask's is
    warnings: tuple[RowWarning, ...] = ()
    slices: tuple[str, ...] = ()  # a file for each slice of a volume, in place of `path`
    missing: bool = False  # the problem is only that there is none


class MaskMatcher:
    """Matches inputs to one file, or to the files of a folder by relative path and stem."""

    def __init__(self, location: str, role: str, prefers_labels: bool = False) -> None:
        self.location, self.role = location, role
        self.by_stem: dict[str, list[tuple[int, Input]]] = defaultdict(list)
        self.by_own_stem: dict[str, Input] = {}
        self.is_folder = os.path.isdir(location) and not reader_for(location)
        for found in search_folder(location, set(), lambda _: None) if self.is_folder else ():
            stem = _stem(found.relative)
            self.by_own_stem[stem] = found
            # The last two match this tool's own masks and label images.
            own_outputs = [_without_method(stem), _without_method(stem.removesuffix(".labels"))]
            if prefers_labels:
                own_outputs = [own_outputs[1], ""] if stem.endswith(".labels") else ["", own_outputs[0]]
            keys = [stem, _ADDITION.sub("", stem), *own_outputs]
            for key in filter(None, dict.fromkeys(keys)):
                self.by_stem[key].append((keys.index(key), found))

    def match(self, inputs: Sequence[Input]) -> dict[str, Match]:
        """By the inputs' names. A mask that several inputs claim belongs to those whose names are most like its own."""
        if not self.is_folder:
            return dict.fromkeys((one.name for one in inputs), Match(os.path.abspath(self.location)))
        matches = {one.name: self._best_for(one) for one in inputs}
        claims: dict[str, list[str]] = defaultdict(list)
        for name, match in matches.items():
            if match.path:
                claims[match.path].append(name)
        for path, names in claims.items():
            least, shown = min(matches[name].distance for name in names), os.path.basename(path)
            owners = [name for name in names if matches[name].distance == least]
            for name in set(names) - set(owners):
                matches[name] = self._missing(f"; {shown} belongs to {owners[0]}")
            if len({os.path.dirname(resolve_folders(name)) for name in owners}) > 1:
                advice = f"inputs in several folders share the {self.role} {shown}; give each its own subfolder"
                matches |= {name: replace(matches[name], warnings=(RowWarning("shared", advice),)) for name in owners}
        return matches

    def _candidates(self, image: Input) -> list[tuple[int, Input]]:
        """A mask called a.png.tif is the closest to a.png, and so tells it from a.jpg."""
        name, stem = posixpath.basename(image.relative), _stem(image.relative)
        longer = self.by_stem.get(fold_name(name), []) if fold_name(name) != stem else []
        return [*((-1, found) for distance, found in longer if distance <= 1), *self.by_stem.get(stem, [])]

    def _best_for(self, image: Input) -> Match:
        """A mask may also be named after the file of one channel."""
        matches = [self._by_name(one) for one in (image, *image.channels)]
        return next((match for match in matches if not match.missing), matches[0])

    def _by_name(self, image: Input) -> Match:
        folder, own = _spell_folder("/" + posixpath.dirname(image.relative)), resolve_folders(image.name)
        identity = identify_name(own)
        ranked: dict[tuple[int, int, bool, bool], set[str]] = defaultdict(set)
        elsewhere = ""
        for distance, found in self._candidates(image):
            theirs = "/" + posixpath.dirname(found.relative)
            # A file that was named has no relative path: the folders at the end of its own path stand in.
            endings = () if image.searched else (os.path.dirname(own), os.path.dirname(os.path.abspath(image.name)))
            if identify_name(found.name) == identity:
                continue
            spelt = _spell_folder(theirs)
            if spelt == folder or any(_spell_folder(ending).endswith(spelt) for ending in endings):
                other_name = posixpath.basename(found.relative) != posixpath.basename(image.relative)
                is_cellposes_own = found.name.endswith("_seg.npy")  # beside the labels that it exports
                ranked[-len(theirs), distance, other_name, is_cellposes_own].add(found.name)
            else:
                elsewhere = f"; {found.name} is in another subfolder"
        if not ranked:
            return self._missing(elsewhere or self._near_miss(image))
        best = sorted(ranked[rank := min(ranked)])
        if len(best) > 1:
            return Match(problem=f"several {self.role}s match it: {best[0]} and {best[1]}")
        return Match(os.path.abspath(best[0]), distance=rank[1])

    def _near_miss(self, image: Input) -> str:
        """A file whose name holds the image's, or the reverse, or differs only in separators and leading zeros."""
        own = _words(_stem(image.relative))
        for words, found in self._worded:
            if (own in words or words in own) and identify_name(found.name) != identify_name(image.name):
                return f"; {found.name} comes near: call it as the image, or add _mask or _labels to that name"
        return ""

    @lazy
    def _worded(self) -> list[tuple[str, Input]]:
        return [(_words(_ADDITION.sub("", stem)), found) for stem, found in self.by_own_stem.items()]

    def _missing(self, reason: str) -> Match:
        return Match(problem=f"no {self.role} for it in {self.location}{reason}", missing=True)


def _stem(path: str) -> str:
    return fold_name(split_extension(posixpath.basename(path))[0]).removesuffix(".ome")


def _spell_folder(path: str) -> str:
    """In one Unicode form, since macOS has another than the rest, and on Windows in one letter case."""
    return unicodedata.normalize("NFC", os.path.normcase(path))


def _words(stem: str) -> str:
    """Its runs of letters and its numbers, each between spaces."""
    words = (word.lstrip("0") or "0" for word in re.findall(r"[^\W\d_]+|\d+", stem))
    return f" {' '.join(words)} "


def _without_method(stem: str) -> str:
    shorter = _WITH_PARAMETERS.sub("", stem)
    return _stem(stem) if shorter == stem else shorter.removesuffix(".ome")
