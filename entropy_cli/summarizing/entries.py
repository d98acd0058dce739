"""Comparing, sorting and listing the text that tells groups apart, such as wells, doses and column names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from decimal import Decimal

from entropy_cli.core.errors import UsageError
from entropy_cli.core.paths import fold_name
from entropy_cli.core.text import join_notes, shorten

# A row and a column, as in A1, a01 or "A - 1". The rows of 1,536 wells run on from Z to AF.
WELL_PATTERN = r"(A[A-F]|[A-Z])(?: - |[ _-])?(\d{1,3})"
NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,3})?", re.IGNORECASE | re.ASCII)  # with either mark
_WELL = re.compile(WELL_PATTERN, re.IGNORECASE | re.ASCII)
_NUMBER_IN_TEXT = re.compile(rf"(^{NUMBER.pattern}|\d+(?:[.,]\d+)?)", re.ASCII)  # a later "-" is a hyphen, and no sign
_LISTED_COUNT = 5  # a message names this many things, and counts the rest


def parse_well(text: str) -> tuple[int, int] | None:
    """Return a well's row and column, both from 0, or None if the text names no well."""
    match = _WELL.fullmatch(text)
    if not match or not int(match[2]):
        return None
    letters = match[1].upper()
    return 26 * (len(letters) - 1) + ord(letters[-1]) - ord("A"), int(match[2]) - 1


def make_match_key(text: str) -> Hashable:
    """Return a key that is equal for all spellings of a value: A1 and a01, 1 and 01, or DAPI and dapi."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())  # which also unites the two letters for micro
    return Decimal(text.replace(",", ".")) if NUMBER.fullmatch(text) else parse_well(text) or text.casefold()


def make_sort_key(text: str) -> tuple[bool, tuple[int, int], list[str | float]]:
    """Return a key that puts 0.03 before 0.1, 2 before 10, the well Z01 before AA01, and empty text last."""
    parts = _NUMBER_IN_TEXT.split(text.casefold())
    numbers_and_words = [float(part.replace(",", ".")) if i % 2 else part for i, part in enumerate(parts)]
    return not text, parse_well(text) or (-1, -1), numbers_and_words


def find_column(name: str, columns: Collection[str]) -> str | None:
    """Return the column of that name, or else the only one that has it in another letter case, or else None."""
    matches = [name] if name in columns else [column for column in columns if fold_name(column) == fold_name(name)]
    return matches[0] if len(matches) == 1 else None


def make_unknown_column_error(option: str, name: str, columns: Collection[str], advice: str = "") -> UsageError:
    """Return the error for a column that `option` names and that is not among `columns`, with those that would fit."""
    from difflib import get_close_matches

    guess = "".join(f"did you mean '{match}'? " for match in get_close_matches(name, columns, n=1))
    return UsageError(join_notes(f"{option}: no column '{name}'; {guess}There are {', '.join(columns)}", advice))


def split_column_lists(lists: Iterable[str], columns: Collection[str]) -> list[str]:
    """Return the names in lists such as "area,mean_1". The name of one of the `columns` may itself hold a comma."""
    piece = "|".join([*(re.escape(column) for column in columns if "," in column), "[^,]"])
    names = (name for text in lists for name in re.findall(f"(?:{piece})+", text, re.IGNORECASE))
    return [name.strip() for name in names if name.strip()]


def list_some(texts: Iterable[str]) -> str:
    """Return the first few distinct texts and the number of the others, as in "A01, A02 and 7 more"."""
    distinct = list(dict.fromkeys(texts))
    listed = ", ".join(shorten(text, 200) for text in distinct[:_LISTED_COUNT])
    return f"{listed} and {len(distinct) - _LISTED_COUNT} more" if len(distinct) > _LISTED_COUNT else listed
