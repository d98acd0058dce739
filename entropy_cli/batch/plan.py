"""Planning a batch before any work starts: its inputs, their masks, and where its outputs go."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from entropy_cli.batch.grouping import group_channel_files
from entropy_cli.batch.inputs import Input, check_channel, drop_search_results, find_inputs, list_input_names
from entropy_cli.batch.options import DEFAULT_OUTPUT, STDOUT, RunOptions
from entropy_cli.batch.pairing import MaskMatch, MaskMatcher
from entropy_cli.batch.rows import list_run_columns
from entropy_cli.batch.store.destinations import Destination, SingleFile, StandardOutput
from entropy_cli.batch.store.folder import OutputFolder
from entropy_cli.batch.tasks.base import Job
from entropy_cli.core.options import require
from entropy_cli.core.paths import identify_file
from entropy_cli.core.records import lazy
from entropy_cli.core.settings import DEFAULT_METHOD, MODEL_METHOD, Settings
from entropy_cli.images.formats import is_image_path, parse_output_extension, split_extension
from entropy_cli.images.writing import check_bilevel, check_label_format
from entropy_cli.methods.registry import choose_methods
from entropy_cli.pipeline.masks.frames import PARENT_LABELS_ROLE, SEEDS_ROLE
from entropy_cli.pipeline.steps import check_methods_and_filters

# `-o` with such an extension still names a folder, but the user probably wanted a file, and is told so.
_DOCUMENT_EXTENSIONS = (".csv", ".tsv", ".txt", ".json", ".xlsx", ".html")


class BatchPlan:
    """The inputs of a batch, the masks that go with them, and the destination of its outputs.

    `arguments` are the inputs' names on the command line, and `remark` shows the user a line of text. Wrong usage
    raises `UsageError` here, before anything is written.
    """

    def __init__(
        self, arguments: Sequence[str], settings: Settings, options: RunOptions, remark: Callable[[str], None]
    ):
        self.arguments, self.options = arguments, options
        self.output = options.output or DEFAULT_OUTPUT
        self.is_output_an_image = is_image_path(self.output)
        self.unread = Counter[str]()  # the files that were passed over, by kind
        self.writes_images = not options.no_images and (options.montage or settings.command != "compare")
        self.extension = self._find_requested_extension() or ("png" if settings.indexed else None)
        as_bitmap = self.extension in ("pbm", "pdf") and settings.command == "threshold"
        self.settings = replace(settings, bilevel=True) if as_bitmap else settings
        self._check_options()
        self.columns = list_run_columns(settings, options)
        self.destination = self._choose_destination()
        self.inputs, self.matches = self._find_inputs_and_masks(list(arguments), remark)
        self.writes_book = self._is_output_a_book()
        if self.writes_book:
            self._set_up_book(remark)
        self._check_outputs()
        check_channel([file for image in self.inputs for file in image.slices or [image]], settings)
        for text in self._describe_ineffective_options():
            remark(text)

    def make_job(self, index: int) -> Job:
        """Return what a worker needs for the input at `index`: its path, its masks, and where to write its image.

        `self.destination` must have been opened, since that makes the temporary folder for the image.
        """
        image = self.inputs[index]
        staged_path = os.path.join(self.destination.staging_folder, str(index)) if self.writes_images else ""
        path = os.path.join(os.getcwd(), image.name)
        slices = tuple(os.path.join(os.getcwd(), file.name) for file in image.slices)
        mask, truth, within, seeds = (by_input.get(image.name) for by_input in self.matches)
        return Job(image.name, path, image.content, staged_path, mask, truth, slices, within, seeds, image.warnings)

    def _find_requested_extension(self) -> str | None:
        """Return the outputs' extension as `--format` or the name after `-o` gives it, or None if neither does."""
        from_format = self.options.format and parse_output_extension(self.options.format)
        if not self.is_output_an_image:
            return from_format or None
        from_name = parse_output_extension(split_extension(self.output.rstrip("/" + os.sep))[1])
        require(
            not from_format or from_format[:3] == from_name[:3],  # tif agrees with tiff, and nii with nii.gz
            f"--format {self.options.format} contradicts the name {self.output}",
        )
        return from_name

    def _check_options(self) -> None:
        """Raise `UsageError` if the options contradict each other or the outputs' format."""
        settings, options = self.settings, self.options
        check_methods_and_filters(settings)
        require(not (settings.quantizes and options.truth), "--truth scores masks, so it cannot go with --levels")
        if settings.command == "compare" and not options.montage:
            complaint = (
                "without --montage there is no image, so -o must be a folder, and --skip-existing cannot be used"
            )
            require(not (options.skip_existing or self.is_output_an_image or self.output == STDOUT), complaint)
        writes_no_files = options.no_images or self.output == STDOUT
        require(not (settings.outlines and writes_no_files), "--outlines cannot go with --no-images or -o -")
        require(not settings.indexed or self.extension == "png", "--indexed writes PNG")
        if settings.bilevel and settings.command != "measure":
            check_bilevel(self.extension)
        if settings.command == "measure" and self.writes_images:
            check_label_format(self.extension)

    def _choose_destination(self) -> Destination:
        """Return where the images go: nowhere, to standard output, to a single file, or to a folder."""
        if self.options.no_images:
            return Destination(self.settings, self.options, self._is_input)
        if self.output == STDOUT:
            require(
                not sys.stdout.isatty(), "-o - would print an image on the terminal: redirect it to a file or a pipe"
            )
            return StandardOutput(self.settings, self.options, self._is_input)
        if self.is_output_an_image:
            return SingleFile(self.settings, self.options, self._is_input)
        return OutputFolder(self.settings, self.options, self._is_input, self.extension)

    def _find_inputs_and_masks(
        self, arguments: list[str], remark: Callable[[str], None]
    ) -> tuple[list[Input], list[dict[str, MaskMatch]]]:
        """Expand the command line's `arguments` into inputs, and return them with the mask files that match them.

        The masks come as four dicts by input name: those of `--mask`, of `--truth` or `--labels`, of `--within`, and
        of `--seeds`. `remark` shows the user a line of text.
        """
        settings, options = self.settings, self.options
        names = list_input_names(arguments, options)
        locations = {  # the file or folder of each kind of mask, by what messages call it
            "mask": settings.mask,
            "label image" if settings.labels else "truth mask": settings.labels or options.truth,
            PARENT_LABELS_ROLE: settings.within,
            SEEDS_ROLE: settings.seeds,
        }
        inputs = find_inputs(names, filter(None, (self.output, *locations.values())), remark, self.unread)
        inputs = group_channel_files(inputs, settings.channel_pieces, self.unread)
        matchers = [
            MaskMatcher(path, role, role in (PARENT_LABELS_ROLE, SEEDS_ROLE)) if path else None
            for role, path in locations.items()
        ]
        matches = [matcher.match(inputs) if matcher else {} for matcher in matchers]
        # A search may come upon this run's masks, or upon outputs that were written beside their inputs.
        excluded = {match.path for by_input in matches for match in by_input.values() if match.path}
        if isinstance(self.destination, OutputFolder) and any(_is_folder_within(name, self.output) for name in names):
            excluded.update(self.destination.list_outputs())
        inputs = drop_search_results(inputs, excluded)
        if settings.volume:
            from entropy_cli.batch.grouping import group_into_volumes, match_volumes

            inputs = group_into_volumes(inputs, options.max_pixels)
            matches = [match_volumes(matcher, inputs) if matcher else {} for matcher in matchers]
        return inputs, matches

    def _is_output_a_book(self) -> bool:
        """Return whether the pages of a folder, or of several inputs, are to be joined into a single PDF or TIFF."""
        can_join = isinstance(self.destination, SingleFile) and self.extension in ("pdf", "tif", "tiff")
        return can_join and self.settings.command in ("threshold", "quantize") and not self._has_single_named_input()

    def _has_single_named_input(self) -> bool:
        """Return whether there is exactly one input, and the user named it rather than its folder."""
        return len(self.inputs) == 1 and not self.inputs[0].is_from_search

    def _set_up_book(self, remark: Callable[[str], None]) -> None:
        """Make the destination a single PDF or TIFF with the pages of all inputs, and sort the inputs into page order.

        A folder's pages go in natural order, with 2 before 10. Pages that were named stay in the order given.
        """
        from entropy_cli.batch.store.book import Book
        from entropy_cli.images.slices import make_natural_sort_key

        def get_searched_folder(image: Input) -> str | bool:
            """Return the path of the folder whose search found this input, or False if the user named the input."""
            return image.is_from_search and image.name[: -len(image.relative_path)]

        require(not self.options.overlay, "--overlay needs a folder, or one input")
        self.destination = Book(self.settings, self.options, self._is_input)
        ordered: list[Input] = []
        for _, group in groupby(drop_search_results(self.inputs, [self.output]), get_searched_folder):
            pages = list(group)
            ordered += (
                sorted(pages, key=lambda page: make_natural_sort_key(page.name)) if pages[0].is_from_search else pages
            )
        self.inputs = ordered
        names = [image.name for image in self.inputs]
        if names == sorted(names) != sorted(names, key=make_natural_sort_key):
            remark(
                "the pages are in the order given, with 10 before 2; to put 2 before 10, give their folder as the input"
            )

    def _check_outputs(self) -> None:
        """Raise `UsageError` if `-o` cannot take all the inputs, or an output would replace an input or an output."""
        options, tables = self.options, self.destination.table_paths
        takes_many_inputs = isinstance(self.destination, OutputFolder) or options.no_images or self.writes_book
        require(
            takes_many_inputs or self._has_single_named_input(),
            f"-o {self.output} takes one input file; name a folder instead",
        )
        for path in filter(None, (options.csv, options.report, *tables)):
            require(not (os.path.isfile(path) and self._is_input(path)), f"{path} is an input, and is never replaced")
        identities = [identify_file(path) for path in (options.csv, options.report, *tables, options.output) if path]
        require(
            len(set(identities)) == len(identities), "--csv, --report and the outputs of -o must be different files"
        )

    def _describe_ineffective_options(self) -> Iterator[str]:
        """Yield a remark on each option that cannot have the effect that was probably meant."""
        settings, options = self.settings, self.options
        to_folder = isinstance(self.destination, OutputFolder)
        if to_folder and self.output.lower().endswith(_DOCUMENT_EXTENSIONS):
            yield f"-o {self.output} names a folder for the outputs; --csv FILE writes the rows to a file"
        image_flags = {  # each with a value that is true if the flag was given
            "--format": options.format,
            "--bilevel": settings.bilevel,
            "--values": settings.values != "mean" and not (options.scores and settings.values == "cells"),
            "--indexed": settings.indexed,
            "--overwrite": options.overwrite,
            "--skip-existing": options.skip_existing,
            "-o": options.output and options.no_images,
        }
        for flag, is_given in image_flags.items():
            if is_given and not self.writes_images:
                yield f"{flag} has no effect: no image is written"
        folder_flags = {
            "--suffix": settings.suffix,
            "--overwrite": options.overwrite and self.writes_images,
            "--skip-existing": options.skip_existing and self.output == STDOUT,
        }
        for flag, is_given in folder_flags.items():
            if is_given and not to_folder:
                yield f"{flag} has no effect without an output folder"
        if settings.keep_pictures and self.extension != "pdf":
            yield "--keep-pictures has no effect: only a PDF keeps pictures, as with -o book.pdf"
        elif settings.keep_pictures and not choose_methods(settings)[0].draws_black:
            yield "--keep-pictures has no effect: only -m page tells a photograph from a page"
        if settings.command == "measure" and settings.bilevel:
            yield "--bilevel has no effect: labels need more than one bit"
        if settings.command == "measure" and not self.destination.table_paths:
            yield "there is no objects.csv without an output folder or file"
        if settings.labels and settings.methods != (MODEL_METHOD if settings.model else DEFAULT_METHOD,):
            yield "--method has no effect: --labels gives the objects"
        if settings.seeds and settings.splits:
            yield "--split has no effect: --seeds divides the mask"
        if options.jobs and options.scheduler:
            yield "--jobs has no effect: the cluster decides how many jobs run at once"

    def _is_input(self, path: str) -> bool:
        """Return whether `path` leads to a file that this run reads, and so must never replace."""
        return identify_file(path) in self._input_identities

    @lazy
    def _input_identities(self) -> set[Hashable]:
        """Return a key that identifies each file that the run reads: images, masks and the list of inputs."""
        paths = [path for image in self.inputs for path in image.files] + [self.options.files_from or ""]
        matches = (match for by_input in self.matches for match in by_input.values())
        paths += (path for match in matches for path in (match.path, *match.slices))
        return {identify_file(path) for path in set(paths) if path}


def _is_folder_within(path: str, folder: str) -> bool:
    """Return whether `path` is `folder` itself, or a folder anywhere below it."""
    prefix = os.path.realpath(folder).rstrip(os.sep) + os.sep
    return os.path.isdir(path) and (os.path.realpath(path) + os.sep).startswith(prefix)
