"""What passes between the steps: a filtered image, a method fitted to it, and thresholds that frames share."""

from __future__ import annotations

from entropy_cli.core.planes import Number, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.base import ChosenMethod, Contrast, Mask
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.pipeline.channels import Channel, comparable_name
from entropy_cli.stats.gather import Sample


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
class Pool:
    """The thresholds that frames share, by channel and method. The channel `None` serves any."""

    solutions: dict[tuple[str | None, str], Solution]
    white: Number | None = None  # that all its frames are flattened to

    def solution_for(self, fit: Fit) -> Solution | None:
        channel, method = comparable_name(fit.channel.name), fit.method.text
        return None if fit.answer else self.solutions.get((channel, method)) or self.solutions.get((None, method))
