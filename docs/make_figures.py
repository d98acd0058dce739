"""Draw the manual's pictures from the sample images. Those of pages need Chromium on the PATH."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from entropy_cli import threshold
from entropy_cli.core.planes import Array

DOCS = Path(__file__).resolve().parent
SAMPLES = DOCS.parent / "sample_images"
WIDTH, GAP, LABEL = 400, 8, 26


def before_and_after() -> None:
    rows: list[list[tuple[str, Array]]] = []
    for name, recipe in (("page.png", "page"), ("nuclei.tif", "auto")):
        image = iio.imread(SAMPLES / name)
        image = image[: image.shape[1] * 5 // 9]
        shown = np.interp(image, np.percentile(image, [0, 99.8]), [0, 255]).astype(np.uint8)
        masks = [(f"-m {method}", threshold(image, method).apply(image)) for method in ("otsu", recipe)]
        rows.append([(f"{name} (synthetic)", shown), *masks])
    save_sheet(rows, WIDTH, WIDTH * 5 // 9, "before-after.png")


def filters() -> None:
    agar, unstained = (iio.imread(SAMPLES / name) for name in ("agar.png", "unstained.png"))
    nuclei = iio.imread(SAMPLES / "plate/A01.tif")[0, :160]
    specks = np.random.default_rng(0).random(nuclei.shape)
    speckled = np.select([specks < 0.04, specks > 0.96], [0, 255], nuclei * 0.6).clip(0, 255).astype(np.uint8)
    for image, text in ((speckled, "median:3"), (agar, "spots:9"), (agar, "lines:3"), (unstained, "texture:7")):
        plain, filtered = (threshold(image, "otsu", filter=one).apply(image) for one in ([], [text]))
        row = [("synthetic image", image), ("-m otsu", plain), (f"-m otsu --filter {text}", filtered)]
        save_sheet([row], 300, 200, f"filter-{text.partition(':')[0]}.png")


def save_sheet(rows: list[list[tuple[str, Array]]], width: int, height: int, name: str) -> None:
    sheet = Image.new("L", (3 * (width + GAP) + GAP, len(rows) * (height + LABEL) + GAP), 255)
    for down, row in enumerate(rows):
        for across, (label, pixels) in enumerate(row):
            left, top = GAP + across * (width + GAP), down * (height + LABEL)
            ImageDraw.Draw(sheet).text((left, top + 5), label, 0, ImageFont.load_default(16))
            sheet.paste(Image.fromarray(pixels).resize((width, height), Image.Resampling.BOX), (left, top + LABEL))
    sheet.save(DOCS / name, optimize=True)


def report() -> None:
    browser = shutil.which("chromium") or sys.exit("chromium is not on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        words = ["compare", "page.png", "--truth", "truth", "--invert", "--no-images", "--report", page]
        subprocess.run([sys.executable, "-m", "entropy_cli", *words], cwd=SAMPLES, check=True, capture_output=True)
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-first-run",
        ]
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            flags.append("--no-sandbox")
        flags += [
            f"--user-data-dir={folder}/profile",
            "--hide-scrollbars",
            "--window-size=1440,900",
            "--virtual-time-budget=5000",
        ]
        subprocess.run(
            [browser, *flags, f"--screenshot={DOCS / 'report.png'}", page.as_uri()], check=True, capture_output=True
        )


def painting() -> None:
    """The tests' user paints some objects, and then corrects what the outlines wrongly take."""
    sys.path.insert(0, str(DOCS.parent / "tests"))
    from drawing import User, chromium, drawing

    labels = iio.imread(SAMPLES / "truth/culture/a.png")
    depths = ndimage.distance_transform_edt(np.pad(labels == 0, 1))[1:-1, 1:-1]
    with ExitStack() as resources:
        folder, browser = resources.enter_context(tempfile.TemporaryDirectory()), resources.enter_context(chromium())
        shutil.copytree(SAMPLES / "culture", Path(folder, "culture"))
        program = resources.enter_context(drawing("culture", "-o", "lab.toml", cwd=folder))
        user = User(browser, program, (1280, 800))
        for y, x in ndimage.center_of_mass(labels > 0, labels, np.unique(labels)[1::2]):
            user.paint("o", [(x - 11, y - 4), (x, y - 3), (x + 11, y + 3)], labels.shape)
        wrong = np.ones(labels.shape, bool)
        for _ in range(8):
            y, x = np.unravel_index(np.argmax(ndimage.gaussian_filter(wrong * depths.clip(0, 8), 2)), labels.shape)
            reach = 0.8 * min(depths[y, x], 16)
            user.paint("b", [(x - reach, y + reach / 2), (x + reach, y - reach / 2)], labels.shape)
            user.settle()
            wrong = program.outlines()[1]
        user.page.check("#split"), user.page.fill("#min-area", "100"), user.page.locator("#min-area").blur()
        user.page.reload(), user.settle(), user.save()
        program.until(lambda state: all(one["isCurrent"] for one in state["outlines"].values()))
        user.page.mouse.move(0, 0)
        user.page.wait_for_timeout(1000)  # for the thumbnails
        user.page.screenshot(path=DOCS / "draw.png")


if __name__ == "__main__":
    before_and_after()
    filters()
    report()
    painting()
