"""The page's Save button, which writes the settings that the outlines are drawn with."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.errors import OutputError, describe_error_with_path
from entropy_cli.core.options import require
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.paint.preview_worker import PreviewWorker
from entropy_cli.tuning.saving import format_tuned_settings, open_settings_output

_HEADING = "Chosen by eye, on the painting page."


@record
class SavedSettings:
    """What the settings file holds."""

    settings: Settings  # whose model, if any, has that file's path
    text: bytes
    doubts: list[str]  # on inputs and strokes that could not be used


class Saver:
    """Writes the settings at once, and leaves the terminal and the report to the main thread."""

    def __init__(self, plan: TuningPlan, worker: PreviewWorker) -> None:
        self.plan, self.worker, self.state = plan, worker, worker.state
        self.is_reporting = False  # `--report` is being written
        self.problem = ""  # why that failed
        self._last: SavedSettings | None = None
        self._unannounced = deque[SavedSettings]()
        self._format = lru_cache(1)(lambda settings: format_tuned_settings(plan.output, _HEADING, settings))
        self._text = b""  # of the settings file, which an earlier run may have written
        with suppress(OSError):
            self._text = Path(plan.output).read_bytes() if Path(plan.output).is_file() else b""

    @property
    def shows_saved(self) -> bool:
        """Whether the settings file holds just what the page shows. The state must be locked."""
        settings = self.state.settings
        return bool(settings and self._text and not self.worker.is_learning and self._format(settings) == self._text)

    def describe_file(self) -> SavedSettings | None:
        """Return what the settings file holds, if that is on the page or was saved in this run. The state is locked."""
        return self._describe_shown() if self.shows_saved else self._last

    def save(self) -> None:
        """Write the settings that the page shows, or raise an error that says why that cannot be done."""
        with self.state.change():
            self.worker.wait_until_learned()  # a stroke just before Save is meant to count
            require(self.state.settings, "there are no outlines to save: paint with both brushes, or choose Automatic")
            saved = self._describe_shown()
            self.plan.check_replaceable_outputs(with_network=bool(saved.settings.model and saved.settings.model.files))
            try:
                with open_settings_output(self.plan.output) as write:
                    write(_HEADING, saved.settings)
            except OSError as error:
                raise OutputError(describe_error_with_path(error)) from error
            self._last, self._text = saved, saved.text
            self._unannounced.append(saved)
            self.is_reporting, self.problem = bool(self.plan.options.report), ""

    def announce_saves(self) -> Iterator[SavedSettings]:
        """Yield what each Save has written, and after that write any report. Only Ctrl-C ends this."""
        while True:
            with self.state.changes:
                while not self._unannounced:
                    self.state.changes.wait(1)  # without a limit, Windows would not hear Ctrl-C
            saved = self._unannounced[0]
            yield saved
            self._unannounced.popleft()
            if self.plan.options.report and not self._unannounced:
                self._write_report(saved.settings)

    def get_unannounced(self) -> SavedSettings | None:
        """Return the last save that `announce_saves` has not got past, as when Ctrl-C follows Save at once."""
        return self._unannounced[-1] if self._unannounced else None

    def _describe_shown(self) -> SavedSettings:
        """Return the page's settings as the file would hold them."""
        settings = self.state.settings
        assert settings
        named = replace(settings, model=settings.model and replace(settings.model, path=self.plan.output))
        problems = (f"{name}: {cause}" for name, cause in self.plan.problems.copy().items())
        return SavedSettings(named, self._format(settings), [*problems, *self.state.trained.doubts])

    def _write_report(self, settings: Settings) -> None:
        """Write `--report` for these settings, and tell the page when it is done or has failed."""
        problem = ""
        try:
            with self.plan.open_report() as report:
                self.plan.try_settings(settings, report, counts_objects=bool(settings.min_area))
        except Exception as error:  # the settings are safe, and the user can try again
            problem = f"The report was not written: {describe_error_with_path(error)}"
        with self.state.change():
            self.is_reporting, self.problem = bool(self._unannounced), problem
