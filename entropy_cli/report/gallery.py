"""The grid of pictures in the reports of `measure` and `tune`. A *card* is one image's picture with its captions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from entropy_cli.core.records import record
from entropy_cli.report.budget import Pictures
from entropy_cli.report.page import escape_text, format_paragraph, rank_trouble

VIEWER_HINT = "Click a picture to see it large. The key O hides the outlines."  # above the first grid


@record
class Card:
    """What the page shows of one image."""

    title: str
    caption: str  # beside the title, such as a count or a score
    pictures: Pictures
    trouble: str = ""  # the words of its status and warnings
    advice: str = ""  # what those mean
    anchor: str = ""  # the id by which a table links to it


def format_cards(cards: Iterable[Card]) -> Iterator[str | bytes]:
    """Yield the HTML of a grid of the cards that have a picture. Those with trouble come first."""
    yield "<div class=cards>"
    for card in sorted(cards, key=lambda card: rank_trouble(card.trouble)):
        if not card.pictures.small:
            continue
        yield (
            f"<figure{f' id={card.anchor}' if card.anchor else ''}><figcaption><b>{escape_text(card.title)}</b>"
            f" <span>{escape_text(card.caption)}</span></figcaption>"
        )
        yield from (card.pictures.small, card.pictures.detailed)
        yield (format_paragraph(f"{card.trouble}: {card.advice}", "warning") if card.trouble else "") + "</figure>"
    yield "</div>"
