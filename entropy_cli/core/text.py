"""Values as short text for people.

Commands as text that can be pasted into this system's shell.
"""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterable, Sequence


def join_notes(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def shorten(text: str, most: int = 60) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def near_miss(word: str, known: Iterable[str]) -> str:
    from difflib import get_close_matches

    close = get_close_matches(word, [name.lower() for name in known], n=1)
    return f"did you mean '{close[0]}'?" if close else ""


def printable(text: str) -> str:
    """A name that may hold control characters or bytes that are no text, as something to show."""
    return "".join(char if char.isprintable() else "\ufffd" for char in text)


def short_thresholds(thresholds: Sequence[float], most: int = 3) -> str:
    shown = [str(t) if isinstance(t, int) else f"{t:.5g}" for t in thresholds[:most]]
    if len(thresholds) > most:
        shown.append("...")
    return " ".join(shown)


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
