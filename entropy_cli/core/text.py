"""Values as short text for people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def printable(text: str) -> str:
    """A name that may hold control characters or bytes that are no text, as something to show."""
    return "".join(char if char.isprintable() else "\ufffd" for char in text)


def short_thresholds(row: Mapping[str, Any], most: int = 3) -> str:
    thresholds = row.get("thresholds") or ()
    return " ".join(str(t) if isinstance(t, int) else f"{t:.5g}" for t in thresholds[:most]) + " ..." * (
        len(thresholds) > most
    )
