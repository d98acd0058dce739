"""How well objects agree with those that the user labelled."""

from __future__ import annotations

import numpy as np

from entropy_cli.cleanup.objects import is_kept
from entropy_cli.core.planes import Array, Bools, Plane, Strip
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings


@record
class Count:
    matched: int
    found: int
    true: int

    @property
    def f_measure(self) -> float:
        """The object F1, in percent."""
        return 200 * self.matched / (self.found + self.true) if self.found + self.true else 100.0

    @property
    def error(self) -> float:
        """In percent of the true count."""
        return 100 * abs(self.found - self.true) / max(1, self.true)


@record
class Matches:
    """By the labels of the objects that were found, so that area limits are tried without labelling again."""

    areas: Array
    on_border: Bools
    is_scored: Bools  # it lies mostly where there is truth
    is_matched: Bools
    true: int

    @staticmethod
    def of(found: Plane, truth: Plane, border: Plane) -> Matches:
        """Two objects match if they share over half of their union, so each can match only one."""
        labels, labelled = found.whole(), truth.whole()
        own = labels.filled()
        areas = np.bincount(own[own > 0], minlength=1)
        on_border = np.bincount(own[border.whole().filled(False)], minlength=len(areas)) > 0
        ours, theirs = Strip(own, labelled.valid).filled(), Strip(labelled.filled(), labels.valid).filled()
        sizes, true_sizes = np.bincount(ours[ours > 0], minlength=len(areas)), np.bincount(theirs[theirs > 0])
        both = (ours > 0) & (theirs > 0)
        pairs, shared = np.unique(theirs[both].astype(np.int64) * len(areas) + ours[both], return_counts=True)
        of_theirs, of_ours = np.divmod(pairs, len(areas))
        is_matched = np.zeros(len(areas), bool)
        is_matched[of_ours[3 * shared > sizes[of_ours] + true_sizes[of_theirs]]] = True
        return Matches(
            areas, on_border, (2 * sizes > areas) | is_matched, is_matched, int(np.count_nonzero(true_sizes))
        )

    def count(self, settings: Settings) -> Count:
        kept = is_kept(self.areas, self.on_border, settings) & self.is_scored
        return Count(int(np.count_nonzero(kept & self.is_matched)), int(np.count_nonzero(kept)), self.true)
