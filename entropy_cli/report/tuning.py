"""What `tune` found, as a table and as a page."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import IO

import numpy as np

from entropy_cli.core.planes import Array
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.results import ChannelResult
from entropy_cli.pipeline.steps import run
from entropy_cli.report import gallery
from entropy_cli.report.gallery import Card
from entropy_cli.report.overlay import OUTLINE, small_overlay
from entropy_cli.report.preview import FALSE_OBJECT, MISSED_OBJECT, thumbnail
from entropy_cli.tuning.agreement import Agreement
from entropy_cli.tuning.examples import Example
from entropy_cli.tuning.validation import Tuned

_TINT = 0.6


def score_table(tuned: Tuned, each_image: bool = False) -> list[list[str]]:
    """With its header. The score on the images that the settings were chosen on would flatter them."""
    scores = {"tuned, each image left out in turn": tuned.left_out}
    scores |= {one.words(one.methods[0]): own for one, own in tuned.baselines.items()}
    lines = [["", "F-measure on the strokes" if tuned.strokes else "F-measure", "lowest"]]
    for title, own in scores.items():
        lines.append([title, *(("unknown", "") if own is None else (f"{own.mean():.1f}", f"{own.min():.1f}"))])
        if each_image and own is not None:
            lines += ([f"  {_title(one)}", f"{score:.1f}", ""] for one, score in zip(tuned.examples, own, strict=True))
    return lines


def labelled_card(example: Example, settings: Settings, side: int) -> Card:
    (result,) = run([example.channel(settings)], settings)
    assert result.mask and result.fit.channel.truth
    mask, labels = result.mask.cached(), result.fit.channel.truth
    picture, drawn, labelled = (
        small_overlay(result.fit.channel, mask, side),
        thumbnail(mask, side),
        thumbnail(labels, side),
    )
    errors = {
        FALSE_OBJECT: drawn.filled(False) & ~labelled.filled(True),
        MISSED_OBJECT: ~drawn.filled(True) & labelled.filled(False),
    }
    for colour, where in errors.items():
        picture[where] = (1 - _TINT) * picture[where] + _TINT * np.array(colour)
    return _card(_title(example), f"F = {Agreement.of(mask, labels).f_measure:.1f}", result, picture)


def unlabelled_card(name: str, image: OpenInput, settings: Settings, side: int) -> Card:
    """Of a stack's middle frame."""
    middle = image.layout(settings).frames // 2
    (channel,) = next(islice(image.frames(settings), middle, None))
    (result,) = run([channel], settings)
    picture = small_overlay(channel, result.mask, side) if result.mask and result.is_drawable else None
    return _card(f"{name}, frame {middle}" if middle else name, "", result, picture)


def write_report(file: IO[bytes], tuned: Tuned, labelled: list[Card], others: Sequence[Card], unshown: int) -> None:
    parts = [
        gallery.code(tuned.settings.words(tuned.settings.methods[0])),
        gallery.table(score_table(tuned)),
        *(gallery.paragraph(doubt, "warning") for doubt in tuned.doubts()),
        gallery.heading("Labelled images"),
        gallery.paragraph("The settings were chosen on these, so their scores flatter them."),
        gallery.legend({"outline": OUTLINE, "false object": FALSE_OBJECT, "missed object": MISSED_OBJECT}),
        *gallery.cards(labelled),
    ]
    if others:
        parts += (
            gallery.heading(f"Other images ({unshown} more are not shown)" if unshown else "Other images"),
            *gallery.cards(others),
        )
    gallery.write_page(file, "entthresh tune", parts)


def _title(example: Example) -> str:
    return f"{example.name}, frame {example.index}" if example.index else example.name


def _card(title: str, caption: str, result: ChannelResult, picture: Array | None) -> Card:
    warnings = dict(result.warnings(result.object_share()))
    words = " ".join(warnings) if result.is_drawable else result.solution.status
    message = join_notes("" if result.is_drawable else result.solution.message, *warnings.values())
    return Card(title, caption, words, message, b"" if picture is None else gallery.jpeg(picture))
