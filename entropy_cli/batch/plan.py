"""A batch before any work starts: its inputs with their masks, and where its outputs go."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from entropy_cli.batch.grouping import with_channel_files
from entropy_cli.batch.inputs import Input, check_channel, find_inputs, typed_and_listed, without_found
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatcher, Match
from entropy_cli.batch.rows import columns_for
from entropy_cli.batch.store.destinations import Destination, OneFile, StandardOutput
from entropy_cli.batch.store.folder import Folder
from entropy_cli.batch.tasks.base import Job
from entropy_cli.core.options import require
from entropy_cli.core.paths import identify_file
from entropy_cli.core.records import lazy
from entropy_cli.core.settings import DEFAULT_METHOD, MODEL_METHOD, Settings
from entropy_cli.images.formats import names_an_image, output_extension, split_extension
from entropy_cli.images.writing import check_bilevel
from entropy_cli.methods.registry import chosen_methods
from entropy_cli.pipeline.masks.frames import PARENTS
from entropy_cli.pipeline.steps import check

_NOT_FOLDERS = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".html")


class Plan:
    """Wrong usage raises `UsageError` here, before anything is written."""

    def __init__(self, typed: Sequence[str], settings: Settings, options: RunOptions, remark: Callable[[str], None]):
        self.options, self.output = options, options.output or DEFAULT_OUTPUT
        self.names_image, self.unread = names_an_image(self.output), Counter[str]()
        self.writes_images = not options.no_images and (options.montage or settings.command != "compare")
        self.extension = self._extension() or ("png" if settings.indexed else None)
        as_bitmap = self.extension in ("pbm", "pdf") and settings.command == "threshold"
        self.settings = replace(settings, bilevel=True) if as_bitmap else settings
        self._check_options()
        self.columns = columns_for(settings, options)
        self.destination = self._destination()
        self.inputs, (self.masks, self.truths, self.parents) = self._inputs(list(typed), remark)
        self.joins = self._joins_pages()
        if self.joins:
            self._make_a_book(remark)
        self._check_outputs()
        check_channel([part for one in self.inputs for part in one.slices or [one]], settings)
        for text in self._remarks():
            remark(text)

    def job_for(self, index: int) -> Job:
        one, staging = self.inputs[index], self.destination.staging
        staged = os.path.join(staging, str(index)) if self.writes_images else ""
        path = os.path.join(os.getcwd(), one.name)
        slices = tuple(os.path.join(os.getcwd(), part.name) for part in one.slices)
        mask, truth, within = (matches.get(one.name) for matches in (self.masks, self.truths, self.parents))
        return Job(one.name, path, one.content, staged, mask, truth, slices, within, one.warnings)

    def _extension(self) -> str | None:
        asked = self.options.format and output_extension(self.options.format)
        if not self.names_image:
            return asked or None
        named = output_extension(split_extension(self.output.rstrip("/" + os.sep))[1])
        require(
            not asked or asked[:3] == named[:3], f"--format {self.options.format} contradicts the name {self.output}"
        )
        return named

    def _check_options(self) -> None:
        settings, options = self.settings, self.options
        check(settings)
        require(not (settings.quantizes and options.truth), "--truth scores masks, so it cannot go with --levels")
        if settings.command == "compare" and not options.montage:
            complaint = "without --montage there is no image to name with -o or to keep with --skip-existing"
            require(not (options.skip_existing or self.names_image or self.output == STDOUT), complaint)
        has_no_place = options.no_images or self.output == STDOUT
        require(not (settings.outlines and has_no_place), "--outlines cannot go with --no-images or -o -")
        require(not settings.indexed or self.extension == "png", "--indexed writes PNG")
        if settings.bilevel and settings.command != "measure":
            check_bilevel(self.extension)

    def _destination(self) -> Destination:
        if self.options.no_images:
            return Destination(self.settings, self.options, self._is_input)
        if self.output == STDOUT:
            require(
                not sys.stdout.isatty(), "-o - would print an image on the terminal: redirect it to a file or a pipe"
            )
            return StandardOutput(self.settings, self.options, self._is_input)
        if self.names_image:
            return OneFile(self.settings, self.options, self._is_input)
        return Folder(self.settings, self.options, self._is_input, self.extension)

    def _inputs(self, typed: list[str], remark: Callable[[str], None]) -> tuple[list[Input], list[dict[str, Match]]]:
        options, typed = self.options, typed_and_listed(typed, self.options)
        settings = self.settings
        locations = {
            "mask": settings.mask,
            "label image" if settings.labels else "truth mask": settings.labels or options.truth,
            PARENTS: settings.within,
        }
        inputs = find_inputs(typed, filter(None, (self.output, *locations.values())), remark, self.unread)
        inputs = with_channel_files(inputs, settings.channel_pieces, self.unread)
        matchers = [MaskMatcher(path, role, role == PARENTS) if path else None for role, path in locations.items()]
        matches = [matcher.match(inputs) if matcher else {} for matcher in matchers]
        # A search may come upon this run's masks, or upon outputs that were written beside their inputs.
        no_inputs = {match.path for by_input in matches for match in by_input.values() if match.path}
        if isinstance(self.destination, Folder) and any(_is_folder_in(path, self.output) for path in typed):
            no_inputs.update(self.destination.list_outputs())
        inputs = without_found(inputs, no_inputs)
        if settings.volume:
            from entropy_cli.batch.grouping import as_volumes, match_volumes

            inputs = as_volumes(inputs, options.max_pixels)
            matches = [match_volumes(matcher, inputs) if matcher else {} for matcher in matchers]
        return inputs, matches

    def _joins_pages(self) -> bool:
        can_join = isinstance(self.destination, OneFile) and self.extension in ("pdf", "tif", "tiff")
        is_one_file = len(self.inputs) == 1 and not self.inputs[0].searched
        return can_join and self.settings.command in ("threshold", "quantize") and not is_one_file

    def _make_a_book(self, remark: Callable[[str], None]) -> None:
        """A folder's pages go in natural order, and pages that were named stay in the order given."""
        from entropy_cli.batch.store.book import Book
        from entropy_cli.images.slices import natural_order

        require(not self.options.overlay, "--overlay needs a folder, or one input")
        self.destination = Book(self.settings, self.options, self._is_input)
        kept = without_found(self.inputs, [self.output])
        runs = (list(run) for _, run in groupby(kept, lambda one: one.searched and one.name[: -len(one.relative)]))
        self.inputs = [
            one
            for run in runs
            for one in (sorted(run, key=lambda one: natural_order(one.name)) if run[0].searched else run)
        ]
        names = [one.name for one in self.inputs]
        if names == sorted(names) != sorted(names, key=natural_order):
            remark("the pages are in the order given, with 10 before 2; name their folder for the natural order")

    def _check_outputs(self) -> None:
        options, tables = self.options, self.destination.tables
        one_file = len(self.inputs) == 1 and not self.inputs[0].searched
        require(
            isinstance(self.destination, Folder) or options.no_images or one_file or self.joins,
            f"-o {self.output} takes one input file; name a folder instead",
        )
        for path in filter(None, (options.csv, options.report, *tables)):
            require(not (os.path.isfile(path) and self._is_input(path)), f"{path} is an input, and is never replaced")
        paths = [identify_file(path) for path in (options.csv, options.report, *tables, options.output) if path]
        require(len(set(paths)) == len(paths), "--csv, --report and the outputs of -o must be different files")

    def _remarks(self) -> Iterator[str]:
        """On options that cannot have the effect that was probably meant."""
        settings, options, to_folder = self.settings, self.options, isinstance(self.destination, Folder)
        if to_folder and self.output.lower().endswith(_NOT_FOLDERS):
            yield f"-o {self.output} names a folder for the outputs; --csv FILE writes the rows to a file"
        for_images = {
            "--format": options.format,
            "--bilevel": settings.bilevel,
            "--values": settings.values != "mean" and not (options.scores and settings.values == "cells"),
            "--indexed": settings.indexed,
            "--overwrite": options.overwrite,
            "--skip-existing": options.skip_existing,
            "-o": options.output and options.no_images,
        }
        for flag in filter(for_images.get, () if self.writes_images else for_images):
            yield f"{flag} has no effect: no image is written"
        for_folders = {"--suffix": settings.suffix, "--overwrite": options.overwrite and self.writes_images}
        for_folders["--skip-existing"] = options.skip_existing and self.output == STDOUT
        for flag in filter(for_folders.get, () if to_folder else for_folders):
            yield f"{flag} has no effect without an output folder"
        if settings.keep_pictures and self.extension != "pdf":
            yield "--keep-pictures has no effect: only a PDF keeps them, as with -o book.pdf"
        elif settings.keep_pictures and not chosen_methods(settings)[0].draws_black:
            yield "--keep-pictures has no effect: it takes -m page to tell a photograph from a page"
        if settings.command == "measure" and settings.bilevel:
            yield "--bilevel has no effect: labels need more than one bit"
        if settings.command == "measure" and not self.destination.tables:
            yield "there is no objects.csv without an output folder or file"
        if settings.labels and settings.methods != (MODEL_METHOD if settings.model else DEFAULT_METHOD,):
            yield "--method has no effect: --labels gives the objects"
        if options.jobs and options.scheduler:
            yield "--jobs has no effect: the cluster decides how many jobs run at once"

    def _is_input(self, path: str) -> bool:
        return identify_file(path) in self._input_ids

    @lazy
    def _input_ids(self) -> set[Hashable]:
        paths = [path for one in self.inputs for path in one.files] + [self.options.files_from or ""]
        matches = (*self.masks.values(), *self.truths.values(), *self.parents.values())
        paths += (path for match in matches for path in (match.path, *match.slices))
        return {identify_file(path) for path in set(paths) if path}


def _is_folder_in(path: str, folder: str) -> bool:
    inside = os.path.realpath(folder).rstrip(os.sep) + os.sep
    return os.path.isdir(path) and (os.path.realpath(path) + os.sep).startswith(inside)
