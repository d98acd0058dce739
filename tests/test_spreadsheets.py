"""The folder's tables, as spreadsheets save them."""

import csv
import io
import os
import re
from collections import Counter
from pathlib import Path

import pytest
from support import LEDGER, blobs, cli, save, table

pytestmark = pytest.mark.usefixtures("in_one_process")
TABLES = ("measure.csv", "objects.csv", "parents.csv")
WORDS = ("measure", "-m", "otsu", "--within", "m.png", "-o", "out")


class Spreadsheet:
    def __init__(self, name="Größe", encoding="cp1252", start="", commas=False, reads="utf-8", **form):
        self.name, self.encoding, self.start, self.commas, self.reads = f"{name}.png", encoding, start, commas, reads
        self.form = {"lineterminator": "\r\n"} | form

    def save_with_notes(self, path):
        header, *rows = csv.reader(io.StringIO(Path(path).read_text(self.reads), newline=""))
        rows = [[*map(self.show, row), f'{self.name[:2]}; "{at}"\nmore'] for at, row in enumerate(rows)]
        with open(path, "w", encoding=self.encoding, newline="") as file:
            file.write(self.start)
            csv.writer(file, **self.form).writerows([[*header, "note"], *rows, [""] * (len(header) + 1)])

    def show(self, text):
        return f"{float(text):.9G}".replace(".", ",."[not self.commas]) if re.fullmatch(r"\d+\.\d+", text) else text

    def read(self, path):
        text = Path(path).read_bytes().decode(self.encoding)
        assert text.startswith(f"{self.start}file") and text.endswith(self.form["lineterminator"])
        rows = csv.DictReader(io.StringIO(text.removeprefix(self.start), newline=""), **self.form)
        return [row for row in rows if row["file"]]


SPREADSHEETS = {
    "Excel": Spreadsheet(),
    "Excel, UTF-8": Spreadsheet("細胞", "utf-8", "\ufeff"),
    "Excel, German": Spreadsheet(commas=True, delimiter=";"),
    "Excel, with a hint": Spreadsheet(start="sep=;\r\n", delimiter=";"),
    "Excel, Unicode text": Spreadsheet("細胞", "utf-16-le", "\ufeff", delimiter="\t"),
    "Excel, Mac": Spreadsheet(encoding="mac_roman", lineterminator="\r"),
    "Excel, Polish": Spreadsheet("Łódź", "cp1250", commas=True, delimiter=";"),
    "Excel, Russian": Spreadsheet("клетки", "cp1251", commas=True, delimiter=";"),
    "Excel, Japanese": Spreadsheet("細胞表", "cp932"),
    "Excel, which took UTF-8 for its code page": Spreadsheet(reads="cp1252"),
    "the same, saved as UTF-8": Spreadsheet(encoding="utf-8", start="\ufeff", reads="cp1252"),
    "LibreOffice, German": Spreadsheet(encoding="utf-8", commas=True, lineterminator="\n"),
}


def measure_and_save(spreadsheet, has_ledger):
    save("m.png", blobs(noise=0) > 120)
    cli(*WORDS, save(spreadsheet.name), save("b.png", blobs(1)))
    for name in TABLES:
        spreadsheet.save_with_notes(f"out/{name}")
    if not has_ledger:
        os.unlink(f"out/{LEDGER}")


@pytest.mark.parametrize("has_ledger", [True, False])
@pytest.mark.parametrize("kind", SPREADSHEETS)
def test_a_saved_table_keeps_its_form_and_its_notes_and_doubles_nothing(kind, has_ledger):
    spreadsheet = SPREADSHEETS[kind]
    measure_and_save(spreadsheet, has_ledger)
    before = {name: spreadsheet.read(f"out/{name}") for name in TABLES}
    skipping = cli(*WORDS, spreadsheet.name, "b.png", "--skip-existing", "-v")
    assert "2 skipped" in skipping.stderr and 0 < float(skipping.rows[0]["foreground"]) < 1
    cli(*WORDS, spreadsheet.name), cli(*WORDS, save(f"new {spreadsheet.name}", blobs(2)))
    for name in TABLES:
        rows = spreadsheet.read(f"out/{name}")
        assert sorted(row["note"] for row in rows if row["note"]) == sorted(row["note"] for row in before[name])
        shown = spreadsheet.name.encode().decode("cp1252") if "took UTF-8" in kind else spreadsheet.name
        assert {row["file"] for row in rows} == {shown, "b.png", f"new {shown}"}
    objects, results = spreadsheet.read("out/objects.csv"), spreadsheet.read("out/measure.csv")
    assert Counter(row["output"] for row in objects) == {row["output"]: int(row["objects"]) for row in results}
    assert {"," in row["diameter"] for row in objects} == {spreadsheet.commas} and len(results) == 3


