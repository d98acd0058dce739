"""The `entthresh` program: its commands, and its ways of ending."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import click

from entropy_cli import __version__
from entropy_cli.core.errors import UsageError, describe_error, describe_error_with_path, silence_harmless_warnings

# Each has a module in commands/. The help lists them in this order, which is roughly that of their use.
COMMANDS = ("threshold", "quantize", "compare", "tune", "measure", "summarize", "methods", "reproduce")
_INTERRUPTED_STATUS = 130  # the exit status after Ctrl-C: as in a shell, 128 and the number of the signal


class _CommandModules(Mapping[str, click.Command]):
    """The commands by name. Each is imported when it is asked for, so that no command slows the start of another."""

    def __getitem__(self, name: str) -> click.Command:
        """Import a command's module, and return the command."""
        if name not in COMMANDS:
            raise KeyError(name)
        command: click.Command = import_module(f"entropy_cli.cli.commands.{name}").command
        command.short_help = (command.help or "").partition("\n")[0]  # which click would cut off
        return command

    def __iter__(self) -> Iterator[str]:
        return iter(COMMANDS)

    def __len__(self) -> int:
        return len(COMMANDS)


class _ErrorReportingGroup(click.Group):
    """A group of commands that turns every way of ending into an exit status, with at most one line on stderr."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the commands' names in the order of `COMMANDS`, which click would sort by the alphabet."""
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Return a command, or None if there is none of that name. Click would take any `KeyError` to mean that."""
        return self.commands[cmd_name] if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        """Run the chosen command, and report whatever it raises. Only -vv shows a traceback."""
        try:
            return super().invoke(ctx)
        except UsageError as error:
            raise click.UsageError(describe_error(error)) from None
        except BrokenPipeError:
            _discard_unwritable_output()
        except KeyboardInterrupt:
            ctx.exit(_INTERRUPTED_STATUS)
        except (click.ClickException, click.exceptions.Exit, click.Abort):
            raise
        except Exception as error:
            if ctx.meta.get("debugging"):
                sys.excepthook(type(error), error, error.__traceback__)
            click.echo(f"entthresh: {describe_error_with_path(error)}", err=True)
            _discard_unwritable_output()
            ctx.exit(1)


def _discard_unwritable_output() -> None:
    """Flush stdout; if that fails, as on a closed pipe, point it at the null device so that exit does not fail too."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(
    cls=_ErrorReportingGroup,
    commands=_CommandModules(),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="entthresh")
def main() -> None:
    """Binarize and quantize images by entropy criteria, and measure their objects.

    \b
      entthresh threshold -m page scans/          black ink on white paper
      entthresh threshold -m auto nuclei.tif      bright objects
      entthresh threshold -m kapur img.png        one exact, published method
      entthresh quantize -m otsu -n 8 photo.jpg   a few shades
      entthresh compare img.png --report r.html   which method suits an image?
      entthresh tune images/ --draw               learn from a few strokes
      entthresh measure -m auto --split nuclei/   count and measure objects
      entthresh summarize entthresh-out/          counts and means by file or well

    After a command, -h shows its usual options, and --help shows them all.
    """


def run() -> None:
    """Set up this process as the `entthresh` program, run the command in `sys.argv`, and exit."""
    # The libraries' own threads would come on top of --jobs.
    for variable in ("OPENBLAS_NUM_THREADS", "OPENCV_FOR_THREADS_NUM", "ZARR_ASYNC__CONCURRENCY"):
        os.environ.setdefault(variable, "1")
    gc.set_threshold(50_000)  # the imports would set off many collections that find nothing
    warnings.showwarning = lambda message, *_, **__: click.echo(f"entthresh: {message}", err=True)
    silence_harmless_warnings()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    arguments = sys.argv[1:]
    if sys.platform == "win32":
        # Its shells leave ~ as it is. Patterns are for us to expand, and not for click, as everywhere.
        arguments = [os.path.expanduser(word) if word[:2] in ("~", "~/", "~\\") else word for word in arguments]
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):  # in a file or pipe, it would be a code page that lacks letters
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        main(arguments, prog_name="entthresh", windows_expand_args=False)
    finally:
        gc.freeze()  # which spares the exit a last collection
