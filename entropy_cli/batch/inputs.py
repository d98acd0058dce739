"""Turning the files, folders, patterns and lists of paths that the user gave into a list of inputs.

An input is either *named* by the user, or found by a *search* of a folder. A search passes over whatever is no image,
and counts those files by kind in a `Counter` called `unread`. A named file that cannot be used stays in the list with
its `problem`, and later gets a row with that error.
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
from entropy_cli.core.errors import RowWarning, UsageError, describe_error
from entropy_cli.core.options import require
from entropy_cli.core.paths import fold_name, identify_name, resolve_folders
from entropy_cli.core.settings import CHANNELS, Settings
from entropy_cli.core.text import format_count, suggest_close_match
from entropy_cli.core.text_files import detect_wide_encoding, find_code_page, is_utf8
from entropy_cli.images.file_names import find_thumbnails
from entropy_cli.images.formats import HEADER_BYTES, Reader, find_reader, find_reader_by_suffix, split_extension
from entropy_cli.images.model import Picture
from entropy_cli.pipeline.channels import is_custom_channel_name
from entropy_cli.pipeline.inputs import open_data

# A volume that is only part of its folder is named after its first and last files, as in z01.tif..z40.tif.
SLICE_RANGE_SEPARATOR = ".."
STROKES_SUFFIX = ".strokes"  # of the folder that `tune --draw` fills, which may well lie among the images
# Files that Windows or entthresh leaves among images. They are not the user's data, so they are not counted as unread.
_IGNORED_FILE_NAMES = (
    "thumbs.db",
    "desktop.ini",
    "thresholds.csv",
    "compare.csv",
    "measure.csv",
    "objects.csv",
    "parents.csv",
)


@dataclass(frozen=True, slots=True)
class Input:
    """A file, a pipe, or a group of files that is treated as a single image."""

    name: str  # its path, as rows show it
    relative_path: (
        str  # its path from the folder that was searched, or else its bare name; outputs are named after this
    )
    content: bytes | None = None  # the bytes of a pipe, which can be read only once; None for a file
    problem: str = ""  # why it cannot be used, if that is known before it is opened
    is_from_search: bool = False  # it was found in a folder, not named
    slices: tuple[Input, ...] = ()  # the files of a volume, in order (`--volume`)
    channels: tuple[Input, ...] = ()  # the file of each channel (`--channel-files`)
    warnings: tuple[RowWarning, ...] = ()  # for all its rows

    @property
    def files(self) -> list[str]:
        """Return the input's name, and the paths of all the slice and channel files that it consists of."""
        return [self.name, *(path for part in (*self.slices, *self.channels) for path in part.files)]


def list_input_arguments(typed: Sequence[str], options: RunOptions) -> list[str]:
    """Return the arguments, unquoted, with which another command gets the same inputs as this one."""
    names = [f"./{name}" if name.startswith("-") and name != STDIN else name for name in typed]
    listed = ["--files-from", options.files_from] if options.files_from else []
    return [*names, *listed, *(["-0"] if options.null else [])]


def list_input_names(arguments: Sequence[str], options: RunOptions) -> list[str]:
    """Return the inputs' names from the command line, followed by those that `--files-from` lists."""
    list_path = options.files_from
    require(arguments or list_path, "no inputs: name images or folders, or use - for stdin")
    require(not (list_path == STDIN and STDIN in arguments), "stdin cannot be both an image and the list of inputs")
    if not list_path:
        return list(arguments)
    with open(list_path, "rb") if list_path != STDIN else sys.stdin.buffer as file:
        listed_paths = read_path_list(file.read(), options.null)
        # In a list, "-" is a file of that name, and not stdin.
        return [*arguments, *(f"./{path}" if path == STDIN else path for path in listed_paths)]


