"""The docs against the product."""

import re

from support import METHODS, ROOT

from entropy_cli.cli import main


def test_the_library_example_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text(), re.DOTALL)[1], {})
    assert "li:origin=min" in capsys.readouterr().out


def test_every_method_and_option_is_documented():
    text = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [name for name in METHODS if f"`{name}`" not in text] == []
    options = {name for command in main.commands.values() for option in command.params for name in option.opts}
    assert [
        name for name in options - {"inputs", "--method", "--null", "--quiet", "--verbose"} if name not in text
    ] == []
