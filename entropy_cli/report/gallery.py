"""The pieces of a web page of pictures under a summary, from which `measure` and `tune` make their reports.

The page needs no network and no script. A *card* is one image's picture with its captions.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import IO

from PIL import Image

from entropy_cli.core.planes import Array
from entropy_cli.core.records import record
from entropy_cli.core.text import make_printable

# The browser is to load nothing, and run nothing, whatever a file's name may hold.
_SECURITY_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@record
class Card:
    """What the page shows of one image."""

    title: str
    caption: str  # beside the title, such as a count or a score
    warning: str = ""  # the words of its warnings, or its status
    message: str = ""  # explains the warning, and is shown only with one
    picture: bytes = b""  # a JPEG with the objects' outlines
    learned_picture: bytes = b""  # a JPEG of a learned channel


def encode_jpeg(pixels: Array) -> bytes:
    """Return uint8 pixels, of shape (y, x) or (y, x, 3), as the bytes of a JPEG file."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=80, subsampling=0)  # subsampled colour smears thin lines
    return buffer.getvalue()


def write_page(file: IO[bytes], title: str, parts: Iterable[str]) -> None:
    """Write a whole web page, with its style, its title, and then the `parts`, which are HTML."""
    style = files("entropy_cli.report").joinpath("gallery.css").read_text("utf-8")
    file.write(
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_SECURITY_POLICY}">\n'
        f"<title>{title}</title>\n<style>{style}</style>\n<h1>{title}</h1>\n".encode()
    )
    file.writelines(f"{part}\n".encode() for part in parts)
    file.write(b"</html>\n")


def format_heading(text: str) -> str:
    """Return the text as an HTML heading."""
    return f"<h2>{_escape_text(text)}</h2>"


def format_paragraph(text: str, css_class: str = "note") -> str:
    """Return the text as an HTML paragraph, styled as a "note" or a "warning"."""
    return f"<p class={css_class}>{_escape_text(text)}</p>"


def format_code(text: str) -> str:
    """Return the text as an HTML paragraph in the type of code, as for options that can be pasted."""
    return f"<p><code>{_escape_text(text)}</code></p>"


def format_legend(colours: Mapping[str, tuple[int, int, int]]) -> str:
    """Return an HTML paragraph that shows a swatch of each RGB colour beside its name."""
    return "<p>" + " ".join(f'<i style="background:rgb{rgb}"></i>{name}' for name, rgb in colours.items()) + "</p>"


def format_table(lines: Sequence[Sequence[str]]) -> str:
    """Return lines of entries as an HTML table. The first line is the header."""
    rows = []
    for index, line in enumerate(lines):
        tag = "td" if index else "th"
        rows.append("".join(f"<{tag}>{_escape_text(text)}" for text in line))
    return f"<div class=table><table><tr>{'<tr>'.join(rows)}</table></div>"


def format_cards(all_cards: Iterable[Card], warnings_first: bool = True) -> Iterator[str]:
    """Yield the HTML of a grid of captioned pictures (cards), in which a click enlarges a picture.

    With `warnings_first`, those that have a warning go first.
    """
    yield "<div class=cards>"
    for card in sorted(all_cards, key=lambda card: warnings_first and not card.warning):
        pictures = _format_picture(card.picture, "outlines") + _format_picture(card.learned_picture, "learned channel")
        remark = format_paragraph(f"{card.warning}: {card.message}", "warning") if card.warning else ""
        yield (
            f"<figure><figcaption><b>{_escape_text(card.title)}</b> <span>{_escape_text(card.caption)}</span>"
            f"</figcaption>{pictures}{remark}</figure>"
        )
    yield "</div>"


def _format_picture(data: bytes, description: str) -> str:
    """Return the HTML that embeds a JPEG, or nothing for no bytes. Its hidden checkbox lets a click enlarge it."""
    source = f"data:image/jpeg;base64,{base64.b64encode(data).decode()}"
    image = f'<img loading="lazy" alt="{description}" src="{source}">'
    return f"<label><input type=checkbox hidden>{image}</label>" if data else ""


def _escape_text(text: str) -> str:
    """Return any text as safe HTML, in which a long path may break between its folders."""
    return escape(make_printable(text)).replace("/", "/<wbr>")
