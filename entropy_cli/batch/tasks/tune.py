"""`tune` on files: finding the labelled inputs, and writing the settings and the report."""

from __future__ import annotations

import os
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import IO

from entropy_cli.batch.inputs import Input, check_channel, find_inputs, identity, typed_and_listed, unread_remark
from entropy_cli.batch.options import DEFAULT_SETTINGS, STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatcher, Match
from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.machine import usable_cores
from entropy_cli.core.options import require
from entropy_cli.core.settings import Settings
from entropy_cli.filters.registry import parse_filter
from entropy_cli.images.reading import open_input
from entropy_cli.methods.registry import parse
from entropy_cli.pipeline.inputs import MaskFrames, OpenInput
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
        self.role, location = ("truth mask", options.truth) if options.truth else ("scribbles", options.scribbles)
        require(bool(options.truth) != bool(options.scribbles), "give either --truth or --scribbles")
        assert location
        for text in settings.methods:
            parse(text)
        for text in settings.filter:
            parse_filter(text)
        self.unread: Counter[str] = Counter()
        inputs = find_inputs(
            typed_and_listed(typed, options), filter(None, (location, settings.mask)), remark, self.unread
        )
        if self.unread:
            remark(unread_remark(self.unread))
        require(os.path.isdir(location) or len(inputs) == 1, f"{location} can label only one image; name a folder")
        self.labels = MaskMatcher(location, self.role).match(inputs)
        self.regions = MaskMatcher(settings.mask, "mask").match(inputs) if settings.mask else {}
        masks = {identity(match.path) for match in (*self.labels.values(), *self.regions.values()) if match.path}
        inputs = [one for one in inputs if not (one.searched and identity(one.name) in masks)]
        check_channel(inputs, settings.channel)
        self._check_outputs(
            {os.path.realpath(path) for path in (*masks, *(one.name for one in inputs if not one.problem))}
        )
        self.problems = {one.name: one.problem for one in inputs if one.problem}
        self.unlabelled = [one for one in inputs if not one.problem and self.labels[one.name].missing]
        self.labelled = [one for one in inputs if not (one.problem or self.labels[one.name].missing)]

    def _check_outputs(self, inputs: set[str]) -> None:
        require(
            self.output != STDOUT and not os.path.isdir(self.output), "-o names the settings file, such as lab.toml"
        )
        outputs = [os.path.realpath(path) for path in (self.output, self.options.report) if path]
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
                own = examples_in(one.name, self._open(one, resources), self.settings, MOST_EXAMPLES // len(chosen))
                if not own:
                    where = " inside --mask" if self.regions else ""
                    raise InputError(f"its {self.role} labels no pixel{where}")
                found += own
            except Exception as error:  # whatever happens to one input, the rest still serve
                self.problems[one.name] = cause_of(error)
        return found

    def _open(self, one: Input, resources: ExitStack) -> OpenInput:
        def frames(match: Match, kind: type[MaskFrames], role: str, invert: bool = False) -> MaskFrames:
            if match.problem:
                raise InputError(match.problem)
            return kind.open(match.path, role, self.options.max_pixels, resources, invert)

        data = resources.enter_context(open_input(one.name, self.options.max_pixels, one.content, self.settings.dpi))
        kind = Scribbles if self.options.scribbles else ObjectFrames if self.settings.splits else MaskFrames
        region = frames(self.regions[one.name], MaskFrames, "mask") if self.regions else None
        return OpenInput(data, region, frames(self.labels[one.name], kind, self.role, self.options.invert_truth))

    def command(self, settings: str) -> str:
        """To work on the same inputs, given the words for the settings."""
        listed = ["--files-from", self.options.files_from] if self.options.files_from else []
        if self.options.null:
            listed.append("-0")
        inputs = [f"./{name}" if name.startswith("-") and name != "-" else name for name in self.typed]
        command = "measure" if self.settings.splits else "threshold"
        return f"entthresh {command} {settings} {shlex.join([*inputs, *listed])}"

    def look_ahead(self, tuned: Tuned, report: IO[bytes] | None) -> list[str]:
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
                with open_input(one.name, self.options.max_pixels, one.content, self.settings.dpi) as data:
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
