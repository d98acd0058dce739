"""Keep an output folder consistent when several runs share it, or when a run is interrupted.

Runs take turns by locking a file in the folder. Each writes its outputs into a hidden *staging* folder first, which it
keeps locked for as long as it lives, so that others can tell what a killed run has left behind.
"""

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
from entropy_cli.core.files import STAGING_PREFIX, hide_on_windows, make_temporary_path, remove_tree, retry_while_open


def _acquire_lock(descriptor: int, wait: bool, if_unsupported: bool = True) -> bool:
    """Lock an open file until it is closed or the process ends, however that ends. Return whether it worked.

    If another process holds the lock, either `wait` for it or return False. On a file system that has no locks, return
    `if_unsupported`.
    """
    while True:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # LK_LOCK would try only once a second
            else:
                import fcntl

                fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            return True
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL):
                return if_unsupported  # a lone run must still work
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
            if not wait:
                return False
            time.sleep(0.01)


@contextmanager
def lock_folder(folder: str, wait: bool = True) -> Iterator[None]:
    """Hold the lock on a folder within the block, and leave no lock file behind.

    If another run holds it, either `wait` for it or raise `OutputError`.
    """
    path, has_lock = os.path.join(folder, ".entthresh.lock"), False
    while not has_lock:
        descriptor = retry_while_open(lambda: os.open(path, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            if not _acquire_lock(descriptor, wait):
                raise OutputError(f"{folder} is in use by another run")
            # The run that held the lock may have removed the file since it was opened. If so, start again.
            with suppress(FileNotFoundError):
                has_lock = sys.platform == "win32" or os.path.samestat(os.fstat(descriptor), os.stat(path))
            if has_lock:
                yield
        finally:
            # Windows removes only a file that no run has open. Elsewhere it must be removed while it is still locked.
            if sys.platform == "win32":
                os.close(descriptor)
            if has_lock:
                with suppress(OSError):
                    os.unlink(path)
            if sys.platform != "win32":
                os.close(descriptor)


@contextmanager
def make_staging_folder(folder: str) -> Iterator[str]:
    """Make a hidden folder inside `folder` for outputs that are not yet in place, and delete it after the block.

    Yield its path. Enter this while holding the lock on `folder`.
    """
    path = make_temporary_path(os.path.abspath(folder))
    os.mkdir(path)
    hide_on_windows(path)
    try:
        with open(os.path.join(path, "owner"), "wb") as owner:
            _acquire_lock(owner.fileno(), wait=True)  # without this lock, it counts as abandoned
            yield path
    finally:
        remove_tree(path)


def remove_abandoned_staging(folder: str) -> None:
    """Delete the hidden folders of unfinished outputs that killed runs left in `folder`, whose lock must be held."""
    for name in os.listdir(folder):
        if name.startswith(STAGING_PREFIX) and _is_abandoned(os.path.join(folder, name)):
            remove_tree(os.path.join(folder, name))


def _is_abandoned(staging_folder: str) -> bool:
    """Return whether the run that made a folder of unfinished outputs has ended: `owner` in it is unlocked or gone."""
    try:
        with open(os.path.join(staging_folder, "owner"), "r+b") as owner:
            return _acquire_lock(owner.fileno(), wait=False, if_unsupported=False)
    except OSError as error:
        return isinstance(error, FileNotFoundError)


@contextmanager
def defer_interrupts() -> Iterator[None]:
    """Put off Ctrl-C and termination until the block, which should be short, is complete."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    previous_handlers = {
        number: signal.signal(number, lambda number, _: caught.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])
