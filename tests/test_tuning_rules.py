"""The rules by which `tune` scores and chooses, through the library and with trainers whose answers are known."""

import logging
from dataclasses import dataclass, field

import numpy as np
import pytest
import tifffile

from entropy_cli import measure, threshold, tune
from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.images.model import Frame
from entropy_cli.models import registry
from entropy_cli.models.base import Model, Prediction
from entropy_cli.models.training import Trainer, TrainingSet
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.folds import Folds
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.result import Candidate, TuningResult
from entropy_cli.tuning.scores import Confusion, ObjectCounts, Scores, score_masks, score_objects
from entropy_cli.tuning.tune import drop_objectionable_baselines, find_objection

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

Y, X = np.indices((48, 200))
VISIBLE = (X >= 10) & (X < 90) & (Y >= 8) & (Y < 40)


def hidden(columns):
    """Labelled objects that no image shows, so that only a stand-in can find them."""
    return (X >= 110) & (110 + columns > X) & (Y >= 8) & (Y < 40)


def image(seed, objects=VISIBLE):
    return np.random.default_rng(seed).normal(50 + 150 * objects, 5).astype("u1")


IMAGES = [image(seed) for seed in range(3)]
TRUTH = VISIBLE | hidden(40)  # plain settings score at most 80


@record
class StandInPrediction(Prediction):
    mask: np.ndarray

    def get_plane(self, name):
        return Plane.of(self.mask.astype("f4"))


@record
class StandInModel(Model):
    name: str
    answer: object  # from an image, and those that were trained on, to the mask
    seen: list

    def predict(self, planes):
        return StandInPrediction(self.answer(planes[0].whole().values, self.seen))

    def as_table(self):
        return {"kind": "stand_in", "version": 1}


@dataclass
class StandInSet(TrainingSet):
    trainer: object
    images: list
    variant: str

    def train(self, indices, is_final):
        self.trainer.calls.append((self.variant, sorted(indices), is_final))
        seen = [self.images[index].read_planes()[0].whole().values for index in indices]
        return StandInModel(("luma",), self.variant, self.trainer.answers[self.variant], seen)


@dataclass
class StandInTrainer(Trainer):
    answers: dict  # by variant
    calls: list = field(default_factory=list)
    title = "stand-in"

    @property
    def variants(self):
        return tuple(self.answers)

    def prepare(self, images, goal, variant, report_progress):
        return StandInSet(self, images, variant)


def finding(columns):
    return lambda image, seen: VISIBLE | hidden(columns)


@pytest.fixture
def train_with(monkeypatch):
    """Takes each trainer's answers by variant, and puts those trainers in the place of the real ones."""

    def install(*answers):
        trainers = list(map(StandInTrainer, answers))
        monkeypatch.setattr(registry, "make_trainers", lambda: trainers)
        return trainers

    install()
    return install


def test_a_model_is_scored_on_images_that_it_has_not_seen(train_with):
    def by_heart(image, seen):
        return TRUTH & any(np.array_equal(image, known) for known in seen)

    (trainer,) = train_with({"only": by_heart})
    tuning = tune(IMAGES, [TRUTH] * 3)
    assert tuning.learned_score == 0 and not tuning.learned and 75 < tuning.score <= 80
    calls = sorted((is_final, indices) for _, indices, is_final in trainer.calls)
    assert calls == [(False, [0, 1]), (False, [0, 2]), (False, [1, 2]), (True, [0, 1, 2])]


def test_plain_settings_are_scored_on_images_that_their_search_has_not_seen(train_with):
    tuning = tune(IMAGES[:2], [VISIBLE, ~VISIBLE])  # each alone can be fitted perfectly, and says the opposite
    assert tuning.plain_score < 5 and "too little to tell" in tuning.message


