"""Keeping the page's last classifier and last network in the strokes' folder, so that a restart shows the same."""

from __future__ import annotations

import os
from collections.abc import Callable
from contextlib import suppress

from entropy_cli.core.errors import UsageError, describe_error
from entropy_cli.core.settings import Settings
from entropy_cli.models import registry
from entropy_cli.tuning.model_search import make_model_settings
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.saving import open_settings_output

_SUFFIX = ".toml"


class StoredModel:
    """A hidden folder with one settings file, which is named after the digest of the strokes that it learned from."""

    def __init__(self, strokes_folder: str, title: str) -> None:
        self.folder, self.title = os.path.join(strokes_folder, f".{title}"), title

    def read(self, options: TuningOptions, blur: float, complain: Callable[[str], None]) -> tuple[str, Settings] | None:
        """Return the digest and the settings of the stored model, or None. `complain` is told if it cannot be used."""
        names = os.listdir(self.folder) if options.allows_models and os.path.isdir(self.folder) else []
        paths = [os.path.join(self.folder, name) for name in names if name.endswith(_SUFFIX)]
        if not paths:
            return None
        path = max(paths, key=os.path.getmtime)
        try:
            settings = make_model_settings(options, registry.load_model(path), blur)
        except UsageError as error:
            complain(f"the {self.title} must learn from the strokes again: {describe_error(error)}")
            return None
        return os.path.basename(path).removesuffix(_SUFFIX), settings

    def write(self, digest: str, settings: Settings) -> None:
        """Write the files of a model, and remove those of any earlier one."""
        with open_settings_output(os.path.join(self.folder, digest + _SUFFIX)) as write:
            write(f"The {self.title} that the painting page trained last.", settings)
        for name in os.listdir(self.folder):
            if not name.startswith(digest):
                with suppress(OSError):
                    os.unlink(os.path.join(self.folder, name))
