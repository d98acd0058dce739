"""What passes between the steps: a filtered image, a method fitted to it, and thresholds that frames share."""

from __future__ import annotations

from dataclasses import field, replace

from entropy_cli.core.planes import Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod, Contrast, Mask
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.pipeline.channels import Channel, comparable_name
from entropy_cli.stats.gather import Sample

Scales = dict[tuple[str | None, str], int]  # that a recipe flattens at, by channel and method


@record
class Filtered:
    sample: Sample
    note: str = ""  # what the filters did
    white: Number | None = None  # the scale that it was flattened to
    counts_in_pool: bool = True


@record
class Fit:
    """One method on one channel. Either a threshold is still to be `searched`, or the `answer` is known."""

    method: ChosenMethod
    channel: Channel
    image: Filtered
    searched: Sample | None = None
    answer: Solution | None = None
    drawing: Mask | Contrast | None = None  # a pixel method's
    seconds: float = 0.0

    @property
    def scale(self) -> int | None:
        return self.drawing.scale if isinstance(self.drawing, Contrast) else None

    def draw(self, solution: Solution, settings: Settings) -> Plane:
        plane = self.image.sample.plane
        assert plane
        if isinstance(self.drawing, Mask):
            return self.drawing.plane
        if isinstance(self.drawing, Contrast):
            return (
                self.drawing.draw(solution.thresholds[0], settings.factor)
                if solution.status == "ok"
                else empty_mask(plane)
            )
        return solution.mask_of(plane, settings.invert)


@record
class Flattening:
    """What the frames of a pool have in common before their threshold."""

    white: Number | None = None  # that they are flattened to
    scales: Scales = field(default_factory=dict)

    def settings_for(self, chosen: ChosenMethod, channel: Channel, settings: Settings) -> Settings:
        scale = self.scales.get((comparable_name(channel.name), chosen.text)) or self.scales.get((None, chosen.text))
        return replace(settings, flatten_scale=scale) if scale else settings


OWN_FLATTENING = Flattening()


@record
class Pool:
    """The thresholds that frames share, by channel and method. The channel `None` serves any."""

    solutions: dict[tuple[str | None, str], Solution]
    flattening: Flattening = OWN_FLATTENING

    def solution_for(self, fit: Fit) -> Solution | None:
        channel, method = comparable_name(fit.channel.name), fit.method.text
        return None if fit.answer else self.solutions.get((channel, method)) or self.solutions.get((None, method))