def test_the_frames_of_one_file_are_held_out_together(train_with):
    (trainer,) = train_with({"only": finding(0)})
    stack = np.stack([IMAGES[1]] * 5)  # a frame's twins would give its answer away
    assert tune([IMAGES[0], stack], [VISIBLE, ~VISIBLE], channel_axis=None).plain_score < 5
    assert sorted(indices for _, indices, is_final in trainer.calls if not is_final) == [[0], [1, 2, 3, 4, 5]]


def test_masked_pixels_are_not_scored(train_with):
    assert tune([np.where(X < 100, image, 255).astype("u1") for image in IMAGES], [TRUTH] * 3, ignore=255).score > 99


@pytest.mark.parametrize(("columns", "is_learned"), [(1, False), (40, True)])
def test_a_model_must_do_clearly_better(train_with, monkeypatch, columns, is_learned):
    train_with({"only": finding(columns)})
    monkeypatch.setattr("entropy_cli.tuning.tune._BASELINE_METHODS", ("auto",))  # so that the margin alone decides
    tuning = tune(IMAGES, [TRUTH] * 3, blur=0)
    assert tuning.learned_score > tuning.plain_score and tuning.learned == is_learned == ("model" in tuning)
    assert tuning.score == (tuning.learned_score if is_learned else tuning.plain_score)


@pytest.mark.parametrize(("columns", "winner"), [((20, 40), 1), ((40, 20), 0), ((39, 40), 0), ((0, 40, 20), 1)])
def test_of_several_kinds_the_best_wins_and_the_earlier_a_near_tie(train_with, columns, winner):
    train_with(*({str(number): finding(count)} for number, count in enumerate(columns)))
    assert tune(IMAGES, [TRUTH] * 3)["model"].name == str(winner)


@pytest.mark.parametrize(
    ("first", "second", "winner", "tried"), [(15, 40, "second", 2), (15, 22, "first", 2), (35, 40, "first", 1)]
)
def test_a_second_variant_must_do_far_better_and_is_tried_only_if_it_could(train_with, first, second, winner, tried):
    (trainer,) = train_with({"first": finding(first), "second": finding(second)})
    assert tune(IMAGES, [TRUTH] * 3)["model"].name == winner
    assert len({variant for variant, _, _ in trainer.calls}) == tried


@pytest.mark.parametrize(
    "options", [{"plain": True}, {"method": "otsu"}, {"filter": "median:3"}, {"flatten_scale": 99}]
)
def test_some_options_rule_out_training(train_with, options):
    (trainer,) = train_with({"only": finding(40)})
    tuning = tune(IMAGES, [TRUTH] * 3, **options)
    assert not tuning.learned and tuning.learned_score is None and trainer.calls == []


def test_an_option_given_at_its_default_stays(train_with):
    train_with({"only": finding(40)})
    assert "blur" in tune(IMAGES, [TRUTH] * 3) and "blur" not in tune(IMAGES, [TRUTH] * 3, blur=0)


def test_near_ties_go_to_the_simpler_settings(train_with):
    assert list(tune(IMAGES, [VISIBLE] * 3)) == ["method", "clamp"]


@pytest.mark.parametrize(("columns", "winner"), [(39, "requested"), (20, "usual")])
def test_a_requested_model_wins_near_ties(train_with, monkeypatch, columns, winner):
    train_with({"usual": finding(40)})
    monkeypatch.setattr(registry, "make_network_trainer", lambda *_: StandInTrainer({"requested": finding(columns)}))
    assert tune(IMAGES, [TRUTH] * 3, network=True)["model"].name == winner


def test_a_slow_trainer_takes_the_variant_that_validation_has_chosen(train_with, monkeypatch):
    train_with({"first": finding(15), "second": finding(40)})
    slow = StandInTrainer({"first": finding(40), "second": finding(40)})
    slow.training_time = 5
    monkeypatch.setattr(registry, "make_network_trainer", lambda *_: slow)
    tune(IMAGES, [TRUTH] * 3, network=True)
    assert {variant for variant, _, _ in slow.calls} == {"second"}


