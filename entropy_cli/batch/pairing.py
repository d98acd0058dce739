"""Finding the mask file that goes with each input, for `--mask`, `--truth` and the like.

Names are compared by their *stem*: the name without folder and extension, whatever its letter case. The *distance*
between a mask's name and an image's says how well they match, and the smallest wins. For the image a.png:

    -1  a.png.tif           the image's whole name
     0  a.tif               the same stem
     1  a_mask.tif          the stem with a usual addition
     2  a.otsu.png          entthresh's mask of the image
     3  a.otsu.labels.png   entthresh's label image (2 and 3 change places where labels are preferred)
"""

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
from entropy_cli.images.formats import find_reader, split_extension

# What people, Cellpose, ilastik and Fiji add to an image's name to name its mask.
_MASK_ADDITION = re.compile(
    r"[-_. ](gt|estgt|(cp_)?masks?|truth|ground[-_ ]?truth|labels?|seg|target|roi)$"
    r"|_(simple segmentation|object identities)$|^(count )?masks? of "
)
# The method at the end of an output's stem, where its parameters hold dots, as in a.fixed_t=0.5.
_METHOD_WITH_DECIMALS = re.compile(r"\.[a-z][^.=]*=(?:[^.]*\.[0-9])+[^.]*$")


@record
class MaskMatch:
    """The mask file that was found for an input, or the reason why it has none."""

    path: str = ""  # absolute; empty if there is no single file
    problem: str = ""
    distance: int = 0  # how unlike the input's name the mask's is
    warnings: tuple[RowWarning, ...] = ()
    slices: tuple[str, ...] = ()  # a file for each slice of a volume, in place of `path`
    is_missing: bool = False  # the problem is only that there is no mask


