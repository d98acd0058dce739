"""The options that `threshold`, `quantize` and `compare` share, and the records that they are gathered into."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

DEFAULT_OUTPUT = "entthresh-out"


def combined(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def gathered(record: type[T], values: Mapping[str, Any], **given: Any) -> T:
    """A dataclass filled from the options of the same names."""
    names = (field.name for field in dataclasses.fields(record))  # type: ignore[arg-type]
    return record(**{name: values[name] for name in names if name in values} | given)


def complete_method(ctx: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from entropy_cli.methods.registry import all_methods

    usable = (method for method in all_methods() if method.additive or ctx.command.name != "quantize")
    return [method.name for method in usable if method.name.startswith(typed.lower())]


def method_option(default: str) -> Callable[[F], F]:
    help_text = "NAME or NAME:key=value,...; see 'entthresh methods'."
    return click.option(
        "-m",
        "--method",
        default=default,
        show_default=True,
        metavar="METHOD",
        shell_complete=complete_method,
        help=help_text,
    )


@dataclass(frozen=True)
class BatchOptions:
    inputs: tuple[str, ...]
    files_from: str | None
    null: bool
    output: str | None
    csv_file: str | None
    as_json: bool
    no_images: bool
    mask: str | None
    jobs: int | None
    scheduler: str | None
    quiet: bool
    verbose: bool
    truth: str | None = None
    report: str | None = None


input_options = combined(
    click.argument("inputs", nargs=-1, type=click.Path(allow_dash=True, readable=False)),
    click.option(
        "--files-from",
        type=click.Path(exists=True, dir_okay=False, allow_dash=True),
        help="Read input paths from this file, or from stdin with -.",
    ),
    click.option("-0", "--null", is_flag=True, help="Those paths are separated by NULs, as find -print0 writes them."),
    click.option("--channel", metavar="NAME", help="luma (the default), r, g, b, alpha, or an index from 0."),
    click.option(
        "--mask",
        type=click.Path(exists=True),
        metavar="FILE_OR_DIR",
        help="Use only the pixels where this mask is not zero.",
    ),
    click.option(
        "--ignore", multiple=True, metavar="VALUE", help="Leave out a value, black or white. May be repeated."
    ),
    click.option(
        "--scope",
        type=click.Choice(["frame", "file", "batch"], case_sensitive=False),
        default="frame",
        show_default=True,
        help="What shares its thresholds.",
    ),
    click.option(
        "--max-pixels",
        type=click.IntRange(min=1),
        metavar="N",
        help="Refuse larger frames.  [default: 2^30, for what must be decoded whole]",
    ),
)

criterion_options = combined(
    click.option("--invert", is_flag=True, help="The objects are dark, as ink is."),
    click.option("--bins", type=int, metavar="N", help="Search N equal bins instead of every value."),
    click.option("--smooth", is_flag=True, help="Smooth the histogram first (weights 1 2 3 2 1)."),
    click.option(
        "--min-fraction",
        type=float,
        default=0.0,
        metavar="F",
        help="Give every class at least this share of the pixels.",
    ),
    click.option(
        "--blur", type=float, default=0.0, metavar="SIGMA", help="Denoise first, with a Gaussian of SIGMA pixels."
    ),
    click.option("--flatten", is_flag=True, help="Remove uneven background first."),
    click.option(
        "--flatten-scale",
        type=int,
        metavar="N",
        help="Flatten, keeping objects up to N pixels thick.  [default: measured]",
    ),
)

mask_options = combined(
    click.option("--window", type=int, metavar="N", help="Let the threshold vary, from windows of N pixels."),
    click.option("--despeckle", is_flag=True, help="Remove lone pixels from the mask."),
)

output_options = combined(
    click.option(
        "-o",
        "--output",
        type=click.Path(allow_dash=True, readable=False),
        help=f"A folder; for one input also an image's name, or -.  [default: {DEFAULT_OUTPUT}]",
    ),
    click.option(
        "--format",
        "format_name",
        metavar="NAME",
        help="png, tiff, bmp, gif, webp, jp2, pnm or npy.  [default: png; tiff for TIFF and stacks]",
    ),
    click.option("--csv", "csv_file", type=click.Path(dir_okay=False), help="Write this run's rows to a file as well."),
    click.option("--json", "as_json", is_flag=True, help="Print rows as JSON Lines."),
    click.option("--no-images", is_flag=True, help="Write no image and no folder."),
    click.option("--overwrite", is_flag=True, help="Replace outputs that belong to other inputs."),
    click.option(
        "--skip-existing", is_flag=True, help="Keep the outputs that are there, to finish an interrupted run."
    ),
)

run_options = combined(
    click.option("-j", "--jobs", type=click.IntRange(min=1), metavar="N", help="Workers.  [default: the usable cores]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster, which must share the file system."),
    click.option("-q", "--quiet", is_flag=True, help="Only errors on stderr."),
    click.option("-v", "--verbose", is_flag=True, help="A line per input on stderr."),
)
