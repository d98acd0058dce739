"""What the user asks `tune` for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from entropy_cli.core.options import Stage, require
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.examples import Example


@record
class Brief:
    given: Settings
    named: frozenset[str] = frozenset()  # the options that were given, even if at their defaults
    strokes: bool = False
    plain: bool = False

    def __post_init__(self) -> None:
        require(not (self.strokes and self.counts), "--split needs whole objects, and strokes show none: give --truth")

    @property
    def counts(self) -> bool:
        """Whether the truth is objects, and not only pixels."""
        return self.given.splits

    @property
    def may_learn(self) -> bool:
        """Who names a method or prepares the image asks for a threshold on that image."""
        return not (self.plain or self.given.methods or self.given.filter or self.given.flattens)

    @property
    def for_masks(self) -> Settings:
        """Where the search starts. A region says only what was labelled."""
        return replace(self.given.reset(Stage.SPLIT), command="threshold", methods=(), mask=None)

    def for_labels_of(self, examples: Sequence[Example]) -> Brief:
        """Strokes that cover most of an example are a mask, as when `--draw` starts from those. They tell far more."""
        has_masks = any(2 * sum(one.class_sizes) > math.prod(one.labels().shape) for one in examples)
        return replace(self, strokes=False) if has_masks else self

    def changed(self, settings: Settings, **changes: Any) -> Settings:
        """Options that the user has given stay as they are."""
        return replace(settings, **{name: value for name, value in changes.items() if name not in self.named})
