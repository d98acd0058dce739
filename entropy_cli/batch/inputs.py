"""From what the user typed to the list of inputs.

Lists of paths, as editors, spreadsheets and Windows save them.
"""

from __future__ import annotations

import codecs
import io
import os
import stat
import sys
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

from entropy_cli.batch.options import STDIN, RunOptions
from entropy_cli.core.errors import RowWarning, UsageError, cause_of
from entropy_cli.core.options import require
from entropy_cli.core.paths import fold_name, identify_name, resolve_folders
from entropy_cli.core.settings import CHANNELS, Settings
from entropy_cli.core.text import counted, near_miss
from entropy_cli.core.text_files import find_code_page, is_utf8, wide_encoding
from entropy_cli.images.file_names import find_thumbnails
from entropy_cli.images.formats import HEADER_BYTES, Reader, reader_by_suffix, reader_for, split_extension
from entropy_cli.images.model import Picture
from entropy_cli.pipeline.channels import is_own_name
from entropy_cli.pipeline.inputs import open_data


def read_path_list(data: bytes, nul_separated: bool) -> list[str]:
    """Paths, one per line or separated by NULs. Bytes that are no text stay as they are, since names may hold them."""
    if nul_separated:
        return [_decode(name) for name in data.removeprefix(codecs.BOM_UTF8).split(b"\0") if name.strip(b"\r\n")]
    if encoding := wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    lines = map(_decode, data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").splitlines())
    return [_as_meant(line) for line in lines if line.strip()]


def _decode(name: bytes) -> str:
    """Windows saves a list in a code page, which only the names of the files can tell."""
    encoding = "utf-8" if is_utf8(name) else find_code_page([name], lambda line: os.path.lexists(_as_meant(line)))
    return name.decode(encoding, "surrogateescape")


def _as_meant(line: str) -> str:
    """A line without the padding or quotes that editors and "Copy as path" add, unless the name really has them."""
    bare = line.strip().lstrip("\ufeff")
    bare = bare[1:-1] if len(bare) > 2 and bare[0] == bare[-1] == '"' else bare
    return line if bare == line or "\0" in line or os.path.lexists(line) else bare


SERIES = ".."  # between the first and the last file in the name of a volume that is only part of its folder
STROKES_SUFFIX = ".strokes"  # of the folder that `tune --draw` fills, which may well lie among the images
_NO_DATA = ("thumbs.db", "desktop.ini", "thresholds.csv", "compare.csv", "measure.csv", "objects.csv", "parents.csv")


@dataclass(frozen=True, slots=True)
class Input:
    name: str  # as rows show it
    relative: str  # to the folder in which it was found; else its bare name
    content: bytes | None = None  # of a pipe, which can be read only once
    problem: str = ""
    searched: bool = False  # it was found in a folder, not named
    slices: tuple[Input, ...] = ()  # for files that are one volume
    channels: tuple[Input, ...] = ()  # for files that are the channels of one image
    warnings: tuple[RowWarning, ...] = ()  # for all its rows

    @property
    def files(self) -> list[str]:
        return [self.name, *(path for part in (*self.slices, *self.channels) for path in part.files)]


def typed_and_listed(typed: Sequence[str], options: RunOptions) -> list[str]:
    """The inputs' names on the command line, and then those of `--files-from`."""
    listed = options.files_from
    require(typed or listed, "no inputs: name images or folders, or use - for stdin")
    require(not (listed == STDIN and STDIN in typed), "stdin cannot be both an image and the list of inputs")
    if not listed:
        return list(typed)
    with open(listed, "rb") if listed != STDIN else sys.stdin.buffer as file:
        return [*typed, *(f"./{path}" if path == STDIN else path for path in read_path_list(file.read(), options.null))]


def find_inputs(
    typed: Iterable[str], skipped_folders: Iterable[str], warn: Callable[[str], None], unread: Counter[str]
) -> list[Input]:
    """Each input once, in the order given. `unread` counts the files that a search passes over, by kind."""
    skipped = {os.path.realpath(folder) for folder in skipped_folders}
    inputs: dict[Hashable, Input] = {}
    for text in dict.fromkeys(typed):
        for found in _expand(text, skipped, warn, unread):
            # Only names that look alike are worth asking the file system about.
            key = fold_name(resolve_folders(found.name) if ".." in found.name else os.path.normpath(found.name))
            if key not in inputs:
                inputs[key] = found
            elif (identity := identify_name(found.name)) != identify_name(inputs[key].name):
                inputs.setdefault((identity,), found)
    return _without_thumbnails(list(inputs.values()), unread)


def without_found(inputs: list[Input], paths: Collection[str]) -> list[Input]:
    """The inputs, but for those of these paths that a search has come upon."""
    if not (paths and any(one.searched for one in inputs)):
        return inputs
    names = set(map(identify_name, paths))
    return [one for one in inputs if not (one.searched and identify_name(one.name) in names)]


def _without_thumbnails(inputs: list[Input], unread: Counter[str]) -> list[Input]:
    """A thumbnail would count its image's objects again. One that was named stays, with a warning."""
    originals, kept = find_thumbnails([one.name for one in inputs]), []
    for one in inputs:
        if one.name not in originals:
            kept.append(one)
        elif one.searched:
            unread["called _thumb, beside the full image"] += 1
        else:
            original = os.path.basename(originals[one.name])
            advice = f"it seems to be a small copy of {original}; if you name their folder, it is passed over"
            kept.append(replace(one, warnings=(RowWarning("thumbnail", advice),)))
    return kept


def unread_remark(unread: Counter[str]) -> str:
    kinds = ", ".join(f"{count} {kind}" for kind, count in unread.most_common())
    return f"passed over {counted(unread.total(), 'file')}: {kinds}"


def check_channel(inputs: Sequence[Input], settings: Settings) -> None:
    """An unknown word is wrong usage, unless some input has names for its channels."""
    channel = settings.channel
    if not is_own_name(channel):
        return
    for one in inputs:
        with suppress(OSError, ValueError), open_data(one.name, settings, content=one.content) as data:
            if isinstance(data, Picture) and any(data.layout.channel_names):
                return
    if settings.channel_files and any(one.problem for one in inputs):  # which tells more
        return
    hint = near_miss(str(channel).lower(), CHANNELS) or f"use an index from 0, or {', '.join(CHANNELS)}"
    raise UsageError(f"--channel {channel}: no input has names for its channels; {hint}")


def _expand(text: str, skipped: set[str], warn: Callable[[str], None], unread: Counter[str]) -> Iterator[Input]:
    if text == STDIN:
        yield Input(text, "stdin", sys.stdin.buffer.read())
    elif "\0" in text:
        yield Input(
            text.replace("\0", " ")[:200], "", problem="the name holds NUL bytes; a NUL-separated list needs -0"
        )
    elif os.path.isdir(text) and not reader_for(text):
        found = list(search_folder(text, skipped, warn, unread))
        yield from found or [Input(text, "", problem="no images in this folder")]
    elif not os.path.lexists(text) and any(mark in text for mark in "*?["):
        import glob

        # Brackets may just be part of a folder's name.
        listed = glob.glob(text, recursive=True) or glob.glob(text.replace("[", "[[]"), recursive=True)
        matches = [path for path in sorted(listed) if not _is_within(path, skipped, text)]
        # A recursive pattern lists a folder's files itself, and stands for a search.
        wanted = [path for path in matches if "**" not in text or (not os.path.isdir(path) and is_image(path, unread))]
        for path in wanted:
            yield from _expand(path, skipped, warn, unread)
        if not wanted:
            yield Input(text, "", problem="no such file, and no file matches it as a pattern")
    else:
        yield _named(text)


def _is_within(path: str, folders: set[str], pattern: str) -> bool:
    """Whether only the pattern's wildcards led into one of the folders."""
    real, fixed = os.path.realpath(path) + os.sep, os.path.realpath(os.path.dirname(pattern.split("*")[0])) + os.sep
    return any(real.startswith(folder + os.sep) and not fixed.startswith(folder + os.sep) for folder in folders)


def _named(path: str) -> Input:
    try:
        if stat.S_ISFIFO(os.stat(path).st_mode) or path == "/dev/stdin":
            with open(path, "rb") as pipe:
                return Input(path, os.path.basename(path), pipe.read())
    except OSError as error:
        return Input(path, os.path.basename(path), problem=cause_of(error))
    return Input(path, os.path.basename(os.path.normpath(path)))


def search_folder(
    root: str, skipped: set[str], warn: Callable[[str], None], unread: Counter[str] | None = None
) -> Iterator[Input]:
    """The images under a folder, sorted, without hidden files and strokes."""

    def walk(folder: str, relative: str, ancestors: tuple[str, ...]) -> Iterator[Input]:
        try:
            with os.scandir(folder) as listing:
                entries = sorted((entry for entry in listing if not entry.name.startswith(".")), key=lambda e: e.name)
        except OSError as error:
            yield Input(folder, relative, problem=cause_of(error))
            return
        for entry in entries:
            below = f"{relative}{entry.name}"
            try:
                is_folder, is_file = entry.is_dir(), entry.is_file()
            except OSError as error:
                yield Input(entry.path, below, problem=cause_of(error))
                continue
            if is_folder and entry.name.endswith(STROKES_SUFFIX):
                continue
            if is_folder and (real := os.path.realpath(entry.path)) in ancestors:
                warn(f"{entry.path}: skipped: a link loop")
            elif is_folder and real not in skipped and reader_for(entry.path):
                if is_image(entry.path, unread):
                    yield Input(entry.path, below, searched=True)
            elif is_folder and real not in skipped:
                yield from walk(entry.path, f"{below}/", (*ancestors, real))
            elif (is_file or not os.path.exists(entry.path)) and is_image(
                entry.path, unread
            ):  # a broken link is reported
                yield Input(entry.path, below, searched=True)

    return walk(root, "", (os.path.realpath(root),))


def reader_of(path: str) -> Reader | None:
    """By its content."""
    with suppress(OSError), nullcontext(io.BytesIO()) if os.path.isdir(path) else open(path, "rb") as file:
        return reader_for(path, file.read(HEADER_BYTES))
    return None


def is_image(path: str, unread: Counter[str] | None = None) -> bool:
    reader = reader_by_suffix(path)
    if reader is None or reader.format == "dicom":  # whose reports and outlines have the suffix of its images
        reader = reader_of(path) or reader
    # A folder of DICOM or FITS fails without its extra, as programs have come to expect.
    if reader and reader.module and (reader.extra in ("dicom", "fits") or _is_installed(reader.needs)):
        return True
    if unread is not None and os.path.basename(path).lower() not in _NO_DATA:
        needing = f" ({reader.installation})" if reader and reader.module else ""
        name = reader and (reader.format.upper() if reader.module else reader.format)
        unread[(name or split_extension(path)[1].lower() or "without an extension") + needing] += 1
    return False


def _is_installed(package: str) -> bool:
    from importlib.util import find_spec

    return not package or (sys.modules[package] if package in sys.modules else find_spec(package)) is not None
