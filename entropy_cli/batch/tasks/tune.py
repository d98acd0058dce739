"""`tune` on files: finding the labelled inputs, and writing the settings and the report."""

from __future__ import annotations

import copy
import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import IO

from entropy_cli.batch.grouping import with_channel_files
from entropy_cli.batch.inputs import (
    STROKES_SUFFIX,
    Input,
    check_channel,
    find_inputs,
    typed_and_listed,
    unread_remark,
    without_found,
)
from entropy_cli.batch.options import DEFAULT_SETTINGS, STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatcher, Match
from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.files import read_blocks, retry_while_open, whole_file
from entropy_cli.core.machine import usable_cores
from entropy_cli.core.options import require
from entropy_cli.core.paths import identify_file
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_words
from entropy_cli.filters.registry import parse_filter
from entropy_cli.methods.registry import parse
from entropy_cli.pipeline.inputs import OpenInput, open_data
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.report.gallery import Card
from entropy_cli.report.preview import report_side
from entropy_cli.report.tuning import labelled_card, unlabelled_card, write_report
from entropy_cli.tuning.examples import Example, ObjectFrames, evenly_spread, examples_in
from entropy_cli.tuning.outlook import Outcome, differences, drawn, middle_channel
from entropy_cli.tuning.scribbles import Scribbles
from entropy_cli.tuning.validation import FIRST_LINE, MOST_EXAMPLES, Tuned

_MOST_SHOWN = 200  # unlabelled images, in the report
_MOST_TRIED, _MOST_PIXELS = 12, 1 << 25  # without one, since that is only a check


