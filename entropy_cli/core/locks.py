"""Taking turns with other runs in one folder, and with signals."""

from __future__ import annotations

import errno
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from entropy_cli.core.errors import OutputError
from entropy_cli.core.files import STAGING_PREFIX, hide, remove_tree, retry_while_open, temporary_name


def _lock(descriptor: int, wait: bool, without_locks: bool = True) -> bool:
    """Take a lock that ends with the process, however that ends. `without_locks` is the answer where there are none."""
    while True:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # its own waiting tries only once a second
            else:
                import fcntl

                fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL):
                return without_locks  # a lone run must still work
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
            if not wait:
                return False
            time.sleep(0.01)


@contextmanager
def locked(folder: str, wait: bool = True) -> Iterator[None]:
    """Take this run's turn in a folder, and leave no lock file behind."""
    path, is_current = os.path.join(folder, ".entthresh.lock"), False
    while not is_current:
        descriptor = retry_while_open(lambda: os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            if not _lock(descriptor, wait):
                raise OutputError(f"{folder} is in use by another run")
            with suppress(FileNotFoundError):  # the run that held it has removed it
                is_current = sys.platform == "win32" or os.path.samestat(os.fstat(descriptor), os.stat(path))
            if is_current:
                yield
        finally:
            # Elsewhere it must go while it is held. Windows removes only a file that no run has open.
            if sys.platform == "win32":
                os.close(descriptor)
            if is_current:
                with suppress(OSError):
                    os.unlink(path)
            if sys.platform != "win32":
                os.close(descriptor)


@contextmanager
def staging(folder: str) -> Iterator[str]:
    """A hidden folder in which outputs are written before they are moved into place. Enter it under `locked`."""
    path = temporary_name(os.path.abspath(folder))
    os.mkdir(path)
    hide(path)
    try:
        with open(os.path.join(path, "owner"), "wb") as owner:
            _lock(owner.fileno(), wait=True)  # a staging folder without this lock is a dead run's
            yield path
    finally:
        remove_tree(path)


def remove_abandoned_staging(folder: str) -> None:
    """Clear away what killed runs left. Call it under `locked`."""
    for name in os.listdir(folder):
        if name.startswith(STAGING_PREFIX) and _is_abandoned(os.path.join(folder, name)):
            remove_tree(os.path.join(folder, name))


def _is_abandoned(staging: str) -> bool:
    try:
        with open(os.path.join(staging, "owner"), "r+b") as owner:
            return _lock(owner.fileno(), wait=False, without_locks=False)
    except OSError as error:
        return isinstance(error, FileNotFoundError)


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
