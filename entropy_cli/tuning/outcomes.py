"""Applying tuned settings to images, and noticing when those without labels come out very differently."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.measuring.frames import label_objects_in_result
from entropy_cli.measuring.labelling import postpone_object_clean_up
from entropy_cli.pipeline.channels import Channel
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.model_channel import measure_uncertainty
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import process_frame

_MAX_FRACTION_RATIO = 4  # objects may cover this many times more of an image, or less, than of any labelled one
_MANY_IMAGES = 0.25  # the fraction of the unlabelled images that must be odd for a warning


@record
class Outcome:
    """What the settings made of one frame, in a few numbers."""

    name: str
    object_fraction: float = 0.0
    uncertainty: float = 0.0  # for a model, the fraction of what may be objects that it cannot decide
    problem: str = ""  # what is wrong, whatever the objects' fraction

    @staticmethod
    def from_result(name: str, result: ChannelResult) -> Outcome:
        """Summarise a thresholded frame of the input `name`: its object fraction, a model's doubt, and any problem."""
        is_unlike = "unlike" in dict(result.frame_warnings)
        problem = "no threshold" if not result.can_render else "unlike the examples" if is_unlike else ""
        plane = result.fit.channel.values.plane
        uncertainty = measure_uncertainty(plane).of_objects if plane and result.settings.model else 0
        return Outcome(name, result.compute_object_fraction() or 0.0, uncertainty, problem)


def read_middle_channel(image: OpenInput, settings: Settings) -> Channel:
    """Return the channel that the settings threshold in an input's middle frame, which stands for a stack."""
    return next(islice(image.read_channels(settings), image.find_chosen_layout(settings).frames // 2, None))[0]


def threshold_channel(channel: Channel, settings: Settings) -> ChannelResult:
    """Threshold one channel of a frame as the settings say, and return the result with its mask cached.

    If objects are to be split, the mask lacks the clean-up that must wait until after that, such as area limits.
    """
    (result,) = process_frame([channel], postpone_object_clean_up(settings))
    return replace(result, settings=settings, mask=result.mask and result.mask.cached())


def find_objects(result: ChannelResult) -> Plane:
    """Return what to outline of a `threshold_channel` result: numbered objects if they are split, or else the mask."""
    assert result.mask
    return label_objects_in_result(result) if result.settings.splits else result.mask


def warn_of_differences(labelled: Sequence[Outcome], others: Sequence[Outcome]) -> Iterator[str]:
    """Yield a warning if many of the other images come out very differently from the labelled ones."""
    fractions = [outcome.object_fraction for outcome in labelled]
    low, high = min(fractions), max(fractions)

    def is_odd(outcome: Outcome) -> bool:
        """Return whether an image has a problem, or an object fraction far outside that of the labelled images."""
        fraction = outcome.object_fraction
        is_fuller = fraction > _MAX_FRACTION_RATIO * high or 1 - fraction < (1 - high) / _MAX_FRACTION_RATIO
        return bool(outcome.problem) or is_fuller or fraction < low / _MAX_FRACTION_RATIO

    odd = list(filter(is_odd, others))
    if odd and len(odd) >= _MANY_IMAGES * len(others):
        first = odd[0]
        how = (
            first.problem
            or f"objects cover {first.object_fraction:.1%}, against {low:.1%} to {high:.1%} in the examples"
        )
        yield (
            f"the result is very different on {len(odd)} of the {len(others)} unlabelled images that were tried, such"
            f" as {first.name} ({how}); look at them with --report, and label one of them too"
        )
