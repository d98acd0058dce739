"""The errors and warnings that users see, and the one-line description of any other error."""

import errno
import os
import warnings
from typing import NamedTuple


class RowWarning(NamedTuple):
    """A reason to check a result, which is reported in its row of the table."""

    word: str  # a short, fixed keyword, for the column `warning`
    advice: str  # what happened and what to try, for the column `message`


def make_unused_option_warning(option: str, reason: str) -> RowWarning:
    """Return the warning that `option` has no effect, with the reason."""
    return RowWarning("unused", f"{option} has no effect: {reason}")


def make_unchanged_page_warning(reason: str) -> RowWarning:
    """Return the warning that a page of a PDF was left as it is, because its scan cannot safely be replaced."""
    return RowWarning(
        "unchanged", f"this page was left as it is: {reason}; to threshold the page as a viewer shows it, write a TIFF"
    )


class EntthreshError(ValueError):
    """A problem that the user can put right, such as an unreadable input or an unknown method.

    It is a `ValueError`, and its text gives the cause in one plain line.

    Examples
    --------
    >>> import numpy as np
    >>> import entropy_cli
    >>> try:
    ...     entropy_cli.threshold(np.zeros((4, 4)), "no-such-method")
    ... except entropy_cli.EntthreshError as error:
    ...     print("no-such-method" in str(error))
    True
    """


class InputError(EntthreshError):
    """An input that cannot be read or used. The caller adds the file's name."""


class OutputError(EntthreshError):
    """An output that cannot be written as asked."""


class UsageError(EntthreshError):
    """A method, parameter or option that makes no sense, whatever the input."""


def silence_harmless_warnings() -> None:
    """Hide the Python warnings of other packages that mean nothing to a user. What is harmful is raised instead.

    This changes `warnings.filters` for the whole process, so only the program and its workers may call it.
    """
    warnings.filterwarnings("ignore", module=r"(PIL|pydicom|astropy|imageio|tifffile|mrcfile|nibabel|nd2|zarr)\b")
    # pikepdf warns of this on saving any page whose fields are not listed, and our test pages list none.
    warnings.filterwarnings("ignore", "This document has .* form widget")


def describe_error(error: BaseException) -> str:
    """Describe the cause of any exception in one line, for a message to the user."""
    if isinstance(error, EntthreshError):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        # Windows words a missing file in several ways, depending on the call that failed.
        reason = os.strerror(errno.ENOENT) if error.errno == errno.ENOENT else error.strerror
        text = reason[0].lower() + reason[1:]
    elif isinstance(error, MemoryError):
        text = "not enough memory"
    else:
        text = f"{type(error).__name__}: {error}"
    return " ".join(text.splitlines())


def describe_error_with_path(error: BaseException) -> str:
    """Describe the cause of an exception in one line, after the file's name if the exception has one."""
    name = getattr(error, "filename", None)
    return f"{name}: {describe_error(error)}" if name else describe_error(error)
