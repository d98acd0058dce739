"""A simulated user at the painting page: `python -m benchmarks.drawing FOLDER [--draws N] [--network]`.

FOLDER holds sets as for `benchmarks.quality`. On each of three images the user paints eight strokes, each where the
outlines are wrong after the stroke before. All scores are on the set's other images. A choice "by eye" is the one
that scores best against the masks of the three. "At best" is the choice of a user who judges all the others rightly.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
import os
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby, product
from pathlib import Path

import cv2
import numpy as np

from benchmarks.cases import Case, find_cases
from benchmarks.counting import labels_of
from benchmarks.network import print_table
from benchmarks.strokes import LEARNING_OPTIONS, paint_while_watching
from benchmarks.tuning import LABELLED, open_examples, sample_labelled
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.examples import Example, choose_evenly
from entropy_cli.tuning.outcomes import threshold_channel
from entropy_cli.tuning.plain_search import list_histogram_methods
from entropy_cli.tuning.scores import Confusion, score_objects
from entropy_cli.tuning.trials import Trials
from entropy_cli.tuning.tune import fit_to_strokes

_log = logging.getLogger(__name__)

OBEYED = 0.9  # the fraction of a stroke's pixels that must be right
MAX_LOSS = 3  # points on the other images
_WATCHED = 3  # other images that are scored after every stroke
_MIN_AREAS = (None, 10, 30, 100)  # pixels


@dataclass
class Draw:
    """What came of painting on one draw of three images."""

    scores: dict[str, float]  # by the title of a row of the table
    corrections: list[tuple[float, float]]  # the fraction of each that is right after it, and the points lost elsewhere
    counting: dict[str, float]  # by the title of a row; empty unless the set has numbered objects


def run_draw(cases: list[Case], draw: int, with_network: bool, weights: str | None) -> Draw:
    """Paint on one draw from a set, and return the scores of each source of outlines and of the user's choice."""
    cv2.setNumThreads(1)
    chosen, rng = list(sample_labelled(len(cases), draw + 1))[-1]
    with ExitStack() as resources:
        examples = open_examples(cases, False, resources)
        painted = [examples[index] for index in chosen]
        unseen = [example for example in examples if example not in painted]
        corrections, last_score = [], 0.0
        for step in paint_while_watching(painted, rng):
            if step.trained.settings:
                score = _score(step.trained.settings, choose_evenly(unseen, _WATCHED))
                if step.right_before is not None and step.right_before < OBEYED:
                    corrections.append((step.right_after, last_score - score))
                last_score = score
        sources = {
            "Automatic": Settings(methods=("auto",), invert=cases[0].dark),
            "From my strokes": step.trained.settings,
        }
        if with_network:
            options = LEARNING_OPTIONS.request_network(weights, _log.warning)
            (trainer,) = options.requested_trainers
            sources["Network"] = fit_to_strokes(step.trained.examples, options, trainer, step.trained.settings.model)
        seen, scores = ([_score(each, images) for each in sources.values()] for images in (painted, unseen))
        counting = {}
        if labels_of(cases[0]).exists():
            numbered = open_examples(cases, True, resources)
            first_two, labelled = list(sources.values())[:2], [numbered[index] for index in chosen]
            counting = count_by_eye(first_two, labelled, [example for example in numbered if example not in labelled])
    rows = dict(zip(sources, scores, strict=True))
    for count, title in ((2, "the better of the first two"), (3, "the best of the three"))[: len(sources) - 1]:
        rows[f"{title}, by eye"] = scores[np.argmax(seen[:count])]
        rows[f"{title}, at best"] = max(scores[:count])
    _log.warning("%s %d: %s", cases[0].collection, draw, [round(float(score), 1) for score in rows.values()])
    return Draw(rows, corrections, counting)


def count_by_eye(sources: list[Settings], painted: list[Example], unseen: list[Example]) -> dict[str, float]:
    """Choose the source and the counting controls that suit the painted images, and return how they do elsewhere."""
    trials = Trials(list_histogram_methods(Settings()))
    choices = product(sources, ("shape", "seams"), _MIN_AREAS)
    ways = [replace(source, split_by=split_by, min_area=min_area) for source, split_by, min_area in choices]
    best = np.argmax([score_objects(row).mean for row in trials.count_objects(ways, painted)])
    (counts,) = trials.count_objects([ways[best]], unseen)
    scores, ratio = score_objects(counts), sum(each.predicted for each in counts) / sum(each.true for each in counts)
    errors = {"error of the total, %": 100 * abs(ratio - 1), "of an image, median": np.median(scores.count_errors)}
    return {"object F1": scores.mean} | errors


def _score(settings: Settings, examples: Sequence[Example]) -> float:
    """Return the mean F-measure that the settings get on the examples."""
    masks = (threshold_channel(example.read_channel(settings), settings).mask for example in examples)
    pairs = zip(masks, examples, strict=True)
    return float(np.mean([Confusion.from_planes(mask, example.get_labels()).f_measure for mask, example in pairs]))


def main() -> None:
    """Run the draws on all cores, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--network", action="store_true", help="about three more minutes of one core for each draw")
    parser.add_argument("--weights", help="as for tune")
    arguments = parser.parse_args()
    scenes = (case for case in find_cases(arguments.folder) if case.kind != "pages")
    sets = {name: list(cases) for name, cases in groupby(scenes, lambda case: case.collection)}
    sets = {name: cases for name, cases in sets.items() if len(cases) > LABELLED}
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as in the program; another last digit would lead to other strokes
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:  # a forked PyTorch can hang
        futures = {
            (name, draw): pool.submit(run_draw, sets[name], draw, arguments.network, arguments.weights)
            for name, draw in product(sets, range(arguments.draws))
        }
        draws = {name: [futures[name, draw].result() for draw in range(arguments.draws)] for name in sets}
    print_table("F-measure", {name: [draw.scores for draw in each] for name, each in draws.items()})
    if counted := {name: [draw.counting for draw in each] for name, each in draws.items() if each[0].counting}:
        print_table("counting, by eye", counted)
    by_set = {name: np.array([pair for draw in each for pair in draw.corrections]) for name, each in draws.items()}
    by_set["all"] = np.concatenate([pairs for pairs in by_set.values() if len(pairs)])
    print(f"\n| set | corrections | obeyed | others lose under {MAX_LOSS} |\n| --- | --: | --: | --: |")
    for name, pairs in by_set.items():
        right, losses = pairs.reshape(-1, 2).T
        print(f"| {name} | {len(pairs)} | {np.sum(right >= OBEYED)} | {np.sum(losses < MAX_LOSS)} |")


if __name__ == "__main__":
    main()
