"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeVar

from entropy_cli.core.errors import OutputError, cause_of

Step = Callable[[], None]
T = TypeVar("T")

STAGING_PREFIX = ".entthresh-"
_PATIENCE, _HIDDEN = 2.0, 0x2  # in seconds; an attribute of files on Windows


def temporary_name(folder: str) -> str:
    return os.path.join(folder, f"{STAGING_PREFIX}{os.urandom(6).hex()}")


def hide(path: str) -> None:
    """Windows takes no notice of the dot in its name."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetFileAttributesW(path, _HIDDEN)


def retry_while_open(action: Callable[[], T]) -> T:
    """Windows refuses to touch a file that a program has open, as a virus scanner has every new one for a moment."""
    end = time.monotonic() + _PATIENCE
    while sys.platform == "win32" and time.monotonic() < end:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def replace_file(source: str, target: str) -> None:
    try:
        retry_while_open(lambda: os.replace(source, target))
    except PermissionError as error:
        if sys.platform == "win32" and os.path.isfile(target) and os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it seems to be open in another program: close it", target) from error
        raise


def check_closed(*paths: str) -> None:
    """Raise now what would else be found after the work: on Windows, that one of these files cannot be replaced."""
    for path in filter(os.path.isfile, paths if sys.platform == "win32" else ()):
        with naming_output(path):
            replace_file(path, path)


@contextmanager
def whole_file(path: str) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is complete. A pipe or device is written directly."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            yield file
        return
    check_closed(path)
    target = os.path.realpath(path)
    temporary = temporary_name(os.path.dirname(target))
    try:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with open(temporary, "wb") as file:
            yield file
        replace_file(temporary, target)
    except OSError as error:
        if error.filename == temporary:  # a name that the user has never seen
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def prepare_replacing(path: str, content: Iterable[bytes], staging: str) -> Step:
    """Write a new version of `path` aside. The step that puts it in place needs no room on the disk."""
    target = os.path.realpath(path)
    temporary = temporary_name(os.path.dirname(target) if os.path.islink(path) else staging)
    with naming_output(path), open(temporary, "wb") as file:
        file.writelines(content)

    def step() -> None:
        with naming_output(path):
            replace_file(temporary, target)

    return step


def prepare_appending(path: str, content: Iterable[bytes]) -> Step:
    """The step that adds to a file. If the disk is full, it leaves no half of a row."""

    def step() -> None:
        with naming_output(path):
            size = os.path.getsize(path)
            try:
                with open(path, "ab", buffering=1 << 20) as file:
                    file.writelines(content)
            except OSError:
                os.truncate(path, size)
                raise

    return step


@contextmanager
def naming_output(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {path}: {cause_of(error)}") from error


def write_to_stdout(chunks: Iterable[bytes]) -> None:
    """If its reader has gone, this raises `BrokenPipeError`, on Windows too."""
    for chunk in chunks:
        try:
            sys.stdout.buffer.write(chunk)
            sys.stdout.buffer.flush()
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:
                raise BrokenPipeError from error
            raise


def read_blocks(path: str) -> Generator[bytes]:
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            yield block


def remove_tree(path: str) -> None:
    """As far as it can be. It spares every run the import of `shutil`."""
    with suppress(OSError):
        for entry in list(os.scandir(path)):
            (remove_tree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
        os.rmdir(path)
