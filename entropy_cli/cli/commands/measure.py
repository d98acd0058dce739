"""The command `measure`, and how it shows its rows and report."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from entropy_cli.batch.inputs import list_input_arguments
from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.plan import BatchPlan
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.run import run_plan
from entropy_cli.batch.tasks.measure import MeasureTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.cli.terminal import print_text
from entropy_cli.core.files import write_atomically
from entropy_cli.core.options import get_declared_options
from entropy_cli.core.settings import CLEANUP, DEFAULT_METHOD, MEASURING, METHOD, SPLITTING, Settings
from entropy_cli.core.text import join_shell_words

if TYPE_CHECKING:
    from entropy_cli.report.objects import MeasureReport

# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "method": "auto, otsu, li, kapur (the default), ...",
    "invert": "The objects are darker than the background.",
    "channel": "A number from 0, a name such as DAPI, or a stain.",
    "settings": "Take the options from a file that tune wrote.",
    "fill_holes": "Fill the holes in objects.",
    "split": "Split objects that touch.",
    "min_area": "Drop objects of fewer than N pixels.",
    "clear_border": "Drop objects that the image's edge cuts off.",
    "volume": "Measure in 3D: connect the objects across slices.",
    "pixel_size": "A pixel's size, such as 0.65um, if the file has none.",
    "report": "Write a web page with outlines and counts.",
    "output": "The output folder (default entthresh-out).",
}
# The texts for --help of the options that mean something else in this command.
_HELPS = {
    "invert": "The objects are darker than the background. With --labels: the objects are black in the masks.",
    "output": "The folder for the label images and tables; by default entthresh-out. For a single input, you may also "
    "give an image's name, or - for stdout.",
    "no_images": "Only print the table of results: write no label image, no objects.csv and no folder.",
    "report": "Write one web page with the outlines, the counts and a histogram of sizes.",
    "format": "The format of the label images: png, tiff, npy and others. The default is png, or tiff if needed.",
}
# The headings that come first in --help, with the options that are moved under them.
_HEADINGS = {METHOD: ("method", "invert", "channel", "settings"), CLEANUP: (), SPLITTING: (), MEASURING: ()}
_THRESHOLD_WARNINGS = ("tail", "binning", "empty", "full", "polarity")  # those that cast doubt on the method
# The options that the report's next command keeps, so that it leaves no output of this run out of date.
_REPEATED_OPTIONS = ("max_pixels", "output", "format", "overlay", "no_images", "csv", "report")


@declare_batch_command("measure", DEFAULT_METHOD, _ESSENTIALS, _HELPS, _HEADINGS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Count and measure objects, and write label images and the table objects.csv.

    \b
      entthresh measure -m auto --channel DAPI --fill-holes --split plate/
      entthresh measure -m otsu --channel dab slides/      the stained fraction
      entthresh measure -m otsu --invert --volume slices/  porosity
      entthresh measure -m auto --channel DAPI --split --ring 6 plate/ -o dapi/
      entthresh measure -m auto --channel actin --seeds dapi/ plate/ -o cells/
      entthresh measure plate/ --labels my-labels/
    """
    display = MeasureDisplay(options)
    status = display.run(MeasureTask, inputs, settings)
    uses_default_method = click.get_current_context().params["method"] is None and not (
        settings.model or settings.labels
    )
    if uses_default_method and sys.stderr.isatty() and any(map(display.warning_counts.get, _THRESHOLD_WARNINGS)):
        display.remark(f"without -m the method is {DEFAULT_METHOD}, which seems to fail here; for cells, try -m auto")
    return status


class MeasureDisplay(Display):
    """Shows a run of `measure`: its table has the objects' number and total size, and it may write a report."""

    report: MeasureReport | None = None
    dispensable_columns = ("method", "output", "thresholds")

    def execute(self, plan: BatchPlan) -> None:
        """Measure all the planned inputs, and with `--report`, write the HTML report at the end."""
        size_column = "volume" if plan.settings.volume else "area"
        self.table_columns = (
            "file",
            "frame",
            "channel",
            "thresholds",
            "foreground",
            "objects",
            size_column,
            "unit",
            "status",
            "output",
        )
        self.objects_path, parents_path = plan.destination.table_paths[-2:] or ("", "")
        self.parents_path = plan.settings.within and parents_path
        if not self.options.report:
            run_plan(plan, self.task_type, self)
            return
        from entropy_cli.report.budget import choose_report_side
        from entropy_cli.report.objects import MeasureReport

        self.report = MeasureReport(plan.settings.volume)
        # Opened now, so that a report that cannot be written fails before the work and not after it.
        with write_atomically(self.options.report) as file:
            run_plan(plan, self.task_type, self, choose_report_side(len(plan.inputs)))
            self.report.write(file, plan.settings.words(plan.settings.methods[0]), _format_repeat_command(plan))

    def show_results(self, batch: Sequence[InputResult]) -> None:
        """Add the finished inputs' rows to the report, if there is one, and show them."""
        if self.report:
            for result in batch:
                for row, extras in result.pair_rows_with_extras():
                    self.report.add(row, extras.pictures, extras.picture_note, extras.size_histogram)
        super().show_results(batch)

    def print_summary(self) -> None:
        """Print the paths of objects.csv and, with `--within`, parents.csv, if the rows were shown on a terminal."""
        if (
            self.row_format == "table"
            and self.objects_path
            and self.input_counts["done"] + self.input_counts["skipped"]
        ):
            print_text(f"objects: {self.objects_path}")
            if self.parents_path:
                print_text(f"counts in each parent: {self.parents_path}")


def _format_repeat_command(plan: BatchPlan) -> str:
    """Return the shell command that measures the same inputs again, into the same outputs and report."""
    settings, options = plan.settings, plan.options
    declared = get_declared_options(RunOptions)
    outputs = [word for name in _REPEATED_OPTIONS for word in declared[name].format_arguments(getattr(options, name))]
    inputs = list_input_arguments(plan.arguments, options)
    return join_shell_words(["entthresh", "measure", *settings.arguments(settings.methods[0]), *inputs, *outputs])
