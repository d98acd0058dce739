"""Values as short text for people."""

from __future__ import annotations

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
