"""The report of `summarize`: the warnings, the table, and for each run its histograms, plates and groups."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import IO

from entropy_cli.core.text import format_count
from entropy_cli.report import charts, page
from entropy_cli.summarizing.analysis import Analysis, Run, describe_group
from entropy_cli.summarizing.cutoffs import drop_outliers
from entropy_cli.summarizing.entries import find_column, parse_well
from entropy_cli.summarizing.figures import COUNT_COLUMNS, POSITIVE_COLUMNS, Figures, compute_figures
from entropy_cli.summarizing.groups import gather, group_images
from entropy_cli.summarizing.quantities import Quantity
from entropy_cli.summarizing.tables import Image
from entropy_cli.summarizing.text import format_for_people

_MAX_GROUP_CHARTS = 1536  # in each run, as on the largest plate; more would slow the browser and go unseen
_MAX_TABLE_ROWS = 10_000  # for the same reason


def write_report(file: IO[bytes], analysis: Analysis, command: str) -> None:
    """Write the web page of a summary. `command` is the one that made it."""
    rows = analysis.rows
    images = [image for run in analysis.runs for image in run.images]
    totals = (
        f"{format_count(sum(image.count for image in images), 'object')} in {format_count(len(images), 'image')} and "
        f"{format_count(len(rows), 'group')}."
    )
    # The percentage is what most readers come for, so it goes before the many statistics.
    header = list(rows[0])
    leading = header[: len(analysis.keys) + len(COUNT_COLUMNS)] + list(POSITIVE_COLUMNS if analysis.condition else ())
    header = list(dict.fromkeys(leading + header))
    lines = [[format_for_people(name, row[name]) for name in header] for row in rows[:_MAX_TABLE_ROWS]]
    parts = [
        page.format_heading("entthresh summarize", 1),
        page.format_command("Command", command),
        page.format_paragraph(totals),
        *(page.format_paragraph(text, "warning") for text in analysis.warnings),
        *map(page.format_paragraph, analysis.remarks),
        page.format_heading("Groups" if len(lines) == len(rows) else f"The first {len(lines)} groups; -o writes all"),
        page.format_table([header, *lines]),
    ]
    for run in analysis.runs:
        if run.title:
            parts.append(page.format_heading(run.title, 1))
        parts += _format_run(analysis, run)
    page.write_page(file, "entthresh summarize", "summary", parts, has_viewer=False)


def _format_run(analysis: Analysis, run: Run) -> Iterator[str]:
    """Yield the HTML of a run: the histogram with the cutoff, the plates, the groups, and other columns' histograms."""
    main = analysis.condition.quantity if analysis.condition else analysis.quantities[0]
    marked = _mark_cutoff(analysis, run)
    panels = list(_make_panels(main, run))
    for title, images, axis in panels:
        yield from _format_histogram(title, main, images, axis, marked)
        if analysis.condition and run.cutoff is not None:
            figures = compute_figures(images, [], analysis.condition, run.cutoff)
            condition = f"{main.name} {analysis.condition.sign} {format_for_people('cutoff', run.cutoff)}"
            yield page.format_paragraph(
                f"{_describe_objects(figures)}. Those with {condition} are positive, and orange."
            )
    yield from _format_plates(analysis, run)
    for title, images, axis in panels:
        yield from _format_group_charts(analysis, run, title, main, images, axis)
    for quantity in analysis.quantities:
        for title, images, axis in _make_panels(quantity, run) if quantity.name != main.name else ():
            yield from _format_histogram(title, quantity, images, axis, None)


def _mark_cutoff(analysis: Analysis, run: Run) -> charts.Cutoff | None:
    """Return the run's cutoff as the charts take it, or None if it has none."""
    return None if run.cutoff is None or not analysis.condition else charts.Cutoff(run.cutoff, analysis.condition.sign)


def _make_panels(quantity: Quantity, run: Run) -> Iterator[tuple[str, list[Image], charts.Axis]]:
    """Yield a title, the images and an axis for each histogram of a quantity: one for each unit that it is in."""
    units = list(dict.fromkeys(image.size_unit for image in run.images if not image.failure and quantity.has_unit))
    by_unit = gather(run.images, lambda image: image.size_unit if len(units) > 1 else "")
    for unit, images in by_unit.items():
        if len(values := drop_outliers(quantity.compute_values(images))):
            title = f"{quantity.name}, of the images in {unit}" if unit else quantity.name
            yield title, images, charts.choose_axis(values)


