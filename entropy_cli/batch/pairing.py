"""The masks that go with inputs, for `--mask` and `--truth`: finding them, and pairing their frames."""

from __future__ import annotations

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from entropy_cli.batch.inputs import Input, identity, search_folder
from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.planes import Plane
from entropy_cli.images.model import Frame, Picture
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.channels import nonzero

_ENDING = re.compile(r"[-_. ](gt|estgt|masks?|truth|ground[-_ ]?truth|labels?|seg|target|roi)$")


@dataclass(frozen=True)
class Companion:
    role: str  # "mask" or "truth mask"
    path: str = ""
    problem: str = ""


class MaskMatcher:
    """Matches inputs to one file, or to the files of a folder by relative path and stem."""

    def __init__(self, location: str, role: str) -> None:
        self.location, self.role = location, role
        self.by_stem: dict[str, list[tuple[int, Input]]] = defaultdict(list)
        for found in search_folder(location, set(), lambda _: None) if os.path.isdir(location) else ():
            stem = _stem(found.relative)
            # Less like the input's own name, step by step; the last step matches this tool's own outputs.
            for distance, key in enumerate((stem, _ENDING.sub("", stem), _stem(stem))):
                if not distance or key != stem:
                    self.by_stem[key].append((distance, found))

    def find(self, image: Input) -> Companion:
        if not os.path.isdir(self.location):
            return Companion(self.role, os.path.abspath(self.location))
        folder, own = "/" + posixpath.dirname(image.relative), identity(image.name)
        ranked: dict[tuple[int, int, bool], set[str]] = defaultdict(set)
        for distance, found in self.by_stem.get(_stem(image.relative), []):
            theirs = "/" + posixpath.dirname(found.relative)
            # A file that was named has no relative path: the folders at the end of its own path stand in.
            fits = theirs == folder or (
                not image.searched and os.path.dirname(own).replace(os.sep, "/").endswith(theirs)
            )
            if (fits or not image.searched) and identity(found.name) != own:
                other_name = posixpath.basename(found.relative) != posixpath.basename(image.relative)
                ranked[-len(theirs) * fits, distance, other_name].add(found.name)
        if not ranked:
            return Companion(self.role, problem=f"no {self.role} for it in {self.location}")
        best = sorted(ranked[min(ranked)])
        if len(best) > 1:
            return Companion(self.role, problem=f"several {self.role}s match it: {best[0]} and {best[1]}")
        return Companion(self.role, os.path.abspath(best[0]))


def _stem(path: str) -> str:
    return posixpath.splitext(posixpath.basename(path))[0].lower().removesuffix(".ome")


class Pairing:
    """A companion's frames, handed out in step with an image's: one for all, one per position, or one each."""

    def __init__(self, companion: Companion, own: Picture, image: Picture) -> None:
        self.companion, self.own = companion, own
        self.positions = image.layout.frames // dict(zip(image.layout.axes, image.layout.sizes, strict=True)).get(
            "C", 1
        )
        if own.layout.frames not in (1, self.positions, image.layout.frames):
            raise InputError(
                f"the {companion.role} has {own.layout.frames} frames but the image has {image.layout.frames}"
            )
        self._frames: Iterator[Frame] = iter(())
        self._at = own.layout.frames
        self._plane: Plane | None = None

    def plane_for(self, frame: Frame, ordinal: int) -> Plane:
        count = self.own.layout.frames
        wanted = 0 if count == 1 else frame.index if count == self.positions else ordinal
        if wanted < self._at:
            self._frames, self._at = self.own.frames(0), -1
        with _naming(self.companion):
            while self._at < wanted:
                self._plane, self._at = nonzero(next(self._frames)), self._at + 1
        assert self._plane is not None
        if self._plane.shape != frame.shape:
            (height, width), name = self._plane.shape, os.path.basename(self.companion.path)
            sizes = f"is {width}x{height} pixels but the image's size is {frame.shape[1]}x{frame.shape[0]}"
            raise InputError(f"the {self.companion.role} {name} {sizes}")
        return self._plane


@contextmanager
def _naming(companion: Companion) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        raise InputError(f"the {companion.role} {companion.path}: {cause_of(error)}") from None


@contextmanager
def open_pairing(companion: Companion | None, image: Picture, max_pixels: int | None) -> Iterator[Pairing | None]:
    if companion is None:
        yield None
        return
    if companion.problem:
        raise InputError(companion.problem)
    with ExitStack() as resources:
        with _naming(companion):
            own = resources.enter_context(open_picture(companion.path, max_pixels))
        yield Pairing(companion, own, image)
