"""What the user asks of `tune`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from entropy_cli.core.options import Stage, require
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import parse_method
from entropy_cli.models import registry
from entropy_cli.models.training import Trainer


@record
class TuningOptions:
    """The settings that the user has fixed, and what kind of labels and of result they have in mind."""

    settings: Settings
    fixed_names: frozenset[str] = frozenset()  # of the options that the user gave, even if at their defaults
    from_strokes: bool = False  # the labels are a few strokes, and not masks
    plain_only: bool = False  # no model is to be trained
    requested_trainers: tuple[Trainer, ...] = ()  # beside those that are always tried

    def __post_init__(self) -> None:
        require(
            not (self.from_strokes and self.counts_objects),
            "--split needs whole objects, which strokes do not show: give masks with --truth",
        )

    @property
    def counts_objects(self) -> bool:
        """Whether tuning scores separate objects (`--split`), and not only the pixels of a mask."""
        return self.settings.splits

    @property
    def allows_models(self) -> bool:
        """Whether `tune` may train a model: not if the user forbade it, or fixed a method, a filter or flattening.

        A user who names a method or prepares the image asks for a threshold on that image.
        """
        return not (self.plain_only or self.settings.methods or self.settings.filter or self.settings.flattens)

    @property
    def mask_settings(self) -> Settings:
        """The user's settings without a method or splitting, from which every search for a good mask starts.

        They also lack `--mask`, which in tuning says only what was labelled.
        """
        return replace(self.settings.reset(Stage.SPLIT), command="threshold", methods=(), mask=None)

    def request_network(self, weights_path: str | None, remark: Callable[[str], object]) -> TuningOptions:
        """Return the options with a network among the candidates, or raise `UsageError` if none can be trained.

        Its pretrained weights come from `weights_path`, or else are downloaded, of which `remark` is told.
        """
        require(
            self.allows_models,
            "--network cannot go with --plain, -m, --filter or flattening, since those train no model",
        )
        return replace(self, requested_trainers=(registry.make_network_trainer(weights_path, remark),))

    def is_method_allowed(self, text: str) -> bool:
        """Return whether `tune` may write this method: the user named none, or named it with the same parameters."""
        wanted, named = parse_method(text), map(parse_method, self.settings.methods)
        matches = (chosen.method is wanted.method and chosen.arguments == wanted.arguments for chosen in named)
        return not self.settings.methods or any(matches)

    def vary(self, settings: Settings, **changes: Any) -> Settings:
        """Return the settings with these changes, except to options that the user has fixed."""
        return replace(settings, **{name: value for name, value in changes.items() if name not in self.fixed_names})
