"""`tune`, and how it shows what it found."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from contextlib import ExitStack

import click
from click.core import ParameterSource

from entropy_cli.batch.options import DEFAULT_SETTINGS, RunOptions
from entropy_cli.batch.store.files import whole_file
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.cli.options import batch_command
from entropy_cli.cli.terminal import complain, print_table, print_text, progress_bar
from entropy_cli.core.errors import InputError
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import counted, printable
from entropy_cli.report.tuning import choice, score_table
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.validation import Tuned, tune

_HELPS = {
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
    "jobs": "How many cores to use; by default all.",
    "verbose": "Show each image's scores; -vv adds tracebacks.",
}


@batch_command("tune", default_method=None, helps=_HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Find the settings that best reproduce a few masks of your own.

    \b
      entthresh tune images/ --truth masks/ -o lab.toml --report lab.html
      entthresh threshold --settings lab.toml images/
      entthresh tune images/ --truth labels/ --split -o count.toml
      entthresh measure --settings count.toml images/

    It tries plain settings, and a channel learned from the objects' shape, texture and colour. It keeps whichever does
    better on the images left out. Options that you give stay as they are. Images without a mask are passed over.
    """
    brief = Brief(settings, _named_options(), bool(options.scribbles), options.plain)
    plan = TuningPlan(inputs, settings, options, (lambda _: None) if options.quiet else complain)
    with ExitStack() as resources:
        resources.callback(_complain_of_problems, plan)
        # Opened now, so that a file that cannot be written fails before the work and not after it.
        output = resources.enter_context(whole_file(plan.output))
        report = resources.enter_context(whole_file(options.report)) if options.report else None
        examples = plan.examples(resources)
        if not examples:
            reason = plan.labels[plan.unlabelled[0].name].problem if plan.unlabelled and not plan.labelled else ""
            raise InputError("no labelled image to learn from" + (reason and f"; {plan.unlabelled[0].name}: {reason}"))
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
            output.write(tuned.as_toml().encode())
            doubts = plan.look_ahead(tuned, report)
    _show(plan, tuned)
    for doubt in doubts if options.strict or not options.quiet else ():
        complain(doubt)
    return int(bool(plan.problems or (options.strict and (doubts or plan.unread))))


def _named_options() -> frozenset[str]:
    context = click.get_current_context()
    return frozenset(name for name in context.params if context.get_parameter_source(name) != ParameterSource.DEFAULT)


def _complain_of_problems(plan: TuningPlan) -> None:
    for name, cause in plan.problems.items():
        complain(f"{name}: {cause}")


def _show(plan: TuningPlan, tuned: Tuned) -> None:
    if not plan.options.quiet:
        passed_over = f"; {len(plan.unlabelled)} without a mask passed over" if plan.unlabelled else ""
        print_text(f"Tuned on {counted(len(tuned.examples), 'labelled image')}{passed_over}.")
        header, *lines = score_table(tuned, each_image=bool(plan.options.verbose))
        print_table(header, lines)
        print_text(choice(tuned))
        print_text(f"Wrote {plan.output}, which stands for:")
        purpose = "count the objects" if tuned.brief.counts else "make the masks"
        print(f"  {printable(tuned.words)}\nTo {purpose}:\n  ", end="")
    print(printable(plan.command(f"--settings {shlex.quote(plan.output)}")))
