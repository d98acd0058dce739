"""Inputs for the tests of the reports, and reading a report without a browser."""

import base64
import html
import io
import json
import re
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image


def discs(shape=(96, 128), radius=9, pitch=32, shift=0):
    """A mask of discs on a grid."""
    y, x = np.indices(shape)
    return np.hypot(y % pitch - pitch // 2, (x + shift) % pitch - pitch // 2) < radius


def noisy(mask, seed=0, noise=6):
    return (40 + 130 * mask + np.random.default_rng(seed).normal(0, noise, mask.shape)).clip(0, 255).astype(np.uint8)


def save_stack(path, pixels, axes):
    Path(path).parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, np.asarray(pixels), imagej=True, metadata={"axes": axes})
    return path


def save_broken(path):
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + bytes(9))
    return path


def find_edges(labels):
    """The codes of report/pictures.py, the slow way."""
    padded = np.pad(labels, ((1, 0), (1, 0)), mode="edge")
    return (labels != padded[1:, :-1]) + 2 * (labels != padded[:-1, 1:])


def decode(url):
    return Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2])))


def read_text(markup):
    return html.unescape(re.sub("<.*?>", "", markup))


class Card:
    """`layers` are the most detailed that it has."""

    def __init__(self, markup):
        self.title, self.caption = map(read_text, re.search("<b>(.*?)</b> <span>(.*?)</span>", markup).groups())
        self.warning = read_text("".join(re.findall("<p class=warning>(.*?)</p>", markup)))
        self.is_exact = "data-exact" in markup
        urls = dict(re.findall(r'<img class=(\w+) [^>]*src="(.*?)"', markup))
        self.layers = {name: np.asarray(decode(url)) for name, url in urls.items()}


def read_cards(path="r.html"):
    return list(map(Card, re.findall("<figure.*?</figure>", Path(path).read_text("utf-8"), re.DOTALL)))


def read_commands(path="r.html"):
    found = re.findall(r"<p class=command><span>(\w+)</span><code>(.*?)</code>", Path(path).read_text("utf-8"))
    return {label: html.unescape(text) for label, text in found}


def read_sections(path="r.html"):
    """Of `compare`: each frame's line, its data, and its picture."""
    pattern = '<summary>(.*?)</summary>.*?src="(.*?)".*?json">(.*?)</script>'
    found = re.findall(pattern, Path(path).read_text("utf-8"), re.DOTALL)
    return [(read_text(line), json.loads(data), np.asarray(decode(url))) for line, url, data in found]
