"""Read text files in whatever encoding an editor or Windows has saved them in.

A *code page* is one of the encodings from before Unicode, such as cp1252, which differ from region to region.
"""

from __future__ import annotations

import codecs
import locale
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import require

_MAX_TOML_BYTES = 1 << 20  # a larger file is refused, since it is no settings file
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western, old Macs', Central European, Cyrillic, Greek, Turkish, Baltic, East Asian, and those of cmd.exe.
_CODE_PAGES = "cp1252 mac_roman cp1250 cp1251 cp1253 cp1254 cp1257 cp932 gbk cp949 cp950 cp850 cp437 cp852 cp866"


def list_code_pages() -> list[str]:
    """Return the code pages to try on text that is not UTF-8, the likeliest first: on Windows, the system's."""
    return [locale.getencoding()] * (sys.platform == "win32") + _CODE_PAGES.split()


def is_utf8(data: bytes) -> bool:
    """Return whether the bytes are valid UTF-8."""
    return data.decode("utf-8", "ignore").encode() == data


def find_code_page(names: Sequence[bytes], exists: Callable[[str], bool]) -> str:
    """Guess the encoding of file names that are not UTF-8: return that in which `exists` is true for most of them.

    That is UTF-8 after all if the files' names themselves hold bytes that are not text, as they may on Linux.
    """
    encodings = [*list_code_pages(), "utf-8"]
    return max(encodings, key=lambda encoding: sum(exists(name.decode(encoding, "surrogateescape")) for name in names))


def detect_wide_encoding(data: bytes) -> str | None:
    """Return the name of the codec if `data` is UTF-16 or UTF-32, and otherwise None.

    Without a byte-order mark, UTF-16 is recognised by the zero that Latin text has in every other byte.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    for encoding, high_bytes, low_bytes in (("utf-16-le", head[1::2], head[::2]), ("utf-16-be", head[::2], head[1::2])):
        if len(data) % 2 == 0 and high_bytes.count(0) > 0.7 * len(high_bytes) and 0 not in low_bytes:
            return encoding
    return None


def decode_text(data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16 or UTF-32, or else in the likeliest code page."""
    try:
        return data.decode(detect_wide_encoding(data) or "utf-8-sig")
    except UnicodeError:
        return data.decode(list_code_pages()[0], "replace")


def read_toml(path: str) -> dict[str, Any]:
    """Parse a TOML file in UTF-8, UTF-16 or UTF-32, with any line endings.

    Raise `UsageError` if it is too large or not valid; the message quotes the faulty line.
    """
    import tomllib

    with open(path, "rb") as file:
        data = file.read(_MAX_TOML_BYTES + 1)
    require(len(data) <= _MAX_TOML_BYTES, "it is too large for a settings file")
    try:
        text = data.decode(detect_wide_encoding(data) or "utf-8")
    except UnicodeDecodeError:
        raise UsageError("it is not UTF-8 text") from None
    # Files that were joined may have a byte-order mark on any line, and DOS ends a file with Ctrl-Z.
    lines = [
        line.removeprefix("\ufeff")
        for line in text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    ]
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise UsageError("its lists are nested too deeply") from None
    except ValueError as error:
        line_number = re.search(r"at line (\d+)", str(error))
        line = lines[int(line_number[1]) - 1] if line_number else "".join(text.split("\n")[-1:])
        raise UsageError(f"not valid TOML: {error}: {line.strip()[:80]}") from None
