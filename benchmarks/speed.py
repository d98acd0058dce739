"""Whole commands, run in turn beside their peers: `python -m benchmarks.speed [WORKLOAD...]`."""

from __future__ import annotations

import compileall
import contextlib
import json
import os
import platform
import shutil
import statistics
import subprocess
import sys
import time
import timeit
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from urllib.request import urlopen

import psutil

from benchmarks import workloads

Command = list[str]
OUTPUT = workloads.FOLDER / "out"
ROUNDS = 7
MODEL = "tests/model_version_1/gray.toml"


def ours(words: str, *inputs: Path) -> Command:
    program = str(Path(sys.executable).with_name("entthresh"))
    return [program, *words.split(), *map(str, inputs), "-q", "-o", str(OUTPUT)]


def peer(name: str, *inputs: Path) -> Command:
    return [sys.executable, str(Path(__file__).with_name("peers.py")), name, str(OUTPUT), *map(str, inputs)]


def run(command: Command, watch_memory: bool) -> tuple[float, int]:
    """The seconds, and the peak of the resident memory summed over the command's processes."""
    shutil.rmtree(OUTPUT, ignore_errors=True)
    started, peak = time.perf_counter(), 0
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    while watch_memory and process.poll() is None:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(process.pid)
            peak = max(peak, sum(one.memory_info().rss for one in [root, *root.children(recursive=True)]))
        time.sleep(0.02)
    if process.wait():
        raise SystemExit(f"failed: {' '.join(command[:6])}")
    return time.perf_counter() - started, peak


def table(title: str, commands: dict[str, Command], rounds: int = ROUNDS) -> None:
    """A first round warms the caches and watches the memory. Ratios are to the first command."""
    first = {name: run(command, watch_memory=True) for name, command in commands.items()}
    times = [{name: run(command, watch_memory=False)[0] for name, command in commands.items()} for _ in range(rounds)]
    medians = {name: statistics.median([one[name] for one in times] or [first[name][0]]) for name in commands}
    print(f"\n| {title} | seconds | ratio | peak MB |\n| --- | --: | --: | --: |")
    for name, median in medians.items():
        print(
            f"| {name} | {median:.2f} | {median / next(iter(medians.values())):.2f} | {first[name][1] / 1e6:.0f} |",
            flush=True,
        )


def folder() -> None:
    files = workloads.pngs(48, 2048)
    names = {
        "decode": "decoding alone, threads",
        "opencv_threads": "OpenCV, threads",
        "opencv": "OpenCV",
        "skimage": "scikit-image",
        "simpleitk": "SimpleITK",
    }
    commands = {f"`{words}`": ours(words, files[0].parent) for words in ("threshold", "threshold -m otsu")} | {
        title: peer(name, *files) for name, title in names.items()
    }
    table("48 PNGs of 2048x2048", commands | {"`threshold -m auto`": ours("threshold -m auto", files[0].parent)})


def start() -> None:
    (file,) = workloads.pngs(1, 512)
    numpy_alone = [sys.executable, "-c", "import numpy"]
    table(
        "one PNG of 512x512",
        {"`threshold`": ours("threshold", file), "scikit-image": peer("skimage", file), "importing NumPy": numpy_alone},
        21,
    )


def _own_commands(title: str, file: Path, *commands: str, rounds: int = ROUNDS) -> None:
    table(title, {f"`{words}`": ours(words, file) for words in commands}, rounds)


def one_file() -> None:
    for title, file, rival, name in (
        ("16384x16384, a noisy photograph in deflated tiles", workloads.photograph(16384), "pyvips", "pyvips"),
        ("100 deflated planes of 1024x1024, 12 bits", workloads.camera_stack(), "tifffile and OpenCV", "opencv_stack"),
    ):
        own = {f"`{words}`": ours(words, file) for words in ("threshold -m otsu", "threshold -m otsu -j 1")}
        table(title, {f"{rival}, threads": peer(name, file)} | own, 5)


def pages() -> None:
    if not (data := os.environ.get("ENTTHRESH_TEST_DATA")):
        print("\npages: skipped, since ENTTHRESH_TEST_DATA names no folder with ocr/books/images")
        return
    files = workloads.gray_pages(Path(data, "ocr/books/images"))
    title, folder = f"{len(files)} book pages", files[0].parent
    for method, name in (("page", "ISauvola"), ("sauvola", "Sauvola")):
        words, rival = f"threshold -m {method}", peer(f"doxa_{name.lower()}", *files)
        table(title, {f"Doxa {name}, two processes": rival, f"`{words}`": ours(words, folder)})
    _own_commands(title, folder, "threshold -m otsu", "threshold -m otsu --window 64")


def huang() -> None:
    _own_commands("512x512 on 65,536 levels", workloads.every_level(), "threshold", "threshold -m huang")


def compare() -> None:
    _own_commands("one PNG of 2048x2048", workloads.pngs(1, 2048)[0], "threshold", "compare", rounds=15)


