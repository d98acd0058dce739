"""Commands as text that can be pasted into this system's shell."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterable

_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:,./\\-]+", re.ASCII)


def quote(word: str) -> str:
    """On Windows in double quotes, which cmd.exe and PowerShell both take."""
    if sys.platform != "win32":
        return shlex.quote(word)
    # A backslash at the end would escape the closing quote, and a folder is the same with a slash.
    return word if _PLAIN_ON_WINDOWS.fullmatch(word) else '"' + re.sub(r"\\$", "/", word).replace('"', '""') + '"'


def join_words(words: Iterable[str]) -> str:
    return " ".join(map(quote, words))


def split_words(text: str) -> list[str]:
    """The words that `join_words` joined, on any system. Text with an unclosed quote is one word."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        return list(lexer)
    except ValueError:
        return [text]
