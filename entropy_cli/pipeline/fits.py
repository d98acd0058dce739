"""The records that pass between the steps of the pipeline: a filtered image, a fit, and pooled thresholds.

A *fit* is a method's work on an image up to its threshold. The pipeline can pause there, so that the fits of many
frames (a *pool*) can get the same threshold.
"""

from __future__ import annotations

from dataclasses import field, replace

from entropy_cli.core.planes import Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod, Contrast, Mask
from entropy_cli.methods.solution import Solution, make_empty_mask
from entropy_cli.pipeline.channels import Channel, get_comparable_name
from entropy_cli.stats.gather import ImageValues

# The scales, in pixels, at which recipes flatten, by (channel, method). The channel None stands for any.
FlatteningScales = dict[tuple[str | None, str], int]


@record
class FilteredImage:
    """A channel's values after filtering, blurring or flattening, with a note of what was done."""

    values: ImageValues  # its pixels, if it has any, and their statistics
    note: str = ""  # what the filters did
    white: Number | None = None  # the value of white that it was flattened to; None if it was not flattened
    counts_in_pool: bool = True  # false for a constant frame that was flattened


@record
class Fit:
    """A method's work on a channel up to its threshold: either the values to search, or a solution known already."""

    method: ChosenMethod
    channel: Channel
    image: FilteredImage  # the channel as the method sees it
    searched_values: ImageValues | None = (
        None  # the values in which to search for the threshold; None if no search is needed
    )
    known_solution: Solution | None = None  # the solution, if no search is needed
    method_output: Mask | Contrast | None = None  # what a pixel method returned; None for a histogram method
    seconds: float = 0.0  # the time that a pixel method has taken so far

    @property
    def scale(self) -> int | None:
        """The scale, in pixels, at which the method itself evened out the background; None if it reports none."""
        return self.method_output.scale if isinstance(self.method_output, Contrast) else None

    def make_mask(self, solution: Solution, settings: Settings) -> Plane:
        """Return the boolean mask of the objects at the solution's threshold, before any clean-up.

        A pixel method that has finished its mask needs no threshold. The image must have pixels.
        """
        plane = self.image.values.plane
        assert plane
        if isinstance(self.method_output, Mask):
            return self.method_output.plane
        if isinstance(self.method_output, Contrast):
            return (
                self.method_output.draw(solution.thresholds[0], settings.factor)
                if solution.status == "ok"
                else make_empty_mask(plane)
            )
        return solution.make_mask(plane, settings.invert)


@record
class Flattening:
    """How the frames of a pool are all flattened, so that their values can be compared."""

    white: Number | None = None  # the value of white that they are flattened to; with None, each frame's type decides
    scales: FlatteningScales = field(default_factory=dict)

    def apply_scale(self, chosen: ChosenMethod, channel: Channel, settings: Settings) -> Settings:
        """Return the settings with `flatten_scale` set to the scale that all frames share for this method and channel.

        That is the scale at which the background is evened out. If none is shared, the settings are unchanged.
        """
        scale = self.scales.get((get_comparable_name(channel.name), chosen.text)) or self.scales.get(
            (None, chosen.text)
        )
        return replace(settings, flatten_scale=scale) if scale else settings


UNPOOLED_FLATTENING = Flattening()  # each frame chooses its white and its scale by itself


@record
class Pool:
    """The thresholds that were found for many frames together, and the flattening that they assume."""

    solutions: dict[tuple[str | None, str], Solution]  # by (channel, method); the channel None stands for any
    flattening: Flattening = UNPOOLED_FLATTENING

    def get_solution(self, fit: Fit) -> Solution | None:
        """Return the thresholds that many frames share for the channel and method of `fit`.

        Return None if there are none, or if the method has solved this frame without a search.
        """
        channel, method = get_comparable_name(fit.channel.name), fit.method.text
        return (
            None if fit.known_solution else self.solutions.get((channel, method)) or self.solutions.get((None, method))
        )
