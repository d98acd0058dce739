"""The report of `tune`: a web page with what some settings make of the labelled images and of the others."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import IO

from entropy_cli.core.planes import Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.report import page
from entropy_cli.report.budget import PictureBudget
from entropy_cli.report.gallery import VIEWER_HINT, Card, format_cards
from entropy_cli.report.overlay import OUTLINE_COLOUR
from entropy_cli.report.pictures import draw_pictures
from entropy_cli.report.preview import FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR, choose_shown_channel, name_channel
from entropy_cli.report.tuning import explain_choice, make_score_table
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.outcomes import Outcome, find_objects
from entropy_cli.tuning.result import TuningResult
from entropy_cli.tuning.scores import Confusion, ObjectMatches


def make_labelled_card(example: Example, result: ChannelResult, side: int) -> Card:
    """Return a labelled image's entry in the report: its outlines, false and missed pixels tinted, and its score.

    The small picture is at most `side` pixels a side.
    """
    objects, labels = find_objects(result), example.get_labels(result.settings.channel)
    if labels.dtype == bool:
        caption = (
            f"F = {Confusion.from_planes(objects.map(lambda strip: strip.values != 0, bool), labels).f_measure:.1f}"
        )
    else:
        counts = ObjectMatches.from_planes(objects, labels, result.fit.channel.find_border()).count(Settings())
        caption = f"F1 = {counts.f_measure:.1f}; {counts.predicted} for {counts.true}"
    return _make_card(example.title, caption, result, objects, labels, side)


def make_unlabelled_card(outcome: Outcome, result: ChannelResult, side: int) -> Card:
    """Return an unlabelled image's entry in the report: its outlines, and how unsure a model is of it.

    The small picture is at most `side` pixels a side.
    """
    frame = result.fit.channel.frame
    title = f"{outcome.name}, frame {frame.index}" if frame and frame.index else outcome.name
    caption = f"{outcome.uncertainty:.0%} unsure" if result.settings.model else ""
    return _make_card(title, caption, result, find_objects(result) if result.can_render else None, None, side)


def _make_card(
    title: str, caption: str, result: ChannelResult, objects: Plane | None, labels: Plane | None, side: int
) -> Card:
    """Return an image's entry in the report: its pictures, with any model's probabilities, and its warnings."""
    channel, solution = result.fit.channel, result.solution
    warnings = result.list_warnings(result.compute_object_fraction())
    trouble = page.describe_trouble({"status": solution.status, "warning": " ".join(dict(warnings))})
    advice = join_notes("" if solution.status == "ok" else solution.message, *(each.advice for each in warnings))
    shown = choose_shown_channel(channel)
    pictures = draw_pictures(shown, objects, side, labels, channel.values.plane if result.settings.model else None)
    return Card(title, ", ".join(filter(None, (caption, name_channel(shown)))), pictures, trouble, advice)


@record
class TuningReport:
    """All that the web page of `tune` shows."""

    settings: Settings
    next_command: str
    result: TuningResult | None  # of the search that chose the settings; None if the user chose them by eye
    problems: Mapping[str, str]  # the error of each input that failed, by its name
    warnings: Sequence[str]
    labelled: Sequence[Card]
    others: Sequence[Card]  # for a model, in the order in which they most need labels
    untried_count: int  # of further inputs

    def write(self, file: IO[bytes]) -> None:
        """Write the web page: the options, the next command, errors, any scores, warnings, and then the pictures."""
        budget = PictureBudget()
        for card in (*self.labelled, *self.others):
            budget.add(card.pictures, card.trouble)
        page.write_page(file, "entthresh tune", "gallery", [*self._format_summary(), *self._format_pictures()])

    def _format_summary(self) -> Iterator[str]:
        """Yield the HTML of what stands above the pictures."""
        yield page.format_heading("entthresh tune", 1)
        yield page.format_command("Options", self.settings.words(self.settings.methods[0]))
        yield page.format_command("Next", self.next_command)
        yield from (page.format_failure(name, cause) for name, cause in self.problems.items())
        if self.result:
            yield page.format_paragraph(explain_choice(self.result))
            yield page.format_table(make_score_table(self.result))
        yield from (page.format_paragraph(warning, "warning") for warning in self.warnings)

    def _format_pictures(self) -> Iterator[str | bytes]:
        """Yield the HTML of the labelled images and of the others, each under a heading."""
        learned = " Under each picture is the learned channel: white for object, and gray where the model is unsure."
        yield page.format_paragraph(VIEWER_HINT + (learned if self.settings.model else ""))
        if self.labelled:
            yield page.format_heading("Labelled images")
            yield page.format_paragraph(
                "The settings were chosen on these images, so new images will tend to score lower."
            )
            yield page.format_legend(
                {"outline": OUTLINE_COLOUR, "false object": FALSE_OBJECT_COLOUR, "missed object": MISSED_OBJECT_COLOUR}
            )
            yield from format_cards(self.labelled)
        if self.others:
            unshown = self.untried_count + sum(not card.pictures.small for card in self.others)
            heading = "Other images" if self.labelled else "Images"
            yield page.format_heading(f"{heading} ({unshown} more are not shown)" if unshown else heading)
            if self.settings.model:
                yield page.format_paragraph(
                    "Images with a warning come first, then those that the model is least sure of. Label these next."
                )
            yield from format_cards(self.others)
