from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import click

from entropy_cli.cli import options


@click.command("compare")
@click.option(
    "-m",
    "--method",
    "methods",
    multiple=True,
    metavar="METHOD",
    shell_complete=options.complete_method,
    help="A method to compare. May be repeated.  [default: all]",
)
@click.option(
    "--truth",
    type=click.Path(exists=True),
    metavar="FILE_OR_DIR",
    help="Score against these masks, whose objects are not zero.",
)
@click.option("--invert-truth", is_flag=True, help="The truth's objects are zero: black on white.")
@click.option("-n", "--levels", type=int, metavar="N", help="Compare the additive methods at N classes.")
@click.option("--montage", is_flag=True, help="Write a contact sheet for each image.")
@click.option(
    "--report", type=click.Path(dir_okay=False), help="Write one HTML page with the ranking, masks and curves."
)
@options.input_options
@options.criterion_options
@options.mask_options
@options.output_options
@options.run_options
@click.pass_context
def command(ctx: click.Context, /, **values: Any) -> None:
    """Run many methods on each image, score them and rank them.

    INPUTS are images, folders, patterns, histograms (.csv, .tsv, .txt), or - for stdin.
    """
    import tempfile

    from entropy_cli.batch.comparing import CompareTask
    from entropy_cli.batch.output.files import whole_file
    from entropy_cli.batch.output.rows import COLUMNS, COMPARE_COLUMNS, TRUTH_COLUMNS
    from entropy_cli.cli.comparison import ComparisonDisplay
    from entropy_cli.cli.runner import Runner, names_one_image, request_for, writing_for
    from entropy_cli.core.settings import Classes
    from entropy_cli.methods.registry import default_comparison, parse
    from entropy_cli.report.preview import report_side

    batch = options.gathered(options.BatchOptions, values)
    classes = None if values["levels"] is None else Classes(values["levels"])
    if classes and batch.truth:
        raise click.UsageError("--truth scores masks, so it cannot go with --levels")
    if values["invert_truth"] and not batch.truth:
        raise click.UsageError("--invert-truth goes with --truth")
    if values["montage"] and batch.no_images:
        raise click.UsageError("--montage and --no-images exclude each other")
    if not values["montage"] and (values["skip_existing"] or names_one_image(batch.output)):
        raise click.UsageError("without --montage there is no image to name with -o or to keep with --skip-existing")
    specs = list(map(parse, values["methods"])) or default_comparison(bool(classes), bool(values["window"]))
    request, writing = request_for(values, specs, classes), writing_for(values)
    columns = COLUMNS + COMPARE_COLUMNS + (TRUTH_COLUMNS if batch.truth else ())
    runner = Runner(batch, writing, columns, f"montage-{classes.count}" if classes else "montage", "compare.csv")
    side = report_side(len(runner.inputs)) if batch.report else 0
    task = CompareTask(request, writing, None, values["invert_truth"], bool(values["methods"]), side)
    with ExitStack() as resources:
        # Opened now, so that a report that cannot be written fails before the work and not after it.
        report = resources.enter_context(whole_file(batch.report)) if batch.report else None
        sections = resources.enter_context(tempfile.TemporaryFile()) if report else None
        display = ComparisonDisplay(batch, columns, sections)
        status = runner.run(task, display, with_images=values["montage"])
        if report and sections:
            from entropy_cli.report.html import write_report

            write_report(report, display.ranking, sections)
    ctx.exit(status)
