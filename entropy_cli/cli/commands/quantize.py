from __future__ import annotations

from dataclasses import replace
from typing import Any

import click

from entropy_cli.cli import options


@click.command("quantize")
@options.method_option("quweider")
@click.option("-n", "--levels", type=int, metavar="N", help="Exactly N classes.  [default: 8]")
@click.option("--prior", type=float, metavar="P", help="Charge P per class, and let the search choose their number.")
@click.option(
    "--color",
    type=click.Choice(["rgb", "hsv", "gray"], case_sensitive=False),
    help="Quantize R, G and B each (the default), V alone, or the luma.",
)
@click.option(
    "--values",
    "drawn_as",
    type=click.Choice(["mean", "labels", "spread"], case_sensitive=False),
    default="mean",
    show_default=True,
    help="Draw a class as its mean, as its number, or evenly from black to white.",
)
@options.input_options
@options.criterion_options
@options.output_options
@options.run_options
@click.pass_context
def command(ctx: click.Context, /, **values: Any) -> None:
    """Reduce each image to a few levels, at the exact optimum of an additive method.

    INPUTS are images, folders, patterns, histograms (.csv, .tsv, .txt), or - for stdin.
    """
    from entropy_cli.batch.output.rows import COLUMNS
    from entropy_cli.batch.quantized import QuantizeTask
    from entropy_cli.cli.display import Display
    from entropy_cli.cli.runner import Runner, request_for, writing_for
    from entropy_cli.core.settings import Classes
    from entropy_cli.methods.registry import parse

    if values["channel"] and values["color"] in ("rgb", "hsv"):
        raise click.UsageError(f"--channel picks one plane, so it cannot go with --color {values['color']}")
    spec, batch = parse(values["method"]), options.gathered(options.BatchOptions, values)
    classes = Classes.of(values["levels"], values["prior"])
    request = replace(
        request_for(values, [spec], classes), colour=values["color"] or ("gray" if values["channel"] else "rgb")
    )
    task = QuantizeTask(request, writing_for(values), values=values["drawn_as"])
    suffix = f"{spec.text}-{classes.count or f'prior{classes.prior:g}'}"
    ctx.exit(Runner(batch, task.writing, COLUMNS, suffix).run(task, Display(batch, COLUMNS)))