def tune() -> None:
    images, masks = workloads.labelled_colour()
    command = [*ours(f"tune --truth {masks}", images)[:-1], str(OUTPUT / "tuned.toml")]
    table(
        "3 colour images of 1024x1024",
        {"`tune`": command} | {f"`tune {flag}`": [*command, flag] for flag in ("--plain", "--split")},
        1,
    )


def draw() -> None:
    """From sending a stroke until its outlines are ready. The browser's own work comes on top."""
    images, _ = workloads.labelled_colour()
    shutil.rmtree(OUTPUT, ignore_errors=True)
    command = [*ours("tune --draw --no-browser", images)[:-1], str(OUTPUT / "drawn.toml")]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        address = next(line.strip() for line in process.stderr if "http://" in line)

        def ask(name: str, **given: object) -> dict:
            with urlopen(address + name, json.dumps(given).encode() if given else None) as answer:
                return json.load(answer)

        place, times = {"input": 0, "position": 0}, []
        ask("look", view=place, thumbnails=[place | {"input": other} for other in (1, 2)])
        ask("paint", **place, brush="object", width=5, points=[(18, 4), (29, 4)])
        for row in range(ROUNDS + 1):
            started = time.perf_counter()
            ask("paint", **place, brush="background", width=5, points=[(0, 30 + 60 * row), (200, 30 + 60 * row)])
            state = ask("state?after=-1")
            while not state["outlines"].get("0/0", {}).get("isCurrent"):
                state = ask(f"state?after={state['revision']}")
            times.append(time.perf_counter() - started)
        process.terminate()
    print(
        f"\n`tune --draw`, from a stroke to its outlines on 1024x1024 in colour: {statistics.median(times[1:]):.2f} s"
    )


def model() -> None:
    (file,) = workloads.pngs(1, 2048)
    own = {"`threshold --settings`, with a model": ours(f"threshold --settings {MODEL}", file)}
    table("one PNG of 2048x2048", {"scikit-image's features alone": peer("skimage_features", file)} | own, 5)


def glass() -> None:
    """Apply a model to a slide full of cells, to the same with a mask, and to a slide that is mostly glass."""
    tissue, mostly_glass, quarter = workloads.make_slides_with_glass()
    settings = workloads.FOLDER / "culture.toml"
    if not settings.exists():
        words = "tune --truth sample_images/truth/culture sample_images/culture"
        subprocess.run([*ours(words)[:-1], str(settings)], check=True, stdout=subprocess.DEVNULL)
    applying = f"threshold --model {settings}"
    commands = {"full of cells": ours(applying, tissue), "three quarters glass": ours(applying, mostly_glass)}
    commands["three quarters masked"] = ours(f"{applying} --mask {quarter}", tissue)
    table("a model on 16384x16384", commands, 0)


def properties() -> None:
    """Measure with and without two properties that need the convex hull."""
    for words in ("measure -m otsu --channel 0 --fill-holes --split", "measure -m otsu --channel 0"):
        commands = (words, f"{words} --properties feret_diameter_max,solidity")
        _own_commands("96 fields of 1024x1024, with two channels", workloads.plate()[0].parent, *commands, rounds=2)


def network() -> None:
    """Train a network, and apply the one that comes of it. It needs the extra `network`."""
    if not find_spec("torch"):
        print('\nnetwork: skipped, since it needs pip install ".[network]"')
        return
    images, masks = workloads.labelled_colour()
    training = [*ours(f"tune --network --truth {masks}", images)[:-1], str(OUTPUT / "tuned.toml")]
    table("3 colour images of 1024x1024", {"`tune --network`": training, "with `--split`": [*training, "--split"]}, 0)
    # Plain settings may have won on those, so the network to apply comes from the sample.
    settings = workloads.FOLDER / "network.toml"
    words = "tune --network --split --truth sample_images/truth/culture sample_images/culture"
    subprocess.run([*ours(words)[:-1], str(settings)], check=True, stdout=subprocess.DEVNULL)
    assert settings.with_suffix(".onnx").exists(), "the network was not chosen"
    applying = f"threshold --settings {settings}"
    _own_commands("one PNG of 2048x2048", workloads.pngs(1, 2048)[0], applying, rounds=3)
    _own_commands("8 PNGs of 1024x1024", workloads.pngs(8, 1024)[0].parent, applying, rounds=3)
    _own_commands("16384x16384, deflated tiles", workloads.slide(16384), applying, rounds=0)


def measure() -> None:
    files = workloads.plate()
    words = [f"measure -m {method} --channel 0 --fill-holes --split" for method in ("otsu", "auto")]
    commands = {f"`{one}`": ours(one, files[0].parent) for one in words}
    table(
        "96 fields of 1024x1024, with two channels",
        commands | {"scikit-image, two processes": peer("skimage_measure", *files)},
        2,
    )


