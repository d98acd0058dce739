"""Text files as editors and Windows save them."""

from __future__ import annotations

import codecs
import locale
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import require

_MOST_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western, old Macs', Central European, Cyrillic, Greek, Turkish, Baltic, East Asian, and those of cmd.exe.
_CODE_PAGES = "cp1252 mac_roman cp1250 cp1251 cp1253 cp1254 cp1257 cp932 gbk cp949 cp950 cp850 cp437 cp852 cp866"


def list_code_pages() -> list[str]:
    """The likeliest first."""
    return [locale.getencoding()] * (sys.platform == "win32") + _CODE_PAGES.split()


def is_utf8(data: bytes) -> bool:
    return data.decode("utf-8", "ignore").encode() == data


def find_code_page(names: Sequence[bytes], exists: Callable[[str], bool]) -> str:
    """For text that is not UTF-8: the encoding in which the most of these pieces of it are the names of files.

    That is UTF-8 after all if the names themselves hold bytes that are no text, as they may on Linux.
    """
    pages = [*list_code_pages(), "utf-8"]
    return max(pages, key=lambda page: sum(exists(name.decode(page, "surrogateescape")) for name in names))


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes that Latin text has in them."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    for encoding, zeros, letters in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if len(data) % 2 == 0 and zeros.count(0) > 0.7 * len(zeros) and 0 not in letters:
            return encoding
    return None


def read_toml(path: str) -> dict[str, Any]:
    import tomllib

    with open(path, "rb") as file:
        data = file.read(_MOST_BYTES + 1)
    require(len(data) <= _MOST_BYTES, "it is too large for a settings file")
    try:
        text = data.decode(wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        raise UsageError("it is not UTF-8 text") from None
    lines = [
        line.removeprefix("\ufeff")
        for line in text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    ]
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise UsageError("its lists are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else "".join(text.split("\n")[-1:])
        raise UsageError(f"not valid TOML: {error}: {line.strip()[:80]}") from None
