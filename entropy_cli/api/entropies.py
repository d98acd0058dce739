"""An image's own entropies, after Pal and Pal (1989)."""

from __future__ import annotations

import math
from functools import reduce
from numbers import Real
from operator import add
from typing import Literal

from entropy_cli.api.arguments import Image, opened
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.metrics.entropies import LEVELS, PAIRS, Entropies
from entropy_cli.stats.gather import Need
from entropy_cli.stats.histogram import Histogram


def _entropies(array: Image | Histogram, mask: Image | None, axis: ChannelAxis, need: Need) -> Entropies:
    with opened(array, mask, axis, Settings()) as (image, _):
        samples = [channel.sample for (channel,) in image.frames(Settings())]
        if need.statistic and samples[0].plane is None:
            raise InputError("this entropy needs the pixels, and a histogram has none")
        summary = reduce(add, (sample.summary for sample in samples))
        return Entropies(reduce(add, (sample.statistics_within(summary, [need]) for sample in samples)))


def shannon_entropy(
    array: Image | Histogram, mask: Image | None = None, base: float = math.e, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Eq. 4: -sum p log p over the levels. `base=2` gives bits; the other arguments are as for `threshold`.

    >>> shannon_entropy([[0, 1], [2, 3]], base=2)
    2.0
    """
    require(isinstance(base, Real) and base > 0 and base != 1, f"base must be above 0 and not 1, not {base!r}")
    return _entropies(array, mask, channel_axis, LEVELS).shannon() / math.log(base)


def exponential_entropy(
    array: Image | Histogram, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Eq. 19: sum p e^(1-p) over the levels, from 1 to e. The arguments are as for `threshold`.

    >>> exponential_entropy([[7, 7]])
    1.0
    """
    return _entropies(array, mask, channel_axis, LEVELS).exponential()


def second_order_entropy(array: Image, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto") -> float:
    """Eq. 20: half the exponential entropy of the co-occurrence matrix. The arguments are as for `threshold`.

    >>> second_order_entropy([[7, 9]])
    0.5
    """
    return _entropies(array, mask, channel_axis, PAIRS).second_order()


def conditional_entropy(
    array: Image, threshold: Number, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Eq. 25: the mean exponential entropy of the neighbouring pairs that cross `threshold`, upwards and downwards.

    >>> conditional_entropy([[7, 9, 7]], threshold=8)
    1.0
    """
    require(isinstance(threshold, Real), f"threshold must be a number, not {threshold!r}")
    return _entropies(array, mask, channel_axis, PAIRS).conditional(threshold)


def fuzzy_entropy(
    array: Image | Histogram,
    mask: Image | None = None,
    kind: Literal["shannon", "exponential"] = "shannon",
    *,
    channel_axis: ChannelAxis = "auto",
) -> float:
    """Eq. 12 (from 0 to 1) or eq. 17 (from 1 to the root of e). Membership rises from 0 to 1 over the image's range.

    >>> fuzzy_entropy([[0, 5, 5, 10]])
    0.5
    """
    require(kind in ("shannon", "exponential"), f"kind must be shannon or exponential, not {kind!r}")
    return _entropies(array, mask, channel_axis, LEVELS).fuzzy(kind)