class TuningPlan:
    """Wrong usage raises `UsageError` here, before any work."""

    def __init__(self, typed: Sequence[str], settings: Settings, options: RunOptions, remark: Callable[[str], None]):
        self.typed, self.settings, self.options, self.remark = typed, settings, options, remark
        self.output, self.threads = options.output or DEFAULT_SETTINGS, options.jobs or usable_cores()
        self.strokes_folder = os.path.splitext(self.output)[0] + STROKES_SUFFIX
        sources = [path for path in (options.truth, options.scribbles) if path]
        is_clear = len(sources) == 1 or (options.draw and not sources)
        require(is_clear, "give either --truth or --scribbles, or paint the examples with --draw")
        require(sources or not settings.mask, "--mask tells which part of --truth or --scribbles was labelled")
        for text in settings.methods:
            parse(text)
        for text in settings.filter:
            parse_filter(text)
        self.unread: Counter[str] = Counter()
        self.inputs = find_inputs(
            typed_and_listed(typed, options), filter(None, (*sources, settings.mask)), remark, self.unread
        )
        self.inputs = with_channel_files(self.inputs, settings.channel_pieces, self.unread)
        if self.unread:
            remark(unread_remark(self.unread))
        self._match_labels()
        check_channel(self.inputs, settings)

    def with_strokes(self) -> TuningPlan:
        """For the same inputs, as if given `--scribbles` with what has been painted by now."""
        plan = copy.copy(self)
        plan.options = replace(self.options, scribbles=self.strokes_folder, truth=None, invert_truth=False)
        plan.settings = replace(self.settings, mask=None)
        plan._match_labels()
        return plan

    def _match_labels(self) -> None:
        inputs, truth, region = self.inputs, self.options.truth, self.settings.mask
        self.role, location = ("truth mask", truth) if truth else ("scribbles", self.options.scribbles)
        self.labels = {one.name: Match(missing=True) for one in inputs}
        if location:
            require(os.path.isdir(location) or len(inputs) == 1, f"{location} can label only one image; name a folder")
            self.labels = MaskMatcher(location, self.role).match(inputs)
        self.regions = MaskMatcher(region, "mask").match(inputs) if region else {}
        masks = {match.path for match in (*self.labels.values(), *self.regions.values()) if match.path}
        self.inputs = inputs = without_found(inputs, masks)
        files = [path for one in inputs if not one.problem for path in one.files]
        self._check_outputs(set(map(identify_file, (*masks, *files))))
        self.problems = {one.name: one.problem for one in inputs if one.problem}
        self.unlabelled = [one for one in inputs if not one.problem and self.labels[one.name].missing]
        self.labelled = [one for one in inputs if not (one.problem or self.labels[one.name].missing)]

    def _check_outputs(self, inputs: set[Hashable]) -> None:
        require(
            self.output != STDOUT and not os.path.isdir(self.output), "-o names the settings file, such as lab.toml"
        )
        outputs = [identify_file(path) for path in (self.output, self.options.report) if path]
        require(len(set(outputs) - inputs) == len(outputs), "-o, --report and the inputs must be different files")
        if os.path.isfile(self.output) and not self.options.overwrite:
            with open(self.output, "rb") as file:
                is_ours = FIRST_LINE.encode().startswith(file.read(len(FIRST_LINE)))
            require(is_ours, f"{self.output} was not written by tune: use --overwrite or another -o")

    def examples(self, resources: ExitStack) -> list[Example]:
        """An input that fails joins the `problems`."""
        chosen, found = evenly_spread(self.labelled, MOST_EXAMPLES), []
        if len(chosen) < len(self.labelled):
            self.remark(f"using {len(chosen)} of the {len(self.labelled)} labelled images, evenly spread")
        for one in chosen:
            for warning in self.labels[one.name].warnings:
                self.remark(f"{one.name}: {warning.advice}")
            try:
                image = self.open_labelled(one, resources)
                own = examples_in(one.name, image, self.settings, MOST_EXAMPLES // len(chosen))
                for warning in (warning for mask in (image.truth, image.mask) if mask for warning in mask.warnings):
                    self.remark(f"{one.name}: {warning.advice}")
                if not own:
                    where = " inside --mask" if self.regions else ""
                    raise InputError(f"its {self.role} labels no pixel{where}")
                found += own
            except Exception as error:  # whatever happens to one input, the rest still serve
                self.problems[one.name] = cause_of(error)
        if not found:
            first = self.unlabelled[0].name if self.unlabelled and not self.labelled else None
            reason = f"; {first}: {self.labels[first].problem}" if first else ""
            raise InputError(f"no labelled image to learn from{reason}")
        return found

    def open_labelled(self, one: Input, resources: ExitStack) -> OpenInput:
        def frames(match: Match, kind: type[MaskFrames], role: str, invert: bool = False) -> MaskFrames:
            if match.problem:
                raise InputError(match.problem)
            # Painting goes on meanwhile, and Windows cannot replace a file that is open.
            is_painted = self.options.draw and kind is Scribbles and os.path.isfile(match.path)
            content = retry_while_open(lambda: b"".join(read_blocks(match.path))) if is_painted else None
            return kind.open(match.path, role, self.options.max_pixels, resources, invert, content)

        data = resources.enter_context(open_data(one.name, self.settings, self.options.max_pixels, one.content))
        kind = Scribbles if self.options.scribbles else ObjectFrames if self.settings.splits else MaskFrames
        region = frames(self.regions[one.name], MaskFrames, "mask") if self.regions else None
        return OpenInput(data, region, frames(self.labels[one.name], kind, self.role, self.options.invert_truth))

    @property
    def command(self) -> str:
        """To work on the same inputs with the settings."""
        listed = ["--files-from", self.options.files_from] if self.options.files_from else []
        if self.options.null:
            listed.append("-0")
        inputs = [f"./{name}" if name.startswith("-") and name != "-" else name for name in self.typed]
        command = "measure" if self.settings.splits else "threshold"
        return join_words(["entthresh", command, "--settings", self.output, *inputs, *listed])

    @contextmanager
    def writer(self) -> Iterator[Callable[[Tuned], list[str]]]:
        """A function that writes the settings and the report, and returns all the doubts.

        The files are opened now, so that one that cannot be written fails before the work and not after it.
        """
        with ExitStack() as files:
            output = files.enter_context(whole_file(self.output))
            report = files.enter_context(whole_file(self.options.report)) if self.options.report else None

            def write(tuned: Tuned) -> list[str]:
                output.write(tuned.as_toml().encode())
                return self._look_ahead(tuned, report)

            yield write

    def _look_ahead(self, tuned: Tuned, report: IO[bytes] | None) -> list[str]:
        """Try the settings on the other inputs, and write the report. It returns all the doubts."""
        used = {example.name for example in tuned.examples}
        others = [one for one in (*self.labelled, *self.unlabelled) if one.name not in {*used, *self.problems}]
        tried = evenly_spread(others, _MOST_SHOWN if report else _MOST_TRIED)
        settings, side = tuned.settings, report_side(len(tried) + len(used))
        failed = [Card(name, "", "error", cause) for name, cause in self.problems.items()]

        def on_example(example: Example) -> tuple[Outcome, Card | None]:
            result = drawn(example.channel(settings), settings)
            return Outcome.of(example.name, result), labelled_card(example, result, side) if report else None

        def on_other(one: Input) -> tuple[Outcome, Card | None] | None:
            try:
                with open_data(one.name, self.settings, self.options.max_pixels, one.content) as data:
                    image = OpenInput(data)
                    if image.frame_pixels > _MOST_PIXELS and not report:
                        return None
                    result = drawn(middle_channel(image, settings), settings)
                    outcome = Outcome.of(one.name, result)
                    return outcome, unlabelled_card(outcome, result, side) if report else None
            except Exception as error:
                if report:  # which was to show it
                    self.problems[one.name] = cause_of(error)
                return Outcome(one.name, 0, 1, cause_of(error)), Card(one.name, "", "error", cause_of(error))

        if not (tried or report):
            return list(tuned.doubts())
        with ThreadPoolExecutor(self.threads) as threads:
            labelled = list(threads.map(on_example, tuned.examples))
            unlabelled = sorted(filter(None, threads.map(on_other, tried)), key=lambda pair: -pair[0].unsure)
        doubts = [*tuned.doubts(), *differences([own for own, _ in labelled], [own for own, _ in unlabelled])]
        if report:
            first, second = ([card for _, card in pairs if card] for pairs in (labelled, unlabelled))
            write_report(report, tuned, doubts, first, [*failed, *second], len(others) - len(tried))
        return doubts
