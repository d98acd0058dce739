"""The wheel, start-up, and the layers."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging import markers
from support import ROOT, blobs, cli, files_in, install, parse_rows, save

from entropy_cli.core.installing import advise_installing, format_install_command

LAYERS = [
    "cli",
    "paint",
    "summarizing",
    "batch",
    "report papers",
    "api plugin",
    "tuning",
    "measuring",
    "pipeline",
    "models",
    "metrics",
    "methods",
    "filters",
    "cleanup",
    "images",
    "search",
    "stats",
    "core",
]


def test_the_built_package_runs_outside_the_checkout(tmp_path):
    env = install(ROOT, tmp_path / "site")
    where = subprocess.check_output(
        [sys.executable, "-c", "import entropy_cli; print(entropy_cli.__file__)"], env=env, text=True
    )
    assert where.startswith(str(tmp_path)) and (tmp_path / "site/entropy_cli/py.typed").exists()
    page = "entropy_cli/paint/static"
    assert files_in(tmp_path / "site" / page) == files_in(ROOT / page)
    rows = parse_rows(
        subprocess.check_output(
            [shutil.which("entthresh", path=tmp_path / "site/bin"), "compare", save("a.png"), "--report", "r.html"],
            env=env,
        )
    )
    assert len(rows) > 30 and "function drawMask" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    "module", ["rich", "tqdm", "tifffile", "cv2", "imageio", "importlib.metadata", "multiprocessing"]
)
def test_a_plain_run_loads_only_what_it_needs(module):
    script = f"import sys; sys.modules['{module}'] = None; from entropy_cli.cli import run; run()"
    done = subprocess.run([sys.executable, "-c", script, "threshold", save("a.png")], capture_output=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        ("threshold -m otsu", "summarizing|measuring|models|tuning|paint|report|papers|methods.page.s|images.pdf"),
        ("quantize", "summarizing|measuring|models|tuning|paint|report|papers|images.pdf"),
        ("compare -m otsu", "summarizing|measuring|models|tuning|paint|papers|images.pdf"),
        ("measure -m otsu", "summarizing|models|tuning|paint|measuring.(rings|cells|skel|hulls)|report.(page|charts)"),
    ],
)
def test_a_command_loads_no_feature_that_it_does_not_use(words, unused):
    script = "import sys; from entropy_cli.cli import main; main(standalone_mode=False); print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script, *words.split(), save("a.png"), "-j1"], text=True)
    assert "entropy_cli.pipeline.steps" in printed and not re.findall(rf"entropy_cli\.(?:{unused})\S*", printed)


def test_the_library_leaves_the_warning_filters_alone():
    script = """
import importlib, pkgutil, sys, warnings
import entropy_cli

changers = []
def note(*arguments, **keywords):
    changers.append(sys._getframe(1).f_globals["__name__"])
warnings.filterwarnings = warnings.simplefilter = note
for module in pkgutil.walk_packages(entropy_cli.__path__, "entropy_cli."):
    if not module.name.endswith("__main__"):
        try:
            importlib.import_module(module.name)
        except ModuleNotFoundError:  # an extra that this system lacks
            pass
entropy_cli.measure("a.png", "auto", properties="solidity")
assert changers and not [name for name in changers if name.startswith("entropy_cli")], changers
"""
    save("a.png")
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_citation_file_names_this_version():
    assert f"version: {cli('--version').stdout.split()[-1].decode()}\n" in (ROOT / "CITATION.cff").read_text()


def test_only_draw_loads_its_page():
    script = "import sys; sys.modules['entropy_cli.paint'] = None; from entropy_cli.cli import run; run()"
    words = ["tune", save("a.png"), "--truth", save("m.png", blobs() > 120), "-m", "otsu"]
    for more in (["--help"], words):
        assert subprocess.run([sys.executable, "-c", script, *more], capture_output=True).returncode == 0


def imports():
    """For each of the package's modules, those that it imports, within functions too."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "entropy_cli").rglob("[!_]*.py")
    }
    found = {}
    for module, path in paths.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {f"{node.module}.{one.name}" for node in nodes for one in node.names}
        found[module] = named & paths.keys()
    return found


def test_imports_point_down_and_make_no_circle():
    depths = {name: number for number, layer in enumerate(LAYERS) for name in layer.split()}
    graph = imports()
    upwards = [
        (module, other)
        for module, others in graph.items()
        for other in others
        if depths[other.split(".")[1]] < depths[module.split(".")[1]]
    ]
    # `Settings(model=path)` loads the file, so that no later step can meet a path.
    assert sorted(upwards) == [
        ("entropy_cli.core.settings", f"entropy_cli.models.{name}") for name in ("base", "registry")
    ]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 100


@pytest.mark.parametrize(("mark", "tool"), [("pipx_metadata.json", "pipx"), ("uv-receipt.toml", "uv tool")])
def test_advice_on_extras_fits_the_installer(mark, tool, monkeypatch, tmp_path):
    (tmp_path / mark).touch(), monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert format_install_command("heic") == f'{tool} install --force ".[all]"'


@pytest.mark.parametrize(
    ("package", "facts", "is_made"),
    [
        ("pylibCZIrw", {"python_version": "3.14"}, False),
        ("pylibCZIrw", {"sys_platform": "darwin", "platform_machine": "x86_64"}, False),
        ("pylibCZIrw", {"sys_platform": "darwin", "platform_machine": "arm64"}, True),
        ("pi_heif", {"sys_platform": "win32", "platform_machine": "ARM64"}, False),
        ("pi_heif", {"sys_platform": "win32", "platform_machine": "AMD64"}, True),
    ],
)
def test_a_format_that_cannot_be_installed_here_says_so(package, facts, is_made, monkeypatch, in_one_process):
    environment = markers.default_environment() | {"python_version": "3.12"} | facts
    monkeypatch.setattr(markers, "default_environment", environment.copy)
    name, start = ("a.czi", b"ZISRAWFILE") if package == "pylibCZIrw" else ("a.heic", b"\0\0\0\x18ftypheic")
    hidden = (package, f"entropy_cli.images.readers.{name[2:]}")
    for module in [module for module in sys.modules if module.startswith(hidden)]:
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.setitem(sys.modules, package, None), advise_installing.cache_clear()
    save("in/b.png"), Path("in", name).write_bytes(start + bytes(99))
    said = cli("threshold", f"in/{name}", code=1).stderr, cli("threshold", "in").stderr
    advise_installing.cache_clear()
    assert all(("pip install" if is_made else "is not available for Python") in text for text in said)
