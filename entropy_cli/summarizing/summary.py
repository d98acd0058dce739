"""The library's `summarize`, and the `Summary` that it returns."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from entropy_cli.core.errors import InputError, describe_error_with_path
from entropy_cli.core.options import require
from entropy_cli.summarizing.analysis import analyse_folders

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Summary:
    """The figures of each group of images, as `summarize` returns them.

    Attributes
    ----------
    rows : list of dict
        A row for each group, in natural order, with the command's columns. The group's own columns hold text, and a
        figure that is unknown is None. `pandas.DataFrame(rows)` makes a table of it.
    warnings : list of str
        The reasons to doubt the figures, such as images that failed or values that show no two groups.
    remarks : list of str
        What was done unasked, such as keeping two methods apart.

    Examples
    --------
    >>> from entropy_cli import Summary
    >>> summary = Summary([{"well": "A01", "objects": 12}, {"well": "A02", "objects": 0}], [], [])
    >>> {row["well"]: row["objects"] for row in summary.rows}
    {'A01': 12, 'A02': 0}
    """

    rows: list[dict[str, Any]]
    warnings: list[str]
    remarks: list[str]


def summarize(
    folders: Path | Iterable[Path],
    *,
    names: str | None = None,
    join: Path | None = None,
    by: str | Iterable[str] = (),
    columns: str | Iterable[str] = (),
    positive: str | None = None,
    method: str | None = None,
) -> Summary:
    r"""Sum up the tables of `entthresh measure` by file, well or dose. No image is opened, and no file is changed.

    Parameters
    ----------
    folders : path or iterable of paths
        The output folders of `entthresh measure`.
    names : str, optional
        A pattern that makes columns from each file's name without its extension, such as "{plate}_{well}_s{site}*".
    join : path, optional
        A CSV file with more columns, such as each well's dose. It is joined on the columns that the images have too.
    by : str or iterable of str, optional
        The columns that make the groups. By default, each file is a group.
    columns : str or iterable of str, optional
        The columns of objects.csv to describe, or ratios such as "mean_1/mean_0". By default "area".
    positive : str, optional
        Which objects are positive, such as "mean_1>300" or "area<50". With a bare column, `method` finds the cutoff.
    method : str, optional
        Any method that needs only a histogram, with its parameters. By default "otsu".

    Returns
    -------
    Summary
        A row for each group, and the warnings. If no cutoff is found, nothing is raised, and a warning says why.

    Raises
    ------
    EntthreshError
        For a wrong argument, a table that cannot be read, or figures that would mix unlike units or markers.

    Examples
    --------
    The tables are written by hand here, with only the columns that are needed:

    >>> import pathlib, tempfile
    >>> from entropy_cli import summarize
    >>> tables = {
    ...     "measure.csv": [
    ...         "file,frame,channel,method,foreground,status,output,objects,unit",
    ...         "plate_A01.png,0,gray,otsu,0.5,ok,labels.png,2,px",
    ...     ],
    ...     "objects.csv": [
    ...         "file,frame,channel,area,output",
    ...         "plate_A01.png,0,gray,10,labels.png",
    ...         "plate_A01.png,0,gray,30,labels.png",
    ...     ],
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for name, lines in tables.items():
    ...         _ = pathlib.Path(folder, name).write_text("\n".join(lines))
    ...     summary = summarize(folder, names="*_{well}", by="well", positive="area>25")
    >>> [(row["well"], row["objects"], row["area_mean"], row["positive_percent"]) for row in summary.rows]
    [('A01', 2, 20.0, 50.0)]
    """
    paths = _list_texts(folders, "folders")
    require(paths, "folders must name at least one folder")
    for name, value in {"names": names, "positive": positive, "method": method}.items():
        require(value is None or isinstance(value, str), f"{name} must be text, not {type(value).__name__}")
    require(join is None or isinstance(join, str | os.PathLike), "join must be the path of a CSV file")
    try:
        analysis = analyse_folders(
            paths,
            names=names,
            join=None if join is None else os.fspath(join),
            by=_list_texts(by, "by"),
            columns=_list_texts(columns, "columns"),
            positive=positive,
            method=method,
        )
    except OSError as error:
        raise InputError(describe_error_with_path(error)) from error
    return Summary(analysis.rows, analysis.warnings, analysis.remarks)


def _list_texts(value: Any, name: str) -> list[str]:
    """Return an argument that is one text or path, or several, as a list of str. Anything else is refused."""
    items = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    require(all(isinstance(item, str | os.PathLike) for item in items), f"{name} must be text, or a list of texts")
    return [os.fspath(item) for item in items]
