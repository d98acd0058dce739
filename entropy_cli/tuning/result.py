"""What `tune` found: the candidates with their held-out scores, the choice among them, and the warnings about it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from entropy_cli.core.records import lazy, record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import format_count
from entropy_cli.methods.registry import parse_method
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.folds import Folds
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.plain_search import NO_RECIPE_COST
from entropy_cli.tuning.scores import Scores, compute_standard_error

_ENOUGH_EXAMPLES = 3  # with fewer, a held-out score tells little
_POOR_SCORE = 50  # under which the labels themselves are suspect
_GOOD_SCORE = 85  # over which a network has little to add
_NEAR_TIE = 1  # points
_NEAR_TIE_OF_COUNTS = 3  # there are far fewer objects than pixels, so their score varies more


@record
class Candidate:
    """The best settings of one search: the plain one, or that with one kind of model. Or else a baseline."""

    title: str
    settings: Settings
    scores: Scores  # each by the settings that the search found without that example, if any could be held out
    objection: str = ""  # why the plain settings lose to this one, whatever their scores
    is_requested: bool = False  # the user asked for this kind of model


@record
class TuningResult:
    """All that one run of `tune` found."""

    options: TuningOptions
    examples: Sequence[Example]
    folds: Folds
    candidates: Sequence[Candidate]  # the simplest first: the plain settings, and then each kind of model
    baselines: dict[Settings, Scores]  # what a user would type without tuning

    @lazy
    def best(self) -> Candidate:
        """What is chosen: the `favourite`, or if that scores under a baseline, the best row of the table.

        A baseline that the user's `-m` rules out does not count, and nor do plain settings that a model objects to.
        """
        favourite = self.favourite
        baselines = [
            Candidate(name_baseline(settings), settings, scores)
            for settings, scores in self.baselines.items()
            if self.options.is_method_allowed(settings.methods[0])
        ]
        if all(baseline.scores.mean <= favourite.scores.mean for baseline in baselines):
            return favourite
        is_plain_overruled = any(candidate.objection for candidate in self.candidates)
        candidates = self.candidates[1:] if is_plain_overruled else self.candidates
        return max([*baselines, *candidates], key=lambda candidate: candidate.scores.mean)

    @property
    def favourite(self) -> Candidate:
        """The searches' best candidate: that with the best held-out score, unless a simpler one comes close.

        Settings without a model are the simplest, and can be cited; but they lose if a model's `objection` rules them
        out. A model that the user asked for wins near ties with any other.
        """
        best, *rivals = self.candidates
        for rival in rivals:
            is_overruled = rival.objection and not best.settings.model
            margin = -self._near_tie if rival.is_requested else self._choose_margin(best)
            if is_overruled or rival.scores.mean > best.scores.mean + margin:
                best = rival
        return best

    def _choose_margin(self, candidate: Candidate) -> float:
        """Return the points of score by which a more complex rival must beat this candidate to replace it.

        `auto` and `page` adapt to images that are unlike the examples, so leaving them takes as much as it does in the
        search without a model.
        """
        return NO_RECIPE_COST if parse_method(candidate.settings.methods[0]).method.flattens else self._near_tie

    @property
    def _near_tie(self) -> float:
        """The difference of scores, in points, that tells nothing."""
        return _NEAR_TIE_OF_COUNTS if self.options.counts_objects else _NEAR_TIE

    @property
    def settings(self) -> Settings:
        """The settings to write: the best candidate's."""
        return self.best.settings

    @property
    def held_out_scores(self) -> Scores | None:
        """The best candidate's cross-validated scores, or None if there were too few labels to hold any out."""
        return self.best.scores if self.folds.held_out else None

    @property
    def command_line(self) -> str:
        """The options that the settings stand for, as a user would type them."""
        return self.settings.words(self.settings.methods[0])

    @property
    def score_name(self) -> str:
        """The name of the measure that the scores are in, such as "F-measure", for a user."""
        if self.options.counts_objects:
            return "object F1"
        return "% of strokes right" if self.options.from_strokes else "F-measure"

    def name_models(self, path: str) -> TuningResult:
        """Return a copy in which each model's `path` is that of the settings file that is to be written."""

        def name_model(candidate: Candidate) -> Candidate:
            """Return the candidate with the `path` of its model, if it has a model, set to the settings file's."""
            model = candidate.settings.model
            return replace(candidate, settings=replace(candidate.settings, model=model and replace(model, path=path)))

        return replace(self, candidates=list(map(name_model, self.candidates)))

    def format_heading(self) -> str:
        """Return the sentence at the top of the settings file, which tells how they were found."""
        score = f"; left-out {self.score_name} {self.held_out_scores.mean:.1f}" if self.held_out_scores else ""
        examples = format_count(len(self.examples), "labelled image")
        return f"{examples}{score}."

    @property
    def network_hint(self) -> str:
        """A line that names `--network` if the score leaves room and none was trained; or else empty."""
        if self.options.allows_models and not self.options.requested_trainers and self.best.scores.mean < _GOOD_SCORE:
            return "A neural network may do better, and trains in about two minutes: add --network."
        return ""

    def list_remarks(self) -> Iterator[str]:
        """Yield a sentence for each thing about the choice that may surprise the user, but is no reason for doubt."""
        best, favourite, fixed = self.best, self.favourite, self.options.settings
        if best is not favourite:
            name = f"a {best.title}" if best.settings.model else best.title
            yield (
                f"Chose {name}, the best row of the table: {best.scores.mean:.1f}, against"
                f" {favourite.scores.mean:.1f} for the {favourite.title}, which a baseline beats"
            )
        if fixed.invert and best.settings.model:
            yield "Your dark objects are bright in the learned channel, so it needs no --invert"
        if fixed.splits and not best.settings.splits:
            yield "The objects are counted best as they are, so the settings do not split them"

    def list_warnings(self) -> Iterator[str]:
        """Yield a sentence for each reason to doubt the result: few examples, no clear gain, or a low score."""
        if len(self.examples) == 1:
            yield "one labelled image is too little to tell how these settings do on other images; label three or more"
        elif len(self.examples) < _ENOUGH_EXAMPLES:
            yield "two labelled images are too little to tell much; label three or more"
        if self.held_out_scores is None:
            return
        # A mask that takes far too much can still get the strokes right, so they cannot speak for a baseline.
        if len(self.examples) > 1 and not self.options.from_strokes:
            baseline = max(self.baselines, key=lambda settings: self.baselines[settings].mean)
            gains = self.held_out_scores.values - self.baselines[baseline].values
            words, is_written = name_baseline(baseline), baseline.words(baseline.methods[0]) == self.command_line
            if not is_written and gains.mean() < -_NEAR_TIE:
                yield f"{words} did better on the held-out images; label more images, or use that method"
            elif not is_written and gains.mean() < max(_NEAR_TIE, 2 * float(compute_standard_error(gains))):
                yield f"there are too few examples to tell whether tuning beats {words}"
        if self.held_out_scores.mean < _POOR_SCORE:
            yield (
                "the score is low: the labels may disagree with each other, "
                "or may mark the background in place of the objects"
            )


def name_baseline(settings: Settings) -> str:
    """Return a baseline's options as a user would type them, which is without the clamp that `tune` has added."""
    return replace(settings, clamp=None).words(settings.methods[0])