def test_each_decision_is_logged(train_with, caplog):
    train_with({"first": finding(15), "second": finding(40)})
    with caplog.at_level(logging.DEBUG, "entropy_cli.tuning"):
        tune(IMAGES, [TRUTH] * 3)
    for decision in ("3 folds", "best recipe", "image 01 scores", "with second they gain", "not chosen", "stand-in: "):
        assert decision in caplog.text


def make_candidate(method, *scores, objection=""):
    return Candidate(method, Settings(methods=(method,)), Scores(np.array(scores, float)), objection)


@pytest.mark.parametrize(
    ("method", "split", "gain", "wins"),
    [
        ("li", False, 0.9, False),
        ("li", False, 1.1, True),
        ("li", True, 2.9, False),
        ("auto", False, 4, False),
        ("auto", True, 5, True),
    ],
)
def test_the_margin_is_wider_for_counts_and_against_a_recipe(method, split, gain, wins):
    candidates = make_candidate(method, 80), make_candidate("fixed:t=0.5", 80 + gain)
    assert TuningResult(TuningOptions(Settings(split=split)), [], None, candidates, {}).best is candidates[wins]


@pytest.mark.parametrize(("method", "advises"), [("auto", False), ("li", True)])
def test_it_never_advises_what_it_has_written(method, advises):
    folds, baselines = (
        Folds([1, 2, 3], [[1], [2], [3]]),
        {Settings(methods=("auto",)): Scores(np.array([90.0, 91, 92]))},
    )
    result = TuningResult(
        TuningOptions(Settings(methods=(method,))),
        folds.examples,
        folds,
        [make_candidate(method, 70, 80, 82)],
        baselines,
    )
    assert ["use that" in warning for warning in result.list_warnings()] == [True] * advises


def test_strokes_are_scored_by_the_recall_of_each_class():
    labels = Plane.of(np.array([[1, 1, 0, 0, 0, 0, 0, 1]]) > 0, np.array([[1, 1, 1, 1, 1, 1, 0, 0]]) > 0)
    mask = Plane.of(np.array([[1, 0, 1, 0, 0, 0, 1, 1]]) > 0)
    assert Confusion.from_planes(mask, labels).score(from_strokes=True) == 100 * (1 / 2 + 3 / 4) / 2
    only_background = Plane.of(labels.whole().values, ~labels.whole().values)
    assert Confusion.from_planes(mask, only_background).score(from_strokes=True) == pytest.approx(60)


@pytest.mark.parametrize(("level", "fault"), [(55, ""), (150, "more of the strokes wrong"), (20, "different objects")])
def test_plain_settings_must_heed_the_strokes_and_find_the_same_things(level, fault):
    pixels = np.select([X < 10, X < 20], [100, 0], 50).astype("u1")
    examples = [Example("a", 0, {None: (Frame.of(pixels), Plane.of(X < 10, X < 20))})]
    plain, learned = make_candidate(f"fixed:t={level}", 70), make_candidate("fixed:t=75", 60)
    objection = find_objection(plain.settings, learned.settings, examples)
    candidates = plain, make_candidate("fixed:t=75", 60, objection=objection)
    result = TuningResult(TuningOptions(Settings(), from_strokes=True), [], None, candidates, {})
    assert fault in objection and result.best is candidates[bool(fault)]


def find_mask(pixels, tuning):
    return threshold(pixels, **tuning).apply(pixels) > 0


@pytest.mark.parametrize("painted", [(1, 5), (3, 101, 198)])
def test_planes_with_nothing_painted_are_unlabelled(train_with, painted):
    truth = np.zeros((200, *X.shape), "i4")
    truth[list(painted)] = VISIBLE
    tuning = tune(np.stack([IMAGES[0]] * 200), truth, method="otsu")
    assert tuning.score > 99 and f"{len(painted)} of its 200 planes are painted" in tuning.message


def test_a_stack_that_is_blank_throughout_is_a_negative_example(train_with):
    stack = np.stack([IMAGES[2]] * 5)  # whose objects the settings will find, against its labels
    assert tune([*IMAGES[:2], stack], [VISIBLE, VISIBLE, np.zeros_like(stack)], method="fixed:t=120").score < 70


