"""Histograms and path lists in text files."""

from pathlib import Path

import pytest
from support import blobs, cli, save

from entropy_cli import Histogram, quantize, threshold

COUNTS = [5, 1200, 40, 0, 7, 2500, 31, 9]
EXPECTED = threshold(Histogram(COUNTS))


def lines(form, heading=""):
    return heading + "".join(form.format(level, count) + "\n" for level, count in enumerate(COUNTS))


FORMS = {
    "counts alone": lines("{1}").encode(),
    "counts with a heading": lines("{1}", "Count\n").encode(),
    "one row": ",".join(map(str, COUNTS)).encode(),
    "ImageJ": lines("{0}\t{1}", "value\tcount\n").encode(),
    "ImageJ's bins": lines("{0},{0}.000,{1}", "index,bin start,count\n").encode(),
    "a column of text": lines("a.png,{0},{1}", "Label,Value,Count\n").encode(),
    "count first": lines("{1},{0}", "count,level\n").encode(),
    "title, mark and blank rows": lines("{0},{1}\r\n,\r", "Histogram of a.png, 2024\r\n\r\nlevel,count\r\n").encode(
        "utf-8-sig"
    ),
    "UTF-16": lines("{0}\t{1}\r").encode("utf-16"),
    "UTF-16 without a mark": lines("{0}\t{1}").encode("utf-16-le"),
    "semicolons and decimal commas": lines("{0},0;{1},00", "Grauwert;Häufigkeit\n").encode("cp1252"),
    "quoted thousands": lines('"{0}","{1:,}"').encode(),
    "aligned with spaces": lines("  {0:3}  {1:6}").encode(),
    "exponents": lines("{0:e} {1:e}").encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    Path("h.csv").write_bytes(FORMS[form])
    row = cli("threshold", "h.csv").row
    assert (row["thresholds"], row["score"], row["output"]) == (str(EXPECTED.thresholds[0]), repr(EXPECTED.score), "")
    assert float(row["foreground"]) == EXPECTED.counts[1] / sum(COUNTS)


def test_fractional_levels_and_shares():
    Path("h.txt").write_text("-0,5;0,25\n0,125;0,5\n7,5;0,25\n")
    assert cli("quantize", "h.txt", "-m", "otsu", "-n", "3").row["thresholds"] == "-0.5 0.125"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "empty"),
        ("just words\n", "no histogram"),
        ("0,5\n1,x\n2,5\n", "line 2: 'x' is not a number"),
        ("0,5x\n1,4\n2,5\n", "line 1: '5x' is not a number"),
        ("value,count\n#N/A,5\n1,4\n2,5\n", "line 2: '#N/A' is not a number"),
        ("(2),5\n(1),4\n0,5\n1,3\n", "line 1: '(2)' is not a number"),
        ("value,count\n0,\n1,\n2,\n", "no counts"),
        ("0,5\n1,-4\n", "line 2: a count cannot be negative"),
        ("0,5\n1\n2,6\n", "line 2 has 1 cells"),
        ("0,5\n1,nan\n", "line 2"),
        ("0,5\n0,25\n", "line 2: level 0 appears twice"),
        ("0;12\n1;1.234\n2;7\n", "line 2: '1.234' may have a thousands separator"),
        ("1,2,3\n4,5,6\n7,8,9\n", "which of 3 columns"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_refused(text, complaint):
    Path("h.csv").write_text(text)
    assert complaint in cli("threshold", "h.csv", code=1).stderr


def test_rows_are_capped(monkeypatch):
    monkeypatch.setattr("entropy_cli.images.histograms.MAX_ROWS", 5)
    Path("h.csv").write_bytes(FORMS["counts alone"])
    assert "5 rows at most" in cli("threshold", "h.csv", code=1).stderr


def test_what_needs_pixels_says_so():
    Path("h.csv").write_bytes(FORMS["ImageJ"])
    assert "quweider needs the pixels" in cli("quantize", "h.csv", code=1).stderr
    assert "need the pixels" in cli("threshold", "h.csv", "--blur", "1", code=1).stderr
    rows = {row["method"]: row for row in cli("compare", "h.csv", "--report", "r.html").rows}
    assert rows["otsu"]["psnr"] and "needs the pixels" in rows["relative-entropy"]["message"]


def test_histograms_pool_with_images():
    Path("h.csv").write_bytes(FORMS["ImageJ"])
    expected = quantize(Histogram(COUNTS) + Histogram.of(blobs()), 3, "li").thresholds
    run = cli("quantize", "h.csv", save("a.png"), "-m", "li", "-n", "3", "--scope", "batch")
    assert run.column("thresholds") == [" ".join(map(str, expected))] * 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_path_lists(encoding):
    names = [save("b é.png"), save("a.png")]
    Path("list.txt").write_bytes('b é.png\r\n\r\n  \r\n"a.png" \r\n'.encode(encoding))
    assert cli("threshold", "--files-from", "list.txt").column("file") == names
    assert cli("threshold", "--files-from", "-", "-0", stdin="b é.png\0a.png\0".encode()).column("file") == names
    assert "needs -0" in cli("threshold", "--files-from", "-", stdin=b"a.png\0a.png\0", code=1).stderr
