"""The command `tune`: its help, and printing what it found."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from entropy_cli.batch.options import DEFAULT_SETTINGS, RunOptions
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.cli.terminal import open_progress_bar, print_message, print_table, print_text
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import format_count, make_printable
from entropy_cli.report.tuning import explain_choice, make_score_table
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.result import TuningResult
from entropy_cli.tuning.tune import tune

if TYPE_CHECKING:
    from entropy_cli.paint.saving import SavedSettings

# The options that -h shows, and the texts of --help that differ from the other commands'.
_ESSENTIALS = {
    "draw": "Paint a few strokes, in your browser.",
    "truth": "Learn from your own masks. Three are enough.",
    "scribbles": "Learn from strokes made in another program.",
    "invert_truth": "Your masks have black objects on white.",
    "mask": "Only this part of each image was labelled.",
    "split": "Also split objects that touch, for counting.",
    "network": "Also train a neural network, for hard images.",
    "plain": "Train no model: find only settings that can be cited.",
    "channel": "Use only this channel.",
    "output": f"The settings file to write (default {DEFAULT_SETTINGS}).",
    "report": "Write a web page that shows the result.",
}
_HELPS = {
    "invert": "The objects are darker than the background. By default, both dark and bright objects are tried.",
    "channel": "Use only this channel: give its number, counted from 0, or its name in the file. For colour images "
    "there are also luma (brightness), r, g, b, stains such as dab, and others.",
    "method": "Try only this method, and train no model. May be repeated.",
    "mask": "With --truth or --scribbles: you labelled only the part of each image where this mask is not black.",
    "truth": "Learn from your own masks or label images, in which the background is black. Three are enough.",
    "split": "Tune for counting: score whole objects against --truth, and choose how to split those that touch. With "
    "--draw, the page just starts with splitting turned on.",
    "split_by": "Like --split, but always split at the necks between round shapes (shape), or along the dim lines "
    "between objects (seams).",
    "split_scale": "Like --split, but take each object to be about N pixels across.",
    "settings": "Tune again from this settings file. Its model, factor, classes and clamp are found anew, and its "
    "other options stay fixed.",
    "output": f"The settings file to write; by default {DEFAULT_SETTINGS}.",
    "report": "Write a web page that shows the result on the images, including the unlabelled images.",
    "overwrite": "Replace the settings file or the network's file, even if tune did not write it.",
    "strict": "Exit with status 1 if the result is in doubt, or if a file is passed over.",
    "verbose": "Show each image's scores. -vv also shows each decision, and tracebacks.",
}
# The headings that come first in --help, with the options that are moved under them.
_HEADINGS = {
    "Giving examples in files": ("truth", "invert_truth", "scribbles", "mask"),
    "Painting examples in your browser": ("draw", "port", "no_browser"),
    "Choosing what to learn": ("plain", "network", "weights", "split", "split_scale", "split_by"),
    "Keeping a setting fixed": (
        *("settings", "method", "invert", "channel", "ignore", "filter", "blur", "flatten_scale"),
        *("despeckle", "fill_holes", "min_area", "max_area", "clear_border"),
    ),
}


@declare_batch_command("tune", None, _ESSENTIALS, _HELPS, _HEADINGS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Find the settings that best reproduce a few masks or strokes of your own.

    \b
      entthresh tune images/ --draw -o lab.toml
      entthresh tune images/ --truth masks/ -o lab.toml --report lab.html
      entthresh threshold --settings lab.toml images/
      entthresh tune images/ --truth labels/ --split --network -o count.toml
      entthresh measure --settings count.toml images/

    It tries plain settings, such as a method and a blur. It also trains a model on the objects' shape, texture and
    colour, unless you give -m, --filter or --flatten-scale. It keeps whichever does better on images that were held
    out. Options that you give stay as they are, and images without a mask are passed over.

    With --draw there is no search: you choose the outlines by eye, and Save writes the settings for what you see.
    """
    if options.draw:
        from entropy_cli.paint.workspace import make_learning_options

        tuning_options = make_learning_options(settings, _list_given_options(), options.plain)
    else:
        tuning_options = TuningOptions(settings, _list_given_options(), bool(options.scribbles), options.plain)
    plan = TuningPlan(inputs, settings, options, (lambda _: None) if options.quiet else print_message)
    for remark in click.get_current_context().meta.get("remarks", ()):  # on the file of --settings
        plan.remark(remark)
    if options.network:
        tuning_options = tuning_options.request_network(options.weights, plan.remark)
    if options.draw:
        return _serve_painting_page(plan, tuning_options)
    with ExitStack() as resources:
        resources.callback(_print_problems, plan)
        write = resources.enter_context(plan.open_outputs())
        examples = plan.load_examples(resources)
        bar = None if options.quiet or options.is_debugging else open_progress_bar("tuning", 1)
        if bar is not None:
            resources.callback(bar.close)

        def show_progress(fraction: float) -> None:
            """Advance the progress bar, if there is any, to this fraction of the tuning."""
            if bar is not None:
                bar.update(max(0.0, fraction - bar.n))

        result = tune(examples, tuning_options, plan.thread_count, show_progress).name_models(plan.output)
        warnings = write(result)
    return _print_result(plan, result, warnings)


