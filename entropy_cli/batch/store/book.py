"""`-o book.pdf` or `-o all.tif` for several inputs: their pages in one file, in order."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

from entropy_cli.batch.inputs import Input
from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.destinations import OneFile
from entropy_cli.batch.tasks.staging import stage_image
from entropy_cli.core.files import replace_file
from entropy_cli.core.options import require
from entropy_cli.core.text import counted
from entropy_cli.images.formats import output_extension, split_extension
from entropy_cli.images.model import Layout, Page
from entropy_cli.images.reading import open_picture


class Book(OneFile):
    """Workers stage a file for each input, and these are joined when all are done."""

    losses: Sequence[str] = ()

    def open(self, inputs: Sequence[Input], resources: ExitStack) -> None:
        require(
            not (os.path.exists(self.path) and self.is_input(self.path)),
            f"{self.path} is an input, and is never replaced",
        )
        super().open(inputs, resources)
        self.parts: list[str] = []
        self.lacking: list[str] = []

    def commit(self, batch: Sequence[InputResult]) -> None:
        for done in batch:
            (self.parts if done.staged else self.lacking).append(done.staged or done.name)
            done.rows = [row | {"output": self.path} if done.staged else row for row in done.rows]

    def finish(self) -> None:
        if self.parts:
            staged, extension = os.path.join(self.staging, "book"), output_extension(split_extension(self.path)[1])
            if extension == "pdf":
                from entropy_cli.images.pdf.joining import join_documents

                self.losses = join_documents(self.parts, staged)
            else:
                stage_image(staged, extension, Layout("book", sum(map(_frames_in, self.parts))), self._pages())
            replace_file(staged, self.path)
            self.renewed = True

    def remarks(self) -> Iterable[str]:
        yield from super().remarks()
        yield from (f"{self.path} {loss}" for loss in self.losses)
        if self.renewed and self.lacking:
            yield f"{self.path} lacks {counted(len(self.lacking), 'input')}, beginning with {self.lacking[0]}"

    def _pages(self) -> Iterator[Page]:
        for path in self.parts:
            with open_picture(path) as picture:
                for frame in picture.frames(0):
                    bits = 1 if frame.limits == (0, 1) and frame.dtype.kind != "f" else None
                    samples, kept = frame.colours + frame.alpha, (frame.metadata, bits, frame.nodata, frame.meaning)
                    yield Page(frame.shape, samples, frame.dtype, frame.blocks(0), *kept)


def _frames_in(path: str) -> int:
    with open_picture(path) as picture:
        return picture.layout.frames
