"""Mean F-measures beside other tools: `python -m benchmarks.quality [FOLDER] [--robustness] [--holdout] [--draws N]`.

FOLDER holds `images/` and `masks/` (objects not zero), or folders that do. Without it the sample images are used.
Folders with `images/` and `text/` in `ocr/`, beside FOLDER, are read with Tesseract.
"""

from __future__ import annotations

import argparse
import shutil
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import cv2
import doxapy
import numpy as np
from skimage import filters

from benchmarks import counting, ocr, tuning
from benchmarks.cases import CHANGES, Case, Change, find_cases, framed, negated
from entropy_cli import threshold
from entropy_cli.core.planes import Array, Bools

Tool = Callable[[Array, bool], tuple[Bools, bool]]  # the mask, and whether it came with a warning
SCORES = np.dtype([("f", float), ("warned", bool), ("empty", bool), ("marks", int), ("lost", int)])
_GOOD, _BAD, _RUINED = 75, 40, 20  # two F-measures, and a distance below Otsu's
_STABILITIES, _MOST_FALSE_ALARMS = (0.64, 0.68, 0.72, 0.76, 0.8), 0.1

# Each recipe's free constants, with a lower and a higher value.
CONSTANTS = {
    "auto": {
        "auto.objects.OUTLINE_FRACTION": (0.65, 0.85),
        "auto.objects.SEED_FACTOR": (1.25, 1.8),
        "auto.objects.TARGET_SIGNAL_TO_NOISE": (4, 14),
        "auto.scales.WINDOW_PER_THICKNESS": (2.3, 4),
        "auto.scales.OUTLINE_LENGTH_EXPONENT": (0, 0.6),
        "auto.objects.SMALL_AREA_FACTOR": (0.3, 1),
    },
    "page": {
        "page.edges.STRONG_EDGE_FRACTION": (0.6, 0.9),
        "page.edges.WEAK_EDGE_FRACTION": (0.2, 0.33),
        "page.edges.MIN_SECOND_INK_SHARPNESS": (0.8, 1.0),
        "page.edges.CLUTTER_FACTOR": (6, 11),
        "page.strokes.OUTLINE_FRACTION": (0.65, 0.85),
        "page.strokes.WINDOW_PER_WIDTH": (2, 3.5),
    },
}


def ours(image: Array, dark: bool, **options: object) -> tuple[Bools, bool]:
    result = threshold(image, invert=dark, **options)
    if result.status == "none":
        return np.zeros(image.shape, bool), True
    return result.apply(image) > 0, bool(result.warning)


def scikit(name: str, image: Array, dark: bool) -> tuple[Bools, bool]:
    return (image > getattr(filters, f"threshold_{name}")(image)) != dark, False


def doxa(name: str, image: Array, dark: bool) -> tuple[Bools, bool]:
    """Doxa takes dark objects in 8 bits."""
    if image.dtype != np.uint8:
        image = cv2.normalize(image.astype(float), None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)
    gray, result = np.ascontiguousarray(image if dark else 255 - image).copy(), np.empty(image.shape, np.uint8)
    binarizer = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, name))
    binarizer.initialize(gray)
    binarizer.to_binary(result)
    return result == 0, False


TOOLS: dict[str, Tool] = {
    **{name: partial(ours, method=name) for name in ("page", "auto", "otsu", "kapur", "li:origin=min", "triangle")},
    "page:pale=keep": partial(ours, method="page:pale=keep"),
    "otsu --flatten": partial(ours, method="otsu", flatten=True),
    "otsu --window 64": partial(ours, method="otsu", window=64),
    "sauvola": partial(ours, method="sauvola"),
    "scikit-image Li": partial(scikit, "li"),
    **{f"Doxa {name}": partial(doxa, name.upper()) for name in ("ISauvola", "Su", "Wolf")},
}


def score(
    tool: Tool, change: Change | None, constants: dict[str, float], case: Case
) -> tuple[float, bool, bool, int, int]:
    image, truth = change(*case.load()) if change else case.load()
    with ExitStack() as patches:
        for name, value in constants.items():
            patches.enter_context(mock.patch(f"entropy_cli.methods.{name}", value))
        mask, warned = tool(image, case.dark)
    total = np.count_nonzero(mask) + np.count_nonzero(truth)
    return (
        200 * np.count_nonzero(mask & truth) / total if total else 100.0,
        warned,
        not mask.any(),
        *lost_marks(mask, truth),
    )


def lost_marks(mask: Bools, truth: Bools) -> tuple[int, int]:
    """How many connected pieces the truth has, and of how many under 30% is kept. The F-measure hardly sees them."""
    count, marks = cv2.connectedComponents(truth.view(np.uint8))
    areas, kept = np.bincount(marks.ravel()), np.bincount(marks[mask], minlength=count)
    return count - 1, int(np.count_nonzero(kept[1:] < 0.3 * areas[1:]))


def heading(title: str, columns: Sequence[str]) -> None:
    print(f"\n| {title} | {' | '.join(columns)} |\n| --- |{' --: |' * len(columns)}")


