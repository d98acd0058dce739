"""What `tune` scores on images that it has not seen, from draws of three labelled images; and a random forest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from benchmarks.artefacts import measure_steadiness
from benchmarks.cases import Case
from benchmarks.counting import labels_of
from benchmarks.forest import forest_scores
from benchmarks.strokes import strokes_on
from entropy_cli.core.planes import Array
from entropy_cli.core.settings import Settings
from entropy_cli.images.reading import open_picture
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.tuning.examples import Example, read_examples
from entropy_cli.tuning.label_files import choose_label_reader, make_stroke_labels
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.outcomes import threshold_channel
from entropy_cli.tuning.plain_search import list_histogram_methods
from entropy_cli.tuning.trials import Trials
from entropy_cli.tuning.tune import compare_candidates

LABELLED = 3
_WITH_ARTEFACTS = 1  # images of each draw
FIRST_SEED = 200  # not among those on which the search's costs were chosen
OPTIONS = {
    "--truth": TuningOptions(Settings()),
    "--scribbles": TuningOptions(Settings(), from_strokes=True),
    "--split": TuningOptions(Settings(split=True)),
}


def sample_labelled(count: int, draws: int) -> Iterator[tuple[list[int], np.random.Generator]]:
    """Yield, for each draw, which of so many images are labelled, and the generator that chose them."""
    for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + draws)):
        yield rng.choice(count, LABELLED, replace=False).tolist(), rng


@dataclass
class Draw:
    """What came of tuning on one draw of three images, on the set's other images. Scores are in percent."""

    scores: dict[str, float]  # the means of the "plain" settings, the "learned" ones, and those "chosen"
    count_error: float  # the median, if objects are counted
    estimate: float  # the score that `tune` printed
    masks: list[tuple[float, bool]]  # of the learned settings: each image's score, and whether it has a warning
    steadiness: list[dict[str, float]]  # of the learned settings from masks, on a few images, by the artefact


def run_draws(flag: str, draws: int, cases: list[Case]) -> list[Draw]:
    """Tune on so many draws from one set, in the way that the flag says, and return what came of each."""
    found = []
    options = OPTIONS[flag]
    with ExitStack() as resources:
        examples = open_examples(cases, options.counts_objects, resources)
        trials = Trials(list_histogram_methods(Settings()))
        for chosen, rng in sample_labelled(len(examples), draws):
            labelled = [examples[index] for index in chosen]
            if flag == "--scribbles":
                labelled = scribble_on(labelled, rng)
            unseen = [example for index, example in enumerate(examples) if index not in chosen]
            result = compare_candidates(trials, labelled, options)
            candidates = {"plain": result.candidates[0], "learned": result.candidates[1], "chosen": result.best}
            on_masks = TuningOptions(options.settings)
            learned = candidates["learned"].settings
            masks = [judge_mask(trials, example, learned, on_masks) for example in unseen]
            scores = {name: trials.score(each.settings, unseen, on_masks) for name, each in candidates.items()}
            errors = scores["chosen"].count_errors
            tried = unseen[:_WITH_ARTEFACTS] if flag == "--truth" else []
            found.append(
                Draw(
                    {name: scores[name].mean for name in scores},
                    0 if errors is None else float(np.median(errors)),
                    result.best.scores.mean,
                    masks,
                    [measure_steadiness(example, learned) for example in tried],
                )
            )
    return found


def open_examples(cases: list[Case], with_labels: bool, resources: ExitStack) -> list[Example]:
    """Return the images with their masks, or with their numbered objects. The files stay open with `resources`."""
    examples, reader = [], choose_label_reader(False, with_labels)
    for case in cases:
        truth = reader.from_file(str(labels_of(case)) if with_labels else case.mask, "mask", None, resources)
        image = OpenInput(resources.enter_context(open_picture(case.image)), None, truth)
        examples += read_examples(case.image, image, Settings(), 1)
    return examples


def scribble_on(examples: list[Example], rng: np.random.Generator) -> list[Example]:
    """Return the examples with random strokes in place of their masks."""
    strokes = [strokes_on(example.get_labels().whole().values, rng) for example in examples]
    return list(map(_relabel_with_strokes, examples, strokes))


def judge_mask(trials: Trials, example: Example, settings: Settings, options: TuningOptions) -> tuple[float, bool]:
    """Return the score of the settings on one image, and whether its row would have a warning."""
    score = trials.score(settings, [example], options).mean
    thresholded = threshold_channel(trials.read_channel(example, settings), settings)  # still in the cache
    return score, bool(thresholded.list_warnings(thresholded.compute_object_fraction()))


def peer_score(draws: int, cases: list[Case]) -> float:
    """Return the mean F-measure of scikit-image's features with a random forest, on the same draws."""
    return float(np.mean(forest_scores(cases, [chosen for chosen, _ in sample_labelled(len(cases), draws)])))


def _relabel_with_strokes(example: Example, strokes: Array) -> Example:
    """Return the example with these strokes in place of its mask."""
    labels = make_stroke_labels(strokes)
    return Example(example.name, 0, {name: (frame, labels) for name, (frame, _) in example.frames.items()})
