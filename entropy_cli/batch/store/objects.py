"""`objects.csv`, with a row for each object, and `parents.csv`, with one for each larger object of `--within`.

An object belongs to the label image in its `output`, and so to the input whose rows name that image.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from entropy_cli.batch.rows import PLACE_COLUMNS, Row, entry
from entropy_cli.batch.store.table import Entries, Table
from entropy_cli.core.files import Step
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record

OBJECTS, PARENTS = "objects.csv", "parents.csv"
_FRAME = ("file", "frame", "channel")
FIRST_OBJECT_COLUMNS = {
    OBJECTS: (*_FRAME, "label", "area", "perimeter", "diameter", "circularity", "x", "y", "border", "unit"),
    PARENTS: (*_FRAME, "parent", "objects", "area", "parent_area", "unit"),
}
_BLOCK = 1 << 14  # objects that are turned into text at a time

Columns = dict[str, Array]


@dataclass
class StagedObjects:
    """One input's rows for one of the two tables, in a file of the staging folder.

    For each frame, it holds a line of JSON with what the objects share, and then a line of figures for each object.
    """

    table: str
    path: str
    count: int = 0
    leading: dict[str, None] = field(default_factory=dict)  # the columns before `method` and `output`, in order
    trailing: dict[str, None] = field(default_factory=dict)

    def add_frame(self, row: Row, objects: Columns, added: Columns) -> None:
        self.leading |= dict.fromkeys(objects)
        self.trailing |= dict.fromkeys(added)
        figures, count = objects | added, len(objects["area"])
        names = (*FIRST_OBJECT_COLUMNS[self.table], "method", *(PLACE_COLUMNS if self.table == OBJECTS else ()))
        shared = {name: entry(name, row.get(name)) for name in names}
        with open(self.path, "a" if self.count else "w", encoding="ascii") as file:  # a cluster may repeat a job
            self.count += count
            file.write(json.dumps([shared, list(figures), count]) + "\n")
            for start in range(0, count, _BLOCK):
                texts = (_format_figures(values[start : start + _BLOCK]) for values in figures.values())
                file.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")


def _format_figures(values: Array) -> list[str]:
    texts = list(map(repr, (values.view(np.uint8) if values.dtype.kind == "b" else values).tolist()))
    return [text.replace("nan", "") for text in texts] if np.isnan(values).any() else texts


def list_columns(table_name: str, staged: Collection[StagedObjects]) -> list[str]:
    """Those that they fill, in order."""
    columns = [*FIRST_OBJECT_COLUMNS[table_name], *(name for objects in staged for name in objects.leading)]
    columns += ["method", "output", *(name for objects in staged for name in objects.trailing)]
    return columns + list(PLACE_COLUMNS if staged and table_name == OBJECTS else ())


def prepare_objects(
    table: Table, name: str, staged: Mapping[str, StagedObjects], outdated: Collection[str], staging: str
) -> Step:
    """The step that drops the objects of the `outdated` outputs, and adds those that are staged, by output."""
    notes, users_columns = {}, table.users_columns
    for output, row in table.read_rows(outdated) if users_columns and outdated and staged else ():
        if any(map(row.get, users_columns)):
            notes[_identify_object(output, row)] = {column: row[column] for column in users_columns}
    added = [_NewRows(objects.path, output, notes) for output, objects in staged.items() if objects.count]
    return table.prepare(list_columns(name, staged.values()), added, staging, outdated)


@record
class _NewRows:
    path: str
    output: str
    notes: dict[Hashable, Entries]  # the user's entries, by object

    def __iter__(self) -> Iterator[Entries]:
        with open(self.path, encoding="ascii") as file:
            for shared, names, count in map(json.loads, file):
                shared["output"] = entry("output", self.output)
                for line in islice(file, count):
                    row = shared.copy()
                    row.update(zip(names, line[:-1].split(","), strict=True))
                    yield row | self.notes.get(_identify_object(self.output, row), {}) if self.notes else row


def _identify_object(output: str, row: Entries) -> Hashable:
    """A user's note stays with an object that is still the same. A spreadsheet may have rounded the figures."""
    number, *figures = ("parent", "parent_area") if list(row)[3] == "parent" else ("label", "area", "x", "y")
    with suppress(ValueError):
        rounded = (f"{float(row[name].replace(',', '.')):.4g}" for name in figures)
        return output, row["frame"], row["channel"], row[number], *rounded
    return None
