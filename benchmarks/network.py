"""What `tune --network` adds: `python -m benchmarks.network FOLDER [--draws N] [--flags truth,split,scribbles]`.

FOLDER holds sets as for `benchmarks.quality`. Each draw labels three evenly spread images of a set, and scores up to
eight others. It takes about three minutes of one core, and needs the extra `network`.
"""

from __future__ import annotations

import argparse
import logging
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

import cv2
import numpy as np

from benchmarks import tuning
from benchmarks.artefacts import measure_steadiness
from benchmarks.cases import Case, find_cases
from benchmarks.counting import labels_of
from benchmarks.forest import forest_scores
from entropy_cli.core.settings import Settings
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.plain_search import list_histogram_methods
from entropy_cli.tuning.trials import Trials
from entropy_cli.tuning.tune import compare_candidates, drop_objectionable_baselines

_log = logging.getLogger(__name__)

_MAX_SCORED = 8  # images of a set
_GOOD, _BAD = 75, 40  # F-measures


@dataclass
class Draw:
    """What came of one draw, on the other images. Scores are in percent."""

    scores: dict[str, float]  # by the title of a row of the table
    masks: list[tuple[float, bool]]  # of the network: each image's score, and whether it has a warning
    steadiness: dict[str, float]  # of the network from masks, on one image, by the artefact


def choose_images(count: int, draw: int) -> tuple[list[int], list[int]]:
    """Return which of so many images are labelled in a draw, and which are scored."""
    labelled = [(1 + draw + number * (count // tuning.LABELLED)) % count for number in range(tuning.LABELLED)]
    others = [index for index in range(count) if index not in labelled]
    scored = min(len(others), _MAX_SCORED)
    return labelled, [others[number * len(others) // scored] for number in range(scored)]


def run_draw(flag: str, draw: int, cases: list[Case], weights: str | None) -> Draw:
    """Tune with a network on one draw from a set, in the way that the flag says, and return what came of it."""
    cv2.setNumThreads(1)
    options = tuning.OPTIONS[flag].request_network(weights, _log.warning)
    cases = [cases[index] for indices in choose_images(len(cases), draw) for index in indices]
    with ExitStack() as resources:
        examples = tuning.open_examples(cases, options.counts_objects, resources)
        labelled, unseen = examples[: tuning.LABELLED], examples[tuning.LABELLED :]
        if options.from_strokes:
            labelled = tuning.scribble_on(labelled, np.random.default_rng(draw))
        trials, on_masks = Trials(list_histogram_methods(Settings())), TuningOptions(options.settings)
        result = compare_candidates(trials, labelled, options)
        *others, network = result.candidates
        masks = [tuning.judge_mask(trials, example, network.settings, on_masks) for example in unseen]
        without = replace(result, candidates=others)
        without = drop_objectionable_baselines(without) if options.from_strokes else without
        rows = {f"`tune {flag}`": without.best, "with `--network`": result.best}
        rows |= {f"always the {candidate.title}": candidate for candidate in result.candidates}
        scores = {title: trials.score(row.settings, unseen, on_masks).mean for title, row in rows.items()}
        held_out = [round(candidate.scores.mean, 1) for candidate in result.candidates]
        _log.warning("%s %s %d: held out %s, others %s", cases[0].collection, flag, draw, held_out, _round(scores))
        if flag != "--truth":
            return Draw(scores, masks, {})
        scores["the forest"] = float(np.mean(forest_scores(cases, [list(range(tuning.LABELLED))])))
        return Draw(scores, masks, measure_steadiness(unseen[0], network.settings))


def print_table(title: str, by_set: dict[str, list[dict[str, float]]]) -> None:
    """Print in Markdown each row's mean over the draws of each set, and the mean of those."""
    print(f"\n| {title} | {' | '.join(by_set)} | mean |\n| --- |{' --: |' * (len(by_set) + 1)}")
    for row in next(iter(by_set.values()))[0]:
        means = [np.mean([draw[row] for draw in draws]) for draws in by_set.values()]
        print(f"| {row} | {' | '.join(f'{mean:.1f}' for mean in (*means, np.mean(means)))} |", flush=True)


def _round(scores: dict[str, float]) -> list[float]:
    """Return the scores to one decimal, for the log."""
    return [round(score, 1) for score in scores.values()]


def main() -> None:
    """Run the draws on all cores, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=1)
    parser.add_argument("--flags", default="truth,split,scribbles")
    parser.add_argument("--weights", help="as for tune")
    arguments = parser.parse_args()
    scenes = (case for case in find_cases(arguments.folder) if case.kind != "pages")
    sets = {name: list(cases) for name, cases in groupby(scenes, lambda case: case.collection)}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:  # a forked PyTorch can hang
        futures = {
            flag: {
                name: [pool.submit(run_draw, flag, draw, cases, arguments.weights) for draw in range(arguments.draws)]
                for name, cases in sets.items()
                if len(cases) > tuning.LABELLED and (flag != "--split" or labels_of(cases[0]).exists())
            }
            for flag in (f"--{word}" for word in arguments.flags.split(","))
        }
        for flag, by_set in filter(lambda item: item[1], futures.items()):
            draws = {name: [future.result() for future in each] for name, each in by_set.items()}
            title = "object F1" if flag == "--split" else "F-measure"
            print_table(title, {name: [draw.scores for draw in each] for name, each in draws.items()})
            if flag == "--truth":
                steadiness = {name: [draw.steadiness for draw in each] for name, each in draws.items()}
                print_table("the network's mask against its clean one", steadiness)
                scores, warned = np.array([mask for each in draws.values() for draw in each for mask in draw.masks]).T
                for words, at in {f"under {_BAD}": scores < _BAD, f"over {_GOOD}": scores > _GOOD}.items():
                    print(f"\nOf the network's {at.sum()} masks with an F {words}, {warned[at].sum():.0f} warn.")


if __name__ == "__main__":
    main()
