"""What `tune` scores on images that it has not seen, from draws of three masks or of strokes on three images."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from benchmarks.cases import Case
from benchmarks.strokes import strokes_on
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.inputs import MaskFrames, OpenInput
from entropy_cli.tuning.examples import Example, common_channels, examples_in
from entropy_cli.tuning.search import Search, cuts_for
from entropy_cli.tuning.trials import Trials

LABELLED = 3
SEEDS = range(200, 210)  # not those on which the search's costs were chosen
TITLES = ("`tune --truth`", "`tune --scribbles`")


def unseen_scores(cases: list[Case]) -> list[float]:
    """The means over the draws, for each of the `TITLES`."""
    with ExitStack() as resources, ThreadPoolExecutor(1) as thread:
        examples = []
        for case in cases:
            truth = MaskFrames.open(case.mask, "mask", None, resources)
            image = OpenInput(resources.enter_context(open_picture(case.image)), truth=truth)
            examples += examples_in(case.image, image, Settings(), 1)
        trials, scores = Trials(cuts_for(Settings()), thread, lambda _: None), []
        for rng in map(np.random.default_rng, SEEDS):
            labelled = [examples[at] for at in rng.choice(len(examples), LABELLED, replace=False)]
            unseen = [example for example in examples if example not in labelled]
            for strokes, given in ((False, labelled), (True, [_with_strokes(one, rng) for one in labelled])):
                best = Search(trials, given, common_channels(given), Settings(), strokes).best(lambda: None)
                scores.append(np.mean([one.f_measure for one in trials.agreements([best], unseen)[0]]))
    return np.reshape(scores, (-1, len(TITLES))).mean(axis=0).tolist()


def _with_strokes(example: Example, rng: np.random.Generator) -> Example:
    strokes = strokes_on(example.frames["luma"][1].whole().values, rng)
    labels = Plane.of(strokes == 2, strokes > 0)
    return Example(example.name, 0, {name: (frame, labels) for name, (frame, _) in example.frames.items()})
