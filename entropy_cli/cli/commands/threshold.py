from __future__ import annotations

from typing import Any

import click

from entropy_cli.cli import options


@click.command("threshold")
@options.method_option("kapur")
@options.input_options
@options.criterion_options
@options.mask_options
@options.output_options
@click.option("--bilevel", is_flag=True, help="Write 1-bit files; Group 4 in TIFF.")
@options.run_options
@click.pass_context
def command(ctx: click.Context, /, **values: Any) -> None:
    """Make a mask of each image: 255 where the value is above the threshold.

    INPUTS are images, folders, patterns, histograms (.csv, .tsv, .txt), or - for stdin. If you do not know which
    method to take, try -m auto, with --invert for dark objects.
    """
    from entropy_cli.batch.masks import ThresholdTask
    from entropy_cli.batch.output.rows import COLUMNS
    from entropy_cli.cli.display import Display
    from entropy_cli.cli.runner import Runner, request_for, writing_for
    from entropy_cli.methods.registry import parse

    spec, batch = parse(values["method"]), options.gathered(options.BatchOptions, values)
    task = ThresholdTask(request_for(values, [spec]), writing_for(values))
    ctx.exit(Runner(batch, task.writing, COLUMNS, spec.text).run(task, Display(batch, COLUMNS)))
