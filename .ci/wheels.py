"""Check that entthresh and its extra `all` install from wheels alone, on each system and Python.

uv resolves for each twice: with wheels alone, and as pip would. If the two differ, pip would compile something.
"""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement

PYTHONS = ("3.11", "3.12", "3.13", "3.14")
# uv's name for it, sys_platform, platform_machine, and the version of macOS.
SYSTEMS = [
    ("x86_64-manylinux_2_28", "linux", "x86_64", 0),
    ("aarch64-manylinux_2_28", "linux", "aarch64", 0),
    ("x86_64-pc-windows-msvc", "win32", "AMD64", 0),
    ("aarch64-pc-windows-msvc", "win32", "ARM64", 0),
    *(("x86_64-apple-darwin", "darwin", "x86_64", macos) for macos in (13, 14, 15)),
    *(("aarch64-apple-darwin", "darwin", "arm64", macos) for macos in (13, 14, 15)),
]


def list_requirements() -> list[Requirement]:
    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    texts = [text for name in Requirement(extras["all"][0]).extras for text in extras[name]]
    return list(map(Requirement, project["dependencies"] + texts))


def resolve(wanted: list[str], target: str, python: str, macos: int, *flags: str) -> set[str]:
    """Return the pinned versions, or uv's complaint."""
    words = ["pip", "compile", "-", "--quiet", "--no-header", "--no-annotate", *flags]
    words += ["--python-platform", target, "--python-version", python]
    variables = os.environ | {"MACOSX_DEPLOYMENT_TARGET": f"{macos}.0"}
    done = subprocess.run(
        [sys.executable, "-m", "uv", *words], input="\n".join(wanted), env=variables, capture_output=True, text=True
    )
    return {f"{' '.join(flags)} {done.stderr}"} if done.returncode else set(done.stdout.split())


def main() -> int:
    requirements, failures = list_requirements(), 0
    for (target, system, machine, macos), python in itertools.product(SYSTEMS, PYTHONS):
        if (machine, macos) == ("arm64", 13) and python >= "3.13":  # for which pikepdf and pyproj never had a wheel
            continue
        # The markers are applied here, since uv knows no platform_release for another system.
        facts = {"sys_platform": system, "platform_machine": machine, "python_version": python}
        facts["platform_release"] = f"{macos + 9}.0.0"
        needed = [need for need in requirements if not need.marker or need.marker.evaluate(facts)]
        wanted = [f"{need.name}{need.specifier}" for need in needed]
        differences = resolve(wanted, target, python, macos, "--only-binary=:all:")
        differences ^= resolve(wanted, target, python, macos)
        lacking = {need.name for need in requirements} - {need.name for need in needed}
        verdict = f"FAILS {sorted(differences)}" if differences else f"without {sorted(lacking)}" if lacking else "ok"
        print(target, macos or "", python, verdict, flush=True)
        failures += bool(differences)
    return min(failures, 1)


if __name__ == "__main__":
    sys.exit(main())
