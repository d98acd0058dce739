"""Reading a folder's tables back into its ledger, after anyone else has changed them or if there is no ledger.

This is the only place that infers from the text of a table what earlier runs did. The text may have been through a
spreadsheet, which can save it in a Windows code page, or mistake UTF-8 for such a page, and so garble the files' names.
Those are repaired here with the help of the *known names*: the inputs and outputs that the ledger lists.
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

from entropy_cli.batch.rows import COLUMN_GROUPS, FIRST_COLUMNS, INTERRUPTED_WARNING, POSITION_COLUMNS, STALE_WARNING
from entropy_cli.batch.store.ledger import Ledger, StoredResult
from entropy_cli.batch.store.names import OUTLINE_ENDINGS, OVERLAY_ENDINGS
from entropy_cli.batch.store.objects import FIRST_OBJECT_COLUMNS, OBJECTS_CSV, PARENTS_CSV
from entropy_cli.batch.store.table import Entries, Table, TableState, read_stamp
from entropy_cli.core.errors import OutputError, describe_error_with_path
from entropy_cli.core.settings import PROPERTIES, SHAPE_PROPERTIES, VALUE_PROPERTIES
from entropy_cli.core.text import split_shell_words
from entropy_cli.core.text_files import detect_wide_encoding, find_code_page, is_utf8, list_code_pages
from entropy_cli.images.formats import split_extension

THRESHOLDS_CSV = "thresholds.csv"  # the results of `threshold` and `quantize`
COMPARE_CSV = "compare.csv"  # the results of `compare`
MEASURE_CSV = "measure.csv"  # the results of `measure`, whose objects are in separate tables
# Every table that a folder may have, with the columns that it must begin with. The tables of results come first, since
# their settings tell which columns of the objects are entthresh's.
FIRST_COLUMNS_BY_TABLE = dict.fromkeys((THRESHOLDS_CSV, COMPARE_CSV, MEASURE_CSV), FIRST_COLUMNS) | FIRST_OBJECT_COLUMNS
_OPTIONAL_COLUMNS = (*PROPERTIES, "parent", "ring_area")  # what options may add to objects.csv
# For a table in which a spreadsheet has put ? for letters. The braces take its path and such a name.
_GARBLED_REMARK = (
    "{} has lost letters of names such as {}, so new results cannot replace those rows; in a spreadsheet, "
    "always save it as CSV UTF-8"
)


def synchronise_ledger(ledger: Ledger, folder: str, needed_tables: Collection[str]) -> list[str]:
    """Rebuild a folder's ledger, its database of results, from its CSV tables if any has changed since it was saved.

    Return remarks for the user. If no table has changed, none is read. Raise `OutputError` if any of the
    `needed_tables` cannot be used.
    """
    stamps = {name: read_stamp(os.path.join(folder, name)) for name in FIRST_COLUMNS_BY_TABLE}
    if stamps == {name: state.stamp for name, state in ledger.tables.items()}:
        _check_tables(ledger.tables, folder, needed_tables)
        return []
    in_ledger = {(result.table, result.output): result for result in ledger.list_results() if result.output}
    known_names = {name for result in in_ledger.values() for name in (result.file, result.output)}

    # Read every table.
    states: dict[str, TableState] = {}
    in_tables: list[StoredResult] = []
    object_counts: dict[str, dict[str, int]] = defaultdict(dict)  # by output, and then by table
    for name in FIRST_COLUMNS_BY_TABLE:
        path = os.path.join(folder, name)
        our_columns = ledger.tables[name].ours if name in ledger.tables else []
        optional_columns = _list_optional_columns(in_tables) | ({"parent"} if stamps[PARENTS_CSV] else set())
        try:
            table, row_counts = read_table(path, name, our_columns, known_names, optional_columns)
        except (OutputError, OSError) as error:
            problem = describe_error_with_path(error).replace(path, "{}")
            # A wrong format lasts until the file changes. An `OSError` may pass, so without a stamp it is read again.
            stamp = stamps[name] if isinstance(error, OutputError) else None
            states[name] = TableState(stamp, our_columns, problem=problem)
            continue
        states[name] = replace(table.state, stamp=stamps[name])
        if name in FIRST_OBJECT_COLUMNS:
            for output in filter(None, row_counts):
                object_counts[output][name] = row_counts[output]
        else:
            in_tables += _read_results(table, name, known_names)
    _check_tables(states, folder, needed_tables)

    # Merge what the tables say with what the ledger knew.
    results = []
    for result in in_tables:
        result.counts = object_counts.pop(result.output, {}) if result.table == MEASURE_CSV else {}
        results.append(_reconcile_result(result, in_ledger.pop((result.table, result.output), None), folder))
    # A result without rows is forgotten, unless its table could not be read or its run was killed.
    for (name, output), result in in_ledger.items():
        if states[name].problem or result.state == "interrupted":
            rows = result.rows if states[name].problem else []
            counts = object_counts.pop(output, {}) if name == MEASURE_CSV else {}
            results.append(replace(result, rows=rows, counts=counts))
    # Objects whose result is gone belong to no input, but a later run must not list them twice.
    results += (StoredResult(MEASURE_CSV, "", output, [], counts=counts) for output, counts in object_counts.items())
    ledger.rebuild(results, states)
    garbled = [result for result in results if "?" in result.output]
    return [_GARBLED_REMARK.format(os.path.join(folder, result.table), result.output) for result in garbled[:1]]


def _check_tables(states: dict[str, TableState], folder: str, needed_tables: Collection[str]) -> None:
    """Raise `OutputError` if `states` records that any of the needed CSV tables in `folder` cannot be used."""
    for name in needed_tables:
        if states[name].problem:
            raise OutputError(states[name].problem.replace("{}", os.path.join(folder, name)))


def read_table(
    path: str,
    name: str,
    our_columns: Sequence[str] = (),
    known_names: Collection[str] = (),
    optional_columns: Collection[str] = _OPTIONAL_COLUMNS,
) -> tuple[Table, Counter[str]]:
    """Scan a CSV file, and return it as a `Table` of known encoding and format, with its row count per output image.

    `name` is the kind of table, such as objects.csv. `our_columns` are those that entthresh fills; if there are none,
    they are guessed, and may include the `optional_columns`. `known_names` are file names, which help to repair those
    that a spreadsheet has garbled. A missing file is an empty table.
    """
    folder = os.path.dirname(path)
    table = Table(path, FIRST_COLUMNS_BY_TABLE[name], TableState(encoding=detect_encoding(path, known_names)))
    if not our_columns:
        our_columns = _guess_our_columns(name, table.columns, optional_columns) + ["fractions"] * _has_our_fractions(
            table
        )
    table.state.ours = [column for column in table.columns if column in our_columns]
    row_counts = Counter[str]()
    for spelling, count in table.scan().items():
        output = repair_name(spelling, folder, known_names)
        row_counts[output] += count
        if output != spelling:
            table.state.spellings[spelling] = output
    return table, row_counts


def _read_results(table: Table, name: str, known_names: Collection[str]) -> Iterator[StoredResult]:
    """Yield a `StoredResult` for each group of rows in a CSV table of results, as far as the rows alone can tell.

    Rows belong together if they name the same image or, having none, the same input and settings. `name` is the table's
    file name, and `known_names` help to repair file names that a spreadsheet has garbled.
    """
    groups: dict[tuple[str, ...], list[Entries]] = defaultdict(list)
    for output, row in table.read_rows():
        if row["file"]:
            groups[(output,) if output else ("", row["file"], row.get("settings", ""))].append(row)
    for (output, *_), rows in groups.items():
        settings_texts = {row["settings"] if "settings" in table.state.ours else "" for row in rows}
        settings = sorted(map(split_shell_words, settings_texts))
        warnings = " ".join(row.get("warning", "") for row in rows)
        options = dict(pairwise(settings[0]))  # the word after each flag
        model = re.search(r"\bmodel ([0-9a-f]{10})\b", " ".join(row["message"] for row in rows))
        state = next(
            (warning.word for warning in (INTERRUPTED_WARNING, STALE_WARNING) if warning.word in warnings), "done"
        )
        file = repair_name(rows[-1]["file"], "", known_names)
        result = StoredResult(name, file, output, rows, settings=settings, suffix=options.get("--suffix"), state=state)
        yield replace(result, model=model[1]) if model else result


def _reconcile_result(from_table: StoredResult, from_ledger: StoredResult | None, folder: str) -> StoredResult:
    """Return a result as read from its CSV table, merged with the ledger's record of the same image, if there is any.

    The ledger, the folder's hidden database, tells which input the image came from, and the table what is left of its
    rows. If they disagree, or rows seem to be missing, the result's state is "edited", so that `--skip-existing` makes
    it again.
    """
    if from_ledger and from_ledger.file and not _is_rewritten_by_old_release(from_table, from_ledger):
        table_facts, ledger_facts = (
            (version.file, version.settings, version.model, len(version.rows), version.counts)
            for version in (from_table, from_ledger)
        )
        is_intact = table_facts == ledger_facts
        result = replace(from_ledger, rows=from_table.rows, counts=from_table.counts)
        result.state = from_table.state if from_ledger.state == "done" else from_ledger.state
    else:
        is_intact = _is_self_consistent(from_table)
        result = from_table
        if from_table.output:
            result.relative_source = _read_source_attribute(os.path.join(folder, from_table.output))
            result.companions = _find_companions(from_table, folder)
    return result if is_intact or result.state == "interrupted" else replace(result, state="edited")


def _is_self_consistent(result: StoredResult) -> bool:
    """Return whether a stored result has no row twice, and objects.csv and parents.csv hold the rows it implies."""
    row_keys = {(row["frame"], row["channel"], row["method"], row["levels"]) for row in result.rows}
    object_count = sum(int(count) for row in result.rows if (count := row.get("objects", "")).isdecimal())
    has_objects = result.table != MEASURE_CSV or object_count == result.counts.get(OBJECTS_CSV, 0)
    has_parents = PARENTS_CSV in result.counts or "--within" not in result.settings[0]
    return len(row_keys) == len(result.rows) and has_objects and has_parents


def _is_rewritten_by_old_release(from_table: StoredResult, from_ledger: StoredResult) -> bool:
    """Return whether release 0.1 or 0.3 of entthresh has replaced a result's CSV rows since the ledger recorded it.

    Those releases, which a colleague may have, do not update the ledger, the folder's hidden database of results.
    """
    version = from_table.rows[0].get("version", "")
    return (
        version in ("0.1.0", "0.3.0") and bool(from_ledger.rows) and version != from_ledger.rows[0].get("version", "")
    )


def _read_source_attribute(image_path: str) -> str:
    """Return the path of an image's input, relative to the output folder, from its extended attribute; or "".

    Releases up to 0.3 wrote that attribute, on Linux.
    """
    with suppress(OSError, AttributeError, ValueError):
        return os.fsdecode(os.getxattr(image_path, "user.entthresh.source"))
    return ""


def _find_companions(result: StoredResult, folder: str) -> list[str]:
    """Return the names of the overlay and outline files that lie beside a result's image.

    Outlines count only if the result's settings asked for them. Otherwise the file is an export of the user's.
    """
    options = dict(pairwise(result.settings[0]))
    outline_ending = OUTLINE_ENDINGS.get(options.get("--outlines", ""))
    stem = split_extension(result.output)[0]
    endings = filter(None, (*OVERLAY_ENDINGS, outline_ending))
    names = {f"{start}.{ending}" for ending in endings for start in (stem, stem.removesuffix(".labels"))}
    return sorted(name for name in names if os.path.isfile(os.path.join(folder, name)))


def _list_optional_columns(results: Sequence[StoredResult]) -> set[str]:
    """Return the columns that these results' `--properties`, `--within` and `--ring` have added to objects.csv."""
    pairs = {pair for result in results for arguments in result.settings for pair in pairwise(arguments)}
    properties = {name for flag, value in pairs if flag == "--properties" for name in value.split(",")}
    by_flag = {"--within": "parent", "--ring": "ring_area"}
    return properties | {by_flag[flag] for flag, _ in pairs if flag in by_flag}


