"""Making a batch command for click, with its flags and its help, from the options' declarations.

The options are declared as the fields of `Settings` and `RunOptions`. A command has two helps: `-h` fills one screen,
and `--help` lists everything.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import click
from click.core import ParameterSource

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.debug_log import show_log
from entropy_cli.cli.terminal import CommandWithTwoHelps, print_message
from entropy_cli.core.options import Option, get_declared_options
from entropy_cli.core.settings import (
    HELP_GROUPS,
    METHOD,
    METHOD_OPTION,
    MODEL_METHOD,
    Settings,
    parse_class_counts,
)

CommandFunction = Callable[[Sequence[str], Settings, RunOptions], int]  # from the inputs and options to the exit status

_SETTINGS_HELP = "Read options from a TOML file, such as the one that tune writes. The command line overrides it."
_INPUTS_HELP = "INPUTS are images, folders, patterns such as *.tif, or - for stdin."
_HISTOGRAMS_HELP = " They may also be histograms (.csv, .tsv, .txt)."
_HISTOGRAM_COMMANDS = ("threshold", "quantize", "compare")  # the others need pixels


def declare_batch_command(
    name: str,
    default_method: str | None,
    essentials: Mapping[str, str],
    helps: Mapping[str, str] | None = None,
    headings: Mapping[str, Sequence[str]] | None = None,
    hint: str = "",
) -> Callable[[CommandFunction], click.Command]:
    """Return a decorator that turns a function into the click command `name`, with a flag for each of its options.

    With no `default_method`, -m may be repeated. `-h` shows the options in `essentials`, each with its half line of
    text, and the first two examples in the function's docstring. `helps` rewords the options that mean something else
    in this command. `headings` come first in `--help`, each with the options that are to be moved under it. `hint` is
    printed on a terminal if the user names no method.
    """
    settings_options, run_options = _select_options(Settings, name), _select_options(RunOptions, name)
    usage = f"The default is {default_method}." if default_method else "May be repeated; by default all are tried."
    method_option = replace(METHOD_OPTION, help=f"{METHOD_OPTION.help} {usage}", repeats=not default_method)
    declared = {"method": method_option} | settings_options | run_options
    if name == "compare":
        declared["levels"] = replace(declared["levels"], kind=str, parse=parse_class_counts, metavar="N or N-M")
    texts = {"settings": _SETTINGS_HELP} | dict(helps or {})
    declared |= {key: replace(option, help=texts[key]) for key, option in declared.items() if key in texts}

    def make_command(function: CommandFunction) -> click.Command:
        """Return the click command that parses the flags and calls `function`, whose docstring becomes its help."""

        def run_command(inputs: tuple[str, ...], method: Any, **values: Any) -> None:
            """Sort the flags' values into `Settings` and `RunOptions`, call the function, and exit with its status."""
            default = MODEL_METHOD if values.get("model") else default_method
            methods: Any = (default if method is None else method,) if default_method else method
            settings = Settings(name, methods, **{key: values[key] for key in settings_options})
            options = RunOptions(**{key: values[key] for key in run_options})
            ctx = click.get_current_context()
            # A channel's number from a settings file keeps its meaning, which is an index.
            if ctx.get_parameter_source("channel") is ParameterSource.COMMANDLINE:
                settings = settings.with_piece_for_number()
            ctx.meta["debugging"] = options.is_debugging
            if hint and method is None and not settings.model and sys.stderr.isatty() and not options.quiet:
                print_message(hint)
            with show_log(print_message) if options.is_debugging else nullcontext():
                ctx.exit(function(inputs, settings, options))

        inputs = click.Argument(["inputs"], nargs=-1, type=click.Path(allow_dash=True, readable=False))
        flags = [
            *(_make_flag(key, option, name) for key, option in declared.items()),
            make_settings_flag(declared, texts["settings"]),
        ]
        text = f"{inspect.getdoc(function)}\n\n{_INPUTS_HELP}{_HISTOGRAMS_HELP if name in _HISTOGRAM_COMMANDS else ''}"
        sections = _group_options(declared, headings or {})
        return CommandWithTwoHelps(name, essentials, sections, callback=run_command, params=[inputs, *flags], help=text)

    return make_command


def make_settings_flag(declared: Mapping[str, Option], text: str = _SETTINGS_HELP) -> click.Option:
    """Return the flag `--settings`, with `text` as its help.

    Its file's values stand in for the defaults, so that the command line wins.
    """

    def load_defaults(ctx: click.Context, parameter: click.Parameter, path: str | None) -> None:
        """Read the settings file, if one is named, and make its values the defaults of the other flags."""
        if path is None or ctx.resilient_parsing:
            return
        from entropy_cli.pipeline.settings_file import read_settings_file

        values = read_settings_file(path, declared, str(ctx.command.name), ctx.meta.setdefault("remarks", []).append)
        ctx.default_map = {name: _format_as_typed(value, declared[name]) for name, value in values.items()}

    return click.Option(
        ["--settings"], metavar="FILE", is_eager=True, expose_value=False, callback=load_defaults, help=text
    )


def _select_options(record_type: type, command_name: str) -> dict[str, Option]:
    """Return those of the options declared in `Settings` or `RunOptions` that a command takes, by name."""
    return {
        name: option for name, option in get_declared_options(record_type).items() if command_name in option.commands
    }


def _group_options(declared: Mapping[str, Option], headings: Mapping[str, Sequence[str]]) -> dict[str, list[str]]:
    """Return the names of the options under each heading of `--help`, both in the order in which they are shown.

    The command's `headings` come first, with the options that they name. Every other option is in its declared group.
    """
    groups = {"method": METHOD, "settings": METHOD} | {name: option.group for name, option in declared.items()}
    sections = {heading: list(headings.get(heading, ())) for heading in (*headings, *HELP_GROUPS)}
    moved = {name for names in headings.values() for name in names}
    for name, group in groups.items():
        if name not in moved:
            sections[group].append(name)
    return sections


def _make_flag(name: str, option: Option, command_name: str) -> click.Option:
    """Return a command's click option for a declared option. Its value reaches the command under `name`."""
    kind: Any = click.Choice(option.kind, case_sensitive=False) if isinstance(option.kind, tuple) else option.kind
    details: dict[str, Any] = {"type": click.Path(**option.path) if option.path else kind}  # type: ignore[arg-type]
    if option.loads:  # --settings may have loaded it already
        details = {"type": click.UNPROCESSED}
    if option.kind is bool or option.counts:
        details = {"count" if option.counts else "is_flag": True}
    if name == "method":
        details["shell_complete"] = _complete_method
    details["hidden"] = command_name in option.hidden_in
    flags = [*filter(None, (option.short, option.flag)), name]
    return click.Option(flags, help=option.help, metavar=option.metavar, multiple=option.repeats, **details)


def _complete_method(ctx: click.Context, parameter: click.Parameter, typed: str) -> list[str]:
    """Return the names of the command's methods that start with what has been typed, for the shell's completion."""
    from entropy_cli.methods.registry import load_all_methods

    usable = (method for method in load_all_methods() if method.additive or ctx.command.name != "quantize")
    return [method.name for method in usable if method.name.startswith(typed.lower())]


def _format_as_typed(value: Any, option: Option) -> Any:
    """Return a value from a settings file in the form that its flag takes: a tuple for a single flag becomes text."""
    if isinstance(value, tuple) and not option.repeats:
        return str(value) if option.pair else ",".join(map(str, value))
    return value