def line(tool: str, cells: Iterable[object], remark: str = "") -> None:
    title = f"`-m {tool}`" if tool in TOOLS and not tool.startswith(("scikit", "Doxa")) else tool
    shown = (f"{cell:.1f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {title}{remark and ', '}{remark} | {' | '.join(shown)} |", flush=True)


class Sets:
    """The sets of one kind."""

    def __init__(self, cases: list[Case], pool: ProcessPoolExecutor) -> None:
        self.cases, self.pool = cases, pool
        self.collections = np.array([case.collection for case in cases])
        self.names = list(dict.fromkeys(self.collections.tolist()))

    def scores(self, tool: str, change: Change | None = None, constants: dict[str, float] | None = None) -> Array:
        return np.array(list(self.pool.map(partial(score, TOOLS[tool], change, constants or {}), self.cases)), SCORES)

    def means(self, scores: Array) -> list[float]:
        return [float(scores["f"][self.collections == name].mean()) for name in self.names]

    def show(self, tool: str, change: Change | None = None, remark: str = "") -> Array:
        scores = self.scores(tool, change)
        line(tool, [*self.means(scores), float(np.mean(self.means(scores))), scores["empty"].sum()], remark)
        return scores

    def show_lost_marks(self, results: dict[str, Array]) -> None:
        heading("marks that are lost, in percent", self.names)
        for tool, scores in results.items():
            parts = (scores[self.collections == name] for name in self.names)
            line(tool, (float(100 * part["lost"].sum() / max(1, part["marks"].sum())) for part in parts))

    def holdout(self, recipe: str) -> None:
        """Choose among the variants of one constant without a set, and score that set with the choice."""
        variants = [{}, *({name: value} for name, values in CONSTANTS[recipe].items() for value in values)]
        table = np.array([self.means(self.scores(recipe, None, variant)) for variant in variants])
        heading(f"`-m {recipe}` with one constant changed", [*self.names, "mean"])
        held_out = [table[np.delete(table, k, axis=1).sum(axis=1).argmax(), k] for k in range(len(self.names))]
        for title, means in (
            ("worst", table.min(axis=0)),
            ("best", table.max(axis=0)),
            ("chosen without the set", held_out),
        ):
            line(title, [*map(float, means), float(np.mean(means))])


def warning_table(results: dict[str, list[tuple[Array, Array]]]) -> None:
    heading("masks with a warning", [f"{_RUINED} points under Otsu", f"F under {_BAD}", f"F over {_GOOD}"])
    for tool, parts in results.items():
        own, otsu = (np.concatenate(column) for column in zip(*parts, strict=True))
        groups = own["f"] < otsu["f"] - _RUINED, own["f"] < _BAD, own["f"] > _GOOD
        line(tool, [f"{own['warned'][group].sum()} of {group.sum()}" for group in groups])


def unsure_table(sets: Sets) -> None:
    """Each set is scored with the strictest limit that warns of at most a tenth of the other sets' good masks."""
    runs = {limit: sets.scores("auto", None, {"auto.steps.MIN_STABILITY": limit}) for limit in _STABILITIES}
    heading("`-m auto`, each set left out", ["limit", f"F under {_BAD}, warned", f"F over {_GOOD}, warned"])
    for name in sets.names:
        own, scores = sets.collections == name, runs[_STABILITIES[0]]["f"]
        is_bad, is_good = scores < _BAD, scores > _GOOD
        quiet = (limit for limit, run in runs.items() if run["warned"][is_good & ~own].mean() <= _MOST_FALSE_ALARMS)
        limit = max(quiet, default=_STABILITIES[0])
        groups = (runs[limit]["warned"][own & group] for group in (is_bad, is_good))
        line(name, [f"{limit:g}", *(f"{warned.sum()} of {len(warned)}" for warned in groups)])


def counting_table(cases: list[Case], pool: ProcessPoolExecutor) -> None:
    sets = Sets([case for case in cases if counting.labels_of(case).exists()], pool)
    if sets.cases:
        heading("objects: mean F1, and median error of the count", sets.names)
        for tool in counting.TOOLS:
            scores = np.array(list(pool.map(partial(counting.scores, tool), sets.cases)))
            parts = (scores[sets.collections == name].T for name in sets.names)
            line(tool, (f"{f1.mean():.1f}, {np.median(errors):.0f}%" for f1, errors in parts))


