"""Optional packages: say how to install an extra that is missing, and load the plugins that are installed."""

import os
import sys
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from functools import cache
from typing import Any

from entropy_cli.core.errors import describe_error

# The command of each installer, by the file that it leaves in the environments that it makes.
_INSTALLERS = {"pipx_metadata.json": "pipx install", "uv-receipt.toml": "uv tool install"}
_EXTRAS_OUTSIDE_ALL = ("dask", "network")


def format_install_command(extra: str) -> str:
    """Return the command that installs an extra, with the tool that installed the program: pipx, uv or pip."""
    for receipt, command in _INSTALLERS.items():
        if os.path.exists(os.path.join(sys.prefix, receipt)):
            # The tool may build the environment anew, which would drop the extras that are not named.
            extras = f"all,{extra}" if extra in _EXTRAS_OUTSIDE_ALL else "all"
            return f'{command} --force ".[{extras}]"'
    return f'pip install ".[{extra}]"'


@cache
def advise_installing(package: str, extra: str) -> str:
    """Return advice for a user who lacks `package`, which belongs to `extra`.

    That is the command to install it, unless `pyproject.toml` leaves it out because it has no wheel for this computer.
    """
    import platform
    from importlib.metadata import PackageNotFoundError, requires

    from packaging.requirements import Requirement
    from packaging.utils import canonicalize_name

    with suppress(PackageNotFoundError):
        requirements = map(Requirement, requires("entthresh") or ())
        markers = [
            requirement.marker
            for requirement in requirements
            if canonicalize_name(requirement.name) == canonicalize_name(package)
        ]
        if markers and not any(marker is None or marker.evaluate({"extra": extra}) for marker in markers):
            system = f"Python {sys.version_info.major}.{sys.version_info.minor} on this system ({platform.machine()})"
            return (
                f"{package} is not available for {system}; use an earlier Python or another computer, "
                "or convert the file"
            )
    return f"in entthresh's source folder, run {format_install_command(extra)}"


def load_plugins(group: str, register: Callable[[Any], None]) -> None:
    """Load each entry point of `group`, in the order of their names, and pass its object to `register`.

    A plugin that fails to load, or for which `register` raises an error, is skipped with a warning.
    """
    from importlib.metadata import entry_points

    for entry in sorted(entry_points(group=group), key=lambda entry: entry.name):
        try:
            with redirect_stdout(sys.stderr):  # what a plugin prints must not get among the rows of results
                register(entry.load())
        except Exception as error:
            warnings.warn(f"skipped the plugin {entry.value}: {describe_error(error)}", stacklevel=2)
