"""Signs that a threshold or a mask is wrong, which cost nothing to look for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Method, PixelMethod
from entropy_cli.methods.solution import Solution
from entropy_cli.stats.levels import Levels, crowded_bins

_LEAST_OVERLAP = 0.7  # Dice's, with the classes of Otsu's threshold
_MOST, _NEARLY_ALL = 0.75, 0.99  # of the pixels
_EMPTY = RowWarning("empty", "no object was found; if there are some, try other methods with compare --report")


def threshold_warnings(levels: Levels, solution: Solution, settings: Settings) -> Iterator[RowWarning]:
    if levels.grid.kind == "binned" and not settings.bins and crowded_bins(levels.pixels, 0.01):
        cure = "--min-fraction 0.01 bins the rest finely"
        yield RowWarning(
            "binning", f"a few extreme pixels push all others into a few of the {len(levels)} bins; {cure}"
        )
    elif (
        not settings.quantizes
        and (settings.classes or 2) == 2
        and solution.status == "ok"
        and _is_far_from_the_main_cut(levels, solution)
    ):
        cure = "try -m auto or -m otsu" if settings.min_fraction else "try -m auto or -m otsu, or --min-fraction"
        yield RowWarning("tail", f"the threshold lies in a tail, far from where the histogram divides best; {cure}")


def _is_far_from_the_main_cut(levels: Levels, solution: Solution) -> bool:
    shares, deviations = levels.shares, levels.deviations
    below, moments = np.cumsum(shares)[:-1], np.cumsum(shares * deviations)[:-1]
    between = np.nan_to_num(moments * moments / (below * (1 - below)), posinf=0)
    ours, otsus = solution.counts[0] / sum(solution.counts), float(below[np.argmax(between)])
    overlaps = (2 * min(one, other) / (one + other or 1) for one, other in ((ours, otsus), (1 - ours, 1 - otsus)))
    return min(overlaps) < _LEAST_OVERLAP


def mask_warnings(objects: float, method: Method, settings: Settings, is_bright: bool) -> Iterator[RowWarning]:
    """`objects` is the mask's share of the valid pixels. `is_bright`: they can only be bright, as a stain is."""
    is_right_way = is_bright and not settings.invert
    for_ink = isinstance(method, PixelMethod) and method.for_ink
    is_ink = for_ink and (settings.invert or (isinstance(method, PixelMethod) and method.draws_black))
    other_way = "leave out --invert" if settings.invert else "add --invert"
    if for_ink and not is_ink and settings.command != "measure":  # the mask is the paper, and should be most of it
        if objects == 1:
            yield _EMPTY
        elif objects < 1 - _MOST:
            yield RowWarning("full", f"only {objects:.1%} of the image is white; if it is a page, try -m page")
    elif objects == 0:
        yield _EMPTY
    elif objects > (_MOST if is_ink else _NEARLY_ALL):
        cure = "try -m auto" if is_ink else "check the mask" if is_right_way else other_way
        yield RowWarning("full", f"the objects cover {objects:.1%} of the image; {cure}")
    elif objects > _MOST and not (method.flattens or settings.model or is_right_way):  # a recipe has a better test
        side = "bright" if settings.invert else "dark"
        yield RowWarning("polarity", f"most of the image is in the mask; if the objects are {side}, {other_way}")
