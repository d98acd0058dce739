"""`--settings`."""

from pathlib import Path

import pytest
from support import blobs, cli, save

from entropy_cli import EntthreshError, read_settings, threshold
from entropy_cli.core.settings import Settings
from entropy_cli.pipeline.settings_file import format_settings_as_toml

pytestmark = pytest.mark.usefixtures("in_one_process")

TEXT = '# µ\nmethod = "otsu"\ninvert = true\nmin-area = 5\nblur = 1\nignore = [70, "white"]\nclamp = [10, 110.5]\n'
WORDS = " -m otsu --invert --clamp 10:110.5 --ignore 70 --ignore white --blur 1 --min-area 5"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_stands_for_its_flags(encoding, ending):
    Path("s.toml").write_bytes(TEXT.replace("\n", ending).encode(encoding))
    for command in ("threshold", "compare"):
        row = cli(command, save("a.png"), "--settings", "s.toml").row
        assert row["settings"] == WORDS and row["foreground"] == cli(command, "a.png", *WORDS.split()).row["foreground"]
    assert f" {threshold(blobs(), **read_settings('s.toml')).settings}" == WORDS


def test_the_command_line_wins_wherever_it_stands():
    Path("s.toml").write_text(TEXT + 'output = "there"\nfill_holes = true', "utf-8")
    row = cli("threshold", save("a.png"), "-m", "li", "--blur", "0", "--settings", "s.toml", "--ignore", "9").row
    assert row["settings"] == " -m li --invert --clamp 10:110.5 --ignore 9 --fill-holes --min-area 5"
    assert row["output"].startswith("there")


def test_other_commands_take_one():
    Path("q.toml").write_text('levels = 3\nvalues = "labels"'), Path("r.toml").write_text('csv = "r.csv"')
    assert cli("quantize", save("a.png"), "--settings", "q.toml").row["levels"] == "3"
    assert cli("reproduce", "--settings", "r.toml").stdout == Path("r.csv").read_bytes()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("blurr = 1", "'blurr'; did you mean 'blur'"),
        ("levels = 3", "threshold has no option 'levels'"),
        ("[threshold]\nblur = 1", "no option 'threshold'"),
        ("blur = true", "blur cannot be True"),
        ('blur = "1,5"', "blur must be"),
        ("min-area = 1.5", "min-area must be a whole number"),
        ('invert = "no"', "invert cannot be"),
        ('method = ["otsu", "li"]', "method cannot be"),
        ('method = "otsuu"', "s.toml: unknown method"),
        ("", "no setting"),
        ('scope = "all"', "scope must be"),
        ('clamp = "5"', "clamp must be"),
        ('mask = "nowhere.png"', "--mask"),
        ("min-area = 1\nmin_area = 2", "twice"),
        ("blur = 1\nmethod = otsu\n", "method = otsu"),
    ],
)
def test_a_bad_key_or_value_is_refused_by_name(text, complaint):
    Path("s.toml").write_text(text)
    assert complaint in cli("threshold", save("a.png"), "--settings", "s.toml", code=2).stderr


def test_a_missing_file():
    with pytest.raises(EntthreshError, match=r"s\.toml: no such file"):
        read_settings("s.toml")


def test_what_is_written_reads_back():
    options = {
        "channel": 'µ "1"',
        "ignore": (float("inf"), "white", 2**63),
        "clamp": "1e-07:",
        "blur": 1.5,
        "invert": True,
    }
    settings = Settings(methods=("fixed:t=0.5",), **options)
    Path("s.toml").write_text(format_settings_as_toml(settings), "utf-8")
    read = read_settings("s.toml")
    assert Settings(methods=(read.pop("method"),), **read) == settings
