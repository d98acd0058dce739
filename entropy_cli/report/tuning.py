"""What `tune` found, as a table and as a page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import IO

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.report import gallery
from entropy_cli.report.gallery import Card
from entropy_cli.report.overlay import OUTLINE, small_overlay
from entropy_cli.report.preview import FALSE_OBJECT, MISSED_OBJECT, thumbnail, to_gray
from entropy_cli.tuning.agreement import Agreement
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.matches import Matches
from entropy_cli.tuning.outlook import Outcome, outlines_of
from entropy_cli.tuning.validation import Scores, Tuned

_TINT = 0.6


def score_table(tuned: Tuned, each_image: bool = False) -> list[list[str]]:
    """With its header. The score on the images that the settings were chosen on would flatter them."""
    counts, is_known = tuned.brief.counts, bool(tuned.folds.left_out)
    scores = {f"tuned, each {tuned.folds.unit} left out in turn": tuned.left_out}
    if tuned.learned and is_known:
        scores |= {"  plain settings": tuned.plain.scores, "  learned channel": tuned.learned.scores}
    scores |= {one.words(one.methods[0]): own for one, own in tuned.baselines.items()}
    lines = [["", tuned.measure_name, "lowest"]]
    if counts:
        lines[0].append("error of the count")
    for title, own in scores.items():
        lines.append([title, *(_figures(own, slice(None)) if own else ["unknown"])])
        if each_image and own and len(tuned.examples) > 1:
            for at, example in enumerate(tuned.examples):
                score, _, *error = _figures(own, slice(at, at + 1))
                lines.append([f"    {example.title}", score, "", *error])
    return [line + [""] * (len(lines[0]) - len(line)) for line in lines]


def _figures(scores: Scores, part: slice) -> list[str]:
    figures = [f"{scores.f_measures[part].mean():.1f}", f"{scores.f_measures[part].min():.1f}"]
    return figures if scores.count_errors is None else [*figures, f"{scores.count_errors[part].mean():.0f}%"]


def choice(tuned: Tuned) -> str:
    """Which kind of settings won."""
    caution = "The scores are on the strokes alone, so they are low if those lie on the hardest places. "
    moved = " That was before you moved the threshold." if tuned.moved != 1 else ""
    return (caution if tuned.brief.strokes else "") + _choice(tuned) + moved


def _choice(tuned: Tuned) -> str:
    if not tuned.learned:
        return "Only plain settings were tried."
    plain, learned = tuned.plain.scores.mean, tuned.learned.scores.mean
    where = "" if tuned.folds.left_out else ", on the labels that both were fitted to"
    if tuned.best is tuned.plain:
        tie = "; they win near ties, since they can be cited and rest less on the examples" if learned > plain else ""
        return f"Chose plain settings: {plain:.1f}, against {learned:.1f} for a learned channel{where}{tie}."
    assert tuned.settings.model
    is_absolute = tuned.settings.model.scaling.least_contrast is None
    caveat = " It goes by absolute brightness, so keep the exposure as it is." if is_absolute else ""
    where += tuned.plain_fault and f"; {tuned.plain_fault}"
    return f"Chose a learned channel: {learned:.1f}, against {plain:.1f} for plain settings{where}.{caveat}"


def labelled_card(example: Example, result: ChannelResult, side: int) -> Card:
    objects, labels = outlines_of(result), example.labels(result.settings.channel)
    picture, drawn, labelled = (
        small_overlay(result.fit.channel, objects, side),
        thumbnail(objects, side),
        thumbnail(labels, side),
    )
    errors = {
        FALSE_OBJECT: (drawn.filled() != 0) & (labelled.filled(1) == 0),
        MISSED_OBJECT: (drawn.filled(1) == 0) & (labelled.filled() != 0),
    }
    for colour, where in errors.items():
        picture[where] = (1 - _TINT) * picture[where] + _TINT * np.array(colour)
    if labels.dtype == bool:
        caption = f"F = {Agreement.of(objects, labels).f_measure:.1f}"
    else:
        count = Matches.of(objects, labels, result.fit.channel.border()).count(Settings())
        caption = f"F1 = {count.f_measure:.1f}; {count.found} for {count.true}"
    return _card(example.title, caption, result, picture, side)


def unlabelled_card(outcome: Outcome, result: ChannelResult, side: int) -> Card:
    channel = result.fit.channel
    picture = small_overlay(channel, outlines_of(result), side) if result.is_drawable else None
    title = f"{outcome.name}, frame {channel.frame.index}" if channel.frame and channel.frame.index else outcome.name
    return _card(title, f"{outcome.unsure:.0%} unsure" if result.settings.model else "", result, picture, side)


def write_report(
    file: IO[bytes], tuned: Tuned, doubts: Sequence[str], labelled: list[Card], others: Sequence[Card], unshown: int
) -> None:
    """Under a model, the `others` are in the order in which they most need labels."""
    is_learned = bool(tuned.settings.model)
    parts = [
        gallery.code(tuned.words),
        gallery.paragraph(choice(tuned)),
        gallery.table(score_table(tuned)),
        *(gallery.paragraph(doubt, "warning") for doubt in doubts),
        gallery.heading("Labelled images"),
        gallery.paragraph("The settings were chosen on these, so their scores flatter them."),
        gallery.legend({"outline": OUTLINE, "false object": FALSE_OBJECT, "missed object": MISSED_OBJECT}),
    ]
    if is_learned:
        parts.append(
            gallery.paragraph("Under each is the learned channel: white for object, and gray where it is unsure.")
        )
    parts += gallery.cards(labelled)
    if others:
        parts.append(gallery.heading(f"Other images ({unshown} more are not shown)" if unshown else "Other images"))
        if is_learned:
            parts.append(gallery.paragraph("Those that the model is least sure of come first: label them next."))
        parts += gallery.cards(others, warnings_first=not is_learned)
    gallery.write_page(file, "entthresh tune", parts)


def _card(title: str, caption: str, result: ChannelResult, picture: Array | None, side: int) -> Card:
    warnings, plane = dict(result.warnings(result.object_share())), result.fit.channel.sample.plane
    words = " ".join(warnings) if result.is_drawable else result.solution.status
    message = join_notes("" if result.is_drawable else result.solution.message, *warnings.values())
    learned = gallery.jpeg(to_gray(thumbnail(plane, side).filled(), (0, 1))) if plane and result.settings.model else b""
    return Card(title, caption, words, message, b"" if picture is None else gallery.jpeg(picture), learned)
