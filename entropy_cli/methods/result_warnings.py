"""Warnings that a threshold or a mask looks wrong. The checks use only numbers at hand, and read no pixels."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import Method, PixelMethod
from entropy_cli.methods.solution import Solution
from entropy_cli.stats.levels import Levels, find_crowded_bins

_MIN_DICE_OVERLAP = 0.7  # a threshold lies in a tail if either class overlaps less than this with that of Otsu's
_MOST_FRACTION = 0.75  # objects that cover more of the image may be its background, and ink that does is a full mask
_NEARLY_ALL_FRACTION = 0.99  # a mask that covers more of the image is full, whatever its objects are
_EMPTY_WARNING = RowWarning("empty", "no object was found; if there are some, try other methods with compare --report")


def find_threshold_warnings(levels: Levels, solution: Solution, settings: Settings) -> Iterator[RowWarning]:
    """Yield at most one warning about a threshold that was found in the histogram `levels`.

    It is `binning` if extreme pixels crowd the rest into a few bins, or else `tail` if the threshold is far from
    Otsu's.
    """
    if levels.grid.kind == "binned" and not settings.bins and find_crowded_bins(levels.pixels, 0.01):
        advice = "add --min-fraction 0.01 to get finer bins for the ordinary pixels"
        yield RowWarning(
            "binning", f"a few extreme pixels push all others into a few of the {len(levels)} bins; {advice}"
        )
    elif (
        not settings.quantizes
        and (settings.classes or 2) == 2
        and solution.status == "ok"
        and _is_far_from_otsu(levels, solution)
    ):
        advice = "try -m auto or -m otsu" if settings.min_fraction else "try -m auto or -m otsu, or --min-fraction"
        yield RowWarning("tail", f"the threshold lies in a tail, far from where the histogram divides best; {advice}")


def _is_far_from_otsu(levels: Levels, solution: Solution) -> bool:
    """Return whether either of the solution's two classes overlaps little with the same class of Otsu's threshold."""
    fractions, deviations = levels.shares, levels.deviations
    below, moments = np.cumsum(fractions)[:-1], np.cumsum(fractions * deviations)[:-1]
    between_class_variance = np.nan_to_num(moments * moments / (below * (1 - below)), posinf=0)
    lower, otsu_lower = solution.counts[0] / sum(solution.counts), float(below[np.argmax(between_class_variance)])
    # Of two classes on the same side, the smaller lies within the larger, so their sizes give Dice's coefficient.
    overlaps = (
        2 * min(size, otsu_size) / (size + otsu_size or 1)
        for size, otsu_size in ((lower, otsu_lower), (1 - lower, 1 - otsu_lower))
    )
    return min(overlaps) < _MIN_DICE_OVERLAP


def find_mask_warnings(
    mask_fraction: float, method: Method, settings: Settings, is_bright: bool
) -> Iterator[RowWarning]:
    """Yield the warning `empty`, `full` or `polarity` if the mask covers suspiciously little or much of the image.

    `mask_fraction` is the mask's fraction of the valid pixels. `is_bright` says that the objects can only be bright, as
    in a stain's channel, so that `--invert` is not suggested.
    """
    is_polarity_right = is_bright and not settings.invert
    for_ink = isinstance(method, PixelMethod) and method.for_ink
    is_ink = for_ink and (settings.invert or (isinstance(method, PixelMethod) and method.draws_black))
    invert_advice = "leave out --invert" if settings.invert else "add --invert"
    if for_ink and not is_ink and settings.command != "measure":  # the mask is the paper, and should be most of it
        if mask_fraction == 1:
            yield _EMPTY_WARNING
        elif mask_fraction < 1 - _MOST_FRACTION:
            yield RowWarning("full", f"only {mask_fraction:.1%} of the image is white; if it is a page, try -m page")
    elif mask_fraction == 0 and settings.clamp:
        advice = "if there are some, the image may be dimmer or of another bit depth than the clamp was set for"
        yield RowWarning("empty", f"no object was found with --clamp {settings.clamp}; {advice}")
    elif mask_fraction == 0:
        yield _EMPTY_WARNING
    elif mask_fraction > (_MOST_FRACTION if is_ink else _NEARLY_ALL_FRACTION):
        advice = "try -m auto" if is_ink else "check the mask" if is_polarity_right else invert_advice
        yield RowWarning("full", f"the objects cover {mask_fraction:.1%} of the image; {advice}")
    # A method that removes the background itself has a better test of polarity.
    elif mask_fraction > _MOST_FRACTION and not (method.flattens or settings.model or is_polarity_right):
        side = "bright" if settings.invert else "dark"
        yield RowWarning("polarity", f"most of the image is in the mask; if the objects are {side}, {invert_advice}")
