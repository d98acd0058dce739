"""The ledger: a hidden record of what entthresh must know about an output folder, and cannot trust the tables to keep.

It is an SQLite file that holds each `StoredResult` and each table's `TableState` as JSON, under the names of their
fields. Those names are therefore part of the file's format. Open the ledger only while holding the folder's lock.
"""

from __future__ import annotations

import filecmp
import json
import os
import posixpath
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache

from entropy_cli.batch.inputs import SLICE_RANGE_SEPARATOR
from entropy_cli.batch.options import STDIN
from entropy_cli.batch.store.table import Entries, TableState
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import hide_on_windows
from entropy_cli.core.paths import fold_name, identify_name, resolve_folders
from entropy_cli.images.formats import split_extension

LEDGER_NAME = ".entthresh.ledger"  # within the output folder
FORMAT_VERSION = 1  # kept in SQLite's user_version; a ledger with a higher number is refused
# The statements that make an empty ledger. `facts` is the JSON, and the other columns are keys for finding it.
_SCHEMA = (
    "DROP TABLE IF EXISTS results",
    "DROP TABLE IF EXISTS tables",
    "CREATE TABLE results (id INTEGER PRIMARY KEY, source TEXT, relative TEXT, file TEXT, stem TEXT, facts TEXT)",
    "CREATE TABLE tables (facts TEXT)",
    *(f"CREATE INDEX by_{key} ON results ({key})" for key in ("source", "relative", "file", "stem")),
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
# These errors are the disk's fault. Any other means that the ledger is damaged.
_DISK_ERROR_NAMES = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")

_cached_relpath = lru_cache(os.path.relpath)  # it is slow, and many inputs lie in the same folder


class DamagedLedgerError(Exception):
    """The ledger could not be read and has been deleted, so opening it again gives an empty ledger."""


@dataclass(eq=False)
class StoredResult:
    """What a run made of an input: its rows in a table of results, and at most one image."""

    table: str  # the table's name, such as thresholds.csv
    file: str  # the input, as its rows name it; empty if only its objects are left
    output: str  # the image's path in the folder, or empty
    rows: list[Entries]  # as they stand in the table, with the user's entries
    source: str = ""  # the input's absolute path, if it is known
    relative_source: str = ""  # its path from the folder, which still holds if both are moved together
    settings: list[list[str]] = field(default_factory=list)  # the command-line arguments, for each method
    suffix: str | None = None  # the value of `--suffix`
    model: str = ""  # the digest of the trained model, if any
    state: str = "done"  # or "stale", "interrupted", or "edited" if the tables no longer hold what was written
    companions: list[str] = field(default_factory=list)  # the paths of its overlay and outlines in the folder
    counts: dict[str, int] = field(default_factory=dict)  # of its rows in objects.csv and parents.csv, if any
    id: int | None = None  # its row in the ledger, once it is stored

    def has_same_settings(self, other: StoredResult) -> bool:
        """Return whether both results were made with the same settings and the same trained model."""
        return (self.settings, self.model) == (other.settings, other.model)

    def set_source(self, input_name: str, folder: str) -> None:
        """Record the input's absolute path, and its path from the output folder.

        The name in the rows is not enough to tell inputs apart, since it depends on where its run was started.
        """
        if input_name != STDIN:
            self.source = resolve_folders(input_name)
            self.relative_source = _make_relative(self.source, os.path.realpath(folder))

    def is_made_from(self, input_name: str, folder: str) -> bool:
        """Return whether this result, in the output folder `folder`, was made from the input of that name."""
        if resolve_folders(input_name) == self.source:
            return True
        return bool(self.file) and identify_name(input_name) in map(identify_name, self.find_sources(folder))

    def find_sources(self, folder: str) -> list[str]:
        """Return the one or two paths at which this result's input may be; failing that, its name in the rows.

        The output folder may have been moved or copied since, with the inputs or without them.
        """
        moved = self.relative_source and os.path.normpath(os.path.join(os.path.realpath(folder), self.relative_source))
        existing = [
            path
            for path in dict.fromkeys((self.source, moved))
            # A volume that is named after a range of slices is there if its first slice is.
            if os.path.lexists(path) or os.path.lexists(path.rpartition(SLICE_RANGE_SEPARATOR)[0])
        ]
        if len(existing) == 2 and all(map(os.path.isfile, existing)) and not filecmp.cmp(self.source, moved):
            return [self.source]  # the folder has come to lie beside another file of that name
        return existing or [self.file]


class Ledger:
    """An open ledger, from `open_ledger`. `tables` holds the state of each CSV table, by its name."""

    def __init__(self, database: sqlite3.Connection, folder: str, is_empty: bool) -> None:
        self.database, self.folder, self.is_empty = database, os.path.realpath(folder), is_empty
        with _treat_bad_json_as_damage():
            stored = {} if is_empty else json.loads(database.execute("SELECT facts FROM tables").fetchone()[0])
            self.tables = {name: TableState(**facts) for name, facts in stored.items()}

    def list_results(self) -> list[StoredResult]:
        """Return all stored results, oldest first."""
        return [] if self.is_empty else self._select_results("1")

    def find_results(self, input_name: str, output: str = "") -> list[StoredResult]:
        """Return the stored results that may come from this input, or may clash with the image `output`, oldest first.

        A clash includes the names of overlays and outlines. The look-up is loose, so check each result with
        `StoredResult.is_made_from`.
        """
        source = resolve_folders(input_name)
        paths = source, _make_relative(source, self.folder), source, _make_relative(source, os.getcwd()), input_name
        condition = "source = ? OR relative = ? OR file IN (?, ?, ?) OR stem = ?"
        return self._select_results(condition, *map(_make_path_key, paths), _make_stem_key(output))

    def replace_results(self, old: Iterable[StoredResult], new: Iterable[StoredResult]) -> None:
        """Delete the `old` results, and insert the `new` and set their ids. This takes effect with `save`."""
        self.database.executemany("DELETE FROM results WHERE id = ?", [(result.id,) for result in old])
        for result in new:
            facts = json.dumps({name: value for name, value in vars(result).items() if name != "id"})
            path_keys = map(_make_path_key, (result.source, result.relative_source, result.file))
            values = *path_keys, _make_stem_key(result.output), facts
            result.id = self.database.execute("INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?)", values).lastrowid

    def rebuild(self, results: Iterable[StoredResult], tables: Mapping[str, TableState]) -> None:
        """Replace the database's contents with these results and these states of the CSV tables, and save it."""
        for statement in ("BEGIN", *_SCHEMA):
            self.database.execute(statement)
        self.is_empty, self.tables = False, dict(tables)
        self.replace_results((), results)
        self.save()

    def save(self) -> None:
        """Write the CSV tables' states to the database, and commit them and all changed results in one transaction."""
        facts = json.dumps({name: vars(state) for name, state in self.tables.items()})
        self.database.execute("REPLACE INTO tables (rowid, facts) VALUES (1, ?)", (facts,))
        self.database.commit()

    def _select_results(self, condition: str, *values: str | None) -> list[StoredResult]:
        """Return the results that meet an SQL condition, oldest first. `values` fill its question marks."""
        cursor = self.database.execute(f"SELECT id, facts FROM results WHERE {condition} ORDER BY id", values)
        with _treat_bad_json_as_damage():
            return [StoredResult(**json.loads(facts), id=row_id) for row_id, facts in cursor]


@contextmanager
def open_ledger(folder: str) -> Iterator[Ledger]:
    """Yield an output folder's ledger, the hidden SQLite record of its results, which is empty if there is none.

    An empty ledger leaves no file behind. If the ledger proves to be damaged, here or within the block, delete it and
    raise `DamagedLedgerError`. Raise `OutputError` if it cannot be written, or comes from a later release.
    """
    path = os.path.join(folder, LEDGER_NAME)
    if not os.path.lexists(path):
        open(path, "ab").close()  # a file that SQLite made would not let a group write
        hide_on_windows(path)
    # SQLite's locks fail on many network drives, and ours is held. Without syncing, its journal still outlasts a kill.
    address = f"file:{''.join(f'%{byte:02x}' for byte in os.fsencode(path))}?nolock=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            database.executescript("PRAGMA synchronous = OFF; PRAGMA page_size = 1024; PRAGMA temp_store = MEMORY")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                raise OutputError(f"{path} is from a later entthresh: upgrade, or choose another folder with -o")
            yield Ledger(database, folder, is_empty=version < 1)
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorname", "").startswith(_DISK_ERROR_NAMES):
            raise OutputError(f"cannot write {path}: {error}") from error
        os.unlink(path)
        raise DamagedLedgerError from error
    finally:
        with suppress(OSError):
            if not os.path.getsize(path):
                os.unlink(path)


@contextmanager
def _treat_bad_json_as_damage() -> Iterator[None]:
    """Turn a failure to parse the stored JSON into `sqlite3.DatabaseError`, as for any other damage to the ledger."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise sqlite3.DatabaseError("changed bytes") from error


def _make_relative(path: str, start: str) -> str:
    """Return an absolute path as seen from the folder `start`, with forward slashes; "" if it is on another drive."""
    folder, name = os.path.split(path)
    with suppress(ValueError):
        return posixpath.normpath(f"{_cached_relpath(folder, start)}/{name}".replace(os.sep, "/"))
    return ""


def _make_path_key(path: str) -> str | None:
    """Return a look-up key that is equal for a path's spellings on any system, or None for an empty path.

    The key is escaped to ASCII, since a name may hold bytes that are not text.
    """
    return json.dumps(fold_name(posixpath.normpath(path.replace("\\", "/")))) if path else None


def _make_stem_key(output: str) -> str | None:
    """Return an output image's path without extension, .labels and letter case, as a look-up key; None for "".

    Images with the same key would give their overlays the same name.
    """
    return json.dumps(fold_name(split_extension(output)[0]).removesuffix(".labels")) if output else None
