"""The report of `summarize`, in Chromium."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
from reports import read_commands, save_broken
from summaries import NAMES, measure, save_field, summarize, write_rows, write_tables
from support import HAS_BROWSER, cli

from entropy_cli.core.text import split_shell_words

pytestmark = [
    pytest.mark.skipif(not HAS_BROWSER, reason="needs Chromium on the PATH"),
    pytest.mark.usefixtures("in_one_process"),
]
REPORT = ["--report", "r.html"]


@pytest.fixture
def open_report(browser):
    """Opens r.html in a window of some width, which it must fit. It must raise no error, and ask for no other file."""
    page, problems = browser.new_page(), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("request", lambda request: request.url.endswith("/r.html") or problems.append(request.url))

    def open_page(width=1300):
        page.set_viewport_size({"width": width, "height": 800})
        page.goto(Path("r.html").resolve().as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    yield open_page
    page.close()
    assert not problems


def test_plates_show_zeros_and_failures_and_a_maps_text_stays_text(open_report):
    save_field("in/p_A01_s1.tif"), save_field("in/p_A02_s1.tif", ()), save_field("in/p_A03_s1.tif", (210,))
    save_broken("in/p_A03_s2.tif"), save_broken("in/p_B01_s1.tif"), save_field("in/q_A01_s1.tif", (40, 220))
    measure("in", code=1)
    odd = '"><script>alert(1)</script>'
    write_rows("map.csv", [["well", "<b>"], ["A1", odd], ["A2", "0.10"], ["A3", "0.10"], ["B1", "1 µM"]])
    run = summarize("out", *NAMES, "--join", "map.csv", "--by", "<b>", "--positive", "mean_1", *REPORT)
    page = open_report()
    assert page.locator(".table tr > :first-child").all_inner_texts() == ["<b>", "0.10", "1 µM", odd]
    assert page.locator("script").count() == 1 and "2 images failed" in page.locator(".warning").first.inner_text()
    first, second = (plate.locator("td[title]") for plate in page.locator(".plate").all())
    assert first.all_inner_texts() == ["33", "\u2013", "100", "\u00d7"] and second.all_inner_texts() == ["50"]
    assert page.locator("td.troubled").count() == 2 and odd in first.first.get_attribute("title")
    assert page.locator("figure").count() == 3
    assert cli(*split_shell_words(read_commands()["Command"])[1:]).stdout == run.stdout


@pytest.mark.parametrize("sign", "<>")
def test_the_cutoff_lies_at_its_tick_and_parts_the_colours(open_report, sign):
    rng = np.random.default_rng(0)
    write_tables({"a.png": [*rng.normal(100, 15, 500).tolist(), *rng.normal(300, 15, 500).tolist(), 1e9]})
    summarize("out", "--positive", f"mean_1{sign}200", *REPORT)
    page = open_report()
    chart = page.locator(".histogram").first
    line, tick, positive = (
        chart.locator(name).bounding_box() for name in (".cutoff", "span:text-is('200')", ".positive")
    )
    assert line["x"] + line["width"] / 2 == pytest.approx(tick["x"] + tick["width"] / 2, abs=2)
    is_filled = "(path, x) => path.isPointInFill(new DOMPoint(x, 95))"
    assert [chart.locator(".positive").evaluate(is_filled, x) for x in (160, 860)] == [sign == "<", sign == ">"]
    assert (
        positive["width"] > 500 and "1 extreme value" in page.inner_text("body") and not page.locator(".plate").count()
    )


@pytest.mark.parametrize("width", [360, 1300])
def test_384_wells_make_a_small_page_that_fits(open_report, width):
    rng, wells = np.random.default_rng(0), product("ABCDEFGHIJKLMNOP", range(1, 25))
    write_tables({f"p_{row}{column}_s1.tif": rng.lognormal(5, 1, 5 * column).tolist() for row, column in wells})
    summarize("out", *NAMES, "--by", "well", "--columns", "mean_1", *REPORT)
    page = open_report(width)
    assert page.locator("figure").count() == page.locator("td.shaded").count() == 384
    assert page.locator("td.shaded").last.inner_text() == "120" and "logarithmic" in page.inner_text("body")
    assert Path("r.html").stat().st_size < 400_000 and page.evaluate("document.body.scrollHeight") < 3000