def _serve_painting_page(plan: TuningPlan, options: TuningOptions) -> int:
    """Serve the browser page of `tune --draw` until Ctrl-C, printing the result of each Save. Return the exit status.

    Ctrl-C is the normal end, unless the page shows something that is not saved: then it is raised again.
    """
    from entropy_cli.paint.server import invite_user, serve_page
    from entropy_cli.paint.workspace import open_workspace

    status = 0
    with (
        open_workspace(plan, options, print_message) as workspace,
        serve_page(workspace, plan.options.port or 0) as address,
    ):
        try:
            print(invite_user(address, not plan.options.no_browser), file=sys.stderr)
            plan.remark(f"strokes are kept in {plan.strokes_folder}; press Ctrl-C here when you are done")
            for saved in workspace.saver.announce_saves():
                status = _print_saved(plan, saved)
        except KeyboardInterrupt:
            if last := workspace.saver.get_unannounced():
                status = _print_saved(plan, last)
            with workspace.state.changes:
                if not workspace.saver.shows_saved:
                    raise
    return status


def _print_saved(plan: TuningPlan, saved: SavedSettings) -> int:
    """Print what the page's Save has written. Return the exit status: 1 if an input or its strokes failed, else 0."""
    _print_written(plan, saved.settings, saved.settings.splits or bool(saved.settings.min_area))
    for doubt in saved.doubts:
        print_message(doubt)
    sys.stdout.flush()
    return int(bool(saved.doubts or (plan.options.strict and plan.unread)))


def _print_written(plan: TuningPlan, settings: Settings, counts_objects: bool) -> None:
    """Print the settings file's name and options, and the command that applies it; with `--quiet`, only the last."""
    if not plan.options.quiet:
        beside = "".join(f" (keep {name} beside it)" for name in (settings.model.files if settings.model else ()))
        print_text(f"Wrote {plan.output}{beside}, which stands for:")
        purpose = "count the objects" if counts_objects or plan.settings.splits else "make the masks"
        print(f"  {make_printable(settings.words(settings.methods[0]))}\nTo {purpose}:\n  ", end="")
    print(make_printable(plan.format_next_command(settings, counts_objects)))


def _list_given_options() -> frozenset[str]:
    """Return the names of the options that the user typed or put in a settings file, even if at their defaults."""
    context = click.get_current_context()
    return frozenset(name for name in context.params if context.get_parameter_source(name) != ParameterSource.DEFAULT)


def _print_problems(plan: TuningPlan) -> None:
    """Print a line on stderr for each input that could not be used."""
    for name, cause in plan.problems.items():
        print_message(f"{name}: {cause}")


def _print_result(plan: TuningPlan, result: TuningResult, warnings: Sequence[str]) -> int:
    """Print the tuning's scores, the chosen settings, the command that applies them, and the warnings.

    Return the exit status: 1 if an input failed, or with `--strict` if there are warnings or unread files; else 0.
    """
    options = plan.options
    if not options.quiet:
        passed_over = f"; {len(plan.unlabelled)} without a mask passed over" if plan.unlabelled else ""
        print_text(f"Tuned on {format_count(len(result.examples), 'labelled image')}{passed_over}.")
        header, *lines = make_score_table(result, each_image=bool(options.verbose))
        print_table(header, lines)
        print_text(explain_choice(result))
        if result.network_hint:
            print_text(result.network_hint)
    _print_written(plan, result.settings, result.options.counts_objects)
    for warning in warnings if options.strict or not options.quiet else ():
        print_message(warning)
    return int(bool(plan.problems or (options.strict and (warnings or plan.unread))))