def _guess_our_columns(name: str, columns: list[str], optional_columns: Collection[str]) -> list[str]:
    """Return those of a CSV table's `columns` that entthresh, and not the user, seems to have filled.

    `name` is the kind of table, such as objects.csv, and `optional_columns` are those that options may have added.
    entthresh adds its columns in groups, such as mean_1, sum_1, min_1 and max_1, so only whole groups count. A user's
    mean_ratio stands alone.
    """
    if name in FIRST_OBJECT_COLUMNS:
        channels = [column.removeprefix("mean") for column in columns if column.startswith("mean_")]
        groups = [[kind + channel for kind in ("mean", "sum", "min", "max")] for channel in channels]
        groups += ([kind + channel] for kind in VALUE_PROPERTIES if kind in optional_columns for channel in channels)
        groups += ([column] for column in (*SHAPE_PROPERTIES, "parent", "ring_area") if column in optional_columns)
        if "ring_area" in optional_columns:
            groups += (["ring_mean" + channel, "background" + channel] for channel in channels)
        groups += [["method", "output"], ["z", "volume"]]
        groups += [list(POSITION_COLUMNS)] if ",".join(POSITION_COLUMNS) in ",".join(columns) else []
    else:
        groups = [list(group) for group in COLUMN_GROUPS]
        if "settings" in columns:  # no release writes these without that column
            groups += {
                THRESHOLDS_CSV: [["psnr", "ssim"]],
                COMPARE_CSV: [["ssim"]],
                MEASURE_CSV: [["volume"], ["channel_names"]],
            }[name]
    in_whole_groups = (column for group in groups if set(group) <= set(columns) for column in group)
    return [*FIRST_COLUMNS_BY_TABLE[name], *in_whole_groups]


