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
from entropy_cli.report.overlay import OUTLINE_COLOUR, draw_small_overlay
from entropy_cli.report.preview import FALSE_OBJECT_COLOUR, MISSED_OBJECT_COLOUR, make_thumbnail, scale_to_uint8
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.outcomes import Outcome, find_objects
from entropy_cli.tuning.result import TuningResult, name_baseline
from entropy_cli.tuning.scores import Confusion, ObjectMatches, Scores

_ERROR_OPACITY = 0.6  # of the colour on wrong pixels, so that the image shows through


def make_score_table(result: TuningResult, each_image: bool = False) -> list[list[str]]:
    """Return the held-out scores of the candidates and the baselines as rows of text, the header first.

    The scores on the images that the settings were chosen on would flatter them, and are not shown.
    """
    by_title = {f"tuned, each {result.folds.unit} left out in turn": result.held_out_scores}
    if (len(result.candidates) > 1 or result.best is not result.favourite) and result.folds.held_out:
        by_title |= {f"  {candidate.title}": candidate.scores for candidate in result.candidates}
    by_title |= {name_baseline(baseline): scores for baseline, scores in result.baselines.items()}
    rows = [["", result.score_name, "lowest"]]
    if result.options.counts_objects:
        rows[0].append("error of the count")
    for title, scores in by_title.items():
        rows.append([title, *(_format_scores(scores, slice(None)) if scores else ["unknown"])])
        if each_image and scores and len(result.examples) > 1:
            for index, example in enumerate(result.examples):
                score, _, *error = _format_scores(scores, slice(index, index + 1))
                rows.append([f"    {example.title}", score, "", *error])
    return [row + [""] * (len(rows[0]) - len(row)) for row in rows]


def _format_scores(scores: Scores, examples: slice) -> list[str]:
    """Return the mean and the lowest score of some examples, and their mean error of the count if there is one."""
    cells = [f"{scores.values[examples].mean():.1f}", f"{scores.values[examples].min():.1f}"]
    return cells if scores.count_errors is None else [*cells, f"{scores.count_errors[examples].mean():.0f}%"]


def explain_choice(result: TuningResult) -> str:
    """Return a few sentences on which candidate was chosen and why, and on what its score is worth."""
    caution = "The scores are on the strokes alone, so they are low if those lie on the hardest places. "
    moved = " That was before you moved the threshold." if result.user_factor != 1 else ""
    sentences = [_compare_with_runner_up(result)] if result.best is result.favourite else []
    sentences += (f"{remark}." for remark in result.list_remarks())
    if model := result.best.settings.model:
        sentences.append(model.caveat)
    return (caution if result.options.from_strokes else "") + " ".join(filter(None, sentences)) + moved


def _compare_with_runner_up(result: TuningResult) -> str:
    """Return a sentence that sets the chosen candidate's score against the highest of the others'."""
    best = result.best
    others = [candidate for candidate in result.candidates if candidate is not best]
    if not others:
        return "Only plain settings were tried."
    rival = max(others, key=lambda candidate: candidate.scores.mean)
    best_name, rival_name = (f"a {each.title}" if each.settings.model else each.title for each in (best, rival))
    text = f"Chose {best_name}: {best.scores.mean:.1f}, against {rival.scores.mean:.1f} for {rival_name}"
    if not result.folds.held_out:
        text += ", on the labels that both were fitted to"
    if not best.settings.model:
        tie = "; they win near ties, since they can be cited and rest less on the examples"
        return f"{text}{tie if rival.scores.mean > best.scores.mean else ''}."
    if best.objection and not rival.settings.model:
        text += f"; {best.objection}"
    elif best.is_requested and rival.scores.mean > best.scores.mean:
        text += "; it wins near ties, since it tends to do better on new images"
    return f"{text}."


