"""The docs against the product."""

import doctest
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support import METHODS, PROGRAM, ROOT, SAMPLES

import entropy_cli
from entropy_cli import plugin
from entropy_cli.cli import main
from entropy_cli.core.text import join_shell_words

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALK_THROUGHS = [page for page in PAGES[1:] if "```sh" in page.read_text("utf-8")]


def test_the_readmes_examples_run():
    """In this system's own shell."""
    shutil.copytree(SAMPLES, "sample_images")
    (block,) = re.findall(r"```sh\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)
    for line in block.splitlines():
        command = line.partition("#")[0].replace("entthresh", join_shell_words(PROGRAM), 1)
        done = subprocess.run(command, shell=True, capture_output=True)
        assert done.returncode == 0 and b"no effect" not in done.stderr, done.stderr
    assert {"book.pdf", "entthresh.toml", "entthresh-out"} <= set(os.listdir())


@pytest.mark.posix
@pytest.mark.parametrize("page", WALK_THROUGHS, ids=lambda page: page.name)
def test_the_walk_throughs_run_and_make_what_they_name(page):
    shutil.copytree(SAMPLES, "sample_images")
    text = page.read_text("utf-8")
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    script = "".join(block for block in blocks if "tesseract" not in block or shutil.which("tesseract"))
    program = f'entthresh() {{ {shlex.join(PROGRAM)} "$@"; }}\n'
    done = subprocess.run(["bash", "-eo", "pipefail", "-c", program + script], capture_output=True, text=True)
    assert done.returncode == 0 and "no effect" not in done.stderr, done.stderr
    assert [name for name in re.findall(r"Open `(.*?)`", text, re.IGNORECASE) if not os.path.exists(name)] == []
    assert not any(",error," in table.read_text("utf-8") for table in Path().rglob("*.csv"))


def test_the_script_for_the_samples_draws_them_all():
    runpy.run_path(str(SAMPLES / "make_samples.py"))["main"](Path("drawn"))
    drawn, stored = (
        {path.relative_to(folder) for path in folder.rglob("*") if path.suffix in (".png", ".tif", ".csv")}
        for folder in (Path("drawn"), SAMPLES)
    )
    assert drawn == stored


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), (page.name, name)
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert not anchor or anchor in anchors, (page.name, name, anchor)


def test_the_modules_that_the_architecture_names_exist():
    named = re.findall(r"`(\w+/[\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    missing = {name for name in named if not ((ROOT / name).exists() or (ROOT / "entropy_cli" / name).exists())}
    assert len(named) > 15 and missing == {"filters/brightest.py"}  # which the reader is told to make


def test_the_library_example_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/library.md").read_text("utf-8"), re.DOTALL)[1], {})
    assert "li:origin=min" in capsys.readouterr().out


PUBLIC = [getattr(module, name) for module in (entropy_cli, plugin) for name in module.__all__]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_each_public_name_has_an_example_that_runs(public):
    results = [doctest.DocTestRunner().run(test) for test in doctest.DocTestFinder().find(public, globs={})]
    assert "Examples\n--------" in inspect.getdoc(public)
    assert sum(result.attempted for result in results) > 0 == sum(result.failed for result in results)


def find_unnamed(flags, text):
    """The flags that the text does not have as whole words."""
    return sorted(set(flags) - set(re.findall(r"(?<![\w-])--?\w[\w-]*", text)))


def test_a_longer_word_does_not_document_an_option():
    text = "`--split-by`, `--overlay`, `-vv`, lab-l, `-m otsu` and (--keep=2)."
    flags = ["--split", "--split-by", "-o", "-v", "-l", "-m", "--keep", "--by"]
    assert find_unnamed(flags, text) == ["--by", "--split", "-l", "-o", "-v"]


def test_every_method_and_option_is_documented():
    text = "\n".join(path.read_text("utf-8") for path in (ROOT / "docs").glob("*.md"))
    assert [name for name in METHODS if f"`{name}`" not in text] == []
    options = {name for command in main.commands.values() for option in command.params for name in option.opts}
    flags = {name for name in options if name.startswith("-")}
    assert find_unnamed(flags, text) == []
