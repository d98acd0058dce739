"""Writing tuned settings together with their model's files, and knowing such files again."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from entropy_cli.core.files import replace_provisionally, write_atomically
from entropy_cli.core.locks import defer_interrupts
from entropy_cli.core.settings import Settings
from entropy_cli.core.text_files import detect_wide_encoding
from entropy_cli.models.registry import NETWORK_PRODUCER, locate_model_file
from entropy_cli.pipeline.settings_file import format_settings_as_toml

FIRST_LINE = "# From entthresh tune."  # by which a settings file is known to be one that may be replaced
_HEAD_BYTES = 128  # enough for that line in UTF-32


@contextmanager
def open_settings_output(path: str | os.PathLike[str]) -> Iterator[Callable[[str, Settings], None]]:
    """Yield a function that takes a heading and the settings to write, and replace the file when the block ends.

    The files of a model go beside it. Either all of them change, or none does.
    """
    path, model_files = os.fspath(path), dict[str, bytes]()
    with ExitStack() as until_replaced, write_atomically(path) as file:

        def write(heading: str, settings: Settings) -> None:
            """Write the settings to the temporary file, and note the files of their model."""
            file.write(format_tuned_settings(path, heading, settings))
            model_files.update(replace(settings.model, path=path).files if settings.model else {})

        yield write
        for name, content in model_files.items():
            until_replaced.enter_context(defer_interrupts())
            until_replaced.enter_context(replace_provisionally(locate_model_file(path, name), content))


def format_tuned_settings(path: str, heading: str, settings: Settings) -> bytes:
    """Return the content of a settings file at `path`, after which the files of a model are named."""
    model = settings.model and replace(settings.model, path=path)
    return f"{FIRST_LINE} {heading}\n{format_settings_as_toml(replace(settings, model=model))}".encode()


def is_written_by_tune(path: str) -> bool:
    """Return whether a file begins as `tune` begins its settings, in any encoding that an editor may have given it.

    An empty file counts too, since nothing is lost with it.
    """
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    text = head.decode(detect_wide_encoding(head) or "utf-8", "replace").removeprefix("\ufeff")
    return FIRST_LINE.startswith(text[: len(FIRST_LINE)])


def is_network_from_tune(path: str) -> bool:
    """Return whether an ONNX file names this program as its producer, which stands in its first bytes."""
    with open(path, "rb") as file:
        return NETWORK_PRODUCER.encode() in file.read(_HEAD_BYTES)