def test_a_name_that_the_code_page_lacks_turns_the_table_into_utf_8():
    measure_and_save(Spreadsheet(), has_ledger=True)
    cli(*WORDS, save("細胞.png")), cli(*WORDS, "Größe.png")
    for name in TABLES:
        rows = Spreadsheet(encoding="utf-8", start="\ufeff").read(f"out/{name}")
        assert {row["file"] for row in rows} == {"Größe.png", "b.png", "細胞.png"} and rows[0]["note"].startswith("Gr")


@pytest.mark.parametrize("has_ledger", [True, False])
def test_question_marks_for_letters(has_ledger):
    cli("measure", save("細胞.png"), save("核1.png"), save("膜1.png"), "-o", "out")
    count = len(table("out/objects.csv"))
    for name in TABLES[:2]:
        Path("out", name).write_bytes(Path("out", name).read_text("utf-8").encode("cp1252", "replace"))
    if not has_ledger:
        os.unlink(f"out/{LEDGER}")
    assert "names such as ?1.kapur" in cli("measure", "細胞.png", "-o", "out").stderr
    assert [row["file"] for row in table("out/measure.csv")] == ["?1.png", "?1.png", "細胞.png"]
    assert len(table("out/objects.csv")) == count


def test_a_name_in_the_other_unicode_form_is_the_same():
    count = int(cli("measure", save("caf\u00e9.png"), "-o", "out").row["objects"])
    for name in TABLES[:2]:
        Path("out", name).write_bytes(Path("out", name).read_bytes().replace("\u00e9".encode(), "e\u0301".encode()))
    cli("measure", "caf\u00e9.png", "-o", "out")
    assert (len(table("out/measure.csv")), len(table("out/objects.csv"))) == (1, count)


def test_rows_that_an_earlier_release_has_doubled_come_once_again():
    cli("measure", save("Größe.png"), "-o", "out"), os.unlink(f"out/{LEDGER}")
    before = {name: Path("out", name).read_bytes() for name in TABLES[:2]}
    for name, data in before.items():
        Path("out", name).write_bytes(data.decode().encode("cp1252") + data.partition(b"\n")[2])
    cli("measure", "Größe.png", "-o", "out", "--skip-existing")
    assert {name: Path("out", name).read_bytes() for name in before} == before


def test_a_named_outputs_objects_keep_their_form_and_notes():
    cli("measure", save("a.png"), "-o", "Größe.png")
    spreadsheet = SPREADSHEETS["Excel, German"]
    spreadsheet.save_with_notes("Größe.objects.csv")
    notes = [row["note"] for row in spreadsheet.read("Größe.objects.csv")]
    cli("measure", "a.png", "-o", "Größe.png")
    assert [row["note"] for row in spreadsheet.read("Größe.objects.csv")] == notes


def test_a_quote_for_inches_is_text_and_an_unclosed_one_an_error():
    cli("threshold", save("a.png"), save("b.png"), "-o", "out")
    path = Path("out/thresholds.csv")
    header, first, second = path.read_text().splitlines()
    path.write_text(f'{header},note\n{first},5" disk\n{second},\n')
    cli("threshold", "a.png", "b.png", "-o", "out")
    assert [row["note"] for row in table(path)] == ['5" disk', ""]
    path.write_text(broken := f'{header},note\n{first},"begun\n{second},\n')
    assert "unclosed quote" in cli("threshold", "a.png", "-o", "out", code=1).stderr and path.read_text() == broken