def tuning_tables(cases: list[Case], pool: ProcessPoolExecutor, draws: int) -> None:
    sets = {case.collection: [one for one in cases if one.collection == case.collection] for case in cases}
    sets = {name: own for name, own in sets.items() if len(own) > tuning.LABELLED and own[0].kind != "pages"}
    counted = {name: own for name, own in sets.items() if counting.labels_of(own[0]).exists()}

    jobs = [(flag, name) for flag in tuning.OPTIONS for name in (counted if flag == "--split" else sets)]
    futures = {job: pool.submit(tuning.run_draws, job[0], draws, sets[job[1]]) for job in jobs}

    def by_set(flag: str) -> list[list[tuning.Draw]]:
        return [future.result() for (of_flag, _), future in futures.items() if of_flag == flag]

    def means(flag: str, name: str) -> list[float]:
        return [float(np.mean([draw.scores[name] for draw in found])) for found in by_set(flag)]

    if not sets:
        return
    heading("tuned on three images: mean F-measure on the others", list(sets))
    for flag in ("--truth", "--scribbles"):
        for name, remark in {"chosen": "", "plain": "plain", "learned": "learned"}.items():
            line(f"`tune {flag}`", means(flag, name), remark)
    if counted:
        heading("tuned on three images: object F1, and median error of the count", list(counted))
        errors = (np.mean([draw.count_error for draw in found]) for found in by_set("--split"))
        line("`tune --split`", map("{:.1f}, {:.0f}%".format, means("--split", "chosen"), errors))
        for name in ("plain", "learned"):
            line("`tune --split`", means("--split", name), name)

    heading("a model's mask against its clean one, away from an artefact", list(sets))
    images = [[image for draw in found for image in draw.steadiness] for found in by_set("--truth")]
    for artefact in images[0][0]:
        line(artefact, (float(np.mean([image[artefact] for image in tried])) for tried in images))

    heading("a model's masks with a warning", [f"F under {_BAD}", f"F over {_GOOD}"])
    for flag in ("--truth", "--scribbles"):
        scores, warned = np.array([mask for found in by_set(flag) for draw in found for mask in draw.masks]).T
        line(f"`tune {flag}`", (f"{warned[at].sum():.0f} of {at.sum()}" for at in (scores < _BAD, scores > _GOOD)))

    heading("the printed score, less that on the others", ["mean", "median size", "9 in 10 within"])
    for flag in ("--truth", "--split") if counted else ("--truth",):
        gaps = np.array([draw.estimate - draw.scores["chosen"] for found in by_set(flag) for draw in found])
        line(f"`tune {flag}`", map(float, (gaps.mean(), *np.quantile(np.abs(gaps), [0.5, 0.9]))))

    heading("another tool on the same draws: mean F-measure", list(sets))
    line("scikit-image's features, random forest", pool.map(partial(tuning.peer_score, draws), sets.values()))


def ocr_table(folder: Path, pool: ProcessPoolExecutor) -> None:
    sets = {path.parent.name: sorted(path.iterdir()) for path in sorted(folder.glob("*/images"))}
    if sets and not shutil.which("tesseract"):
        print("\nThe OCR figures need Tesseract: apt-get install tesseract-ocr")
    elif sets:
        heading("Tesseract's words, F-measure", list(sets))
        for title, method in ocr.METHODS.items():
            line(title, [float(np.mean(list(pool.map(partial(ocr.word_score, method), one)))) for one in sets.values()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--robustness", action="store_true", help="also on resized and noisy copies")
    parser.add_argument("--holdout", action="store_true", help="also vary the recipes' constants, leaving sets out")
    parser.add_argument("--draws", type=int, default=4, help="how often tune gets three images; 0 leaves it out")
    parser.add_argument("--only-tune", action="store_true")
    arguments = parser.parse_args()
    cv2.setNumThreads(1)  # a worker that is forked from a process with OpenCV's threads hangs
    cases = list(find_cases(arguments.folder))
    if not cases:
        parser.error(f"no images with masks in {arguments.folder}")
    results: dict[str, list[tuple[Array, Array]]] = {}
    with ProcessPoolExecutor() as pool:
        if arguments.draws:
            tuning_tables(cases, pool, arguments.draws)
        if arguments.only_tune:
            return
        for kind in sorted({case.kind for case in cases}, reverse=True):
            sets, recipe = (
                Sets([case for case in cases if case.kind == kind], pool),
                "page" if kind == "pages" else "auto",
            )
            heading(f"{kind}, mean F-measure", [*sets.names, "mean", "empty"])
            scores = {tool: sets.show(tool) for tool in TOOLS if not tool.startswith("page") or kind == "pages"}
            for tool in (tool for tool in scores if TOOLS[tool].func is ours):
                results.setdefault(tool, []).append((scores[tool], scores["otsu"]))
            for remark, change in {"negated": negated, "in a dark frame": framed}.items() if kind == "pages" else ():
                sets.show("page", change, remark)
            for remark, change in CHANGES.items() if arguments.robustness else ():
                sets.show(recipe, change, remark), sets.show("otsu", change, remark)
            if kind == "pages":
                sets.show_lost_marks(scores)
            if arguments.holdout and len(sets.names) > 1:
                sets.holdout(recipe)
        warning_table(results)
        if arguments.holdout and len({case.collection for case in cases}) > 1:
            unsure_table(Sets(cases, pool))
        counting_table(cases, pool)
        if arguments.folder:
            ocr_table(arguments.folder.parent / "ocr", pool)


if __name__ == "__main__":
    main()
