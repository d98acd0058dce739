"""Which options `--help` lists, and under which headings."""

import re
from pathlib import Path

import pytest
from support import cli, save

from entropy_cli.cli import main

HIDDEN = {"measure": {"--bilevel"}}


def read_sections(*command):
    """The first word of each entry, or an option's long flag, by its heading."""
    sections = {}
    for block in cli(*command, "--help").stdout.decode().replace("\r\n", "\n").split("\n\n"):
        heading, _, entries = block.partition(":\n")
        if entries and not heading.startswith(" "):
            sections[heading] = re.findall(r"^  (?:-\w, )?(\S+)", entries, re.MULTILINE)
    return sections


@pytest.mark.parametrize("command", main.commands)
def test_each_option_that_has_an_effect_is_listed_once(command):
    accepted = {max(option.opts, key=len) for option in main.commands[command].params if option.opts[0][0] == "-"}
    listed = [flag for flags in read_sections(command).values() for flag in flags]
    assert sorted(listed) == sorted((accepted | {"--help"}) - HIDDEN.get(command, set()))


@pytest.mark.parametrize(
    ("command", "heading", "flags"),
    [
        ("threshold", "Finding the objects", "--method --settings --invert --model"),
        ("quantize", "Preparing the image", "--blur --flatten --flatten-scale --invert"),
        ("compare", "Judging the results", "--report --montage --truth --invert-truth"),
        ("measure", "Separating objects that touch", "--split --split-scale --split-by --seeds"),
        ("tune", "Painting examples in your browser", "--draw --port --no-browser"),
        ("summarize", "Grouping the images", "--names --join --by"),
    ],
)
def test_options_are_grouped_by_purpose(command, heading, flags):
    assert read_sections(command)[heading] == flags.split()


def test_commands_are_listed_in_the_order_of_use():
    commands = read_sections()["Commands"]
    assert commands[0] == "threshold" and commands[3:6] == ["tune", "measure", "summarize"]


@pytest.mark.parametrize("words", [["--bilevel"], ["--settings", "lab.toml"]])
def test_a_hidden_option_is_still_accepted_and_changes_nothing(words):
    Path("lab.toml").write_text("bilevel = true\n")
    plain, run = cli("measure", save("a.png"), "-o", "plain"), cli("measure", "a.png", *words)
    assert Path(run.row["output"]).read_bytes() == Path(plain.row["output"]).read_bytes()
    assert "--bilevel has no effect" in run.stderr


@pytest.mark.parametrize("command", ["threshold", "quantize", "compare", "measure", "tune"])
def test_histograms_are_offered_only_where_they_work(command):
    Path("counts.csv").write_text("9\n40\n7\n1\n12\n30\n4\n")
    truth = ["--truth", save("truth.png")] if command == "tune" else []
    works = cli(command, "counts.csv", "-m", "otsu", *truth, code=None).code == 0
    assert (b".tsv" in cli(command, "--help").stdout) == works


def test_a_command_that_fails_to_load_is_not_called_unknown(monkeypatch):
    assert "No such command" in cli("threshhold", code=2).stderr
    monkeypatch.setattr("entropy_cli.cli.program.import_module", lambda name: {}["HOME"])
    assert "HOME" in cli("threshold", code=1).stderr