class MaskMatcher:
    """Pairs inputs with masks: all with the same file, or each with a file in a folder, by subfolder and stem.

    `location` is that file or folder, and `role` is what messages call a mask, such as "truth mask". With
    `prefers_labels`, entthresh's label image of an input wins over its binary mask.
    """

    def __init__(self, location: str, role: str, prefers_labels: bool = False) -> None:
        self.location, self.role = location, role
        # For each stem that an image may have, the masks that would fit it, each after its distance.
        self.by_image_stem: dict[str, list[tuple[int, Input]]] = defaultdict(list)
        self.by_mask_stem: dict[str, Input] = {}
        self.is_folder = os.path.isdir(location) and not find_reader(location)
        for mask in search_folder(location, set(), lambda _: None) if self.is_folder else ():
            stem = _get_stem(mask.relative_path)
            self.by_mask_stem[stem] = mask
            # The stem of the image, if this is entthresh's mask of it, and if this is its label image.
            source_stems = [_remove_method_suffix(stem), _remove_method_suffix(stem.removesuffix(".labels"))]
            if prefers_labels:
                source_stems = [source_stems[1], ""] if stem.endswith(".labels") else ["", source_stems[0]]
            image_stems = [stem, _MASK_ADDITION.sub("", stem), *source_stems]  # in order of distance
            for image_stem in filter(None, dict.fromkeys(image_stems)):
                self.by_image_stem[image_stem].append((image_stems.index(image_stem), mask))

    def match(self, inputs: Sequence[Input]) -> dict[str, MaskMatch]:
        """Return the mask file for each input, or the reason why it has none, by the input's name.

        A mask that several inputs claim goes to those whose names are most like the mask's.
        """
        if not self.is_folder:
            return dict.fromkeys((image.name for image in inputs), MaskMatch(os.path.abspath(self.location)))
        matches = {image.name: self._match_image(image) for image in inputs}
        claims: dict[str, list[str]] = defaultdict(list)
        for name, match in matches.items():
            if match.path:
                claims[match.path].append(name)
        for path, names in claims.items():
            min_distance = min(matches[name].distance for name in names)
            mask_name = os.path.basename(path)
            owners = [name for name in names if matches[name].distance == min_distance]
            for name in set(names) - set(owners):
                matches[name] = self._make_missing_match(f"; {mask_name} belongs to {owners[0]}")
            if len({os.path.dirname(resolve_folders(name)) for name in owners}) > 1:
                advice = f"inputs in several folders share the {self.role} {mask_name}; give each its own subfolder"
                matches |= {name: replace(matches[name], warnings=(RowWarning("shared", advice),)) for name in owners}
        return matches

    def _match_image(self, image: Input) -> MaskMatch:
        """Return the mask that is named after the image, or failing that after the file of any of its channels."""
        matches = [self._match_by_name(file) for file in (image, *image.channels)]
        return next((match for match in matches if not match.is_missing), matches[0])

    def _match_by_name(self, image: Input) -> MaskMatch:
        """Return the mask file, in the image's subfolder of the masks' folder, whose name is most like the image's.

        If there is none, or several tie, the match has no path and its `problem` says why.
        """
        image_folder = _normalise_folder("/" + posixpath.dirname(image.relative_path))
        image_path = resolve_folders(image.name)
        identity = identify_name(image_path)
        by_rank: dict[tuple[int, int, bool, bool], set[str]] = defaultdict(set)
        hint = ""
        for distance, mask in self._list_candidates(image):
            mask_folder = "/" + posixpath.dirname(mask.relative_path)
            # A file that was named has no relative path: the folders at the end of its full path stand in.
            parent_paths = (
                ()
                if image.is_from_search
                else (os.path.dirname(image_path), os.path.dirname(os.path.abspath(image.name)))
            )
            if identify_name(mask.name) == identity:  # an image is not its mask
                continue
            normalised = _normalise_folder(mask_folder)
            if normalised == image_folder or any(_normalise_folder(path).endswith(normalised) for path in parent_paths):
                has_other_name = posixpath.basename(mask.relative_path) != posixpath.basename(image.relative_path)
                is_cellpose_file = mask.name.endswith("_seg.npy")  # it lies beside the labels that Cellpose exports
                by_rank[-len(mask_folder), distance, has_other_name, is_cellpose_file].add(mask.name)
            else:
                hint = f"; {mask.name} is in another subfolder"
        if not by_rank:
            return self._make_missing_match(hint or self._suggest_similar_name(image))
        best_rank = min(by_rank)
        best = sorted(by_rank[best_rank])
        if len(best) > 1:
            return MaskMatch(problem=f"several {self.role}s match it: {best[0]} and {best[1]}")
        return MaskMatch(os.path.abspath(best[0]), distance=best_rank[1])

    def _list_candidates(self, image: Input) -> list[tuple[int, Input]]:
        """Return (distance, mask file) for the masks in any subfolder whose names fit the image's.

        The distance runs from -1 to 3, and is lower the more alike the names are. A mask called a.png.tif is the
        closest to a.png, and so tells it from a.jpg.
        """
        name, stem = posixpath.basename(image.relative_path), _get_stem(image.relative_path)
        with_extension = self.by_image_stem.get(fold_name(name), []) if fold_name(name) != stem else []
        closest = [(-1, mask) for distance, mask in with_extension if distance <= 1]
        return [*closest, *self.by_image_stem.get(stem, [])]

    def _suggest_similar_name(self, image: Input) -> str:
        """Return a hint about a mask whose name nearly fits the image's, or "" if there is none.

        Nearly means that either name holds the other, apart from separators and leading zeros.
        """
        image_words = _normalise_words(_get_stem(image.relative_path))
        for mask_words, mask in self._masks_with_words:
            is_similar = image_words in mask_words or mask_words in image_words
            if is_similar and identify_name(mask.name) != identify_name(image.name):
                return f"; {mask.name} has a similar name: give it the image's name, or that plus _mask or _labels"
        return ""

    @lazy
    def _masks_with_words(self) -> list[tuple[str, Input]]:
        """Return (simplified name, file) for each mask, for finding names that nearly match an image's.

        The name is reduced to its words and numbers, without the extension and additions such as _mask.
        """
        return [(_normalise_words(_MASK_ADDITION.sub("", stem)), mask) for stem, mask in self.by_mask_stem.items()]

    def _make_missing_match(self, hint: str) -> MaskMatch:
        """Return a match which says that the input has no mask, with `hint` at the end of its message."""
        return MaskMatch(problem=f"no {self.role} for it in {self.location}{hint}", is_missing=True)


def _get_stem(path: str) -> str:
    """Return a file's name without its folder, its extension and .ome, in a single letter case and Unicode form."""
    return fold_name(split_extension(posixpath.basename(path))[0]).removesuffix(".ome")


def _normalise_folder(path: str) -> str:
    """Return a folder's path in composed Unicode, which macOS does not use, and on Windows in lower case."""
    return unicodedata.normalize("NFC", os.path.normcase(path))


def _normalise_words(stem: str) -> str:
    """Return a stem's runs of letters and its numbers, each between spaces: "img_007b" gives " img 7 b "."""
    words = (word.lstrip("0") or "0" for word in re.findall(r"[^\W\d_]+|\d+", stem))
    return f" {' '.join(words)} "


def _remove_method_suffix(stem: str) -> str:
    """Return the stem of one of entthresh's outputs without the method at its end: "a.otsu" gives "a"."""
    shorter = _METHOD_WITH_DECIMALS.sub("", stem)
    return _get_stem(stem) if shorter == stem else shorter.removesuffix(".ome")