def read_path_list(data: bytes, nul_separated: bool) -> list[str]:
    """Return the paths in a list that has a path on each line, or has NULs between them.

    The list may be in any encoding in which editors, spreadsheets and Windows save text. Bytes that are not text are
    kept as surrogates, since file names may hold them.
    """
    if nul_separated:
        return [_decode_path(name) for name in data.removeprefix(codecs.BOM_UTF8).split(b"\0") if name.strip(b"\r\n")]
    if encoding := detect_wide_encoding(data):
        data = data.decode(encoding, "replace").encode()
    lines = map(_decode_path, data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a").splitlines())  # 1A ends a DOS file
    return [_unquote_path(line) for line in lines if line.strip()]


def _decode_path(name: bytes) -> str:
    """Decode a listed path as UTF-8, or else in the Windows code page in which it names an existing file."""
    encoding = "utf-8" if is_utf8(name) else find_code_page([name], lambda line: os.path.lexists(_unquote_path(line)))
    return name.decode(encoding, "surrogateescape")


def _unquote_path(line: str) -> str:
    """Remove the padding or quotes that editors and "Copy as path" add, unless a file's name really has them."""
    bare = line.strip().lstrip("\ufeff")
    bare = bare[1:-1] if len(bare) > 2 and bare[0] == bare[-1] == '"' else bare
    return line if bare == line or "\0" in line or os.path.lexists(line) else bare


def find_inputs(
    names: Iterable[str], skipped_folders: Iterable[str], warn: Callable[[str], None], unread: Counter[str]
) -> list[Input]:
    """Expand the names of files, folders and patterns into inputs, each of them once and in the order given.

    Searches do not enter `skipped_folders`. The files that they pass over are counted in `unread`, by kind.
    """
    skipped_real_paths = {os.path.realpath(folder) for folder in skipped_folders}
    inputs: dict[Hashable, Input] = {}
    for name in dict.fromkeys(names):
        for image in _expand_name(name, skipped_real_paths, warn, unread):
            # Only names that look alike are worth asking the file system about.
            key = fold_name(resolve_folders(image.name) if ".." in image.name else os.path.normpath(image.name))
            if key not in inputs:
                inputs[key] = image
            elif (identity := identify_name(image.name)) != identify_name(inputs[key].name):
                inputs.setdefault((identity,), image)
    return _drop_thumbnails(list(inputs.values()), unread)


def drop_search_results(inputs: list[Input], paths: Collection[str]) -> list[Input]:
    """Return the inputs without those at `paths` that came from searching a folder. Those named by the user stay."""
    if not (paths and any(image.is_from_search for image in inputs)):
        return inputs
    unwanted = set(map(identify_name, paths))
    return [image for image in inputs if not (image.is_from_search and identify_name(image.name) in unwanted)]


def _drop_thumbnails(inputs: list[Input], unread: Counter[str]) -> list[Input]:
    """Return the inputs without thumbnails of other inputs, whose objects would be counted a second time.

    A thumbnail that the user named stays, with a warning.
    """
    originals = find_thumbnails([image.name for image in inputs])
    kept = []
    for image in inputs:
        if image.name not in originals:
            kept.append(image)
        elif image.is_from_search:
            unread["called _thumb, beside the full image"] += 1
        else:
            original = os.path.basename(originals[image.name])
            advice = f"it seems to be a small copy of {original}; to skip such copies, give the folder as the input"
            kept.append(replace(image, warnings=(RowWarning("thumbnail", advice),)))
    return kept


def describe_unread_files(unread: Counter[str]) -> str:
    """Return a line that tells the user how many files of each kind were passed over in searching for images."""
    kinds = ", ".join(f"{count} {kind}" for kind, count in unread.most_common())
    return f"passed over {format_count(unread.total(), 'file')}: {kinds}"


def check_channel(inputs: Sequence[Input], settings: Settings) -> None:
    """Raise `UsageError` if `--channel` is an unknown word, and no input has names for its channels."""
    channel = settings.channel
    if not is_custom_channel_name(channel):
        return
    for image in inputs:
        with suppress(OSError, ValueError), open_data(image.name, settings, content=image.content) as data:
            if isinstance(data, Picture) and any(data.layout.channel_names):
                return
    if settings.channel_files and any(image.problem for image in inputs):  # that problem tells the user more
        return
    hint = suggest_close_match(str(channel).lower(), CHANNELS) or f"use an index from 0, or {', '.join(CHANNELS)}"
    raise UsageError(f"--channel {channel}: no input has names for its channels; {hint}")


def _expand_name(
    name: str, skipped_folders: set[str], warn: Callable[[str], None], unread: Counter[str]
) -> Iterator[Input]:
    """Yield the inputs that a name stands for: stdin, the images in a folder, the matches of a pattern, or a file.

    A name that leads to nothing gives an input whose `problem` says so. Searches avoid `skipped_folders`, and count the
    files that they pass over in `unread`, by kind.
    """
    if name == STDIN:
        yield Input(name, "stdin", sys.stdin.buffer.read())
    elif "\0" in name:
        printable = name.replace("\0", " ")[:200]
        yield Input(printable, "", problem="the name holds NUL bytes; a NUL-separated list needs -0")
    elif os.path.isdir(name) and not find_reader(name):
        images = list(search_folder(name, skipped_folders, warn, unread))
        yield from images or [Input(name, "", problem="no images in this folder")]
    elif not os.path.lexists(name) and any(wildcard in name for wildcard in "*?["):
        import glob

        # Brackets may just be part of a folder's name.
        listed = glob.glob(name, recursive=True) or glob.glob(name.replace("[", "[[]"), recursive=True)
        matches = [path for path in sorted(listed) if not _is_reached_by_wildcard(path, skipped_folders, name)]
        # A recursive pattern lists a folder's files itself, and stands for a search.
        wanted = [path for path in matches if "**" not in name or (not os.path.isdir(path) and is_image(path, unread))]
        for path in wanted:
            yield from _expand_name(path, skipped_folders, warn, unread)
        if not wanted:
            yield Input(name, "", problem="no such file, and no file matches it as a pattern")
    else:
        yield _make_named_input(name)


def _is_reached_by_wildcard(path: str, folders: set[str], pattern: str) -> bool:
    """Return whether only a wildcard of the glob `pattern` has led its match `path` into any of `folders`.

    That is so if `path` lies in such a folder, although the part of `pattern` before its first * does not.
    """
    real_path = os.path.realpath(path) + os.sep
    fixed_part = os.path.realpath(os.path.dirname(pattern.split("*")[0])) + os.sep
    return any(
        real_path.startswith(folder + os.sep) and not fixed_part.startswith(folder + os.sep) for folder in folders
    )


def _make_named_input(path: str) -> Input:
    """Return the `Input` for a path that the user named.

    A pipe's bytes are read at once. If the path is missing or cannot be reached, the input's `problem` says why.
    """
    try:
        if stat.S_ISFIFO(os.stat(path).st_mode) or path == "/dev/stdin":
            with open(path, "rb") as pipe:
                return Input(path, os.path.basename(path), pipe.read())
    except OSError as error:
        return Input(path, os.path.basename(path), problem=describe_error(error))
    return Input(path, os.path.basename(os.path.normpath(path)))


def search_folder(
    root: str, skipped_folders: set[str], warn: Callable[[str], None], unread: Counter[str] | None = None
) -> Iterator[Input]:
    """Yield the images in a folder and its subfolders, sorted by name.

    The search passes over hidden files, folders of painted strokes, and `skipped_folders`, which are real paths.
    """

    def walk(folder: str, prefix: str, ancestors: tuple[str, ...]) -> Iterator[Input]:
        """Yield the images in `folder` and below it, sorted by name.

        `prefix` is its path from the root of the search. `ancestors` are the real paths of the folders on the way, by
        which link loops are noticed.
        """
        try:
            with os.scandir(folder) as listing:
                visible = (entry for entry in listing if not entry.name.startswith("."))
                entries = sorted(visible, key=lambda entry: entry.name)
        except OSError as error:
            yield Input(folder, prefix, problem=describe_error(error))
            return
        for entry in entries:
            relative_path = f"{prefix}{entry.name}"
            try:
                is_folder, is_file = entry.is_dir(), entry.is_file()
            except OSError as error:
                yield Input(entry.path, relative_path, problem=describe_error(error))
                continue
            if is_folder and entry.name.endswith(STROKES_SUFFIX):
                continue
            if is_folder and (real_path := os.path.realpath(entry.path)) in ancestors:
                warn(f"{entry.path}: skipped: a link loop")
            elif is_folder and real_path not in skipped_folders and find_reader(entry.path):
                # The folder is itself an image, as in Zarr.
                if is_image(entry.path, unread):
                    yield Input(entry.path, relative_path, is_from_search=True)
            elif is_folder and real_path not in skipped_folders:
                yield from walk(entry.path, f"{relative_path}/", (*ancestors, real_path))
            elif (is_file or not os.path.exists(entry.path)) and is_image(entry.path, unread):
                # A broken link is an input too, so that it is reported.
                yield Input(entry.path, relative_path, is_from_search=True)

    return walk(root, "", (os.path.realpath(root),))


def detect_reader(path: str) -> Reader | None:
    """Return the reader that recognises a file's first bytes; None if there is none, or the file cannot be read."""
    with suppress(OSError), nullcontext(io.BytesIO()) if os.path.isdir(path) else open(path, "rb") as file:
        return find_reader(path, file.read(HEADER_BYTES))
    return None


def is_image(path: str, unread: Counter[str] | None = None) -> bool:
    """Return whether a file found in a folder is an image to process. If not, count it in `unread` under its format."""
    reader = find_reader_by_suffix(path)
    if reader is None or reader.format == "dicom":  # DICOM's reports and outlines have the suffix of its images
        reader = detect_reader(path) or reader
    # A folder of DICOM or FITS fails without its extra, as programs have come to expect.
    if reader and reader.module and (reader.extra in ("dicom", "fits") or _is_installed(reader.needs)):
        return True
    if unread is not None and os.path.basename(path).lower() not in _IGNORED_FILE_NAMES:
        advice = f" ({reader.installation})" if reader and reader.module else ""
        format_name = reader and (reader.format.upper() if reader.module else reader.format)
        unread[(format_name or split_extension(path)[1].lower() or "without an extension") + advice] += 1
    return False


def _is_installed(package: str) -> bool:
    """Return whether a package is there to be imported, without importing it. An empty name counts as installed."""
    from importlib.util import find_spec

    return not package or (sys.modules[package] if package in sys.modules else find_spec(package)) is not None
