"""Write files so that they appear whole or not at all, on Windows too.

A file is written under a temporary name, and then moved into place. The `prepare_` functions return that last step for
the caller to run, so that several files can change together.
"""

from __future__ import annotations

import errno
import os
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeVar

from entropy_cli.core.errors import OutputError, describe_error

CommitStep = Callable[[], None]  # makes a change to a file that has been prepared
T = TypeVar("T")

STAGING_PREFIX = ".entthresh-"  # begins the name of every temporary file and folder; the dot hides it
_RETRY_SECONDS = 2.0  # how many seconds to keep trying a file that another program has open, on Windows
_FILE_ATTRIBUTE_HIDDEN = 0x2  # the flag of that name in the Windows API


def make_temporary_path(folder: str) -> str:
    """Return a random path in `folder` for a temporary file or folder, without creating it."""
    return os.path.join(folder, f"{STAGING_PREFIX}{os.urandom(6).hex()}")


def hide_on_windows(path: str) -> None:
    """Hide a file or folder on Windows, which takes no notice of a dot at the start of its name."""
    if sys.platform == "win32":
        import ctypes

        ctypes.windll.kernel32.SetFileAttributesW(path, _FILE_ATTRIBUTE_HIDDEN)


def retry_while_open(action: Callable[[], T]) -> T:
    """Return `action()`, and on Windows try again for a short while if it raises `PermissionError`.

    Windows refuses to touch a file that a program has open, and a virus scanner opens every new file for a moment.
    """
    deadline = time.monotonic() + _RETRY_SECONDS
    while sys.platform == "win32" and time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def replace_file(source: str, target: str) -> None:
    """Move `source` over `target` atomically. On Windows, explain a failure that is due to an open file."""
    try:
        retry_while_open(lambda: os.replace(source, target))
    except PermissionError as error:
        if sys.platform == "win32" and os.path.isfile(target) and os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it seems to be open in another program: close it", target) from error
        raise


def check_files_are_closed(*paths: str) -> None:
    """On Windows, raise `OutputError` if any of these files exists and cannot be replaced, as when it is open.

    Call this before the work, so that the user does not find out only after it.
    """
    for path in filter(os.path.isfile, paths if sys.platform == "win32" else ()):
        with explain_write_errors(path):
            replace_file(path, path)


@contextmanager
def write_atomically(path: str) -> Iterator[BinaryIO]:
    """Open a temporary binary file that replaces `path` when the block ends without an error.

    A pipe or a device is written directly.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            yield file
        return
    check_files_are_closed(path)
    target = os.path.realpath(path)
    temporary = make_temporary_path(os.path.dirname(target))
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


@contextmanager
def replace_provisionally(path: str, content: bytes) -> Iterator[None]:
    """Replace or create a small file at once, and put back what was there if the block ends with an error."""
    former = b"".join(read_blocks(path)) if os.path.isfile(path) else None
    with write_atomically(path) as file:
        file.write(content)
    try:
        yield
    except BaseException:
        if former is None:
            os.unlink(path)
        else:
            with write_atomically(path) as file:
                file.write(former)
        raise


def prepare_replacement(path: str, content: Iterable[bytes], staging_folder: str) -> CommitStep:
    """Write `content` to a temporary file, and return the function that moves it over `path`.

    That function needs no room on the disk. The temporary file lies in `staging_folder`, or beside the target if `path`
    is a link.
    """
    target = os.path.realpath(path)
    temporary = make_temporary_path(os.path.dirname(target) if os.path.islink(path) else staging_folder)
    with explain_write_errors(path), open(temporary, "wb") as file:
        file.writelines(content)

    def move_into_place() -> None:
        """Replace the target by the temporary file."""
        with explain_write_errors(path):
            replace_file(temporary, target)

    return move_into_place


def prepare_append(path: str, content: Iterable[bytes]) -> CommitStep:
    """Return the function that appends `content` to a file, either all of it or none."""

    def append() -> None:
        """Append the content, and undo that if it fails, so that a full disk leaves no half of a row."""
        with explain_write_errors(path):
            original_size = os.path.getsize(path)
            try:
                with open(path, "ab", buffering=1 << 20) as file:
                    file.writelines(content)
            except OSError:
                os.truncate(path, original_size)
                raise

    return append


@contextmanager
def explain_write_errors(path: str) -> Iterator[None]:
    """Turn an `OSError` within the block into an `OutputError` that says "cannot write `path`", and why."""
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {path}: {describe_error(error)}") from error


def write_to_stdout(blocks: Iterable[bytes]) -> None:
    """Write bytes to standard output. If its reader has gone, raise `BrokenPipeError`, on Windows too."""
    for block in blocks:
        try:
            sys.stdout.buffer.write(block)
            sys.stdout.buffer.flush()
        except OSError as error:
            if sys.platform == "win32" and error.errno == errno.EINVAL:
                raise BrokenPipeError from error
            raise


def read_blocks(path: str) -> Generator[bytes]:
    """Yield the bytes of a file, a mebibyte at a time."""
    with open(path, "rb") as file:
        while block := file.read(1 << 20):
            yield block


def remove_tree(path: str) -> None:
    """Delete a folder and its contents, and give up silently at an error. This saves importing `shutil`."""
    with suppress(OSError):
        for entry in list(os.scandir(path)):
            (remove_tree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
        os.rmdir(path)
