"""What all reports have in common: a web page in a single file, with the viewer, and pieces of text for it."""

from __future__ import annotations

import base64
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import IO, Any

from entropy_cli.core.text import make_printable


def write_page(file: IO[bytes], title: str, kind: str, parts: Iterable[str | bytes], has_viewer: bool = True) -> None:
    """Write a whole web page whose body is the `parts`, which are HTML. `kind` names its style's and script's files.

    A page without the viewer of pictures has no script of its kind either.
    """
    names = ("page", "viewer", kind) if has_viewer else ("page", kind)
    style = "".join(_read_asset(f"{name}.css") for name in names)
    script = "".join(_read_asset(f"{name}.js") for name in (names if has_viewer else ("page",)))
    viewer = _read_asset("viewer.html") if has_viewer else ""
    # The browser is to load nothing, and run nothing else, whatever a file's name may hold.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    file.write(
        f'<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta name="viewport" content="width=device-width">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f"<title>{title}</title>\n<style>{style}</style>\n".encode()
    )
    file.writelines(part if isinstance(part, bytes) else f"{part}\n".encode() for part in parts)
    file.write(f"{viewer}<script>{script}</script>\n</html>\n".encode())


def format_heading(text: str, level: int = 2) -> str:
    """Return the text as an HTML heading."""
    return f"<h{level}>{escape_text(text)}</h{level}>"


def format_paragraph(text: str, css_class: str = "note") -> str:
    """Return the text as an HTML paragraph, styled as a "note" or a "warning"."""
    return f"<p class={css_class}>{escape_text(text)}</p>"


def format_command(label: str, text: str) -> str:
    """Return the HTML of a command or its options, after a label and before a button that copies them."""
    return f"<p class=command><span>{label}</span><code>{escape_text(text)}</code><button>Copy</button></p>"


def format_legend(colours: Mapping[str, tuple[int, int, int]]) -> str:
    """Return an HTML paragraph that shows a swatch of each RGB colour beside its name."""
    swatches = (f'<i style="background:rgb{rgb}"></i>{name}' for name, rgb in colours.items())
    return f"<p class=legend>{' '.join(swatches)}</p>"


def format_table(lines: Sequence[Sequence[str]], anchors: Sequence[str] = ()) -> str:
    """Return lines of entries as an HTML table. The first line is the header.

    `anchors` has, for each later line, the id of the element that its first entry links to, or "" for no link.
    """
    rows = ["".join(f"<th>{escape_text(text)}" for text in lines[0])]
    for line, anchor in zip(lines[1:], anchors or [""] * len(lines[1:]), strict=True):
        first, *others = map(escape_text, line)
        rows.append("<td>" + "<td>".join([f'<a href="#{anchor}">{first}</a>' if anchor else first, *others]))
    return f"<div class=table><table><tr>{'<tr>'.join(rows)}</table></div>"


def format_failure(name: str, cause: str) -> str:
    """Return the HTML of an input that failed: its name and the cause."""
    return f"<p class=failed><span class=name>{escape_text(name)}</span> error: {escape_text(cause)}</p>"


def describe_trouble(row: Mapping[str, Any]) -> str:
    """Return a row's status, unless that is "ok", and the words of its warnings. It is empty if all is well."""
    return str(row["warning"] if row["status"] == "ok" else f"{row['status']} {row['warning']}".strip())


def rank_trouble(trouble: str) -> tuple[bool, ...]:
    """Return a key that sorts errors first, then images without a threshold, those with a warning, and the rest."""
    words = trouble.split()
    return "error" not in words, "none" not in words, not words


def escape_text(text: str) -> str:
    """Return any text as safe HTML."""
    return escape(make_printable(text))


def _read_asset(name: str) -> str:
    """Return the text of one of the files that lie beside this module."""
    return files("entropy_cli.report").joinpath(name).read_text("utf-8")
