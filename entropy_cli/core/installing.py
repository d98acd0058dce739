"""What is installed beside the program: extras, and other packages' plugins."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import cache
from typing import Any

from entropy_cli.core.errors import cause_of

_TOOLS = {"pipx_metadata.json": "pipx install", "uv-receipt.toml": "uv tool install"}


def installation_of(extra: str) -> str:
    """What to type, which depends on how the program was installed."""
    for mark, tool in _TOOLS.items():
        if os.path.exists(os.path.join(sys.prefix, mark)):  # the tool may build the environment anew
            extras = "all,dask" if extra == "dask" else "all"
            return f'{tool} --force ".[{extras}]"'
    return f'pip install ".[{extra}]"'


@cache
def advise_installing(package: str, extra: str) -> str:
    """For a package that is missing. Some have no wheel for this computer, and `pyproject.toml` leaves them out."""
    import platform
    from importlib.metadata import PackageNotFoundError, requires

    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    with suppress(PackageNotFoundError):
        wanted = map(Requirement, requires("entthresh") or ())
        markers = [need.marker for need in wanted if canonicalize_name(need.name) == canonicalize_name(package)]
        if markers and not any(marker is None or marker.evaluate({"extra": extra}) for marker in markers):
            here = f"Python {sys.version_info.major}.{sys.version_info.minor} on this system ({platform.machine()})"
            return f"it is not made for {here}; use an earlier Python or another computer, or convert the file"
    return f"in the clone, run {installation_of(extra)}"


def load_plugins(group: str, accept: Callable[[Any], None]) -> None:
    """One that fails to load, or that `accept` refuses, is skipped with a warning."""
    from importlib.metadata import entry_points

    for entry in sorted(entry_points(group=group), key=lambda entry: entry.name):
        try:
            with redirect_stdout(sys.stderr):  # stdout is for the rows
                accept(entry.load())
        except Exception as error:
            warnings.warn(f"skipped the plugin {entry.value}: {cause_of(error)}", stacklevel=2)
