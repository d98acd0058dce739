"""Scoring all methods' results on one channel."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from entropy_cli.core.planes import Number, Plane, Strip, classifier
from entropy_cli.core.records import record
from entropy_cli.methods.solution import Solution
from entropy_cli.metrics.scores import Scorer, Scores
from entropy_cli.pipeline.quantize import originals_and_pictures
from entropy_cli.pipeline.results import ChannelResult


@record
class ScoredResult:
    result: ChannelResult
    scores: Scores
    classes: Plane | None = None  # each pixel's, where the result is not a plain cut of the image


class Comparison:
    def __init__(self, results: Sequence[ChannelResult]) -> None:
        self.results, self.channel, settings = results, results[0].fit.channel, results[0].settings
        self.of_masks = not settings.quantizes
        edges = [cut for result in results if result.is_plain_cut for cut in self.cuts_of(result)]
        self.scorer = Scorer(self.channel.sample, edges, self.channel.truth, settings.invert if self.of_masks else None)

    def cuts_of(self, result: ChannelResult) -> tuple[Number, ...]:
        limits = self.channel.sample.summary.limits
        return (result.solution.dividing_value(limits),) if self.of_masks else result.solution.thresholds

    def __iter__(self) -> Iterator[ScoredResult]:
        """One at a time, so that only one drawn result is held."""
        for result in self.results:
            if not result.is_drawable:
                yield ScoredResult(result, {})
                continue
            is_cut = result.is_plain_cut
            scored = ScoredResult(result, self.scorer.of_cuts(self.cuts_of(result))) if is_cut else self._drawn(result)
            if not self.of_masks and result.mask:
                scored.scores["ssim"] = picture_scores([result])[0]["ssim"]
            yield scored

    def _drawn(self, result: ChannelResult) -> ScoredResult:
        classes, image, count = result.mask, result.fit.image.sample.plane, max(2, result.solution.levels)
        assert classes and image
        if not self.of_masks:
            look_up = classifier(result.solution.thresholds, image.dtype, np.arange(count, dtype=np.int32))
            classes = image.map(lambda strip: look_up(strip.values), np.int32)
        seconds: list[float] = []
        classes = _timed(classes, seconds).cached()
        try:
            scores = self.scorer.of_classes(classes, count)
            drawn = replace(result.solution, seconds=result.solution.seconds + sum(seconds))
            return ScoredResult(replace(result, solution=drawn), scores, classes)
        except Exception as error:  # a plugin's mask is drawn only now, and must spoil no other method
            return ScoredResult(replace(result, solution=Solution.failure(error)), {})


def _timed(plane: Plane, seconds: list[float]) -> Plane:
    """A pixel method does most of its work only when its mask is read."""

    def strips() -> Iterator[Strip]:
        started = time.perf_counter()
        for strip in plane.strips():
            seconds.append(time.perf_counter() - started)
            yield strip
            started = time.perf_counter()

    return replace(plane, strips=strips)


def picture_scores(results: Sequence[ChannelResult]) -> list[Scores]:
    """PSNR and SSIM of a frame's quantized picture, for each of its results. A histogram has only a PSNR."""
    from entropy_cli.metrics.fidelity import fidelity

    if results[0].mask is None:
        return [
            {"psnr": Scorer(one.fit.channel.sample, (), None, None).of_cuts(one.solution.thresholds)["psnr"]}
            for one in results
        ]
    return list(map(fidelity, originals_and_pictures(results, results[0].settings.values)))
