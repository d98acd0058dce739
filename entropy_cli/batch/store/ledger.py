"""The hidden record of an output folder: what entthresh must know of it, and cannot trust the user's tables to keep.

It is an SQLite file, with each result and each table's state as JSON. Open it only while holding the folder's lock.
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

from entropy_cli.batch.inputs import SERIES
from entropy_cli.batch.options import STDIN
from entropy_cli.batch.store.table import Entries, TableState
from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import hide
from entropy_cli.core.paths import fold_name, identify_name, resolve_folders
from entropy_cli.images.formats import split_extension

LEDGER_NAME, VERSION = ".entthresh.ledger", 1
_SCHEMA = (
    "DROP TABLE IF EXISTS results",
    "DROP TABLE IF EXISTS tables",
    "CREATE TABLE results (id INTEGER PRIMARY KEY, source TEXT, relative TEXT, file TEXT, stem TEXT, facts TEXT)",
    "CREATE TABLE tables (facts TEXT)",
    *(f"CREATE INDEX by_{key} ON results ({key})" for key in ("source", "relative", "file", "stem")),
    f"PRAGMA user_version = {VERSION}",
)
_FAULTS_OF_THE_DISK = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")


class DamagedLedgerError(Exception):
    """It has been removed, and the next one to be opened is empty."""


@dataclass(eq=False)
class StoredResult:
    """What one run made of one input: its rows in one table, and at most one image."""

    table: str
    file: str  # the input, as its rows name it; empty if only its objects are left
    output: str  # the image's path in the folder, or empty
    rows: list[Entries]  # as they stand in the table, with the user's entries
    source: str = ""  # the input's absolute path, if it is known
    relative_source: str = ""  # its path from the folder, which still holds if both are moved together
    settings: list[list[str]] = field(default_factory=list)  # the arguments, for each method
    suffix: str | None = None
    model: str = ""  # its digest
    state: str = "done"  # or "stale", "interrupted", or "edited" if the tables no longer hold what was written
    companions: list[str] = field(default_factory=list)  # its overlay and outlines
    counts: dict[str, int] = field(default_factory=dict)  # of its rows in objects.csv and parents.csv, if any
    id: int | None = None

    def is_made_as(self, other: StoredResult) -> bool:
        return (self.settings, self.model) == (other.settings, other.model)

    def note_source(self, name: str, folder: str) -> None:
        """A relative name depends on where its run started, so it does not tell one input from another."""
        if name != STDIN:
            self.source = resolve_folders(name)
            self.relative_source = _relate(self.source, os.path.realpath(folder))

    def is_made_from(self, name: str, folder: str) -> bool:
        if resolve_folders(name) == self.source:
            return True
        return bool(self.file) and identify_name(name) in map(identify_name, self.find_sources(folder))

    def find_sources(self, folder: str) -> list[str]:
        """Where its input is now. The folder may have been moved or copied since, with the inputs or without them."""
        moved = self.relative_source and os.path.normpath(os.path.join(os.path.realpath(folder), self.relative_source))
        paths = dict.fromkeys((self.source, moved))
        found = [path for path in paths if os.path.lexists(path) or os.path.lexists(path.rpartition(SERIES)[0])]
        if len(found) == 2 and all(map(os.path.isfile, found)) and not filecmp.cmp(self.source, moved):
            return [self.source]  # the folder has come to lie beside another file of that name
        return found or [self.file]


class Ledger:
    def __init__(self, database: sqlite3.Connection, folder: str, is_empty: bool) -> None:
        self.database, self.folder, self.is_empty = database, os.path.realpath(folder), is_empty
        with _parsing():
            stored = {} if is_empty else json.loads(database.execute("SELECT facts FROM tables").fetchone()[0])
            self.tables = {name: TableState(**facts) for name, facts in stored.items()}

    def list_results(self) -> list[StoredResult]:
        return [] if self.is_empty else self._select("1")

    def find_results(self, input_name: str, output: str = "") -> list[StoredResult]:
        """Oldest first: all that may be this input's, and all that may have that image, its overlay or its outlines."""
        source = resolve_folders(input_name)
        paths = source, _relate(source, self.folder), source, _relate(source, os.getcwd()), input_name
        condition = "source = ? OR relative = ? OR file IN (?, ?, ?) OR stem = ?"
        return self._select(condition, *map(_path_key, paths), _stem_key(output))

    def replace_results(self, old: Iterable[StoredResult], new: Iterable[StoredResult]) -> None:
        """Like every change, it takes effect with `save`."""
        self.database.executemany("DELETE FROM results WHERE id = ?", [(result.id,) for result in old])
        for result in new:
            facts = json.dumps({name: value for name, value in vars(result).items() if name != "id"})
            paths = map(_path_key, (result.source, result.relative_source, result.file))
            values = *paths, _stem_key(result.output), facts
            result.id = self.database.execute("INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?)", values).lastrowid

    def start_anew(self, results: Iterable[StoredResult], tables: Mapping[str, TableState]) -> None:
        for statement in ("BEGIN", *_SCHEMA):
            self.database.execute(statement)
        self.is_empty, self.tables = False, dict(tables)
        self.replace_results((), results)
        self.save()

    def save(self) -> None:
        facts = json.dumps({name: vars(state) for name, state in self.tables.items()})
        self.database.execute("REPLACE INTO tables (rowid, facts) VALUES (1, ?)", (facts,))
        self.database.commit()

    def _select(self, condition: str, *values: str | None) -> list[StoredResult]:
        found = self.database.execute(f"SELECT id, facts FROM results WHERE {condition} ORDER BY id", values)
        with _parsing():
            return [StoredResult(**json.loads(facts), id=number) for number, facts in found]


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise sqlite3.DatabaseError("changed bytes") from error


