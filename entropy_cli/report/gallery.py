"""A page of pictures under a summary. It needs no network and no script."""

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
from entropy_cli.core.text import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@record
class Card:
    title: str
    caption: str
    warning: str = ""
    message: str = ""
    picture: bytes = b""  # JPEG
    learned: bytes = b""  # likewise, of a learned channel


def jpeg(pixels: Array) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=80, subsampling=0)  # which would smear thin outlines
    return buffer.getvalue()


def write_page(file: IO[bytes], title: str, parts: Iterable[str]) -> None:
    style = files("entropy_cli.report").joinpath("gallery.css").read_text("utf-8")
    file.write(
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{title}</title>\n<style>{style}</style>\n<h1>{title}</h1>\n".encode()
    )
    file.writelines(f"{part}\n".encode() for part in parts)
    file.write(b"</html>\n")


def heading(text: str) -> str:
    return f"<h2>{_text(text)}</h2>"


def paragraph(text: str, kind: str = "note") -> str:
    return f"<p class={kind}>{_text(text)}</p>"


def code(text: str) -> str:
    return f"<p><code>{_text(text)}</code></p>"


def legend(colours: Mapping[str, tuple[int, int, int]]) -> str:
    return "<p>" + " ".join(f'<i style="background:rgb{rgb}"></i>{name}' for name, rgb in colours.items()) + "</p>"


def table(lines: Sequence[Sequence[str]]) -> str:
    """The first line is the header."""
    rows = ("".join(f"<{'td' if at else 'th'}>{_text(text)}" for text in line) for at, line in enumerate(lines))
    return f"<div class=table><table><tr>{'<tr>'.join(rows)}</table></div>"


def cards(all_cards: Iterable[Card], warnings_first: bool = True) -> Iterator[str]:
    """A click enlarges a picture."""
    yield "<div class=cards>"
    for card in sorted(all_cards, key=lambda card: warnings_first and not card.warning):
        pictures = _picture(card.picture, "outlines") + _picture(card.learned, "learned channel")
        remark = paragraph(f"{card.warning}: {card.message}", "warning") if card.warning else ""
        yield (
            f"<figure><figcaption><b>{_text(card.title)}</b> <span>{_text(card.caption)}</span></figcaption>"
            f"{pictures}{remark}</figure>"
        )
    yield "</div>"


def _picture(data: bytes, kind: str) -> str:
    source = f"data:image/jpeg;base64,{base64.b64encode(data).decode()}"
    return (
        f'<label><input type=checkbox hidden><img loading="lazy" alt="{kind}" src="{source}"></label>' if data else ""
    )


def _text(text: str) -> str:
    return escape(printable(text)).replace("/", "/<wbr>")  # a long path breaks between its folders
