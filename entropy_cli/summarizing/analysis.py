"""The steps from the folders of `measure` to a row of figures for each group, for the command and the library."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence

from entropy_cli.core.options import require
from entropy_cli.core.paths import identify_file
from entropy_cli.core.records import record
from entropy_cli.core.text import format_count
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.summarizing import mixing
from entropy_cli.summarizing.cutoffs import choose_cutoff_method, find_cutoff
from entropy_cli.summarizing.entries import find_column, list_some, make_unknown_column_error, split_column_lists
from entropy_cli.summarizing.figures import Figures, compute_figures
from entropy_cli.summarizing.groups import (
    Groups,
    align_columns,
    group_images,
    has_namesakes,
    list_run_columns,
    place_unread_images,
)
from entropy_cli.summarizing.names import add_name_columns
from entropy_cli.summarizing.plate_maps import join_plate_map, read_plate_map
from entropy_cli.summarizing.quantities import Condition, Quantity, parse_condition, parse_quantity
from entropy_cli.summarizing.tables import IMAGE_COLUMNS, Image, ResultFolder

_DEFAULT_METHOD = "otsu"  # for a cutoff
_DEFAULT_COLUMN = "area"


@record
class Run:
    """The images that have the same method, suffix and channel, and so the same cutoff."""

    title: str  # what tells it from the other runs, such as "method li"; empty if there are none
    images: list[Image]
    cutoff: float | None  # None without a condition, or if none was found


@record
class Analysis:
    """A summary, with everything that its report shows."""

    rows: list[Figures]  # for each group, in natural order: its text in each of the `keys`, and then its figures
    keys: list[str]  # the columns that the images are grouped by
    run_columns: list[str]  # those of them that tell the runs apart
    runs: list[Run]
    quantities: list[Quantity]
    condition: Condition | None
    warnings: list[str]  # reasons to doubt the figures
    remarks: list[str]  # what was done unasked

    @property
    def lacks_cutoff(self) -> bool:
        """Return whether the method found no cutoff for some run that has objects."""
        runs_with_objects = (run for run in self.runs if any(image.count for image in run.images))
        return bool(self.condition) and any(run.cutoff is None for run in runs_with_objects)


def analyse_folders(
    folders: Sequence[str],
    *,
    names: str | None,
    join: str | None,
    by: Sequence[str],
    columns: Sequence[str],
    positive: str | None,
    method: str | None,
) -> Analysis:
    """Return the summary of the tables in `folders`. The other arguments are the command's options, as typed."""
    warnings: list[str] = []
    chosen = choose_cutoff_method(_DEFAULT_METHOD if method is None else method)
    distinct_folders = {identify_file(path): os.path.normpath(path) for path in folders}.values()
    result_folders = [ResultFolder(path, warnings) for path in distinct_folders]

    # All that the user has typed is checked before the objects are read, which takes most of the time.
    object_columns = list(dict.fromkeys(name for folder in result_folders for name in folder.object_columns))
    object_columns = object_columns or [_DEFAULT_COLUMN]  # if every input failed, there is no objects.csv
    texts = split_column_lists(columns, object_columns) or [_DEFAULT_COLUMN]
    parsed = (parse_quantity(text, object_columns, "--columns") for text in texts)
    quantities = list({quantity.name: quantity for quantity in parsed}.values())
    condition = None if positive is None else parse_condition(positive, object_columns)
    needs_method = condition is not None and condition.cutoff is None
    require(method is None or needs_method, "-m finds a cutoff, so it needs --positive with a column and no cutoff")
    images = [image for folder in result_folders for image in folder.images]
    images, keys, run_columns = _label_images(images, names, join, by, warnings)

    used_quantities = {quantity.name: quantity for quantity in quantities + ([condition.quantity] if condition else [])}
    used_columns = list(dict.fromkeys(name for quantity in used_quantities.values() for name in quantity.columns))
    for folder in result_folders:
        folder.read_objects(used_columns)
    remarks = [f"the results differ in {' and '.join(run_columns)}, and are kept apart"] if run_columns else []
    warnings += _describe_troubles([image for folder in result_folders for image in folder.images])

    groups = group_images(images, keys)
    for key, members in groups.items():
        title = f"the group of {describe_group(keys, key)}"
        mixing.check_units(_select_measured(members), title)
        for column in used_columns:
            mixing.check_channel_is_in_all(members, column, object_columns, title)
    runs = {}
    for key, members in group_images(images, run_columns).items():
        title = describe_group(run_columns, key)
        cutoff, run_warnings, run_remarks = _analyse_run(_select_measured(members), used_quantities, condition, chosen)
        warnings += (f"{title}: {text}" if title else text for text in run_warnings)
        remarks += (f"{title}: {text}" if title else text for text in run_remarks)
        runs[key] = Run(title, members, cutoff)
    if needs_method and run_columns:
        remarks.append(f"each {' and '.join(run_columns)} has a cutoff of its own")

    rows = _make_rows(groups, keys, run_columns, runs, quantities, condition, remarks)
    return Analysis(rows, keys, run_columns, list(runs.values()), quantities, condition, warnings, remarks)


def describe_group(columns: Sequence[str], texts: Sequence[str]) -> str:
    """Return a group's text in these columns for a message, as in "plate 1, well A01"."""
    return ", ".join(f"{column} {text or '(none)'}" for column, text in zip(columns, texts, strict=True))


