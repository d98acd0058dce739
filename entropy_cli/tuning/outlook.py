"""How the settings that were found behave on images without labels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.measuring.frames import labels_of
from entropy_cli.measuring.labelling import for_each_plane
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run

_UNSURE = 0.2, 0.8  # probabilities
_OTHER_SHARE = 4  # times the labelled images' highest share of objects, or their lowest over this
_MANY = 0.25  # of the other images


@record
class Outcome:
    """On one frame."""

    name: str
    share: float = 0.0  # of the objects
    unsure: float = 0.0  # for a model: among the pixels that may be objects, the share that it cannot decide
    problem: str = ""  # what is wrong, whatever the share

    @staticmethod
    def of(name: str, result: ChannelResult) -> Outcome:
        is_unlike = "unlike" in dict(result.frame_warnings)
        problem = "no threshold" if not result.is_drawable else "unlike the examples" if is_unlike else ""
        plane = result.fit.channel.sample.plane
        unsure = unsure_share(plane) if plane and result.settings.model else 0
        return Outcome(name, result.object_share() or 0.0, unsure, problem)


def middle_channel(image: OpenInput, settings: Settings) -> Channel:
    """A stack's middle frame stands for it."""
    return next(islice(image.frames(settings), image.layout(settings).frames // 2, None))[0]


def drawn(channel: Channel, settings: Settings) -> ChannelResult:
    """If objects are to be parted, the mask still lacks the clean-up that follows that."""
    (result,) = run([channel], for_each_plane(settings))
    return replace(result, settings=settings, mask=result.mask and result.mask.cached())


def outlines_of(result: ChannelResult) -> Plane:
    assert result.mask
    return labels_of(result) if result.settings.splits else result.mask


def differences(labelled: Sequence[Outcome], others: Sequence[Outcome]) -> Iterator[str]:
    """A warning, if many of the others come out very differently."""
    low, high = min(one.share for one in labelled), max(one.share for one in labelled)

    def is_odd(one: Outcome) -> bool:
        is_fuller = one.share > _OTHER_SHARE * high or 1 - one.share < (1 - high) / _OTHER_SHARE
        return bool(one.problem) or is_fuller or one.share < low / _OTHER_SHARE

    odd = list(filter(is_odd, others))
    if odd and len(odd) >= _MANY * len(others):
        first = odd[0]
        how = first.problem or f"objects cover {first.share:.1%}, against {low:.1%} to {high:.1%}"
        yield (
            f"the result is very different on {len(odd)} of the {len(others)} unlabelled images that were tried, such"
            f" as {first.name} ({how}); look at them with --report, and label one of them too"
        )


def unsure_share(probabilities: Plane) -> float:
    possible = sure = 0
    for strip in probabilities.strips():
        possible += int(np.count_nonzero(strip.filled() > _UNSURE[0]))
        sure += int(np.count_nonzero(strip.filled() > _UNSURE[1]))
    return 1 - sure / possible if possible else 0.0
