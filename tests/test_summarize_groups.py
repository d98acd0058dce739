"""`summarize`: columns from names and maps, and cutoffs."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.filters import threshold_otsu
from summaries import NAMES, select, summarize, write_rows, write_tables

import entropy_cli
from benchmarks import cutoffs
from entropy_cli.methods.registry import load_all_methods
from entropy_cli.plugin import Pick, method

JOIN = ["out", *NAMES, "--join", "map.csv"]


@pytest.fixture
def wells():
    write_tables({"p1_A01_s01.tif": [1], "p1_a2_s1.tif": [1, 2], "p1_AA01_s1.tif": [1, 2, 3]})


@pytest.mark.parametrize(
    ("pattern", "file", "expected"),
    [
        ("{plate}_{well}_s{site}*", "in/my_plate_B03_s12_w1.tif", {"plate": "my_plate", "well": "B03", "site": "12"}),
        ("*_{well}_*", "2027-01-05_screen_H12_f2.png", {"well": "H12"}),
        ("{plate}/{well}*", "C:\\images\\day 2\\A01f00d0.tif", {"plate": "day 2", "well": "A01"}),
        ("r{row}c{column}f*", "r02c11f01p01.tiff", {"row": "02", "column": "11"}),
        ("{row}{column}", "AF48.ome.tif", {"row": "AF", "column": "48"}),
        ("*{well}*", "plate1 B - 7(fld 2).tif", {"well": "B - 7"}),
        ("*_s{site}", "my_slide_S2.nii.gz", {"site": "2"}),
        ("drug_{dose}*", "drug_0.5uM_x.tif", {"dose": "0.5uM"}),
        ("(x)+{well}_t{time}", "(x)+17_t3.tif", {"well": "17", "time": "3"}),
    ],
)
def test_patterns(pattern, file, expected):
    row = summarize(write_tables({file: [1]}), "--names", pattern).row
    assert dict(list(row.items())[1 : 1 + len(expected)]) == expected


@pytest.mark.parametrize(
    ("pattern", "said"),
    [
        ("{plate}_{well}", "{plate}_{well}* would fit"),
        ("{plate}_{well}_s{site}.tif", "; {plate}_{well}_s{site} would fit"),
        ("{plate}-{well}", "does not fit p1_A01_s01, p1_a2_s1, p1_AA01_s1; *_{well}* would fit"),
        ("*_s01{x}", "does not fit"),
        ("{plate}_{well}_s1", "does not fit p1_A01_s01; to leave a file out"),
        ("{plate", "in braces"),
        ("*", "in braces"),
        ("{a}_{A}*", "twice"),
        ("{file}", "a column file already"),
    ],
)
def test_a_pattern_that_does_not_fit(wells, pattern, said):
    assert said in summarize("out", "--names", pattern, code=2).stderr


def test_spellings_of_a_well_or_site_make_one_group_and_wells_are_in_order():
    names = ["p_AA1_s1", "p_Z01_s1", "p_A10_s1", "p_A2_s1", "p_a02_s01"]
    run = summarize(write_tables({f"{name}.tif": [1] for name in names}), *NAMES, "--by", "WELL,site")
    assert select(run, "well,site,images") == ["A2,1,2", "A10,1,1", "Z01,1,1", "AA1,1,1"]


def test_channels_in_the_names_are_kept_apart():
    write_tables({"A01_w1.tif": [1], "A01_w2.tif": [1, 2]})
    run = summarize("out", "--names", "{well}_{channel}", "--by", "well")
    assert select(run, "channel,objects") == ["w1,1", "w2,2"]


@given(
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from([[], [["Screen 7; by Müller, in May"], []], [["Plate", "p1", "Date", "May", "x"], ["", ""]]]),
    indent=st.integers(0, 1),
    has_hint=st.booleans(),
)
def test_a_map_as_spreadsheets_save_it(wells, separator, encoding, line_end, title, indent, has_hint):
    rows = [
        [" Well", "SITE", "", "Dose"],
        ["a1", "1", "", "10 µM"],
        [],
        ["A02 ", "01", "", "0,3 µM"],
        ["AA1", "1.0", "", "2; 3"],
    ]
    rows = title + [[""] * indent + row for row in rows]
    start = f"sep={separator}{line_end}" * has_hint
    write_rows("map.csv", rows, encoding, start, delimiter=separator, lineterminator=line_end)
    run = summarize(*JOIN, "--by", "dose", "--strict", "-o", "s.csv")
    assert select(run, "Dose,objects") == ["0,3 µM,2", "2; 3,3", "10 µM,1"]
    assert Path("s.csv").read_bytes() == "\ufeff".encode() + run.stdout


def test_a_maps_text_stays_text_and_doses_are_in_order():
    doses = ["-1", "0.03", "0.10", "1", "007", "10", "1e3", "=SUM(A1)", "DMSO", ""]
    write_tables({f"p_A{index + 1}_s1.tif": [1] for index in range(len(doses))})
    write_rows("map.csv", [["well", "@dose"], *([f"A{index + 1}", dose] for index, dose in enumerate(doses[::-1]))])
    assert summarize(*JOIN, "--by", "@dose").column("'@dose") == [dose.replace("=", "'=") for dose in doses]
    rows = entropy_cli.summarize("out", names=NAMES[1], join="map.csv", by="@dose").rows
    assert [row["@dose"] for row in rows] == doses


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (
            "well,dose\nA1,0\nA3,1\nAA1,1",
            "no row for well a2, which p1_a2_s1.tif needs; its rows without an image are well A3",
        ),
        ("well,dose\nA1,0\nA2,1\na01,2", "well a01 twice, in lines 2 and 4, with another dose"),
        ("position,dose\nA1,0", "it has position, dose, and they have folder, file"),
        (",1,2,3\nA,0,1,2\nB,0,1,2", "laid out as a plate"),
        ("Doses\nwell;01;02;03\nA;0;1;2", "laid out as a plate"),
        ("well,dose\nA1,0,5", "line 2 has more entries than the header"),
        ("well,dose,Dose\nA1,0,5", "the column dose twice"),
        ("well\nA1", "no column besides well"),
        ("\n", "is empty"),
    ],
)
def test_a_wrong_map(wells, text, said):
    Path("map.csv").write_text(text)
    assert said in summarize(*JOIN, code=2).stderr


def test_a_workbook_is_no_map(wells):
    with zipfile.ZipFile("map.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "<workbook/>")
    assert "map.xlsx is a workbook: save its sheet as CSV" in summarize("out", "--join", "map.xlsx", code=2).stderr


def test_a_maps_spare_wells_spellings_and_column_names(wells):
    Path("map.csv").write_text(
        "well,dose,unit,Time\nA1,0.1,uM,24h\nA2,0.10,uM,24h\nAA1,1,nM,2h\nAA1,1,nM,2h\nH12,1,nM,2h"
    )
    run = summarize(*JOIN, "--by", "time,dose,unit")
    assert select(run, "Time,dose,unit_user,unit") == ["2h,1,nM,px", "24h,0.1,uM,px", "24h,0.10,uM,px"]
    assert all(text in run.stderr for text in ("no image of well H12", "'0.1' and '0.10'", "called unit_user"))


def test_a_map_by_plate_and_well_or_by_file():
    write_tables({"in\\p1_A1_s1.tif": [1], "in\\p2_A1_s1.tif": [1, 2]})
    for text in ("plate,well,dose\nP2,A01,1\nP1,A01,2", "File,dose\np2_A1_s1,1\nin/p1_A1_s1.tif,2"):
        Path("map.csv").write_text(text)
        assert select(summarize(*JOIN, "--by", "dose"), "dose,objects") == ["1,2", "2,1"]


def make_two_groups(negative=700, positive=300):
    rng = np.random.default_rng(0)
    return np.concatenate([rng.normal(100, 15, negative), rng.normal(220, 20, positive)]).tolist()


@pytest.mark.parametrize(
    "name", [found.name for found in load_all_methods() if not (found.needs_pixels or found.given)]
)
def test_each_methods_cutoff_can_be_typed_back(name):
    values = make_two_groups()
    write_tables({"a.png": values[::2], "b.png": values[1::2]})
    run = summarize("out", "--positive", "mean_1", "-m", name)
    (cutoff,) = set(run.column("cutoff"))
    assert summarize("out", "--positive", f"mean_1>{cutoff}").stdout == run.stdout
    assert 0 < sum(map(int, run.column("positive"))) == sum(value > float(cutoff) for value in values) < 1000


@given(st.lists(st.floats(-1e12, 1e12), min_size=2, max_size=40, unique=True))
def test_any_cutoff_can_be_typed_back(values):
    run = summarize(write_tables({"a.png": values}), "--positive", "mean_1", "--report", "r.html")
    assert summarize("out", "--positive", f"mean_1>{run.row['cutoff']}").stdout == run.stdout
    assert 0 < int(run.row["positive"]) < len(values)


def test_otsus_cutoff_is_that_of_scikit_image():
    values = np.random.default_rng(0).poisson(np.repeat([20, 45], 2000))
    row = summarize(write_tables({"a.png": values}), "--positive", "mean_1", "--strict").row
    assert float(row["cutoff"]) == threshold_otsu(values) + 0.5


def test_a_plugin_finds_a_cutoff(monkeypatch):
    third = method("third-level", paper="none")(lambda levels: Pick(2))
    monkeypatch.setattr("entropy_cli.methods.registry.load_all_methods", lambda: [third])
    assert (
        summarize(write_tables({"a.png": [1, 2, 3, 4, 5]}), "--positive", "mean_1", "-m", "third-level").row["cutoff"]
        == "3.5"
    )


def test_extreme_values_do_not_draw_the_cutoff_and_are_counted():
    run = summarize(write_tables({"a.png": [*make_two_groups(), 6e4, 1e7, -1e5]}), "--positive", "mean_1", "--strict")
    assert run.row["positive"] == "302" and "without 3 extreme values" in run.stderr


def test_each_method_has_its_own_cutoff():
    write_tables({"a.png": [1, 2, 11, 12]}), write_tables({"a.png": [101, 102, 111, 112]}, "more")
    Path("more/measure.csv").write_text(Path("more/measure.csv").read_text().replace("otsu", "li"))
    run = summarize("out", "more", "--positive", "mean_1")
    assert select(run, "method,positive,cutoff") == ["li,2,110", "otsu,2,6"]


def test_equal_values_have_no_cutoff():
    run = summarize(write_tables({"a.png": [5, 5]}), "--positive", "mean_1", "-q", code=1)
    assert select(run, "objects,positive,cutoff") == ["2,,"] and "finds no cutoff" in run.stderr


def test_a_doubtful_cutoff_gets_a_warning():
    rng = np.random.default_rng(0)
    write_tables({"a.png": rng.lognormal(5, 0.5, 2000).tolist()})
    assert "show no two groups" in summarize("out", "--positive", "mean_1").stderr
    assert not summarize("out", "--positive", "mean_1>150").stderr
    write_tables({"a.png": [*rng.lognormal(5, 0.2, 1400).tolist(), *rng.lognormal(7.3, 0.6, 600).tolist()]})
    assert "misses the clearest gap" in summarize("out", "--positive", "mean_1").stderr
    assert 590 <= int(summarize("out", "--positive", "mean_1", "-m", "triangle", "--strict").row["positive"]) <= 610


@pytest.mark.parametrize("title", [*cutoffs.SINGLE, *cutoffs.DOUBLE])
def test_the_warning_tells_one_group_from_two(title):
    count = cutoffs.count_warnings((cutoffs.SINGLE | cutoffs.DOUBLE)[title], 1000, samples=20)
    assert count >= 17 if title in cutoffs.SINGLE else count <= 1