def _label_images(
    images: list[Image], names: str | None, join: str | None, by: Sequence[str], warnings: list[str]
) -> tuple[list[Image], list[str], list[str]]:
    """Give the images the columns from their names and from the map, and choose the columns to group them by.

    Return the images, with those that could not be read placed in their groups; the columns to group by; and those of
    them that tell the runs apart.
    """
    align_columns(images)
    fields = [] if names is None else add_name_columns(images, names)
    run_columns = list_run_columns(images)
    # A column such as `time` that no image fills must not be joined to a map's column of that name.
    filled_columns = [name for name in images[0].columns if any(image.columns[name] for image in images)]
    plate_map = None if join is None else read_plate_map(join, filled_columns)
    added_columns = plate_map.added_columns if plate_map else []
    known_columns = list(dict.fromkeys([*fields, *added_columns, *filled_columns]))
    known_columns += [name for name in images[0].columns if not find_column(name, known_columns)]

    keys = []
    for name in split_column_lists(by, known_columns):
        if not (column := find_column(name, known_columns)):
            raise make_unknown_column_error("--by", name, known_columns, "--names and --join add others")
        keys.append(column)
    keys = keys or ["file", *fields, *added_columns]
    if "file" in keys and has_namesakes(images):
        keys.insert(0, "folder")
    keys = list(dict.fromkeys([*keys, *run_columns]))

    placed_columns = {*keys, *(plate_map.keys if plate_map else ())} - {*fields, *added_columns}
    images = place_unread_images(images, placed_columns)
    if plate_map:
        join_plate_map(images, plate_map, warnings)
    warnings += mixing.find_spelling_warnings(images, [name for name in keys if name not in IMAGE_COLUMNS])
    return images, keys, run_columns


def _analyse_run(
    images: Sequence[Image], quantities: dict[str, Quantity], condition: Condition | None, chosen: ChosenMethod
) -> tuple[float | None, list[str], list[str]]:
    """Return the cutoff for a run's measured images, if there is any, and the warnings and remarks about them.

    Raise `InputError` if any of the `quantities` or the cutoff would not mean the same in all.
    """
    for column in (column for quantity in quantities.values() for column in quantity.columns):
        mixing.check_markers(images, column)
    warnings = [*mixing.find_settings_warnings(images), *_describe_gaps(images, quantities)]
    remarks: list[str] = []
    cutoff = condition.cutoff if condition else None
    if condition and images:
        quantity = condition.quantity
        if quantity.has_unit:
            mixing.check_units(images, f"a cutoff for {quantity.name}")
        if cutoff is None:
            cutoff = find_cutoff(quantity.compute_values(images), chosen, quantity.name, warnings, remarks)
    return cutoff, warnings, remarks


def _make_rows(
    groups: Groups,
    keys: list[str],
    run_columns: list[str],
    runs: dict[tuple[str, ...], Run],
    quantities: list[Quantity],
    condition: Condition | None,
    remarks: list[str],
) -> list[Figures]:
    """Return a row for each group. A key that has the name of a figure gets the ending _user, with a remark."""
    figure_columns, headings = compute_figures([], quantities, condition, None), []
    for name in keys:
        heading = name
        while heading in figure_columns or (heading != name and heading in keys):
            heading += "_user"
        headings.append(heading)
        remarks += [f"your column {name} is called {heading}, since the summary has a column of that name"] * (
            heading != name
        )
    rows = []
    for key, members in groups.items():
        cutoff = runs[tuple(members[0].columns[name] for name in run_columns)].cutoff
        rows.append(
            {**dict(zip(headings, key, strict=True)), **compute_figures(members, quantities, condition, cutoff)}
        )
    return rows


def _select_measured(images: Sequence[Image]) -> list[Image]:
    """Return the images that did not fail."""
    return [image for image in images if not image.failure]


def _describe_troubles(images: Sequence[Image]) -> Iterator[str]:
    """Yield a warning that names the images that failed, and one that counts those that have a warning."""
    if failures := [f"{image.path} ({image.failure})" for image in images if image.failure]:
        count = format_count(len(failures), "image")
        yield f"{count} failed, and counted only in the columns images and errors: {list_some(failures)}"
    if warned := [image for image in _select_measured(images) if image.warnings]:
        words = Counter(word for image in warned for word in image.warnings)
        counts = ", ".join(f"{count} {word}" for word, count in words.most_common())
        paths = list_some(image.path for image in warned)
        yield f"the figures include {format_count(len(warned), 'image')} with a warning ({counts}): {paths}"


def _describe_gaps(images: Sequence[Image], quantities: dict[str, Quantity]) -> Iterator[str]:
    """Yield a warning for each quantity that some of a run's objects lack, and one if its groups have unlike units."""
    object_count = sum(image.count for image in images)
    for name, quantity in quantities.items():
        if missing_count := object_count - len(quantity.compute_values(images)):
            yield f"{name} has no value for {missing_count} of {object_count} objects, which its figures leave out"
    units = sorted({image.size_unit for image in images})
    if len(units) > 1 and any(quantity.has_unit for quantity in quantities.values()):
        yield f"sizes cannot be compared between the groups, since they are in {' and '.join(units)}"