def _has_our_fractions(table: Table) -> bool:
    """Return whether a table has a column `fractions` that `quantize` has filled, with a number for each class."""
    rows = (row for _, row in table.read_rows()) if {"fractions", "levels"} <= set(table.columns) else ()
    return any(row["fractions"] and str(len(row["fractions"].split())) == row["levels"] for row in rows)


def detect_encoding(path: str, known_names: Collection[str]) -> str:
    """Return a table's encoding: UTF-16, UTF-8, or the code page in which most of its entries name known files.

    A table with any line beyond ASCII in UTF-8 counts as UTF-8, and its other bytes stay as they are.
    """
    with suppress(FileNotFoundError), open(path, "rb") as file:
        start = file.read(256)
        if (detect_wide_encoding(start) or "").startswith("utf-16"):
            return "utf-16-be" if start[0] in (0, 0xFE) else "utf-16-le"
        file.seek(0)
        lines = list(islice((line for line in file if not line.isascii()), 200))
        if lines and not any(map(is_utf8, lines)):
            entries = {entry for entry in re.split(rb'[,;\t"\r\n]', b"".join(lines)) if not entry.isascii()}
            folders = ("", os.path.dirname(path))  # inputs are named from the current folder, outputs from the table's
            return find_code_page(
                sorted(entries)[:200], lambda name: any(_is_known_file(name, folder, known_names) for folder in folders)
            )
    return "utf-8"


