"""Files that appear whole or not at all, also with several runs in one folder."""

from __future__ import annotations

import errno
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

from entropy_cli.core.errors import OutputError, cause_of

Step = Callable[[], None]

_STAGING_PREFIX = ".entthresh-"


def temporary_name(folder: str) -> str:
    return os.path.join(folder, f"{_STAGING_PREFIX}{os.urandom(6).hex()}")


@contextmanager
def whole_file(path: str) -> Iterator[BinaryIO]:
    """A file that replaces `path` once it is complete. A pipe or device is written directly."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as file:
            yield file
        return
    target = os.path.realpath(path)
    temporary = temporary_name(os.path.dirname(target))
    try:
        os.makedirs(os.path.dirname(target), exist_ok=True)
        with open(temporary, "wb") as file:
            yield file
        os.replace(temporary, target)
    except OSError as error:
        if error.filename == temporary:  # a name that the user has never seen
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(temporary)


def prepare_replacing(path: str, content: Iterable[bytes | memoryview], staging: str) -> Step:
    """Write a new version of `path` aside. The step that puts it in place needs no room on the disk."""
    target = os.path.realpath(path)
    temporary = temporary_name(os.path.dirname(target) if os.path.islink(path) else staging)
    with _writing(path), open(temporary, "wb") as file:
        file.writelines(content)

    def step() -> None:
        with _writing(path):
            os.replace(temporary, target)

    return step


def prepare_appending(path: str, content: Iterable[bytes]) -> Step:
    """The step that adds to a file. If the disk is full, it leaves no half of a row."""

    def step() -> None:
        with _writing(path):
            size = os.path.getsize(path)
            try:
                with open(path, "ab", buffering=1 << 20) as file:
                    file.writelines(content)
            except OSError:
                os.truncate(path, size)
                raise

    return step


@contextmanager
def _writing(path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {path}: {cause_of(error)}") from error


def _lock(descriptor: int, wait: bool, without_locks: bool = True) -> bool:
    """Take a lock that ends with the process, however that ends. `without_locks` is the answer where there are none."""
    if sys.platform == "win32":
        import msvcrt

        while True:
            with suppress(OSError):
                msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
                return True
            if not wait:
                return False
    import fcntl

    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):  # a lone run must still work
            return without_locks
        if error.errno not in (errno.EACCES, errno.EAGAIN):
            raise
        return wait
    return True


@contextmanager
def locked(folder: str, wait: bool = True) -> Iterator[None]:
    """Take this run's turn in a folder, and leave no lock file behind."""
    path = os.path.join(folder, ".entthresh.lock")
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if not _lock(descriptor, wait):
                raise OutputError(f"{folder} is in use by another run")
            try:
                current = os.path.samestat(os.fstat(descriptor), os.stat(path))
            except FileNotFoundError:  # the run that held it has removed it
                current = False
            if current:
                try:
                    yield
                finally:
                    with suppress(OSError):
                        os.unlink(path)
                return
        finally:
            os.close(descriptor)


@contextmanager
def staging(folder: str) -> Iterator[str]:
    """A hidden folder in which outputs are written before they are moved into place. Enter it under `locked`."""
    path = temporary_name(os.path.abspath(folder))
    os.mkdir(path)
    try:
        with open(os.path.join(path, "owner"), "wb") as owner:
            _lock(owner.fileno(), wait=True)  # a staging folder without this lock is a dead run's
            yield path
    finally:
        remove_tree(path)


def remove_abandoned_staging(folder: str) -> None:
    """Clear away what killed runs left. Call it under `locked`."""
    for name in os.listdir(folder):
        if name.startswith(_STAGING_PREFIX) and _is_abandoned(os.path.join(folder, name)):
            remove_tree(os.path.join(folder, name))


def _is_abandoned(staging: str) -> bool:
    try:
        with open(os.path.join(staging, "owner"), "r+b") as owner:
            return _lock(owner.fileno(), wait=False, without_locks=False)
    except OSError as error:
        return isinstance(error, FileNotFoundError)


def remove_tree(path: str) -> None:
    """As far as it can be. It spares every run the import of `shutil`."""
    with suppress(OSError):
        for entry in list(os.scandir(path)):
            (remove_tree if entry.is_dir(follow_symlinks=False) else os.unlink)(entry.path)
        os.rmdir(path)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and termination until a short step is complete."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    previous = {
        kind: signal.signal(kind, lambda kind, _: caught.append(kind)) for kind in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for kind, handler in previous.items():
            signal.signal(kind, handler)
        if caught:
            signal.raise_signal(caught[0])
