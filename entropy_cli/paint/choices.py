"""What the user has chosen on the page, and the file in the strokes' folder from which a restart takes it up again."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.files import explain_write_errors, write_atomically
from entropy_cli.core.options import require
from entropy_cli.core.settings import Settings, normalise_channel_name

# The sources of outlines.
AUTOMATIC = "automatic"
STROKES = "strokes"
NETWORK = "network"

_FILE_NAME = ".page.json"  # hidden, so that it is never taken for strokes
_FILE_VERSION = 1


class Choices(NamedTuple):
    """The page's controls, as far as they shape the outlines. The fields' names are keys of its JSON."""

    source: str | None = None  # None until the user chooses: the strokes if they have taught anything, else automatic
    automatic_factor: float = 1  # on the threshold; each source has its slider's position
    strokes_factor: float = 1
    network_factor: float = 1
    invert: bool = False  # for `AUTOMATIC`: the objects are dark
    channel: str | None = None  # that is in view, as `--channel` names it
    split: bool = False
    split_by: str = "shape"  # or "seams"
    min_area: int = 0  # pixels

    @staticmethod
    def from_settings(given: Settings) -> Choices:
        """Return the choices that the user's options stand for."""
        counting = {"split": given.splits, "split_by": given.split_method, "min_area": given.min_area or 0}
        return Choices(invert=given.invert, channel=given.channel).update(counting)

    def get_factor(self, source: str) -> float:
        """Return the factor by which the slider scales the threshold of that source."""
        return getattr(self, f"{source}_factor")

    def update(self, changes: Mapping[str, Any]) -> Choices:
        """Return a copy with these changes from JSON, or raise `UsageError` for any that is unknown or out of range."""
        for name, value in changes.items():
            require(name in self._fields, f"a choice must be among {', '.join(self._fields)}")
            require(_is_allowed(name, value), f"{name} must be something that the page can choose")
        return self._replace(**changes)


def _is_allowed(name: str, value: Any) -> bool:
    """Return whether a value from JSON suits the field of `Choices` with that name."""
    if name.endswith("_factor"):
        return type(value) in (int, float) and 0.05 <= value <= 2
    if name == "source":
        return value in (None, AUTOMATIC, STROKES, NETWORK)
    if name == "split_by":
        return value in ("shape", "seams")
    if name == "channel":
        return value is None or (isinstance(value, str) and value == normalise_channel_name(value))
    if name == "min_area":
        return type(value) is int and value >= 0
    return isinstance(value, bool)


class ChoiceFile:
    """Stores the choices, with those that the command's options stood for at the start (`given`)."""

    def __init__(self, folder: str, given: Choices) -> None:
        self.path, self.given = os.path.join(folder, _FILE_NAME), given

    def read(self, complain: Callable[[str], None]) -> Choices:
        """Return the stored choices. An option that differs from last time's wins over what was chosen then.

        If the file is damaged, `complain` is told so, and the options alone count.
        """
        if not os.path.exists(self.path):
            return self.given
        try:
            with open(self.path, "rb") as file:
                stored = json.load(file)
            require(stored["version"] == _FILE_VERSION, "it is from a newer entthresh")
            chosen, given_then = (Choices().update(stored[key]) for key in ("chosen", "given"))
        except (OSError, ValueError, LookupError, TypeError, AttributeError, UsageError) as error:
            complain(f"{self.path} cannot be read ({describe_error(error)}), so the page's controls are reset")
            return self.given
        return chosen.update(
            {name: now for name, now in self.given._asdict().items() if now != getattr(given_then, name)}
        )

    def write(self, choices: Choices) -> None:
        """Replace the file, or raise `OutputError`."""
        stored = {"version": _FILE_VERSION, "chosen": choices._asdict(), "given": self.given._asdict()}
        with explain_write_errors(self.path), write_atomically(self.path) as file:
            file.write(json.dumps(stored).encode())