def make_labelled_card(example: Example, result: ChannelResult, side: int) -> Card:
    """Return a labelled image's entry in the report: its outlines, false and missed pixels tinted, and its score.

    The picture is at most `side` pixels a side.
    """
    objects, labels = find_objects(result), example.get_labels(result.settings.channel)
    picture = draw_small_overlay(result.fit.channel, objects, side)
    predicted, labelled = make_thumbnail(objects, side), make_thumbnail(labels, side)
    errors = {
        FALSE_OBJECT_COLOUR: (predicted.filled() != 0) & (labelled.filled(1) == 0),
        MISSED_OBJECT_COLOUR: (predicted.filled(1) == 0) & (labelled.filled() != 0),
    }
    for colour, where in errors.items():
        picture[where] = (1 - _ERROR_OPACITY) * picture[where] + _ERROR_OPACITY * np.array(colour)
    if labels.dtype == bool:
        caption = (
            f"F = {Confusion.from_planes(objects.map(lambda strip: strip.values != 0, bool), labels).f_measure:.1f}"
        )
    else:
        counts = ObjectMatches.from_planes(objects, labels, result.fit.channel.find_border()).count(Settings())
        caption = f"F1 = {counts.f_measure:.1f}; {counts.predicted} for {counts.true}"
    return _make_card(example.title, caption, result, picture, side)


def make_unlabelled_card(outcome: Outcome, result: ChannelResult, side: int) -> Card:
    """Return an unlabelled image's entry in the report: its outlines, and how unsure a model is of it.

    The picture is at most `side` pixels a side.
    """
    channel = result.fit.channel
    picture = draw_small_overlay(channel, find_objects(result), side) if result.can_render else None
    title = f"{outcome.name}, frame {channel.frame.index}" if channel.frame and channel.frame.index else outcome.name
    caption = f"{outcome.uncertainty:.0%} unsure" if result.settings.model else ""
    return _make_card(title, caption, result, picture, side)


def write_tuning_report(
    file: IO[bytes],
    settings: Settings,
    next_command: str,
    result: TuningResult | None,
    warnings: Sequence[str],
    labelled: list[Card],
    others: Sequence[Card],
    unshown: int,
) -> None:
    """Write the web page of `tune`: the chosen options, scores and warnings, then pictures of the images.

    `others` are the images that were not tuned on, and `unshown` is how many more there are. With a model, the `others`
    must be in the order in which they most need labels.
    """
    is_learned = bool(settings.model)
    parts = [gallery.format_code(settings.words(settings.methods[0])), gallery.format_code(next_command)]
    if result:
        parts += [gallery.format_paragraph(explain_choice(result)), gallery.format_table(make_score_table(result))]
    parts += (gallery.format_paragraph(warning, "warning") for warning in warnings)
    if labelled:
        parts += [
            gallery.format_heading("Labelled images"),
            gallery.format_paragraph("The settings were chosen on these, so their scores flatter them."),
            gallery.format_legend(
                {"outline": OUTLINE_COLOUR, "false object": FALSE_OBJECT_COLOUR, "missed object": MISSED_OBJECT_COLOUR}
            ),
        ]
    if is_learned:
        parts.append(
            gallery.format_paragraph(
                "Under each is the learned channel: white for object, and gray where it is unsure."
            )
        )
    parts += gallery.format_cards(labelled)
    if others:
        parts.append(
            gallery.format_heading(f"Other images ({unshown} more are not shown)" if unshown else "Other images")
        )
        if is_learned:
            parts.append(gallery.format_paragraph("Those that the model is least sure of come first: label them next."))
        parts += gallery.format_cards(others, warnings_first=not is_learned)
    gallery.write_page(file, "entthresh tune", parts)


def _make_card(title: str, caption: str, result: ChannelResult, picture: Array | None, side: int) -> Card:
    """Return an image's entry in the report: `picture` as a JPEG, with its captions and the result's warnings.

    If a model was used, its probabilities are a second picture, of at most `side` pixels a side.
    """
    warnings, plane = dict(result.list_warnings(result.compute_object_fraction())), result.fit.channel.values.plane
    words = " ".join(warnings) if result.can_render else result.solution.status
    message = join_notes("" if result.can_render else result.solution.message, *warnings.values())
    learned = (
        gallery.encode_jpeg(scale_to_uint8(make_thumbnail(plane, side).filled(), (0, 1)))
        if plane and result.settings.model
        else b""
    )
    return Card(title, caption, words, message, b"" if picture is None else gallery.encode_jpeg(picture), learned)
