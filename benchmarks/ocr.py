"""How many of a page's words Tesseract reads, as an F-measure over the bag of words."""

from __future__ import annotations

import os
import re
import subprocess
import unicodedata
from collections import Counter
from pathlib import Path

import cv2

from benchmarks.cases import luma_of
from entropy_cli import threshold

METHODS = {
    "the gray image": None,
    "`-m page`": "page",
    "`-m otsu`": "otsu",
}


def _words(text: str) -> Counter[str]:
    """In lower case, with ligatures parted. The English model knows no long s, and reads it as f."""
    return Counter(re.findall(r"\w+", unicodedata.normalize("NFKC", text.replace("\u017f", "f")).lower()))


def word_score(method: str | None, image: Path) -> float:
    pixels = luma_of(image)
    page = threshold(pixels, method).apply(pixels) if method else pixels
    done = subprocess.run(
        ["tesseract", "-", "-", "--psm", "6" if image.parents[1].name == "receipts" else "3"],  # 6: a single block
        input=cv2.imencode(".png", page)[1].tobytes(),
        capture_output=True,
        check=True,
        env=os.environ | {"OMP_THREAD_LIMIT": "1"},
    )
    read, true = _words(done.stdout.decode()), _words((image.parents[1] / "text" / f"{image.stem}.txt").read_text())
    return 200 * (read & true).total() / max(1, read.total() + true.total())
