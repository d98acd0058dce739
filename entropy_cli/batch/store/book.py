"""Joining the pages of several inputs into a single file, for `-o book.pdf` or `-o all.tif`."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.destinations import SingleFile
from entropy_cli.batch.tasks.staging import stage_image
from entropy_cli.core.files import replace_file
from entropy_cli.core.options import require
from entropy_cli.core.text import format_count
from entropy_cli.images.formats import parse_output_extension, split_extension
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.reading import open_picture


class Book(SingleFile):
    """A PDF or TIFF with the pages of all inputs. Workers stage a file for each input, and these are joined last."""

    losses: Sequence[str] = ()  # what the joined PDF has lost of its parts, in words that follow its name

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        """Make the temporary folder for the workers' images. Raise `UsageError` if the joined file is an input."""
        require(
            not (os.path.exists(self.path) and self.is_input(self.path)),
            f"{self.path} is an input, and is never replaced",
        )
        super().open(inputs, resources)
        self.staged_paths: list[str] = []
        self.missing_inputs: list[str] = []  # the names of those that gave no image

    def commit(self, results: Sequence[InputResult]) -> None:
        """Note the results' temporary images for joining later, and name the joined file as their rows' output."""
        for result in results:
            if result.staged_path:
                self.staged_paths.append(result.staged_path)
                result.rows = [row | {"output": self.path} for row in result.rows]
            else:
                self.missing_inputs.append(result.name)

    def finish(self) -> None:
        """Join the inputs' temporary images, in order, into the output PDF or TIFF. With none, write nothing."""
        if self.staged_paths:
            staged_book = os.path.join(self.staging_folder, "book")
            extension = parse_output_extension(split_extension(self.path)[1])
            if extension == "pdf":
                from entropy_cli.images.pdf.joining import join_documents

                self.losses = join_documents(self.staged_paths, staged_book)
            else:
                layout = Layout("book", sum(map(_count_frames, self.staged_paths)))
                stage_image(staged_book, extension, layout, self._read_staged_pages())
            replace_file(staged_book, self.path)
            self.is_written = True

    def list_remarks(self) -> Iterable[str]:
        """Yield the closing lines for the user, including what was lost in joining and which inputs the file lacks."""
        yield from super().list_remarks()
        yield from (f"{self.path} {loss}" for loss in self.losses)
        if self.is_written and self.missing_inputs:
            missing = self.missing_inputs
            yield f"{self.path} lacks {format_count(len(missing), 'input')}, beginning with {missing[0]}"

    def _read_staged_pages(self) -> Iterator[Page]:
        """Yield every frame of the inputs' temporary images, in order, as a `Page` that can be written unchanged."""
        for path in self.staged_paths:
            with open_picture(path) as picture:
                for frame in picture.frames(0):
                    bits = 1 if frame.limits == (0, 1) and frame.dtype.kind != "f" else None
                    samples = frame.colours + frame.alpha
                    blocks = frame.blocks(0)
                    yield Page(
                        frame.shape, samples, frame.dtype, blocks, frame.metadata, bits, frame.nodata, frame.meaning
                    )


def _count_frames(path: str) -> int:
    """Return the number of frames in an image file."""
    with open_picture(path) as picture:
        return picture.layout.frames
