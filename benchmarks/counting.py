"""How many of the labelled objects `measure` finds, beside a scikit-image script."""

from __future__ import annotations

import numpy as np

from entropy_cli.core.planes import Array


def object_f1(found: Array, true: Array) -> float:
    """In percent. Objects match if they share over half of their union, so each can match only one."""
    found, true = (np.unique(np.r_[0, labels.ravel()], return_inverse=True)[1][1:] for labels in (found, true))
    both = (found > 0) & (true > 0)
    pairs, shared = np.unique(found[both] * (true.max() + 1) + true[both], return_counts=True)
    ours, theirs = np.divmod(pairs, true.max() + 1)
    matches = np.count_nonzero(3 * shared > np.bincount(found)[ours] + np.bincount(true)[theirs])
    return 200 * matches / total if (total := found.max() + true.max()) else 100.0
