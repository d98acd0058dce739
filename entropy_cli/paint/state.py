"""The state that the page shows. Its `settings` are what the outlines are drawn with, and what Save writes."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from entropy_cli.core.options import require
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.paint.choices import AUTOMATIC, NETWORK, STROKES, ChoiceFile, Choices
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.plain_search import REFERENCE_METHOD


@record
class TrainedState:
    """What was learned from one version of the strokes."""

    strokes_version: int
    settings: Settings | None = None
    examples: Sequence[Example] = ()  # that it was learned from
    digest: str = ""  # of those, which is the same in any run
    missing_brush: str = ""  # which must be used before anything can be learned
    problem: str = ""  # why else there are no settings
    doubts: Sequence[str] = ()  # on strokes that could not be used


@record
class TrainedNetwork:
    """The digest of some strokes, and the settings of the network that learned from them."""

    digest: str
    settings: Settings


class PageState:
    """The user's choices, and what has been learned. All is changed within `change`, which wakes those who wait.

    `given` holds the options of the command.
    """

    def __init__(self, given: Settings, choice_file: ChoiceFile, choices: Choices) -> None:
        self.given, self._choice_file, self.choices = given, choice_file, choices
        self.changes, self.revision = threading.Condition(), 0
        self.trained = TrainedState(-1)
        self.network: TrainedNetwork | None = None
        self.after_change: Callable[[], None] = lambda: None  # is called while the state is still locked
        self.settings = self._make_settings(choices)  # None while the strokes are chosen, and have taught nothing

    @contextmanager
    def change(self) -> Iterator[None]:
        """Lock the state for a `with` block that changes it. Afterwards, renew `settings` and wake all who wait."""
        with self.changes:
            yield
            settings = self._make_settings(self.choices)
            if settings != self.settings:  # or else what is cached on the old ones would be lost
                self.settings = settings
            self.revision += 1
            self.after_change()
            self.changes.notify_all()

    def choose(self, changes: Mapping[str, Any]) -> None:
        """Change some of the `Choices` and store them all. Raise `UsageError` if they cannot go together."""
        with self.change():
            choices = self.choices.update(changes)
            require(changes.get("source") != NETWORK or self.network, "the network must be trained first")
            self._make_settings(choices)  # which checks them
            self._choice_file.write(choices)
            self.choices = choices

    @property
    def source(self) -> str:
        """Where the outlines come from: `AUTOMATIC`, `STROKES` or `NETWORK`."""
        return self._resolve_source(self.choices)

    def _resolve_source(self, choices: Choices) -> str:
        """Return the source that was chosen, or else the strokes as soon as they have taught anything."""
        if choices.source and (choices.source != NETWORK or self.network):
            return choices.source
        return STROKES if self.trained.settings else AUTOMATIC

    def _make_settings(self, choices: Choices) -> Settings | None:
        """Return the settings of the chosen source, with the page's threshold, splitting and smallest size."""
        source = self._resolve_source(choices)
        if source == AUTOMATIC:
            start: Settings | None = replace(
                TuningOptions(self.given).mask_settings,
                methods=self.given.methods[:1] or (REFERENCE_METHOD,),
                invert=choices.invert,
                channel=self.given.channel or choices.channel,
            )
        else:
            start = self.network.settings if self.network and source == NETWORK else self.trained.settings
        if not start:
            return None
        settings = replace(start, min_area=choices.min_area or None)
        if choices.split:
            split_by = None if choices.split_by == settings.split_method else choices.split_by
            settings = replace(settings, split=True, split_by=split_by, split_scale=self.given.split_scale)
        return scale_threshold(settings, choices.get_factor(source))


def scale_threshold(settings: Settings, factor: float) -> Settings:
    """Return the settings with their `--factor` multiplied by another.

    A lower bound of `--clamp` is lowered with it, or it would stop the threshold half way.
    """
    if factor == 1:
        return settings
    clamp = settings.clamp
    if clamp and clamp.low > 0 and factor < 1:
        clamp = clamp._replace(low=float(f"{clamp.low * factor:.3g}"))
    return replace(settings, factor=round(settings.factor * factor, 4), clamp=clamp)