@pytest.mark.parametrize(("painted", "options"), [(0, {}), (1, {}), (0, {"channel": 1})])
def test_labels_on_one_channel_serve_for_all(train_with, tmp_path, painted, options):
    labels = np.zeros((2, *X.shape), "u1")
    labels[painted] = VISIBLE
    images = [tmp_path / f"{seed}.tif" for seed in range(3)]
    for seed, path in enumerate(images):
        tifffile.imwrite(path, np.stack([image(seed, hidden(40)), image(seed)]), ome=True, metadata={"axes": "CYX"})
    tifffile.imwrite(tmp_path / "labels.tif", labels, photometric="minisblack")
    tuning = tune(images, [tmp_path / "labels.tif"] * 3, plain=True, **options)
    assert tuning["channel"] == "1" and tuning.score > 99 and "1 of its 2 channels" in tuning.message


@pytest.mark.parametrize("from_strokes", [False, True])
def test_a_negative_example_scores_no_more_than_the_others(from_strokes):
    def score(true_positives, false_positives):
        confusions = Confusion(true_positives, 0, 100, 900, 0.1), Confusion(0, false_positives, 0, 1000, 0.1)
        return score_masks(confusions, from_strokes).tolist()

    assert score(0, 0) == [50 * from_strokes] * 2 and score(100, 0) == [100, 100]
    assert 100 > score(100, 10)[1] > score(100, 500)[1]


def test_a_negative_example_earns_nothing_for_counting_nothing():
    def score(matched, false):
        return score_objects([ObjectCounts(matched, matched, 10), ObjectCounts(0, false, 0)]).values.tolist()

    assert (score(0, 0), score(10, 0), score(10, 10)) == ([0, 0], [100, 100], [100, 50])


def test_settings_that_find_nothing_are_not_paid_in_the_reported_score(train_with):
    assert tune(IMAGES, [VISIBLE, VISIBLE, X < 0], method="fixed:t=255", invert=False).score == 0


def test_a_third_class_is_remarked_on_but_numbered_objects_are_not(train_with):
    is_patch = (X % 20 < 10) & (Y > 20)
    phases, numbers = is_patch * (1 + X // 20 % 2), is_patch * (1 + X // 20)
    red, green, blue = Y == 2, (Y == 20) & VISIBLE, Y == 45
    for truth, scribbles, is_remarked in [
        (phases, False, True),
        (numbers, False, False),
        (255 * np.dstack([red, green, blue]), True, True),
        (255 * np.dstack([red, green, X < 0]), True, False),
    ]:
        tuning = tune(IMAGES[0], truth.astype("u1"), method="otsu", scribbles=scribbles)
        assert ("only two classes" in tuning.message) == is_remarked


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fixed:t=199"},
        {"method": "fixed:t=199", "split": True, "min_area": 7, "fill_holes": False},
        {"method": "li:origin=zero", "blur": 3, "despeckle": True, "max_area": 9000, "clear_border": True},
        {"method": "page", "invert": False},
        {"invert": True, "flatten_scale": 21, "filter": ("median:3",), "ignore": (0,)},
        {"split_by": "seams", "split_scale": 9, "blur": 0},
    ],
)
def test_what_the_user_gave_is_written(train_with, options):
    tuning = tune(IMAGES, [VISIBLE] * 3, **options)
    assert all(tuning.get(name, False) == value for name, value in options.items() if name != "split")
    if options.get("method") == "fixed:t=199":
        assert not {"factor", "clamp", "filter", "flatten_scale"} & set(tuning)


def test_it_says_that_a_model_needs_no_invert(train_with):
    train_with({"only": finding(40)})
    tuning = tune([~pixels for pixels in IMAGES], [TRUTH] * 3, invert=True)
    assert tuning.learned and "invert" not in tuning and "needs no --invert" in tuning.message


