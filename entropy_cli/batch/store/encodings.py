"""What a spreadsheet makes of the files' names when it saves a table in a code page, or takes UTF-8 for one."""

from __future__ import annotations

import glob
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import islice

from entropy_cli.core.text_files import find_code_page, is_utf8, list_code_pages, wide_encoding


def find_encoding(path: str, known_names: Collection[str]) -> str:
    """A table with any line in UTF-8 counts as that, and its other bytes stay as they are."""
    with suppress(FileNotFoundError), open(path, "rb") as file:
        start = file.read(256)
        if (wide_encoding(start) or "").startswith("utf-16"):
            return "utf-16-be" if start[0] in (0, 0xFE) else "utf-16-le"
        file.seek(0)
        lines = list(islice((line for line in file if not line.isascii()), 200))
        if lines and not any(map(is_utf8, lines)):
            entries = {entry for entry in re.split(rb'[,;\t"\r\n]', b"".join(lines)) if not entry.isascii()}
            places = ("", os.path.dirname(path))
            return find_code_page(
                sorted(entries)[:200], lambda name: any(_is_there(name, place, known_names) for place in places)
            )
    return "utf-8"


def _is_there(name: str, folder: str, known_names: Collection[str]) -> bool:
    return name in known_names or os.path.lexists(os.path.join(folder, name))


def mend_name(text: str, folder: str, known_names: Collection[str]) -> str:
    """The file's name that a table means, if a spreadsheet has taken it for another encoding, or put ? for letters."""
    if text.isascii() and "?" not in text:
        return text
    for name in _list_readings(text):
        if _is_there(name, folder, known_names):
            return name
    pattern = re.sub("[?\ufffd]", "[! -~]", text.replace("[", "[[]"))
    if "[! -~]" not in pattern:
        return text
    matches = {name for name in known_names if fnmatchcase(name, pattern)}
    matches |= {name.replace(os.sep, "/") for name in glob.glob(pattern, root_dir=folder or None)}
    return matches.pop() if len(matches) == 1 else text


def _list_readings(text: str) -> Iterator[str]:
    yield from (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    for page in list_code_pages():
        for written, read in ((page, "utf-8"), ("utf-8", page)):
            with suppress(UnicodeError):
                yield text.encode(written, "surrogateescape").decode(read)