def _is_known_file(name: str, folder: str, known_names: Collection[str]) -> bool:
    """Return whether `name` is in `known_names`, or is that of an existing file in `folder`."""
    return name in known_names or os.path.lexists(os.path.join(folder, name))


def repair_name(text: str, folder: str, known_names: Collection[str]) -> str:
    """Return the file name that a table's entry stands for, or the entry itself if no single file fits it.

    A spreadsheet may have read the name in the wrong encoding, or have put ? for letters that its encoding lacks.
    """
    if text.isascii() and "?" not in text:
        return text
    for name in _list_possible_originals(text):
        if _is_known_file(name, folder, known_names):
            return name
    pattern = re.sub("[?\ufffd]", "[! -~]", text.replace("[", "[[]"))  # a lost letter matches any beyond ASCII
    if "[! -~]" not in pattern:
        return text
    matches = {name for name in known_names if fnmatchcase(name, pattern)}
    matches |= {name.replace(os.sep, "/") for name in glob.glob(pattern, root_dir=folder or None)}
    return matches.pop() if len(matches) == 1 else text


def _list_possible_originals(text: str) -> Iterator[str]:
    """Yield what a garbled file name may have been: itself, both Unicode forms, and each encoding mix-up undone."""
    yield from (text, unicodedata.normalize("NFC", text), unicodedata.normalize("NFD", text))
    for page in list_code_pages():
        for mistaken_encoding, true_encoding in ((page, "utf-8"), ("utf-8", page)):
            with suppress(UnicodeError):
                yield text.encode(mistaken_encoding, "surrogateescape").decode(true_encoding)
