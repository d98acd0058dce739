"""The library's functions for the entropy of an image itself, as opposed to a criterion for its threshold.

The equation numbers are those of N. R. Pal and S. K. Pal (1989), "Object-background segmentation using new definitions
of entropy", IEE Proceedings E 136(4), 284-295.
"""

from __future__ import annotations

import math
from functools import reduce
from numbers import Real
from operator import add
from typing import Literal

from entropy_cli.api.arguments import Image, open_image_and_mask
from entropy_cli.core.errors import InputError
from entropy_cli.core.options import require
from entropy_cli.core.planes import Number
from entropy_cli.core.settings import Settings
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.metrics.entropies import COOCCURRENCE_REQUEST, HISTOGRAM_REQUEST, ImageEntropies
from entropy_cli.stats.gather import StatisticsRequest
from entropy_cli.stats.histogram import Histogram


def _gather_entropies(
    array: Image | Histogram, mask: Image | None, channel_axis: ChannelAxis, need: StatisticsRequest
) -> ImageEntropies:
    """Count an image's histogram or co-occurrence matrix, as `need` asks, and return an object with its entropies.

    All frames are counted together, and only the pixels where `mask`, if it is given, is not zero.
    """
    with open_image_and_mask(array, mask, channel_axis, Settings()) as (image, _):
        frame_values = [channel.values for (channel,) in image.read_channels(Settings())]
        if need.statistic and frame_values[0].plane is None:
            raise InputError("this entropy needs the pixels, and a histogram has none")
        summary = reduce(add, (values.summary for values in frame_values))
        return ImageEntropies(
            reduce(add, (values.gather_statistics_within(summary, [need]) for values in frame_values))
        )


def shannon_entropy(
    array: Image | Histogram, mask: Image | None = None, base: float = math.e, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Return the Shannon entropy of an image's histogram.

    This is -sum p log p, where p is the fraction of the pixels at each level: eq. 4 of Pal and Pal (1989).

    Parameters
    ----------
    array : array_like, path or Histogram
        The image, as for `threshold`. The frames of a stack are counted together.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    base : float, optional
        The base of the logarithm: above 0, and not 1. The default, e, gives nats, and 2 gives bits.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.

    Returns
    -------
    float
        The entropy, which is 0 for an image with a single value.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import shannon_entropy
    >>> shannon_entropy([[0, 1], [2, 3]], base=2)
    2.0
    """
    require(isinstance(base, Real) and base > 0 and base != 1, f"base must be above 0 and not 1, not {base!r}")
    return _gather_entropies(array, mask, channel_axis, HISTOGRAM_REQUEST).compute_shannon() / math.log(base)


def exponential_entropy(
    array: Image | Histogram, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Return the exponential entropy of an image's histogram.

    This is sum p e^(1-p), where p is the fraction of the pixels at each level: eq. 19 of Pal and Pal (1989).

    Parameters
    ----------
    array : array_like, path or Histogram
        The image, as for `threshold`. The frames of a stack are counted together.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.

    Returns
    -------
    float
        The entropy, from 1 for an image with a single value, towards e for many equally common values.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import exponential_entropy
    >>> exponential_entropy([[7, 7]])
    1.0
    >>> round(exponential_entropy([[7, 9]]), 3)
    1.649
    """
    return _gather_entropies(array, mask, channel_axis, HISTOGRAM_REQUEST).compute_exponential()


def second_order_entropy(array: Image, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto") -> float:
    """Return the second-order entropy of an image, which looks at pairs of neighbouring pixels.

    This is half the exponential entropy of the co-occurrence matrix: eq. 20 of Pal and Pal (1989). That matrix counts
    each pixel's level against those of its right and lower neighbours, in at most 256 bins.

    Parameters
    ----------
    array : array_like or path
        The image, as for `threshold`. The frames of a stack are counted together. A `Histogram` will not do.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.

    Returns
    -------
    float
        The entropy, from 1/2 if all pairs are alike, towards e/2 for many equally common kinds of pair.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import second_order_entropy
    >>> second_order_entropy([[7, 9]])
    0.5
    """
    return _gather_entropies(array, mask, channel_axis, COOCCURRENCE_REQUEST).compute_second_order()


def conditional_entropy(
    array: Image, threshold: Number, mask: Image | None = None, *, channel_axis: ChannelAxis = "auto"
) -> float:
    """Return the conditional entropy of the objects and the background that a threshold separates.

    Of the pairs of neighbouring pixels, some cross the threshold upwards and some downwards. This is the mean of the
    exponential entropies of those two groups: eq. 25 of Pal and Pal (1989).

    Parameters
    ----------
    array : array_like or path
        The image, as for `threshold`. The frames of a stack are counted together. A `Histogram` will not do.
    threshold : int or float
        The highest value of the lower class.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.

    Returns
    -------
    float
        The entropy, which is below e, and 0 if no pair crosses the threshold.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import conditional_entropy
    >>> conditional_entropy([[7, 9, 7]], threshold=8)
    1.0
    """
    require(isinstance(threshold, Real), f"threshold must be a number, not {threshold!r}")
    return _gather_entropies(array, mask, channel_axis, COOCCURRENCE_REQUEST).compute_conditional(threshold)


def fuzzy_entropy(
    array: Image | Histogram,
    mask: Image | None = None,
    kind: Literal["shannon", "exponential"] = "shannon",
    *,
    channel_axis: ChannelAxis = "auto",
) -> float:
    """Return the fuzzy entropy of an image: how far its pixels are from being either darkest or brightest.

    A pixel's membership of the bright set rises linearly from 0 at the image's lowest value to 1 at its highest.

    Parameters
    ----------
    array : array_like, path or Histogram
        The image, as for `threshold`. The frames of a stack are counted together.
    mask : array_like or path, optional
        Only the pixels where it is not zero are used.
    kind : "shannon" or "exponential", optional
        Eq. 12 (the default) or eq. 17 of Pal and Pal (1989).
    channel_axis : int, None or "auto", optional
        The axis of an array that holds its channels, as for `threshold`.

    Returns
    -------
    float
        The entropy: from 0 to 1 for "shannon", and from 1 to the square root of e for "exponential". It is lowest for
        an image with at most two values.

    Raises
    ------
    EntthreshError
        For a wrong argument, or a file that cannot be read.

    Examples
    --------
    >>> from entropy_cli import fuzzy_entropy
    >>> fuzzy_entropy([[0, 5, 5, 10]])
    0.5
    """
    require(kind in ("shannon", "exponential"), f"kind must be shannon or exponential, not {kind!r}")
    return _gather_entropies(array, mask, channel_axis, HISTOGRAM_REQUEST).compute_fuzzy(kind)
