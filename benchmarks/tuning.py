"""What `tune` scores on images that it has not seen, from draws of three labelled images; and a random forest."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from benchmarks.cases import Case
from benchmarks.counting import labels_of
from benchmarks.forest import forest_scores
from benchmarks.strokes import painted_while_watching, strokes_on
from entropy_cli.core.planes import Array, Plane
from entropy_cli.core.settings import Settings
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.examples import Example, ObjectFrames, examples_in
from entropy_cli.tuning.search import cuts_for
from entropy_cli.tuning.trials import Progress, Trials
from entropy_cli.tuning.validation import Tuned, scores_of, tune_with

LABELLED = 3
FIRST_SEED = 200  # not among those on which the search's costs were chosen
BRIEFS = {
    "--truth": Brief(Settings()),
    "--scribbles": Brief(Settings(), strokes=True),
    "--draw": Brief(Settings(), strokes=True),
    "--split": Brief(Settings(split=True)),
}


def draws_of(count: int, draws: int) -> Iterator[tuple[list[int], np.random.Generator]]:
    for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + draws)):
        yield rng.choice(count, LABELLED, replace=False).tolist(), rng


def outcomes(flag: str, draws: int, cases: list[Case]) -> Iterator[tuple[Tuned, dict[str, float]]]:
    """For each draw, the scores of the plain settings, the learned ones and those that were chosen."""
    brief = BRIEFS[flag]
    with ExitStack() as resources, ThreadPoolExecutor(1) as thread:
        examples = []
        for case in cases:
            kind, path = (ObjectFrames, str(labels_of(case))) if brief.counts else (MaskFrames, case.mask)
            image = OpenInput(
                resources.enter_context(open_picture(case.image)), None, kind.open(path, "mask", None, resources)
            )
            examples += examples_in(case.image, image, Settings(), 1)
        trials = Trials(cuts_for(Settings()), thread, Progress(lambda _: None))
        for chosen, rng in draws_of(len(examples), draws):
            labelled = [examples[at] for at in chosen]
            if flag == "--scribbles":
                labelled = [_with_strokes(one, strokes_on(one.labels().whole().values, rng)) for one in labelled]
            if flag == "--draw":
                labelled = list(map(_with_strokes, labelled, painted_while_watching(labelled, rng)))
            unseen = [example for at, example in enumerate(examples) if at not in chosen]
            tuned = tune_with(trials, labelled, brief)
            assert tuned.learned
            found = {"plain": tuned.plain, "learned": tuned.learned, "chosen": tuned.best}
            scores = {name: scores_of(trials, one.settings, unseen, Brief(brief.given)) for name, one in found.items()}
            errors = scores["chosen"].count_errors
            yield (
                tuned,
                {name: one.mean for name, one in scores.items()}
                | {"error": 0 if errors is None else np.median(errors)},
            )


def unseen_scores(flag: str, draws: int, cases: list[Case]) -> dict[str, float]:
    """The means of the `outcomes`."""
    scores = [own for _, own in outcomes(flag, draws, cases)]
    return {name: float(np.mean([own[name] for own in scores])) for name in scores[0]}


def peer_score(draws: int, cases: list[Case]) -> float:
    return float(np.mean(forest_scores(cases, [chosen for chosen, _ in draws_of(len(cases), draws)])))


def _with_strokes(example: Example, strokes: Array) -> Example:
    labels = Plane.of(strokes == 2, strokes > 0)
    return Example(example.name, 0, {name: (frame, labels) for name, (frame, _) in example.frames.items()})
