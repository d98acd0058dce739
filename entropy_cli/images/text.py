"""Lists of paths, as editors, spreadsheets and Windows save them."""

from __future__ import annotations

import codecs
import os
import re

from entropy_cli.core.text_files import wide_encoding


def read_path_list(data: bytes, nul_separated: bool) -> list[str]:
    """Paths, one per line or separated by NULs. Bytes that are no text stay as they are, since names may hold them."""
    if nul_separated:
        return [os.fsdecode(name) for name in data.removeprefix(codecs.BOM_UTF8).split(b"\0") if name.strip(b"\r\n")]
    encoding = wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
    return [_as_meant(line) for line in re.split(r"[\r\n]+", text.rstrip("\x1a")) if line.strip()]


def _as_meant(line: str) -> str:
    """A line without the padding or quotes that editors and "Copy as path" add, unless the name really has them."""
    bare = line.strip().lstrip("\ufeff")
    bare = bare[1:-1] if len(bare) > 2 and bare[0] == bare[-1] == '"' else bare
    return line if bare == line or "\0" in line or os.path.lexists(line) else bare
