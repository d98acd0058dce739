"""Trying settings that no search has chosen, and the command that applies them."""

from pathlib import Path

import numpy as np
import pytest
from support import save

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.settings import Settings


def make_plan(**given):
    image = np.random.default_rng(0).integers(0, 30, (40, 40), np.uint8)
    image[10:20, 10:20] += 150
    save("in/a.png", image), save("in/b.png", image)
    options = RunOptions(draw=True, output="lab.toml", report="r.html")
    return TuningPlan(["in"], Settings("tune", **given), options, print)


@pytest.mark.parametrize("split", [False, True])
def test_a_report_needs_no_search_and_no_example(split):
    plan = make_plan()
    with plan.open_report() as report:
        assert plan.try_settings(Settings("tune", ("otsu",), split=split), report) == []
    page = Path("r.html").read_text("utf-8")
    assert "-m otsu" in page and "a.png" in page and "b.png" in page and "held out in turn" not in page
    assert f"entthresh {'measure' if split else 'threshold'} --settings lab.toml in" in page
    assert "Labelled images" not in page


def test_the_next_command_counts_if_anything_asks_for_it():
    plan, plain = make_plan(), Settings()
    assert plan.format_next_command(plain) == "entthresh threshold --settings lab.toml in"
    assert {
        plan.format_next_command(Settings(split=True)),
        plan.format_next_command(plain, counts_objects=True),
        make_plan(split=True).format_next_command(plain),
    } == {"entthresh measure --settings lab.toml in"}