@pytest.mark.parametrize(
    ("baseline", "methods", "winner"), [(79, (), "auto"), (81, (), "li"), (90, (), "otsu"), (90, ("auto",), "auto")]
)
def test_under_a_baseline_the_best_row_is_taken(baseline, methods, winner):
    candidates = make_candidate("auto", 80), make_candidate("li", 83)
    baselines = {Settings(methods=("otsu",)): Scores(np.array([baseline]))}
    result = TuningResult(TuningOptions(Settings(methods=methods)), [], None, candidates, baselines)
    assert result.settings.methods == (winner,) and bool(list(result.list_remarks())) == (winner != "auto")


@pytest.mark.parametrize(("level", "is_kept"), [(55, True), (20, False)])
def test_on_strokes_a_baseline_that_takes_other_things_is_left_out(level, is_kept):
    pixels = np.select([X < 10, X < 20], [100, 0], 50).astype("u1")
    examples = [Example("a", 0, {None: (Frame.of(pixels), Plane.of(X < 10, X < 20))})]
    baseline = make_candidate(f"fixed:t={level}", 100)
    options, baselines = TuningOptions(Settings(), from_strokes=True), {baseline.settings: baseline.scores}
    result = TuningResult(options, examples, None, [make_candidate("fixed:t=75", 90)], baselines)
    result = drop_objectionable_baselines(result)
    assert bool(result.baselines) == is_kept == (result.settings == baseline.settings)


def make_well(seed, positive_count):
    """Twenty dim nuclei, of which the first few are bright, and the mask of those."""
    is_nucleus = np.hypot(X % 20 - 10, Y % 24 - 12) < 6
    truth = is_nucleus & (positive_count > X // 20 + Y // 24 * 10)
    return np.random.default_rng(seed).normal(160 + 120 * is_nucleus + 1000 * truth, 8).astype("u2"), truth


@pytest.mark.parametrize(
    "options", [{"plain": True}, {"method": "otsu"}, {"method": "auto"}, {"method": "otsu", "split": True}]
)
def test_a_negative_well_stays_negative_and_exposure_may_change(train_with, options):
    images, truths = zip(*(make_well(seed, 9 + seed) for seed in range(3)), strict=True)
    tuning = tune(images, truths, **options)
    assert [measure(make_well(5, count)[0], **tuning).count for count in (0, 1, 10)] == [0, 1, 10]
    assert [measure((images[0] * exposure).astype("u2"), **tuning).count for exposure in (0.5, 2)] == [9, 9]
    unclamped = {name: value for name, value in tuning.items() if name != "clamp"}
    assert all(np.array_equal(find_mask(pixels, tuning), find_mask(pixels, unclamped)) for pixels in images)
    assert "bit depth" in threshold((images[0] // 16).astype("u1"), **tuning).message


@pytest.mark.parametrize("options", [{}, {"flatten_scale": 31}, {"filter": "spots:11"}])
def test_dark_objects_are_clamped_from_above(train_with, options):
    images, truths = zip(*(make_well(seed, 9 + seed) for seed in range(3)), strict=True)
    tuning = tune([1500 - pixels for pixels in images], truths, method="otsu", **options)
    assert not find_mask(1500 - make_well(5, 0)[0], tuning).any()
    for exposure in (0.5, 2):
        assert measure(((1500 - images[0]) * exposure).astype("u2"), **tuning).count == 9


def test_examples_that_differ_widely_leave_room_for_fainter_images(train_with):
    pixels, truth = make_well(0, 20)
    tuning = tune([pixels, pixels // 2, pixels // 4], [truth] * 3, method="auto")
    assert measure(pixels // 16, **tuning).count == 20


def test_a_tuning_can_be_tuned_again(train_with):
    train_with({"only": finding(40)})
    for options in ({}, {"plain": True}):
        first = tune(IMAGES, [TRUTH] * 3, **options)
        again = tune(IMAGES, [TRUTH] * 3, **first)
        assert again.settings == first.settings and "anew" in again.message
