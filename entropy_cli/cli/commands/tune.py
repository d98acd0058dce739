"""`tune`, and how it shows what it found."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import ExitStack

import click
from click.core import ParameterSource

from entropy_cli.batch.options import DEFAULT_SETTINGS, RunOptions
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.cli.options import batch_command
from entropy_cli.cli.terminal import complain, print_table, print_text, progress_bar
from entropy_cli.core.options import require
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted, printable
from entropy_cli.report.tuning import choice, score_table
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.validation import Tuned, tune

_ESSENTIALS = {
    "draw": "Paint a few strokes, in your browser.",
    "truth": "Or give your own masks. Three are enough.",
    "scribbles": "Or strokes from another program.",
    "invert_truth": "The masks' objects are black on white.",
    "mask": "Only this part of each image was labelled.",
    "split": "The objects are to be counted: part them too.",
    "plain": "Learn nothing: only settings that can be cited.",
    "channel": "Use only this channel.",
    "output": f"The settings file to write ({DEFAULT_SETTINGS}).",
    "report": "Write a web page that shows the result.",
}
_HELPS = {
    "invert": "The objects are darker than the background; by default both sides are tried.",
    "channel": "Use only this channel: its number from 0, or its own name; or luma, r, g, b, a stain, and so on.",
    "method": "Try only this method, and learn nothing. Repeats.",
    "mask": "Only the part where this mask is not black was labelled.",
    "truth": "Your own masks, whose objects are not black. Three are enough.",
    "split": "The truth is objects, which are to be counted: score those, and choose how to part them.",
    "split_by": "The same, but part them in this way.",
    "split_scale": "The same, for objects about N pixels across.",
    "output": f"The settings file to write ({DEFAULT_SETTINGS}).",
    "report": "Write a web page that shows the result on the images, unlabelled ones too.",
    "overwrite": "Replace a settings file that tune did not write.",
    "strict": "Exit with status 1 if the result is in doubt.",
    "verbose": "Show each image's scores; -vv adds tracebacks.",
}


@batch_command("tune", None, _ESSENTIALS, _HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Find the settings that best reproduce a few masks or strokes of your own.

    \b
      entthresh tune images/ --draw -o lab.toml
      entthresh tune images/ --truth masks/ -o lab.toml --report lab.html
      entthresh threshold --settings lab.toml images/
      entthresh tune images/ --truth labels/ --split -o count.toml
      entthresh measure --settings count.toml images/

    It tries plain settings, and a channel learned from the objects' shape, texture and colour. It keeps whichever does
    better on the images left out. Options that you give stay as they are. Images without a mask are passed over.
    """
    require(not (options.draw and settings.splits), "--split needs whole objects, which --draw cannot paint")
    brief = Brief(settings, _named_options(), bool(options.scribbles or options.draw), options.plain)
    plan = TuningPlan(inputs, settings, options, (lambda _: None) if options.quiet else complain)
    if options.draw:
        return _draw(plan, brief)
    with ExitStack() as resources:
        resources.callback(_complain_of_problems, plan)
        write = resources.enter_context(plan.writer())
        examples = plan.examples(resources)
        with ExitStack() as showing:
            bar = None if options.quiet else progress_bar("tuning", 1)
            if bar is not None:
                showing.callback(bar.close)
            tuned = tune(
                examples,
                brief,
                plan.threads,
                lambda done: None if bar is None else bar.update(max(0.0, done - bar.n)),
            )
            tuned = tuned.stored_as(plan.output)
            doubts = write(tuned)
    return _show(plan, tuned, doubts)


def _draw(plan: TuningPlan, brief: Brief) -> int:
    """Until Ctrl-C. That is its normal end, if all that was painted has been tuned on."""
    from entropy_cli.paint.browser import invite
    from entropy_cli.paint.server import serving
    from entropy_cli.paint.workspace import open_workspace

    status = 0
    with open_workspace(plan, brief, complain) as workspace, serving(workspace, plan.options.port or 0) as address:
        try:
            print(invite(address, not plan.options.no_browser), file=sys.stderr)
            plan.remark(f"strokes are kept in {plan.strokes_folder}; Ctrl-C ends this")
            for saved in workspace.saving.each_save():
                _complain_of_problems(saved.plan)
                status = _show(saved.plan, saved.tuned, saved.doubts)
                sys.stdout.flush()
        except KeyboardInterrupt:
            if not workspace.follower.shows_saved:
                raise
    return status


def _named_options() -> frozenset[str]:
    context = click.get_current_context()
    return frozenset(name for name in context.params if context.get_parameter_source(name) != ParameterSource.DEFAULT)


def _complain_of_problems(plan: TuningPlan) -> None:
    for name, cause in plan.problems.items():
        complain(f"{name}: {cause}")


def _show(plan: TuningPlan, tuned: Tuned, doubts: Sequence[str]) -> int:
    """It returns the exit status."""
    options = plan.options
    if not options.quiet:
        passed_over = f"; {len(plan.unlabelled)} without a mask passed over" if plan.unlabelled else ""
        print_text(f"Tuned on {counted(len(tuned.examples), 'labelled image')}{passed_over}.")
        header, *lines = score_table(tuned, each_image=bool(options.verbose))
        print_table(header, lines)
        print_text(choice(tuned))
        print_text(f"Wrote {plan.output}, which stands for:")
        purpose = "count the objects" if tuned.brief.counts else "make the masks"
        print(f"  {printable(tuned.words)}\nTo {purpose}:\n  ", end="")
    print(printable(plan.command))
    for doubt in doubts if options.strict or not options.quiet else ():
        complain(doubt)
    return int(bool(plan.problems or (options.strict and (doubts or plan.unread))))
