"""Files that appear whole or not at all, also with several runs in one folder."""

from __future__ import annotations

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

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


def _lock(descriptor: int, wait: bool) -> bool:
    """Take a lock that ends with the process, however that ends."""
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
        # Where the file system has no locks, a lone run must still work.
        if error.errno not in (errno.EACCES, errno.EAGAIN, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise
        return wait
    return True


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Hold a lock file, and leave none behind."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            _lock(descriptor, wait=True)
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
    """A hidden folder in which outputs are written before they are moved into place."""
    path = temporary_name(os.path.abspath(folder))
    os.mkdir(path)
    try:
        with open(os.path.join(path, "owner"), "wb", buffering=0) as owner:
            _lock(owner.fileno(), wait=True)
            owner.write(b"1")  # from here on, an unlocked owner file means a dead run
            yield path
    finally:
        remove_tree(path)


def remove_abandoned_staging(folder: str) -> None:
    """Clear away what killed runs left."""
    for name in os.listdir(folder):
        if name.startswith(_STAGING_PREFIX):
            abandoned = False
            with suppress(OSError), open(os.path.join(folder, name, "owner"), "r+b") as owner:
                abandoned = _lock(owner.fileno(), wait=False) and bool(owner.read(1))
            if abandoned:
                remove_tree(os.path.join(folder, name))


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
