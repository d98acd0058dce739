"""Columns from the files' names, by a pattern such as `{plate}_{well}_s{site}*`."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import require
from entropy_cli.images.formats import split_extension
from entropy_cli.summarizing.entries import WELL_PATTERN, find_column, list_some, make_match_key, parse_well
from entropy_cli.summarizing.tables import Image

_FIELD_OR_STAR = re.compile(r"(\{[^{}]*\}|\*+)")
_WELL = rf"(?<![A-Z]){WELL_PATTERN}"  # not the end of a word, such as the e1 of plate1
_LIKELY_WELL = rf"(?-i:(?![q-z])){_WELL}"  # s1 and w2 are far more often a site and a wavelength
_CLEAR_WELL = re.compile(rf"(?<![^\W_]){WELL_PATTERN}(?![^\W_])")  # in capitals, and a word of its own
_WORD = r"(?:[^\W_]|(?<=\d)[.,](?=\d))++"  # all letters and digits up to the next sign; 0.5uM is one word
_NOT_WITHIN_NUMBER = r"(?!(?<=\d)\d)"
_NOT_WITHIN_LETTERS = r"(?!(?<=[A-Z])[A-Z])"
# What a field may hold. Underscores part most names, so a field takes one only if the name fits in no other way.
_FIELD_TEXTS = (r"[^/_]+?", r"[^/]+?")


def add_name_columns(images: Sequence[Image], pattern: str) -> list[str]:
    """Add the pattern's fields to each image's `columns`, and return their names.

    Raise `UsageError` if the pattern is malformed, or does not fit every name.
    """
    pattern = pattern.replace("\\", "/")
    fields = _list_fields(pattern, images)
    names = {image.path: _select_name(image.path, pattern.count("/")) for image in images}
    matches = _match_names(pattern, list(names.values()))
    if missed := [name for name in names.values() if name not in matches]:
        advice = "to leave a file out, delete its rows in measure.csv" if matches else _suggest_pattern(pattern, missed)
        raise UsageError(f"--names {pattern} does not fit {list_some(missed)}; {advice}")
    spellings: dict[tuple[str, Hashable], str] = {}
    for image in images:
        for index, field in enumerate(fields):
            text = matches[names[image.path]][f"field{index}"]
            if text.isdecimal() or (field.lower() == "well" and parse_well(text)):
                text = spellings.setdefault((field, make_match_key(text)), text)  # A1 and A01 make one group
            image.columns[field] = text
    return fields


def _list_fields(pattern: str, images: Sequence[Image]) -> list[str]:
    """Return the names of a pattern's fields. Raise `UsageError` if they are malformed, or would hide a column."""
    parts = _FIELD_OR_STAR.split(pattern)
    fields = [part[1:-1].strip() for part in parts[1::2] if part[0] == "{"]
    is_well_formed = fields and all(fields) and not re.search("[{}]", "".join(parts[::2]))
    require(is_well_formed, f"--names {pattern}: put each column's name in braces, as in {{plate}}_{{well}}_s{{site}}*")
    require(len({field.lower() for field in fields}) == len(fields), f"--names {pattern} names a column twice")
    for index, field in enumerate(fields):
        # A column that is the same for all images tells nothing, so {time} or {channel} may take its place.
        if column := find_column(field, images[0].columns):
            is_free = len({image.columns[column] for image in images if not image.is_unread}) <= 1
            require(is_free, f"--names: the images have a column {column} already; call {{{field}}} something else")
            fields[index] = column
    return fields


def _select_name(path: str, folder_count: int) -> str:
    """Return the end of a path that a pattern is to fit: so many folders, and the name without its extension."""
    return "/".join(split_extension(path)[0].removesuffix(".ome").split("/")[-folder_count - 1 :])


def _match_names(pattern: str, names: Sequence[str]) -> dict[str, re.Match[str]]:
    """Return the match of each name that fits. `{well}` takes only the likes of A01, unless no name has such a well."""

    def match_all(well: str | None) -> dict[str, re.Match[str]]:
        """Return the matches with this expression for `{well}`."""
        strict, lenient = (_compile_pattern(pattern, text, well) for text in _FIELD_TEXTS)
        return {name: match for name in names if (match := strict.fullmatch(name) or lenient.fullmatch(name))}

    if likely_matches := match_all(_LIKELY_WELL):
        return match_all(_WELL) | likely_matches
    return {} if any(map(_CLEAR_WELL.search, names)) else match_all(None)


def _compile_pattern(pattern: str, field_text: str, well: str | None) -> re.Pattern[str]:
    """Return the regular expression for a pattern, with the groups field0, field1 and so on.

    `field_text` is the expression for what a field holds, and `well` that for `{well}`, if it has a special one.
    """
    parts = [part for part in _FIELD_OR_STAR.split(pattern) if part]
    pieces, field_count = [], 0
    for part, following in zip(parts, [*parts[1:], ""], strict=True):
        if part[0] == "{":
            # Nothing marks the end of a field before a * or another field, and it must not stop at the 1 of 12.
            text = {"*": _WORD, "{": field_text + _NOT_WITHIN_LETTERS}.get(following[:1], field_text)
            text = well if well and part[1:-1].strip().lower() == "well" else text
            pieces.append(f"(?P<field{field_count}>{text}){_NOT_WITHIN_NUMBER}")
            field_count += 1
        else:
            pieces.append("[^/]*?" if part[0] == "*" else re.escape(part))
    return re.compile("".join(pieces), re.IGNORECASE)


def _suggest_pattern(pattern: str, names: Sequence[str]) -> str:
    """Return advice on a pattern that fits none of the names: a similar one that fits them all, if there is any."""
    bare = pattern.strip("'")  # cmd.exe hands single quotes on
    bare = split_extension(bare)[0] if split_extension(bare)[1][1:].isalnum() else bare
    folders = "*/" * pattern.count("/")
    candidates = [bare, f"{bare}*", f"*{bare}", f"*{bare}*"]
    well_patterns = [folders + text for text in ("{well}*", "*_{well}*", "*{well}*")]
    wells = {text: {match["field0"] for match in _match_names(text, names).values()} for text in well_patterns}
    well_patterns = [text for text in well_patterns if all(map(parse_well, wells[text]))]
    candidates += sorted(well_patterns, key=lambda text: -len(wells[text]))  # a plate p1 looks like a well too
    fitting = (candidate for candidate in candidates if len(_match_names(candidate, names)) == len(set(names)))
    general_advice = "it must fit the whole name without its extension, and * passes over any text"
    return next((f"{candidate} would fit" for candidate in fitting), general_advice)
