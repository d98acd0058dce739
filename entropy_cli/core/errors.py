"""The errors whose text is meant for users, and warnings."""

import errno
import os
import warnings
from typing import NamedTuple


class RowWarning(NamedTuple):
    """Why a result deserves a look."""

    word: str  # short and fixed, for the column `warning`
    advice: str  # what happened and what to try, for `message`


def unused(option: str, reason: str) -> RowWarning:
    return RowWarning("unused", f"{option} has no effect: {reason}")


def left_unchanged(reason: str) -> RowWarning:
    """For a PDF's page whose scan cannot safely be replaced."""
    return RowWarning("unchanged", f"this page was left as it is: {reason}; an output as TIFF takes it as it is shown")


class EntthreshError(ValueError):
    """A problem that the user can put right. The text gives the cause in one plain line."""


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
    # pikepdf says so on saving any page whose fields are not listed, as those of our test pages never are.
    warnings.filterwarnings("ignore", "This document has .* form widget")
    # scikit-image says so of each object that is flat in a volume.
    warnings.filterwarnings("ignore", "Failed to get convex hull")


def cause_of(error: BaseException) -> str:
    """The cause of any error, as one line."""
    if isinstance(error, EntthreshError):
        text = str(error)
    elif isinstance(error, OSError) and error.strerror:
        # Windows has other words for it, depending on who asked.
        said = os.strerror(errno.ENOENT) if error.errno == errno.ENOENT else error.strerror
        text = said[0].lower() + said[1:]
    elif isinstance(error, MemoryError):
        text = "not enough memory"
    else:
        text = f"{type(error).__name__}: {error}"
    return " ".join(text.splitlines())


def named_cause(error: BaseException) -> str:
    """The same, after the file's name if the system gave one."""
    name = getattr(error, "filename", None)
    return f"{name}: {cause_of(error)}" if name else cause_of(error)
