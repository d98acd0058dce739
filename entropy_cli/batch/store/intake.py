"""Bringing the ledger in line with the tables, after anyone else has changed them; or making it from them.

This is the only place where the text of a table is asked what happened.

What a spreadsheet makes of the files' names when it saves a table in a code page, or takes UTF-8 for one.
"""

from __future__ import annotations

import glob
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import islice, pairwise

from entropy_cli.batch.rows import COLUMN_GROUPS, FIRST_COLUMNS, INTERRUPTED, PLACE_COLUMNS, STALE
from entropy_cli.batch.store.ledger import Ledger, StoredResult
from entropy_cli.batch.store.names import OUTLINE_ENDINGS, OVERLAY_ENDINGS
from entropy_cli.batch.store.objects import FIRST_OBJECT_COLUMNS, OBJECTS, PARENTS
from entropy_cli.batch.store.table import Entries, Table, TableState, read_stamp
from entropy_cli.core.errors import OutputError, named_cause
from entropy_cli.core.settings import PROPERTIES, SHAPE_PROPERTIES, VALUE_PROPERTIES
from entropy_cli.core.text import split_words
from entropy_cli.core.text_files import find_code_page, is_utf8, list_code_pages, wide_encoding
from entropy_cli.images.formats import split_extension


def find_encoding(path: str, known_names: Collection[str]) -> str:
    """A table with any line in UTF-8 counts as that, and its other bytes stay as they are."""
    with suppress(FileNotFoundError), open(path, "rb") as file:
        start = file.read(256)
        if (wide_encoding(start) or "").startswith("utf-16"):
            return "utf-16-be" if start[0] in (0, 0xFE) else "utf-16-le"
        file.seek(0)
        lines = list(islice((line for line in file if not line.isascii()), 200))
        if lines and not any(map(is_utf8, lines)):
            entries = {entry for entry in re.split(rb'[,;\t"\r\n]', b"".join(lines)) if not entry.isascii()}
            places = ("", os.path.dirname(path))
            return find_code_page(
                sorted(entries)[:200], lambda name: any(_is_there(name, place, known_names) for place in places)
            )
    return "utf-8"


def _is_there(name: str, folder: str, known_names: Collection[str]) -> bool:
    return name in known_names or os.path.lexists(os.path.join(folder, name))


def mend_name(text: str, folder: str, known_names: Collection[str]) -> str:
    """The file's name that a table means, if a spreadsheet has taken it for another encoding, or put ? for letters."""
    if text.isascii() and "?" not in text:
        return text
    for name in _list_readings(text):
        if _is_there(name, folder, known_names):
            return name
    pattern = re.sub("[?\ufffd]", "[! -~]", text.replace("[", "[[]"))
    if "[! -~]" not in pattern:
        return text
    matches = {name for name in known_names if fnmatchcase(name, pattern)}
    matches |= {name.replace(os.sep, "/") for name in glob.glob(pattern, root_dir=folder or None)}
    return matches.pop() if len(matches) == 1 else text


