"""Lists of paths, as editors, spreadsheets and Windows save them."""

from __future__ import annotations

import codecs
import os

from entropy_cli.core.text_files import find_code_page, is_utf8, wide_encoding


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
