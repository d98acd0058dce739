"""`tune` on files: finding the labelled inputs, and writing the settings and the report."""

from __future__ import annotations

import copy
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import IO, TYPE_CHECKING

from entropy_cli.batch.grouping import group_channel_files
from entropy_cli.batch.inputs import (
    STROKES_SUFFIX,
    Input,
    check_channel,
    describe_unread_files,
    drop_search_results,
    find_inputs,
    list_input_arguments,
    list_input_names,
)
from entropy_cli.batch.options import DEFAULT_SETTINGS, STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatch, MaskMatcher
from entropy_cli.core.errors import InputError, describe_error
from entropy_cli.core.files import check_files_are_closed, write_atomically
from entropy_cli.core.machine import count_usable_cores
from entropy_cli.core.options import require
from entropy_cli.core.paths import identify_file
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_shell_words
from entropy_cli.core.threads import run_tasks, use_threads
from entropy_cli.filters.registry import parse_filter
from entropy_cli.images.model import Picture
from entropy_cli.methods.registry import parse_method
from entropy_cli.models.registry import locate_model_file, name_network_file
from entropy_cli.pipeline.inputs import OpenInput, open_data
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.tuning.examples import MAX_EXAMPLES, Example, choose_evenly, load_examples
from entropy_cli.tuning.label_files import choose_label_reader
from entropy_cli.tuning.outcomes import Outcome, read_middle_channel, threshold_channel, warn_of_differences
from entropy_cli.tuning.result import TuningResult
from entropy_cli.tuning.saving import is_network_from_tune, is_written_by_tune, open_settings_output
from entropy_cli.tuning.stroke_origins import read_origin

if TYPE_CHECKING:
    from entropy_cli.report.gallery import Card

_MAX_REPORTED_INPUTS = 200  # unlabelled ones, which keeps the report small enough for a browser
# Without a report, trying the settings on other inputs is only a check, and must be quick.
_MAX_CHECKED_INPUTS = 12
_MAX_CHECKED_PIXELS = 1 << 25  # of a frame