def _list_readings(text: str) -> Iterator[str]:
    yield from (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    for page in list_code_pages():
        for written, read in ((page, "utf-8"), ("utf-8", page)):
            with suppress(UnicodeError):
                yield text.encode(written, "surrogateescape").decode(read)


THRESHOLDS, COMPARISONS, MEASUREMENTS = "thresholds.csv", "compare.csv", "measure.csv"
FIRST_COLUMNS_OF = dict.fromkeys((THRESHOLDS, COMPARISONS, MEASUREMENTS), FIRST_COLUMNS) | FIRST_OBJECT_COLUMNS
_OPTIONAL_COLUMNS = (*PROPERTIES, "parent")  # of objects.csv
_GARBLED = "{} has lost letters of names such as {}, so those rows are never replaced: save it as CSV UTF-8"


def take_in(ledger: Ledger, folder: str, needed: Collection[str]) -> list[str]:
    """Returns remarks. It reads nothing if no table has changed, and raises if a `needed` one cannot be used."""
    stamps = {name: read_stamp(os.path.join(folder, name)) for name in FIRST_COLUMNS_OF}
    if stamps == {name: state.stamp for name, state in ledger.tables.items()}:
        _check_tables(ledger.tables, folder, needed)
        return []
    known = {(result.table, result.output): result for result in ledger.list_results() if result.output}
    known_names = {name for result in known.values() for name in (result.file, result.output)}
    states, found = dict[str, TableState](), list[StoredResult]()
    counts: dict[str, dict[str, int]] = defaultdict(dict)  # by output and table
    for name in FIRST_COLUMNS_OF:
        path, ours = os.path.join(folder, name), ledger.tables[name].ours if name in ledger.tables else []
        optional = _list_optional_columns(found) | ({"parent"} if stamps[PARENTS] else set())
        try:
            table, by_output = read_table(path, name, ours, known_names, optional)
        except (OutputError, OSError) as error:
            problem = named_cause(error).replace(path, "{}")
            states[name] = TableState(stamps[name] if isinstance(error, OutputError) else None, ours, problem=problem)
            continue
        states[name] = replace(table.state, stamp=stamps[name])
        if name in FIRST_OBJECT_COLUMNS:
            for output in filter(None, by_output):
                counts[output][name] = by_output[output]
        else:
            found += _read_results(table, name, known_names)
    _check_tables(states, folder, needed)

    results = []
    for result in found:
        result.counts = counts.pop(result.output, {}) if result.table == MEASUREMENTS else {}
        results.append(_reconcile(result, known.pop((result.table, result.output), None), folder))
    # A result whose rows are gone is nobody's, but its objects must not be counted twice.
    for (name, output), result in known.items():
        if states[name].problem or result.state == "interrupted":
            rows = result.rows if states[name].problem else []
            results.append(replace(result, rows=rows, counts=counts.pop(output, {}) if name == MEASUREMENTS else {}))
    results += (StoredResult(MEASUREMENTS, "", output, [], counts=left) for output, left in counts.items())
    ledger.start_anew(results, states)
    return [_GARBLED.format(os.path.join(folder, one.table), one.output) for one in results if "?" in one.output][:1]


def _check_tables(states: dict[str, TableState], folder: str, needed: Collection[str]) -> None:
    for name in needed:
        if states[name].problem:
            raise OutputError(states[name].problem.replace("{}", os.path.join(folder, name)))


def read_table(
    path: str,
    name: str,
    ours: Sequence[str] = (),
    known_names: Collection[str] = (),
    optional: Collection[str] = _OPTIONAL_COLUMNS,
) -> tuple[Table, Counter[str]]:
    """The table of that kind with its state filled in, and the number of its rows for each output."""
    folder = os.path.dirname(path)
    table = Table(path, FIRST_COLUMNS_OF[name], TableState(encoding=find_encoding(path, known_names)))
    ours = ours or _guess_our_columns(name, table.columns, optional)
    table.state.ours = [column for column in table.columns if column in ours]
    by_spelling, counts = table.survey(), Counter[str]()
    for spelling, count in by_spelling.items():
        counts[output := mend_name(spelling, folder, known_names)] += count
        if output != spelling:
            table.state.spellings[spelling] = output
    return table, counts


def _read_results(table: Table, name: str, known_names: Collection[str]) -> Iterator[StoredResult]:
    """As far as their rows tell."""
    groups: dict[tuple[str, ...], list[Entries]] = defaultdict(list)
    for output, row in table.read_rows():
        if row["file"]:
            groups[(output,) if output else ("", row["file"], row.get("settings", ""))].append(row)
    for (output, *_), rows in groups.items():
        texts = {row["settings"] if "settings" in table.state.ours else "" for row in rows}
        settings, warnings = sorted(map(split_words, texts)), " ".join(row.get("warning", "") for row in rows)
        options = dict(pairwise(settings[0]))
        model = re.search(r"\bmodel ([0-9a-f]{10})\b", " ".join(row["message"] for row in rows))
        state = next((doubt.word for doubt in (INTERRUPTED, STALE) if doubt.word in warnings), "done")
        file = mend_name(rows[-1]["file"], "", known_names)
        result = StoredResult(name, file, output, rows, settings=settings, suffix=options.get("--suffix"), state=state)
        yield replace(result, model=model[1]) if model else result


def _reconcile(found: StoredResult, known: StoredResult | None, folder: str) -> StoredResult:
    """The ledger tells whose an image is, and the tables what is left of its rows. If they differ, it is made again."""
    if known and known.file and not _is_from_a_release_without_ledger(found, known):
        facts = [(one.file, one.settings, one.model, len(one.rows), one.counts) for one in (found, known)]
        is_whole, result = facts[0] == facts[1], replace(known, rows=found.rows, counts=found.counts)
        result.state = found.state if known.state == "done" else known.state
    else:
        is_whole, result = _seems_whole(found), found
        if found.output:
            result.relative_source = _read_released_source(os.path.join(folder, found.output))
            result.companions = _find_companions(found, folder)
    return result if is_whole or result.state == "interrupted" else replace(result, state="edited")


def _seems_whole(found: StoredResult) -> bool:
    """Whether no row is there twice, and its objects and parents are there."""
    places = {(row["frame"], row["channel"], row["method"], row["levels"]) for row in found.rows}
    listed = sum(int(count) for row in found.rows if (count := row.get("objects", "")).isdecimal())
    has_objects = found.table != MEASUREMENTS or listed == found.counts.get(OBJECTS, 0)
    has_parents = PARENTS in found.counts or "--within" not in found.settings[0]
    return len(places) == len(found.rows) and has_objects and has_parents


def _is_from_a_release_without_ledger(found: StoredResult, known: StoredResult) -> bool:
    """Whether a colleague's earlier entthresh has replaced the result that the ledger knows."""
    version = found.rows[0].get("version", "")
    return version in ("0.1.0", "0.3.0") and bool(known.rows) and version != known.rows[0].get("version", "")


def _read_released_source(image: str) -> str:
    """Up to version 0.3 and on Linux, an image had its input's path from the folder as an extended attribute."""
    with suppress(OSError, AttributeError, ValueError):
        return os.fsdecode(os.getxattr(image, "user.entthresh.source"))
    return ""


def _find_companions(found: StoredResult, folder: str) -> list[str]:
    """A file of outlines that no row asked for is the user's own export."""
    outlines = OUTLINE_ENDINGS.get(dict(pairwise(found.settings[0])).get("--outlines", ""))
    stem, endings = split_extension(found.output)[0], filter(None, (*OVERLAY_ENDINGS, outlines))
    names = {f"{start}.{ending}" for ending in endings for start in (stem, stem.removesuffix(".labels"))}
    return sorted(name for name in names if os.path.isfile(os.path.join(folder, name)))


def _list_optional_columns(results: Sequence[StoredResult]) -> set[str]:
    """Those that these results' options have added to objects.csv."""
    pairs = {pair for result in results for words in result.settings for pair in pairwise(words)}
    properties = {name for flag, value in pairs if flag == "--properties" for name in value.split(",")}
    return properties | {"parent" for flag, _ in pairs if flag == "--within"}


def _guess_our_columns(name: str, columns: list[str], optional: Collection[str]) -> list[str]:
    """For a table that the ledger does not know. Ours come in groups, where a user's own mean_ratio stands alone."""
    if name in FIRST_OBJECT_COLUMNS:
        channels = [column.removeprefix("mean") for column in columns if column.startswith("mean_")]
        groups = [[kind + channel for kind in ("mean", "sum", "min", "max")] for channel in channels]
        groups += ([kind + channel] for kind in VALUE_PROPERTIES if kind in optional for channel in channels)
        groups += ([column] for column in (*SHAPE_PROPERTIES, "parent") if column in optional)
        groups += [["method", "output"], ["z", "volume"]]
        groups += [list(PLACE_COLUMNS)] if ",".join(PLACE_COLUMNS) in ",".join(columns) else []
    else:
        groups = [list(group) for group in COLUMN_GROUPS]
        if "settings" in columns:  # which came with these
            groups += {THRESHOLDS: [["psnr", "ssim"]], COMPARISONS: [["ssim"]], MEASUREMENTS: [["volume"]]}[name]
    return [*FIRST_COLUMNS_OF[name], *(column for group in groups if set(group) <= set(columns) for column in group)]
