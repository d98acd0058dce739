"""Staging and writing the rows of objects.csv and parents.csv.

objects.csv has a row for each object, and parents.csv for each larger object of `--within`. An object belongs to the
label image in its `output` column, and so to the input whose rows name that image.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from entropy_cli.batch.rows import POSITION_COLUMNS, Row, format_entry
from entropy_cli.batch.store.table import Entries, Table
from entropy_cli.core.files import CommitStep
from entropy_cli.core.planes import Array
from entropy_cli.core.records import record

OBJECTS_CSV = "objects.csv"  # the table with a row for each object
PARENTS_CSV = "parents.csv"  # the table with a row for each larger object of `--within`
_FRAME_COLUMNS = ("file", "frame", "channel")  # which tell the frame that an object is in
FIRST_OBJECT_COLUMNS = {  # the columns that each table begins with, whatever the options
    OBJECTS_CSV: (*_FRAME_COLUMNS, "label", "area", "perimeter", "diameter", "circularity", "x", "y", "border", "unit"),
    PARENTS_CSV: (*_FRAME_COLUMNS, "parent", "objects", "area", "parent_area", "unit"),
}
_BLOCK_OBJECTS = 1 << 14  # how many objects are turned into text at a time, which bounds the memory for it

Columns = dict[str, Array]  # by a column's name, a 1-D array with a value for each object


@dataclass
class StagedObjects:
    """An input's rows for objects.csv or parents.csv, which a worker writes to a file in the staging folder.

    For each frame, the file has a line of JSON: the entries that its objects have in common, the names of the other
    columns, and the number of objects. A line of comma-separated values for each object follows.
    """

    table: str  # the name of the table that the rows are for
    path: str  # of the staged file
    count: int = 0  # of the objects so far
    # The measured columns that go before `method` and `output`, and those that go after. The dicts are ordered sets.
    leading_columns: dict[str, None] = field(default_factory=dict)
    trailing_columns: dict[str, None] = field(default_factory=dict)

    def add_frame(self, row: Row, leading: Columns, trailing: Columns) -> None:
        """Append a line for each of a frame's measured objects to the temporary file at `self.path`.

        `row` is the frame's row in measure.csv, from which they take their file, frame, unit and the like. `leading`
        and `trailing` are their measurements, for the columns before and after `method` and `output`.
        """
        self.leading_columns |= dict.fromkeys(leading)
        self.trailing_columns |= dict.fromkeys(trailing)
        measurements = leading | trailing
        count = len(leading["area"])
        names = (*FIRST_OBJECT_COLUMNS[self.table], "method", *(POSITION_COLUMNS if self.table == OBJECTS_CSV else ()))
        common_entries = {name: format_entry(name, row.get(name)) for name in names}
        with open(self.path, "a" if self.count else "w", encoding="ascii") as file:  # a cluster may repeat a job
            self.count += count
            file.write(json.dumps([common_entries, list(measurements), count]) + "\n")
            for start in range(0, count, _BLOCK_OBJECTS):
                texts = (_format_values(values[start : start + _BLOCK_OBJECTS]) for values in measurements.values())
                file.write("\n".join(map(",".join, zip(*texts, strict=True))) + "\n")


def _format_values(values: Array) -> list[str]:
    """Return a 1-D array's values as text that reads back exactly. Booleans become 0 and 1, and NaN becomes ""."""
    texts = list(map(repr, (values.view(np.uint8) if values.dtype.kind == "b" else values).tolist()))
    return [text.replace("nan", "") for text in texts] if np.isnan(values).any() else texts


def list_object_columns(table_name: str, staged: Collection[StagedObjects]) -> list[str]:
    """Return the columns of objects.csv or parents.csv that the new rows in `staged` fill, in order.

    A name may occur more than once.
    """
    columns = [*FIRST_OBJECT_COLUMNS[table_name], *(name for objects in staged for name in objects.leading_columns)]
    columns += ["method", "output", *(name for objects in staged for name in objects.trailing_columns)]
    return columns + list(POSITION_COLUMNS if staged and table_name == OBJECTS_CSV else ())


def prepare_object_rows(
    table: Table,
    table_name: str,
    staged: Mapping[str, StagedObjects],
    outdated_outputs: Collection[str],
    staging_folder: str,
) -> CommitStep:
    """Return a function that updates objects.csv or parents.csv when called, dropping old rows and adding new.

    The rows of the label images in `outdated_outputs` go. `staged` holds the workers' temporary files of new rows, by
    the name of their label image. What the user has entered for an object that is still the same passes to its new row.
    """
    user_entries = {}
    user_columns = table.user_columns
    if user_columns and outdated_outputs and staged:
        for output, row in table.read_rows(outdated_outputs):
            if any(map(row.get, user_columns)):
                user_entries[_identify_object(output, row)] = {column: row[column] for column in user_columns}
    added = [_StagedRows(objects.path, output, user_entries) for output, objects in staged.items() if objects.count]
    columns = list_object_columns(table_name, staged.values())
    return table.prepare_update(columns, added, staging_folder, outdated_outputs)


@record
class _StagedRows:
    """The rows in a file of staged objects. They are streamed from it, and can be iterated over more than once."""

    path: str
    output: str  # the name of their label image
    user_entries: dict[Hashable, Entries]  # by `_identify_object`

    def __iter__(self) -> Iterator[Entries]:
        """Yield each object's row, with its label image's name and whatever the user had entered for it."""
        with open(self.path, encoding="ascii") as file:
            for common_entries, names, count in map(json.loads, file):
                common_entries["output"] = format_entry("output", self.output)
                for line in islice(file, count):
                    row = common_entries.copy()
                    row.update(zip(names, line[:-1].split(","), strict=True))
                    if self.user_entries:
                        row |= self.user_entries.get(_identify_object(self.output, row), {})
                    yield row


def _identify_object(output: str, row: Entries) -> Hashable:
    """Return a key that is equal for the rows of the same object in two runs; None if its figures are not numbers.

    The key holds the object's frame, number, area and, except for a parent, its centre. The figures are rounded to four
    digits, since a spreadsheet may have rounded them.
    """
    is_parent = list(row)[3] == "parent"
    number_column, *figure_columns = ("parent", "parent_area") if is_parent else ("label", "area", "x", "y")
    with suppress(ValueError):
        rounded = (f"{float(row[name].replace(',', '.')):.4g}" for name in figure_columns)
        return output, row["frame"], row["channel"], row[number_column], *rounded
    return None