def _relate(path: str, start: str) -> str:
    """An absolute path as seen from `start`, with slashes; empty if it is on another drive."""
    folder, name = os.path.split(path)
    with suppress(ValueError):
        return posixpath.normpath(f"{_find_relative_path(folder, start)}/{name}".replace(os.sep, "/"))
    return ""


_find_relative_path = lru_cache(os.path.relpath)  # it is slow, and many inputs share a folder


def _path_key(path: str) -> str | None:
    """What its spellings on any system share; in ASCII, since a name may hold bytes that are no text."""
    return json.dumps(fold_name(posixpath.normpath(path.replace("\\", "/")))) if path else None


def _stem_key(output: str) -> str | None:
    return json.dumps(fold_name(split_extension(output)[0]).removesuffix(".labels")) if output else None


@contextmanager
def open_ledger(folder: str) -> Iterator[Ledger]:
    path = os.path.join(folder, LEDGER_NAME)
    if not os.path.lexists(path):
        open(path, "ab").close()  # SQLite's own would not let a group write
        hide(path)
    # SQLite's locks fail on many network drives, and ours is held. Without syncing, its journal still outlasts a kill.
    address = f"file:{''.join(f'%{byte:02x}' for byte in os.fsencode(path))}?nolock=1"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            database.executescript("PRAGMA synchronous = OFF; PRAGMA page_size = 1024; PRAGMA temp_store = MEMORY")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > VERSION:
                raise OutputError(f"{path} is from a later entthresh: upgrade, or choose another folder with -o")
            yield Ledger(database, folder, is_empty=version < 1)
    except sqlite3.DatabaseError as error:
        if getattr(error, "sqlite_errorname", "").startswith(_FAULTS_OF_THE_DISK):
            raise OutputError(f"cannot write {path}: {error}") from error
        os.unlink(path)
        raise DamagedLedgerError from error
    finally:
        with suppress(OSError):
            if not os.path.getsize(path):
                os.unlink(path)
