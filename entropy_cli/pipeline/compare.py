"""Score the results of several methods on the same channel, for `entthresh compare`.

A result that is a *plain cut* of the image at its thresholds is scored from totals that all such results share. Any
other, such as that of a local rule or of a filtered image, has to be computed pixel by pixel.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Number, Plane, Strip, make_classifier
from entropy_cli.core.records import record
from entropy_cli.methods.solution import Solution
from entropy_cli.metrics.scores import Scorer, Scores
from entropy_cli.pipeline.quantize import pair_originals_with_quantized
from entropy_cli.pipeline.results import ChannelResult


@record
class ScoredResult:
    """A method's result with its scores, which are empty if it failed or found no threshold."""

    result: ChannelResult
    scores: Scores
    classes: Plane | None = None  # each pixel's class, where the result is not a plain cut of the image


class Comparison:
    """The results of several methods on one channel. Iterating over it scores them."""

    def __init__(self, results: Sequence[ChannelResult]) -> None:
        self.results, self.channel, settings = results, results[0].fit.channel, results[0].settings
        self.has_masks = not settings.quantizes  # otherwise the results are quantized pictures
        edges = [cut for result in results if result.is_plain_cut for cut in self.get_cuts(result)]
        self.scorer = Scorer(
            self.channel.values, edges, self.channel.truth, settings.invert if self.has_masks else None
        )

    def get_cuts(self, result: ChannelResult) -> tuple[Number, ...]:
        """Return the values at which a result cuts the image: one for a mask, or a quantization's thresholds."""
        limits = self.channel.values.summary.limits
        return (result.solution.get_mask_threshold(limits),) if self.has_masks else result.solution.thresholds

    def __iter__(self) -> Iterator[ScoredResult]:
        """Score and yield the results one at a time, so that only one result's pixels are held in memory."""
        for result in self.results:
            if not result.can_render:
                yield ScoredResult(result, {})
                continue
            is_cut = result.is_plain_cut
            scored = (
                ScoredResult(result, self.scorer.score_thresholds(self.get_cuts(result)))
                if is_cut
                else self._score_by_pixels(result)
            )
            if not self.has_masks and result.mask:
                scored.scores["ssim"] = score_quantized_picture([result])[0]["ssim"]
            yield scored

    def _score_by_pixels(self, result: ChannelResult) -> ScoredResult:
        """Compute a method's mask or image of classes, and return the result with its scores and that image.

        The time that this takes is added to the result's. If it raises, the result holds the error and has no scores.
        """
        classes, image, class_count = result.mask, result.fit.image.values.plane, max(2, result.solution.levels)
        assert classes and image
        if not self.has_masks:
            classify = make_classifier(result.solution.thresholds, image.dtype, np.arange(class_count, dtype=np.int32))
            classes = image.map(lambda strip: classify(strip.values), np.int32)
        seconds: list[float] = []
        classes = _time_strips(classes, seconds).cached()
        try:
            scores = self.scorer.score_classes(classes, class_count)
            solution = replace(result.solution, seconds=result.solution.seconds + sum(seconds))
            return ScoredResult(replace(result, solution=solution), scores, classes)
        except Exception as error:  # a plugin's mask is computed only here, and must spoil no other method
            return ScoredResult(replace(result, solution=Solution.from_error(error)), {})


def _time_strips(plane: Plane, seconds: list[float]) -> Plane:
    """Return a plane that appends to `seconds` the time that each of its strips takes to compute.

    A pixel method does most of its work only when its mask is read.
    """

    def time_each_strip() -> Iterator[Strip]:
        """Yield the strips, and time their computation without the time that the caller spends on them."""
        started = time.perf_counter()
        for strip in plane.strips():
            seconds.append(time.perf_counter() - started)
            yield strip
            started = time.perf_counter()

    return replace(plane, strips=time_each_strip)


def score_quantized_picture(results: Sequence[ChannelResult]) -> list[Scores]:
    """Return the PSNR and SSIM of a quantized picture against its original, as a dict for each channel's result.

    If the input is a histogram, and so has no pixels, there is only the PSNR.
    """
    from entropy_cli.metrics.fidelity import measure_fidelity

    if results[0].mask is None:
        return [
            {
                "psnr": Scorer(result.fit.channel.values, (), None, None).score_thresholds(result.solution.thresholds)[
                    "psnr"
                ]
            }
            for result in results
        ]
    return list(map(measure_fidelity, pair_originals_with_quantized(results, results[0].settings.values)))
