"""From a command's options to a finished run."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import click

from entropy_cli.batch.executors.base import Executor
from entropy_cli.batch.inputs import STDIN, Input, find_inputs, identity
from entropy_cli.batch.output.destinations import Destination, OneFile, StandardOutput, Writing
from entropy_cli.batch.output.files import whole_file
from entropy_cli.batch.output.folder import Folder
from entropy_cli.batch.output.names import safe
from entropy_cli.batch.pairing import Companion, MaskMatcher
from entropy_cli.batch.run import Run
from entropy_cli.batch.subjects import Job, Request
from entropy_cli.batch.task import Task
from entropy_cli.cli.display import Display, warn
from entropy_cli.cli.options import DEFAULT_OUTPUT, BatchOptions, gathered
from entropy_cli.core.errors import OutputError, UsageError, cause_of
from entropy_cli.core.settings import Classes, Settings
from entropy_cli.images.formats import IMAGE_SUFFIXES, output_extension
from entropy_cli.images.text import read_path_list
from entropy_cli.images.writing import check_bilevel
from entropy_cli.methods.base import ChosenMethod
from entropy_cli.pipeline.channels import parse_channel, parse_ignored


def request_for(values: Mapping[str, Any], specs: Sequence[ChosenMethod], classes: Classes | None = None) -> Request:
    settings = gathered(Settings, values)
    for spec in specs:
        spec.check(settings, classes)
    if settings.window and values["scope"] != "frame":
        raise UsageError("--window gives each frame its own thresholds, so it cannot go with --scope")
    methods = tuple(dict.fromkeys(spec.text for spec in specs))
    channel, ignore = parse_channel(values["channel"] or "luma"), tuple(map(parse_ignored, values["ignore"]))
    return gathered(
        Request, values, methods=methods, settings=settings, classes=classes, channel=channel, ignore=ignore
    )


def writing_for(values: Mapping[str, Any]) -> Writing:
    extension = values["format_name"] and output_extension(values["format_name"])
    if _names_image(values["output"]):
        named = output_extension(os.path.splitext(values["output"])[1])
        if extension and extension[:3] != named[:3]:
            raise UsageError(f"--format {values['format_name']} contradicts the name {values['output']}")
        extension = named
    if values["overwrite"] and values["skip_existing"]:
        raise UsageError("--overwrite and --skip-existing exclude each other")
    bilevel = values.get("bilevel", False)
    if bilevel:
        check_bilevel(extension)
    return gathered(Writing, values, extension=extension, bilevel=bilevel or extension == "pbm")


def names_one_image(output: str | None) -> bool:
    return output == STDIN or _names_image(output)


def _names_image(output: str | None) -> bool:
    return output is not None and os.path.splitext(output)[1].lower() in IMAGE_SUFFIXES and not os.path.isdir(output)


class Runner:
    """Finds the inputs and their companions, and checks the outputs, before any work starts."""

    def __init__(
        self,
        options: BatchOptions,
        writing: Writing,
        columns: Sequence[str],
        suffix: str,
        table: str = "thresholds.csv",
    ) -> None:
        self.options = options
        self.finders = [
            location and MaskMatcher(location, role)
            for location, role in ((options.mask, "mask"), (options.truth, "truth mask"))
        ]
        self.destination = self._destination(writing, columns, safe(suffix, 120), table)
        self.inputs = self._inputs()
        if (
            not isinstance(self.destination, Folder)
            and not options.no_images
            and (len(self.inputs) != 1 or self.inputs[0].searched)
        ):
            raise UsageError(f"-o {options.output} takes one input file; name a folder instead")
        own_table = self.destination.table if isinstance(self.destination, Folder) else None
        for path in filter(None, (options.csv_file, options.report, own_table)):
            if os.path.isfile(path) and self.is_input(path):
                raise UsageError(f"{path} is an input, and is never replaced")
        paths = [
            os.path.realpath(path) for path in (options.csv_file, options.report, own_table, options.output) if path
        ]
        if len(set(paths)) < len(paths):
            raise UsageError("--csv, --report and the outputs of -o must be different files")

    def _destination(self, writing: Writing, columns: Sequence[str], suffix: str, table: str) -> Destination:
        options = self.options
        if options.output == STDIN and (options.as_json or options.no_images):
            raise UsageError("-o - puts the image on stdout, so it cannot go with --json or --no-images")
        if options.no_images:
            return Destination(writing, self.is_input)
        if options.output == STDIN:
            if sys.stdout.isatty():
                raise UsageError("-o - would print an image on the terminal: redirect it to a file or a pipe")
            return StandardOutput(writing, self.is_input)
        if options.output and _names_image(options.output):
            return OneFile(options.output, writing, self.is_input)
        return Folder(options.output or DEFAULT_OUTPUT, table, columns, suffix, writing, self.is_input)

    def _inputs(self) -> list[Input]:
        options, typed = self.options, list(self.options.inputs)
        if not typed and options.files_from is None:
            raise UsageError("no inputs: name images or folders, or use - for stdin")
        if options.null and options.files_from is None:
            raise UsageError("-0 goes with --files-from")
        if options.files_from == STDIN and STDIN in typed:
            raise UsageError("stdin cannot be both an image and the list of inputs")
        if options.files_from is not None:
            with click.open_file(options.files_from, "rb") as file:
                typed += (f"./{path}" if path == STDIN else path for path in read_path_list(file.read(), options.null))
        folders = [options.output or DEFAULT_OUTPUT, options.mask, options.truth]
        inputs = find_inputs(typed, filter(None, folders), (lambda _: None) if options.quiet else warn)
        # A search may come upon this run's masks, or upon outputs that were written beside their inputs.
        searched = [one for one in inputs if one.searched]
        found = {
            identity(match.path) for one in inputs if searched for match in self.companions(one) if match and match.path
        }
        if isinstance(self.destination, Folder) and any(
            _is_in(folder, self.destination.path) for folder in typed if searched and os.path.isdir(folder)
        ):
            found |= self.destination.listed_outputs()
        return [one for one in inputs if not (found and one.searched and identity(one.name) in found)]

    def companions(self, one: Input) -> list[Companion | None]:
        return [finder.find(one) if finder else None for finder in self.finders]

    def is_input(self, path: str) -> bool:
        return _file_id(path) in self._input_ids

    @cached_property
    def _input_ids(self) -> set[tuple[int, int] | str]:
        paths = [one.name for one in self.inputs] + [self.options.files_from or ""]
        paths += (match.path for one in self.inputs for match in self.companions(one) if match)
        return {_file_id(path) for path in paths if path}

    def _executor(self, resources: ExitStack) -> Executor:
        if self.options.scheduler:
            from entropy_cli.batch.executors.cluster import connect

            return resources.enter_context(connect(self.options.scheduler, warn))
        from entropy_cli.batch.executors.machine import usable_cores, usable_memory
        from entropy_cli.batch.executors.processes import Processes

        return Processes(self.options.jobs or usable_cores(), usable_memory())

    def run(self, task: Task, display: Display, with_images: bool = True) -> int:
        """Do the work, and return the exit status."""

        def job_for(one: Input, staged: str) -> Job:
            source = os.path.join(os.getcwd(), one.name) if one.content is None else one.content
            return Job(one.name, source, staged if with_images else "", *self.companions(one))

        with ExitStack() as resources:
            executor = self._executor(resources)
            try:
                self.destination.open(self.inputs, resources)
            except OSError as error:
                raise OutputError(
                    f"cannot write to {self.options.output or DEFAULT_OUTPUT}: {cause_of(error)}"
                ) from None
            csv_file = self.options.csv_file
            display.start(len(self.inputs), resources.enter_context(whole_file(csv_file)) if csv_file else None)
            stopped: BaseException | None = None
            try:
                Run(executor, self.destination, display)(task, self.inputs, job_for)
            except (KeyboardInterrupt, BrokenPipeError) as error:  # the rows so far still reach --csv
                stopped = error
            finally:
                display.close()
        if stopped:
            raise stopped
        return int(display.failures > 0)


def _file_id(path: str) -> tuple[int, int] | str:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return path
    return status.st_dev, status.st_ino


def _is_in(path: str, folder: str) -> bool:
    return (os.path.realpath(path) + os.sep).startswith(os.path.realpath(folder).rstrip(os.sep) + os.sep)
