"""Format values, names and commands as short text for messages. Commands can be pasted into this system's shell."""

from __future__ import annotations

import re
import shlex
import sys
from collections.abc import Iterable, Sequence

_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:,./\\-]+", re.ASCII)  # a word that needs no quotes in a Windows shell


def join_notes(*notes: str) -> str:
    """Join the notes that are not empty with semicolons."""
    return "; ".join(filter(None, notes))


def format_count(number: int, noun: str) -> str:
    """Return a number with its noun in the singular or plural: "1 frame", "2 frames"."""
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def shorten(text: str, max_length: int = 60) -> str:
    """Cut text to at most `max_length` characters, ending in "..." if it was cut."""
    return text if len(text) <= max_length else f"{text[: max_length - 3]}..."


def suggest_close_match(word: str, known: Iterable[str]) -> str:
    """Return "did you mean '...'?" with the known name that is closest to `word`, or "" if none is close."""
    from difflib import get_close_matches

    matches = get_close_matches(word, [name.lower() for name in known], n=1)
    return f"did you mean '{matches[0]}'?" if matches else ""


def make_printable(text: str) -> str:
    """Replace control characters, and bytes of a file name that are not text, by U+FFFD, so that it is safe to show."""
    return "".join(char if char.isprintable() else "\ufffd" for char in text)


def abbreviate_thresholds(thresholds: Sequence[float], max_count: int = 3) -> str:
    """Format the first `max_count` thresholds, floats to five significant digits, and add "..." if there are more."""
    shown = [str(value) if isinstance(value, int) else f"{value:.5g}" for value in thresholds[:max_count]]
    if len(thresholds) > max_count:
        shown.append("...")
    return " ".join(shown)


def quote_for_shell(word: str) -> str:
    """Quote a word for this system's shell, if it needs it. On Windows, cmd.exe and PowerShell both take the result."""
    if sys.platform != "win32":
        return shlex.quote(word)
    # A backslash at the end would escape the closing quote, so it becomes a slash, which names the same folder.
    return word if _PLAIN_ON_WINDOWS.fullmatch(word) else '"' + re.sub(r"\\$", "/", word).replace('"', '""') + '"'


def join_shell_words(words: Iterable[str]) -> str:
    """Join words into a command line for this system's shell, quoting them where needed."""
    return " ".join(map(quote_for_shell, words))


def split_shell_words(text: str) -> list[str]:
    """Split a command line that was quoted for any system into its words. Text with an unclosed quote is one word."""
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.commenters, lexer.escape = True, "", ""
    try:
        return list(lexer)
    except ValueError:
        return [text]
