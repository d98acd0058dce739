"""Show entthresh at work, or test it, in any shell.

  python tasks.py demo    runs every command on the sample images, into demo-out/
  python tasks.py test    runs the tests; further words go to pytest

Each first installs what it needs into the environment .venv, or into the one that the variable VENV names.
"""

from __future__ import annotations

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
DEMO = [
    "threshold -m kapur {in}/page.png {in}/nuclei.tif -o {out}",
    "threshold -m page {in}/page.png -o {out}",
    "threshold -m auto {in}/nuclei.tif -o {out}",
    "threshold -m otsu --filter spots:9 --overlay {in}/agar.png -o {out}",
    "quantize -m otsu --levels 6 --values cells --indexed --scores {in}/scene.png -o {out}",
    "quantize -m quweider {in}/scene.png {in}/nuclei.tif -o {out}",
    "compare {in}/page.png --truth {in}/truth --invert --montage --report {out}/report.html -o {out}",
    "tune {in}/smears --truth {in}/truth/smears -o {out}/smears.toml --report {out}/tune.html",
    "threshold --settings {out}/smears.toml {in}/smears -o {out}",
    "tune {in}/culture --truth {in}/truth/culture --split -o {out}/culture.toml --report {out}/learned.html",
    "measure --settings {out}/culture.toml --overlay {in}/culture -o {out}/culture",
    "measure -m auto --channel DAPI --fill-holes --split --overlay {in}/plate --report {out}/measure.html -o {out}",
    "measure -m auto --channel DAPI --split --named-columns {in}/doses -o {out}/doses",
    "summarize {out}/doses --names *_{{well}}_* --join {in}/doses.csv --by dose --positive mean_GFP"
    " -o {out}/doses.csv --report {out}/doses.html",
    "measure -m otsu --channel-files _w1,_w2 --channel w1 --pixel-size 0.3um --outlines roi {in}/fish -o {out}/nuclei",
    "measure -m otsu --channel-files _w1,_w2 --channel w2 --pixel-size 0.3um --filter spots:4 --within {out}/nuclei"
    " --overlay {in}/fish -o {out}/spots",
]


def run(*words: str | Path) -> None:
    if status := subprocess.run(words, cwd=ROOT, check=False).returncode:
        sys.exit(status)


def install(extra: str) -> Path:
    """Return the Python of an environment that has entthresh with that extra, or with none for "base"."""
    folder = ROOT / os.environ.get("VENV", ".venv")
    if folder.resolve() == Path(sys.prefix).resolve():
        python = Path(sys.executable)
    else:
        python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    stamp = folder / f".{extra}"
    if not stamp.exists() or stamp.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        print(f"Installing into {folder}", flush=True)
        flags = ["--quiet", "--disable-pip-version-check", "--prefer-binary", "--editable"]
        run(python, "-m", "pip", "install", *flags, "." if extra == "base" else f".[{extra}]")
        stamp.touch()
    return python


def show_demo() -> None:
    python = install("base")
    for command in DEMO:
        words = command.format_map({"in": "sample_images", "out": "demo-out"}).split()
        print("entthresh", *words, flush=True)
        run(python, "-m", "entropy_cli", *words)
    print("Masks, quantized pictures, CSV files and reports are in demo-out/")


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("entthresh needs Python 3.11 or later")
    task, more = sys.argv[1:2], sys.argv[2:]
    if task == ["demo"]:
        show_demo()
    elif task == ["test"]:
        run(install("test"), "-m", "pytest", "-n", "auto", "--dist", "worksteal", *more)
    elif task == ["install"] and more:  # for the Makefile
        install(more[0])
    else:
        sys.exit(__doc__)