class TuningPlan:
    """The inputs of one `tune`, matched with their labels. Wrong usage raises `UsageError` here, before any work.

    `remark` is called with each thing that the user should know and that stops nothing.
    """

    def __init__(self, typed: Sequence[str], settings: Settings, options: RunOptions, remark: Callable[[str], None]):
        self.typed, self.settings, self.options, self.remark = typed, settings, options, remark
        self.output, self.thread_count = options.output or DEFAULT_SETTINGS, options.jobs or count_usable_cores()
        self.strokes_folder = os.path.splitext(self.output)[0] + STROKES_SUFFIX
        sources = [path for path in (options.truth, options.scribbles) if path]
        is_clear = len(sources) == 1 or (options.draw and not sources)
        require(is_clear, "give either --truth or --scribbles, or paint the examples with --draw")
        require(
            sources or not settings.mask,
            "--mask tells which part of each image was labelled, so it needs --truth or --scribbles",
        )
        for text in settings.methods:
            parse_method(text)
        for text in settings.filter:
            parse_filter(text)
        self.unread: Counter[str] = Counter()
        self.inputs = find_inputs(
            list_input_names(typed, options), filter(None, (*sources, settings.mask)), remark, self.unread
        )
        self.inputs = group_channel_files(self.inputs, settings.channel_pieces, self.unread)
        if self.unread:
            remark(describe_unread_files(self.unread))
        self._match_labels()
        check_channel(self.inputs, settings)

    def copy_for_strokes(self) -> TuningPlan:
        """Return a copy of this plan whose labels are the strokes painted so far with `--draw`."""
        plan = copy.copy(self)
        plan.options = replace(self.options, scribbles=self.strokes_folder, truth=None, invert_truth=False)
        plan.settings = replace(self.settings, mask=None)
        plan._match_labels()
        return plan

    def _match_labels(self) -> None:
        """Find each input's file of labels and its `--mask`, and set `labelled`, `unlabelled` and `problems`.

        The labels come from `--truth` or `--scribbles`. `problems` has the error of each unusable input, by name.
        """
        inputs, truth, region = self.inputs, self.options.truth, self.settings.mask
        self.role, location = ("truth mask", truth) if truth else ("scribbles", self.options.scribbles)
        self.labels = {source.name: MaskMatch(is_missing=True) for source in inputs}
        if location:
            require(os.path.isdir(location) or len(inputs) == 1, f"{location} can label only one image; name a folder")
            self.labels = MaskMatcher(location, self.role).match(inputs)
        self.regions = MaskMatcher(region, "mask").match(inputs) if region else {}
        masks = {match.path for match in (*self.labels.values(), *self.regions.values()) if match.path}
        self.inputs = drop_search_results(inputs, masks)
        usable = [source for source in self.inputs if not source.problem]
        self._check_outputs(set(map(identify_file, (*masks, *(path for source in usable for path in source.files)))))
        self.problems = {source.name: source.problem for source in self.inputs if source.problem}
        self.unlabelled = [source for source in usable if self.labels[source.name].is_missing]
        self.labelled = [source for source in usable if not self.labels[source.name].is_missing]

    def _check_outputs(self, input_files: set[Hashable]) -> None:
        """Raise `UsageError` if the settings or the report would replace an input, each other, or a user's file."""
        require(
            self.output != STDOUT and not os.path.isdir(self.output), "-o names the settings file, such as lab.toml"
        )
        outputs = [identify_file(path) for path in (self.output, self.options.report) if path]
        require(len(set(outputs) - input_files) == len(outputs), "-o, --report and the inputs must be different files")
        self._files_in_use = {*outputs, *input_files}
        self.check_replaceable_outputs(with_network=self.options.network)

    def check_replaceable_outputs(self, with_network: bool) -> None:
        """Raise `UsageError` if writing the settings, and perhaps a network, would now replace a user's file."""
        self._check_replaceable(self.output, is_written_by_tune)
        if with_network:
            self._check_network_file(self._files_in_use)

    def _check_network_file(self, other_files: set[Hashable]) -> None:
        """Raise `UsageError` if a network cannot be stored beside the settings, or would replace a user's file."""
        path = locate_model_file(self.output, name_network_file(self.output))
        is_file = all(os.path.isfile(each) or not os.path.exists(each) for each in (self.output, path))
        require(is_file and identify_file(path) not in other_files, f"the network cannot go to {path}: give another -o")
        self._check_replaceable(path, is_network_from_tune)
        check_files_are_closed(path)

    def _check_replaceable(self, path: str, is_from_tune: Callable[[str], bool]) -> None:
        """Raise `UsageError` if there is a file at `path` that `tune` did not write, unless `--overwrite` is given."""
        if os.path.isfile(path) and not self.options.overwrite:
            require(is_from_tune(path), f"{path} was not written by tune: use --overwrite or another -o")

    def load_examples(self, resources: ExitStack) -> list[Example]:
        """Open the labelled inputs, and return their frames with labels, as the examples to tune on.

        The files stay open until `resources` is closed. An input that fails is noted in `self.problems`. Raise
        `InputError` if no example is left.
        """
        names, examples = [source.name for source in self.labelled], list[Example]()
        if len(names) > MAX_EXAMPLES:
            self.remark(f"using {MAX_EXAMPLES} of the {len(names)} labelled images, evenly spread")
        for index, loaded in load_examples(
            names, lambda index: self.open_labelled(self.labelled[index], resources), self.settings
        ):
            name = names[index]
            for warning in (*self.labels[name].warnings, *loaded.warnings):
                self.remark(f"{name}: {warning.advice}")
            if loaded.error:
                self.problems[name] = describe_error(loaded.error)
            elif not loaded.examples:
                self.problems[name] = f"its {self.role} labels no pixel{' inside --mask' if self.regions else ''}"
            examples += loaded.examples
        if not examples:
            first = self.unlabelled[0].name if self.unlabelled and not self.labelled else None
            reason = f"; {first}: {self.labels[first].problem}" if first else ""
            raise InputError(f"no labelled image to learn from{reason}")
        return examples

    def open_labelled(self, source: Input, resources: ExitStack) -> OpenInput:
        """Return an input opened with its `--mask`, and with its truth mask or scribbles as `truth`.

        The files stay open until `resources` is closed.
        """

        def open_match(match: MaskMatch, reader: type[MaskFrames], role: str, invert: bool = False) -> MaskFrames:
            """Open the label or mask file that was matched to the input, with the class `reader`.

            `role` is what messages call the file. Raise `InputError` if the matching failed.
            """
            if match.problem:
                raise InputError(match.problem)
            return reader.from_file(match.path, role, self.options.max_pixels, resources, invert)

        data = resources.enter_context(open_data(source.name, self.settings, self.options.max_pixels, source.content))
        reader = choose_label_reader(bool(self.options.scribbles), self.settings.splits)
        region = open_match(self.regions[source.name], MaskFrames, "mask") if self.regions else None
        labels = open_match(self.labels[source.name], reader, self.role, self.options.invert_truth)
        origin = read_origin(self.labels[source.name].path) if self.options.scribbles else None
        if origin and isinstance(data, Picture) and not origin.is_image(source.name, lambda: data):
            raise InputError(f"its strokes {self.labels[source.name].path} {origin.describe_mismatch(source.name)}")
        return OpenInput(data, region, labels)

    def format_next_command(self, settings: Settings, counts_objects: bool = False) -> str:
        """Return the shell command that applies the settings file, which holds `settings`, to the same inputs.

        It is `measure` if they split objects, or if `counts_objects` or the user's `--split` asks for a count.
        """
        command = "measure" if settings.splits or counts_objects or self.settings.splits else "threshold"
        inputs = list_input_arguments(self.typed, self.options)
        return join_shell_words(["entthresh", command, "--settings", self.output, *inputs])

    def open_report(self) -> AbstractContextManager[IO[bytes] | None]:
        """Return a context that yields the file for `--report`, or None without it. The file is replaced at its end."""
        return write_atomically(self.options.report) if self.options.report else nullcontext()

    @contextmanager
    def open_outputs(self) -> Iterator[Callable[[TuningResult], list[str]]]:
        """Yield a function that writes a tuning result's settings file and any HTML report, and returns its warnings.

        The files are opened now, so that a path that cannot be written fails before the work and not after it.
        """
        with open_settings_output(self.output) as write_settings, self.open_report() as report:

            def write(result: TuningResult) -> list[str]:
                """Write the tuned settings file and any HTML report, and return the warnings about the tuning."""
                write_settings(result.format_heading(), result.settings)
                return self.try_settings(result.settings, report, result=result)

            yield write

    def try_settings(
        self,
        settings: Settings,
        report: IO[bytes] | None,
        *,
        result: TuningResult | None = None,
        counts_objects: bool = False,
    ) -> list[str]:
        """Try the settings on any examples and on some other inputs. Write the report, and return warnings.

        `report` is the file from `open_report`. `result` is the search that chose the settings, if there was any: it
        adds its examples and scores, the reason for its choice and its warnings. A warning is added if the other
        inputs come out unlike the examples. `counts_objects` is as for `format_next_command`.
        """
        examples = result.examples if result else ()
        used = {example.name for example in examples}
        others = [source for source in (*self.labelled, *self.unlabelled) if source.name not in {*used, *self.problems}]
        tried = choose_evenly(others, _MAX_REPORTED_INPUTS if report else _MAX_CHECKED_INPUTS)
        failures: dict[str, str] = {}
        if report:
            from entropy_cli.report.budget import choose_report_side
            from entropy_cli.report.tuning_page import TuningReport, make_labelled_card, make_unlabelled_card

            side = choose_report_side(len(tried) + len(used))

        def try_example(example: Example) -> tuple[Outcome, Card | None]:
            """Threshold a labelled example with the tuned settings, and return a summary and its entry for the report.

            The summary holds the fraction of object pixels, a model's uncertainty, and any problem. The entry, a
            picture with a caption, is None if there is no report.
            """
            thresholded = threshold_channel(example.read_channel(settings), settings)
            card = make_labelled_card(example, thresholded, side) if report else None
            return Outcome.from_result(example.name, thresholded), card

        def try_input(source: Input) -> tuple[Outcome, Card | None] | None:
            """Threshold the middle frame of an input that was not tuned on, and return a summary and its report entry.

            The summary holds the fraction of object pixels, a model's uncertainty, and any problem. It is None for an
            input that fails if the report will list that error, and for a very large one if there is no report.
            """
            try:
                with open_data(source.name, self.settings, self.options.max_pixels, source.content) as data:
                    image = OpenInput(data)
                    if image.frame_pixels > _MAX_CHECKED_PIXELS and not report:
                        return None
                    thresholded = threshold_channel(read_middle_channel(image, settings), settings)
                    outcome = Outcome.from_result(source.name, thresholded)
                    return outcome, make_unlabelled_card(outcome, thresholded, side) if report else None
            except Exception as error:
                if not report:
                    return Outcome(source.name, 0, 1, describe_error(error)), None
                failures[source.name] = describe_error(error)
                return None

        warnings = list(result.list_warnings() if result else ())
        if not (tried or report):
            return warnings
        with use_threads(self.thread_count):
            labelled = run_tasks(try_example, examples)
            unlabelled = sorted(filter(None, run_tasks(try_input, tried)), key=lambda pair: -pair[0].uncertainty)
        self.problems.update(sorted(failures.items()))  # whichever thread was first
        if labelled:
            warnings += warn_of_differences(*([outcome for outcome, _ in pairs] for pairs in (labelled, unlabelled)))
        if report:
            first, second = ([card for _, card in pairs if card] for pairs in (labelled, unlabelled))
            command = self.format_next_command(settings, counts_objects)
            untried_count = len(others) - len(tried)
            TuningReport(settings, command, result, self.problems, warnings, first, second, untried_count).write(report)
        return warnings