def reports() -> None:
    """Time `measure` with and without a report, and say how much the report holds."""
    report = workloads.FOLDER / "report.html"
    for files, side in ((workloads.nuclei(96), 1024), (workloads.pngs(1000, 512), 512)):
        plain, title = ours("measure -m otsu", files[0].parent), f"{len(files)} fields of {side}x{side}"
        table(title, {"`measure`": plain, "with `--report`": [*plain, "--report", str(report)]}, 2)
        page = report.read_bytes()
        print(f"\nThe report has {len(page) / 1e6:.0f} MB, and {page.count(b'</template>')} fields in full detail.")


def deep() -> None:
    searches = (
        f"quantize -m {method} -n {count}"
        for method, count in (("kapur", 2), ("kapur", 5), ("otsu", 16), ("li", 16), ("quweider", 8))
    )
    _own_commands("2048x2048 on 65,536 levels", workloads.deep(), "threshold", *searches, "compare")


def classes() -> None:
    from skimage.filters import threshold_multiotsu

    from entropy_cli import quantize

    image = workloads.blobs((512, 512), 0)
    image[0, :256] = range(256)  # every level is occupied

    def median(work: Callable[[], object], repeats: int) -> float:
        return statistics.median(timeit.repeat(work, number=1, repeat=repeats))

    own, theirs = median(lambda: quantize(image, 5, "otsu"), 101), median(lambda: threshold_multiotsu(image, 5), 3)
    print("\n| 5 classes, 512x512, 8 bits, in process | seconds | ratio |\n| --- | --: | --: |")
    print(f"| `quantize` | {own:.4f} | 1 |\n| `threshold_multiotsu` | {theirs:.2f} | {theirs / own:.0f} |")


def searches() -> None:
    """The slowest search on 8 bits, once the statistics are gathered."""
    from entropy_cli.core.planes import Plane
    from entropy_cli.core.settings import Settings
    from entropy_cli.methods.registry import choose_methods
    from entropy_cli.methods.solve import solve
    from entropy_cli.stats.gather import ImageValues

    image = workloads.blobs((512, 512), 0)
    image[0, :256] = range(256)
    gathered = ImageValues(Plane.of(image)).gather_statistics(
        [chosen.make_request(None) for chosen in choose_methods(Settings())]
    )
    asked = [Settings(), *(Settings(levels=count) for count in (3, 8, 64, 86, 128, 256)), Settings(prior=0.5)]
    seconds = {
        settings.words(chosen.text): min(timeit.repeat(partial(solve, gathered, chosen, settings), number=1, repeat=3))
        for settings in asked
        for chosen in choose_methods(settings)
    }
    slowest = max(seconds, key=seconds.__getitem__)
    print(f"\nslowest of {len(seconds)} searches on 256 levels: {1000 * seconds[slowest]:.0f} ms, {slowest}")


def huge() -> None:
    commands = ("threshold", "quantize", "threshold -m auto", "threshold -m page", "measure -m otsu")
    _own_commands("32768x32768, deflated tiles", workloads.slide(32768), *commands, rounds=0)


def summarize() -> None:
    tables = workloads.plate_tables(652)
    words = f"summarize --names *_{{well}}_* --join {tables / 'map.csv'} --columns area,mean_1,mean_1/mean_0"
    by_dose = ours(f"{words} --by dose --positive mean_1", tables)
    by_well = ours(f"{words} --by well --positive mean_1 --report {workloads.FOLDER / 'summary.html'}", tables)
    commands = {"by dose": by_dose, "by well, with `--report`": by_well}
    table(
        "`summarize`, a million objects",
        {title: [*command[:-1], str(OUTPUT / "s.csv")] for title, command in commands.items()},
        3,
    )


def scaling() -> None:
    """Ten times the work. With a model the inputs are smaller, since it is slower."""
    inputs: dict[str, Callable[[int], Path]] = {
        "files of 256x256": lambda count: workloads.pngs(count, 256)[0].parent,
        "frames of 512x512": workloads.stack,
        "pixels a side": workloads.slide,
        "objects": workloads.dots,
    }
    for words, sizes in {
        "threshold": [(500, 5000), (200, 2000), (10240, 32768), ()],
        f"threshold --settings {MODEL}": [(50, 500), (10, 100), (2048, 6656), ()],
        "measure": [(), (), (), (100_000, 10**6)],
    }.items():
        for (title, make), own in zip(inputs.items(), sizes, strict=True):
            if own:
                table(f"`{words}`, {title}", {f"{size:,}": ours(words, make(size)) for size in own}, 2)


def main() -> None:
    works = [folder, start, one_file, pages, compare, tune, draw, model, measure, deep, huang, classes, searches]
    works += [reports, summarize, glass, properties, scaling, huge, network]
    known = {work.__name__: work for work in works}
    if unknown := set(sys.argv[1:]) - set(known):
        raise SystemExit(f"unknown workload {unknown.pop()}: choose from {', '.join(known)}")
    compileall.compile_dir("entropy_cli", quiet=1)  # as installing does for the peers
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or known:
        known[name]()


if __name__ == "__main__":
    main()
