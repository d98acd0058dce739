"""The flags of the batch commands, from the options' declarations.

The two helps of a batch command: `-h` for one screen, and `--help` for everything.
"""

from __future__ import annotations

import inspect
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.debug_log import show_log
from entropy_cli.cli.terminal import complain
from entropy_cli.core.options import Option, options_of
from entropy_cli.core.settings import HELP_GROUPS, METHOD, METHOD_OPTION, MODEL_METHOD, RUNNING, Settings, class_counts

_FLAG_WIDTH = 22


class CommandWithHelps(click.Command):
    """`essentials` are the options that most people need, each with half a line."""

    def __init__(self, name: str, essentials: Mapping[str, str], **details: Any) -> None:
        super().__init__(name, **details)
        self.essentials = essentials
        text = "Show the options that most people need."
        self.params.append(
            click.Option(["-h"], is_flag=True, is_eager=True, expose_value=False, callback=self._show_brief, help=text)
        )

    def _show_brief(self, ctx: click.Context, parameter: click.Parameter, is_asked: bool) -> None:
        if not is_asked or ctx.resilient_parsing:
            return
        summary, examples = (self.help or "").split("\n\n")[:2]
        flags = {name: re.sub(r"\[.*]", "WHICH", flag) for name, (flag, _) in self._records(ctx).items()}
        lines = [self.get_usage(ctx), "", summary, "", *examples.splitlines()[1:3], ""]
        lines += (f"  {flags[name]:{_FLAG_WIDTH + 1}} {text}" for name, text in self.essentials.items())
        click.echo("\n".join([*lines, "", f"All options: {ctx.command_path} --help"]))
        ctx.exit()

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups = {name: one.group for record in (Settings, RunOptions) for name, one in options_of(record).items()}
        groups |= {"method": METHOD, "settings": METHOD}
        records = self._records(ctx)
        for group in HELP_GROUPS:
            if lines := [line for name, line in records.items() if groups.get(name, RUNNING) == group]:
                with formatter.section(group):
                    formatter.write_dl([(flag.ljust(_FLAG_WIDTH), text) for flag, text in lines], col_max=_FLAG_WIDTH)

    def _records(self, ctx: click.Context) -> dict[str, tuple[str, str]]:
        """Each option's flags and its help, by its name."""
        options = (one for one in self.get_params(ctx) if isinstance(one, click.Option))
        return {str(one.name): record for one in options if (record := one.get_help_record(ctx))}


_INPUTS = "INPUTS are images, folders, patterns, histograms (.csv, .tsv, .txt), or - for stdin."


def _flag(name: str, option: Option) -> click.Option:
    kind: Any = click.Choice(option.kind, case_sensitive=False) if isinstance(option.kind, tuple) else option.kind
    details: dict[str, Any] = {"type": click.Path(**option.path) if option.path else kind}  # type: ignore[arg-type]
    if option.loads:  # --settings may have loaded it already
        details = {"type": click.UNPROCESSED}
    if option.kind is bool or option.counts:
        details = {"count" if option.counts else "is_flag": True}
    if name == "method":
        details["shell_complete"] = _complete_method
    flags = [*filter(None, (option.short, option.flag)), name]
    return click.Option(flags, help=option.help, metavar=option.metavar, multiple=option.repeats, **details)


def _complete_method(ctx: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    from entropy_cli.methods.registry import all_methods

    usable = (method for method in all_methods() if method.additive or ctx.command.name != "quantize")
    return [method.name for method in usable if method.name.startswith(typed.lower())]


def _as_typed(value: Any, option: Option) -> Any:
    if isinstance(value, tuple) and not option.repeats:
        return str(value) if option.pair else ",".join(map(str, value))
    return value


def settings_flag(declared: Mapping[str, Option]) -> click.Option:
    """`--settings`, whose values stand in for the defaults, so that the command line wins."""

    def load(ctx: click.Context, parameter: click.Parameter, path: str | None) -> None:
        if path is None or ctx.resilient_parsing:
            return
        from entropy_cli.pipeline.settings_file import read_options

        values = read_options(path, declared, str(ctx.command.name))
        ctx.default_map = {name: _as_typed(one, declared[name]) for name, one in values.items()}

    text = "Take options from a TOML file, such as the one that tune writes."
    return click.Option(["--settings"], metavar="FILE", is_eager=True, expose_value=False, callback=load, help=text)


def batch_command(
    name: str,
    default_method: str | None,
    essentials: Mapping[str, str],
    helps: Mapping[str, str] | None = None,
    hint: str = "",
) -> Callable[[Callable[[Sequence[str], Settings, RunOptions], int]], click.Command]:
    """Declare a command, from a function that returns its exit status. With no default method, -m repeats.

    `-h` shows the `essentials`, and the first two examples in the docstring. `helps` rewords the options that mean
    something else here. A terminal gets the `hint` if no method is named.
    """
    own = {
        record: {key: one for key, one in options_of(record).items() if name in one.commands}
        for record in (Settings, RunOptions)
    }
    usage = f"The default is {default_method}." if default_method else "Repeats; the default is all."
    method = replace(METHOD_OPTION, help=f"{METHOD_OPTION.help} {usage}", repeats=not default_method)
    declared = {"method": method} | own[Settings] | own[RunOptions]
    if name == "compare":
        declared["levels"] = replace(declared["levels"], kind=str, parse=class_counts, metavar="N or N-M")
    declared |= {key: replace(declared[key], help=text) for key, text in (helps or {}).items()}

    def declare(function: Callable[[Sequence[str], Settings, RunOptions], int]) -> click.Command:
        def callback(inputs: tuple[str, ...], method: Any, **values: Any) -> None:
            default = MODEL_METHOD if values.get("model") else default_method
            methods: Any = (default if method is None else method,) if default_method else method
            settings = Settings(name, methods, **{key: values[key] for key in own[Settings]})
            options = RunOptions(**{key: values[key] for key in own[RunOptions]})
            ctx = click.get_current_context()
            # A stored number keeps its meaning, which is an index.
            if ctx.get_parameter_source("channel") is ParameterSource.COMMANDLINE:
                settings = settings.with_piece_for_number()
            ctx.meta["debugging"] = options.debugging
            if hint and method is None and not settings.model and sys.stderr.isatty() and not options.quiet:
                complain(hint)
            with show_log(complain) if options.debugging else nullcontext():
                ctx.exit(function(inputs, settings, options))

        inputs = click.Argument(["inputs"], nargs=-1, type=click.Path(allow_dash=True, readable=False))
        flags = [*(_flag(key, one) for key, one in declared.items()), settings_flag(declared)]
        text = f"{inspect.getdoc(function)}\n\n{_INPUTS if 'csv' in declared else ''}"
        return CommandWithHelps(name, essentials, callback=callback, params=[inputs, *flags], help=text)

    return declare