def _format_histogram(
    title: str, quantity: Quantity, images: Sequence[Image], axis: charts.Axis, cutoff: charts.Cutoff | None
) -> Iterator[str]:
    """Yield the HTML of a heading and the histogram of all the images' objects."""
    values = quantity.compute_values(images)
    yield page.format_heading(f"All objects by {title}" + ", on a logarithmic axis" * axis.is_logarithmic)
    yield charts.draw_histogram(values, axis, cutoff)
    if outside_count := int(((values < axis.low) | (values > axis.high)).sum()):
        yield page.format_paragraph(f"The bars at the ends include {format_count(outside_count, 'extreme value')}.")


def _format_group_charts(
    analysis: Analysis, run: Run, title: str, quantity: Quantity, images: Sequence[Image], axis: charts.Axis
) -> Iterator[str]:
    """Yield the HTML of a small histogram for each group, all on the same axis."""
    keys = [name for name in analysis.keys if name not in analysis.run_columns] or analysis.keys
    groups = list(group_images(images, keys).items())
    which = "Each group" if len(groups) <= _MAX_GROUP_CHARTS else f"The first {_MAX_GROUP_CHARTS} groups"
    yield page.format_heading(f"{which} by {title}")
    yield page.format_paragraph(
        f"Each axis runs from {axis.low:.4g} to {axis.high:.4g}, as above, and each tallest bar fills its chart."
    )
    yield "<div class=groups>"
    for key, members in groups[:_MAX_GROUP_CHARTS]:
        figures = compute_figures(members, [], analysis.condition, run.cutoff)
        name = page.escape_text(describe_group(keys, key).removeprefix("file "))
        chart = charts.draw_small_histogram(quantity.compute_values(members), axis, _mark_cutoff(analysis, run))
        caption = f"<figcaption><b>{name}</b> {_describe_objects(figures)}</figcaption>"
        yield f"<figure{' class=troubled' * bool(figures['errors'])}>{caption}{chart}</figure>"
    yield "</div>"


def _format_plates(analysis: Analysis, run: Run) -> Iterator[str]:
    """Yield the HTML of a map for each plate, all on one scale of colours; or nothing if there are no wells."""
    well_column, plate_column = (find_column(name, run.images[0].columns) for name in ("well", "plate"))
    if not well_column:
        return
    # Without a column for it, each folder may be another plate.
    plate_keys = [plate_column or "folder"]
    plates: dict[str, dict[tuple[int, int], charts.Well]] = {}
    for key, images in group_images(run.images, plate_keys).items():
        by_well = gather(images, lambda image: parse_well(image.columns[well_column]))
        wells = {place: _make_well(analysis, run, members, well_column) for place, members in by_well.items() if place}
        if wells:
            plates[describe_group(plate_keys, key)] = wells
    highest = max((well.value or 0 for wells in plates.values() for well in wells.values()), default=0)
    meaning, top = ("Percent positive", 100.0) if analysis.condition else ("Objects per image", highest)
    for title, wells in plates.items():
        yield page.format_heading(f"{meaning} in each well" + f": {title}" * bool(plate_column or len(plates) > 1))
        yield charts.draw_plate(wells, top)
    if plates:
        yield page.format_paragraph(charts.PLATE_LEGEND)


def _make_well(analysis: Analysis, run: Run, images: Sequence[Image], well_column: str) -> charts.Well:
    """Return what a plate's map shows of a well: its percentage of positive objects, or else its objects per image."""
    figures = compute_figures(images, [], analysis.condition, run.cutoff)
    counts = [image.count for image in images if not image.failure]
    value = figures["positive_percent"] if analysis.condition else sum(counts) / len(counts) if counts else None
    keys = [name for name in analysis.keys if len({image.columns[name] for image in images}) == 1]
    keys = list(dict.fromkeys([well_column, *keys]))
    description = f"{describe_group(keys, [images[0].columns[name] for name in keys])}: {_describe_objects(figures)}"
    return charts.Well(None if value is None else float(value), description, len(images), len(images) - len(counts))


def _describe_objects(figures: Figures) -> str:
    """Return a group's counts as text, such as "40 objects, 12.5% positive, 1 of 4 images failed"."""
    objects, percent = figures["objects"], figures.get("positive_percent")
    parts = (
        format_count(objects, "object") if isinstance(objects, int) else "",
        "" if percent is None else f"{percent:.1f}% positive",
        f"{figures['errors']} of {figures['images']} images failed" if figures["errors"] else "",
    )
    return ", ".join(filter(None, parts))
