"""Draw the synthetic sample images and their truth masks, from fixed seeds."""

from __future__ import annotations

from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont

from entropy_cli.core.planes import Bools, Floats, to_type

HERE = Path(__file__).parent
TEXT = """Field notes, the lower marsh
We set out before dawn and reached the old weir
by seven. The water stood a hand higher than in
spring, and the reeds had closed the north channel.
Took twelve samples of silt, numbered and dried
them, and counted the diatoms in each. The lamp
failed at dusk; tea was spilt on this very page."""


def clouds(rng: np.random.Generator, shape: tuple[int, int], size: float) -> Floats:
    """Smooth noise with a standard deviation of 1."""
    field = cv2.GaussianBlur(rng.normal(size=shape), (0, 0), size)
    return (field - field.mean()) / field.std()


def page() -> tuple[np.ndarray, Bools]:
    rng, shape = np.random.default_rng(1), (400, 720)
    sheet = Image.new("L", (3 * shape[1], 3 * shape[0]))
    ImageDraw.Draw(sheet).multiline_text((100, 90), TEXT, 255, ImageFont.load_default(84), spacing=64, stroke_width=2)
    ink = np.asarray(sheet.reduce(3)) / 255
    y, x = np.indices(shape)
    light = 1 - 0.5 * (x / shape[1]) ** 2 - 0.1 * y / shape[0]
    stain = 1 - 0.28 / (1 + np.exp((np.hypot(x - 230, y - 270) - 105 + 9 * clouds(rng, shape, 18)) / 9))
    paper = 228 * light * stain * (1 + 0.015 * clouds(rng, shape, 4))
    strength = 0.6 + 0.06 * clouds(rng, shape, 25)
    scan = paper * (1 - strength * cv2.GaussianBlur(ink, (0, 0), 0.6)) + rng.normal(0, 3, shape)
    return to_type(scan, np.uint8), ink > 0.5


def nuclei() -> tuple[np.ndarray, Bools]:
    rng, shape = np.random.default_rng(2), (320, 400)
    y, x = np.indices(shape)
    glow = np.zeros(shape)
    for _ in range(55):
        down, across, turn = y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1]), rng.uniform(0, np.pi)
        along, beside = across * np.cos(turn) + down * np.sin(turn), down * np.cos(turn) - across * np.sin(turn)
        distance = np.hypot(along / rng.uniform(11, 17), beside / rng.uniform(8, 12))
        if not glow[distance < 1.2].any():
            glow[distance < 1] = rng.lognormal(6.4, 0.35)
    light = 1 - 0.55 * (np.hypot(x - 140, y - 130) / 320) ** 2
    signal = cv2.GaussianBlur(glow * (1 + 0.12 * clouds(rng, shape, 1.8)), (0, 0), 1.1)
    counts = rng.poisson((signal + 420 + 35 * clouds(rng, shape, 45)) * light) + rng.normal(100, 8, shape)
    return to_type(counts, np.uint16), glow > 0


def scene() -> np.ndarray:
    rng, shape = np.random.default_rng(3), (240, 360)
    y, x = np.indices(shape)
    height = (y / shape[0])[..., None]
    picture = (1 - height) * [60, 110, 200] + height * [330, 220, 110] + 7 * clouds(rng, shape, 14)[..., None]
    picture += np.exp(-((np.hypot(x - 250, y - 85) / 24) ** 4))[..., None] * [120, 110, 10]
    for level, colour in ((120, (105, 110, 150)), (155, (70, 105, 95)), (195, (45, 85, 35))):
        ground = y > level + 12 * clouds(rng, shape, 22)[0]
        picture[ground] = ((1 + 0.08 * clouds(rng, shape, 1.5) - (y - level) / 300)[..., None] * colour)[ground]
    return to_type(picture + rng.normal(0, 1.5, picture.shape), np.uint8)


def smear(seed: int) -> tuple[np.ndarray, Bools]:
    """Purple nuclei in pink cells, among brown debris that is just as dark."""
    rng, shape = np.random.default_rng(seed), (150, 200)
    y, x = np.indices(shape)
    picture, truth = np.full((*shape, 3), (238.0, 232, 236)), np.zeros(shape, bool)
    for _ in range(40):
        distance = np.hypot(y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1])) + clouds(rng, shape, 5)
        if (picture[distance < 17, 0] == 238).all():
            picture[distance < rng.uniform(14, 19)] = (215, 150, 180)
            truth |= distance < rng.uniform(5, 8)
    picture[truth], picture[(clouds(rng, shape, 3) > 2.2) & ~truth] = (110, 70, 150), (130, 85, 50)
    shaded = cv2.GaussianBlur(picture, (0, 0), 0.8) * (1 + 0.03 * clouds(rng, shape, 2))[..., None]
    return to_type(shaded * rng.uniform(0.85, 1) + rng.normal(0, 1.5, picture.shape), np.uint8), truth


def well(seed: int) -> np.ndarray:
    """Two channels: nuclei, some of which touch, and a marker that half of them carry."""
    rng, shape = np.random.default_rng(seed), (180, 240)
    y, x = np.indices(shape)
    glow = np.zeros((2, *shape))
    for _ in range(45):
        distance = np.hypot(y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1])) / rng.uniform(8, 11)
        if not glow[0][distance < 0.75].any():
            glow[0][distance < 1], glow[1][distance < 1] = rng.lognormal(5.5, 0.2), rng.choice([15, 160])
    return to_type(rng.poisson([cv2.GaussianBlur(channel, (0, 0), 1.1) + 40 for channel in glow]), np.uint16)


def pores() -> Floats:
    """Round pores in stone, as a micro-CT shows them."""
    rng, places = np.random.default_rng(0), np.moveaxis(np.indices((32, 64, 64)), 0, 3)
    centres, radii = rng.uniform(0, places.shape[:3], (40, 3)), rng.uniform(2, 7, 40)
    to_wall = (np.linalg.norm(places[..., None, :] - centres, axis=4) - radii).min(axis=3)
    return rng.normal(120 + 60 * np.tanh(to_wall), 6)


def agar() -> np.ndarray:
    """Colonies and scratches that are equally bright."""
    rng, shape = np.random.default_rng(4), (200, 300)
    marks, along = np.zeros(shape, np.uint8), np.linspace(0, 1, 40)[:, None]
    for start, bend, end in rng.uniform(-50, 350, (9, 3, 2)):
        curve = (1 - along) ** 2 * start + 2 * along * (1 - along) * bend + along**2 * end
        cv2.polylines(marks, [curve.astype(np.int32)], False, 1, 2)
    for x, y in rng.uniform(8, (292, 192), (30, 2)).astype(int).tolist():
        cv2.circle(marks, (x, y), int(rng.integers(4, 6)), 1, -1)
    picture = 70 + 6 * clouds(rng, shape, 30) + 90 * cv2.GaussianBlur(marks.astype(float), (0, 0), 0.8)
    return to_type(rng.normal(picture, 5), np.uint8)


def unstained() -> np.ndarray:
    """Cells that are no brighter or darker than the dish, but grainy."""
    rng, shape = np.random.default_rng(5), (200, 300)
    cells = clouds(rng, shape, 13) > 0.6
    return to_type(rng.normal(128 + 4 * clouds(rng, shape, 40) + 22 * cells * clouds(rng, shape, 0.8), 2), np.uint8)


def culture(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Finely grained cells, some of which touch, among debris that is as bright and as rough; and their labels."""
    rng, shape = np.random.default_rng(10 + seed), (180, 240)
    y, x = np.indices(shape)
    labels, nearest = np.zeros(shape, np.uint8), np.ones(shape)
    for _ in range(26):
        distance = np.hypot(y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1])) + clouds(rng, shape, 6)
        distance /= rng.uniform(12, 16)
        if not labels[distance < 0.7].any():
            labels[distance < nearest] = labels.max() + 1
            nearest = np.minimum(nearest, distance)
    rims = cv2.morphologyEx(labels, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0
    debris = (clouds(rng, shape, 9) > 0.5) & (labels == 0)
    picture = 128 + 9 * clouds(rng, shape, 25) - 14 * cv2.GaussianBlur(rims.astype(float), (0, 0), 0.8)
    picture += 11 * ((labels > 0) & ~rims) * clouds(rng, shape, 0.7) + 17 * debris * clouds(rng, shape, 1.6)
    return to_type(rng.normal(picture, 2) * rng.uniform(0.8, 1.2), np.uint8), labels


def fish(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Twelve nuclei, and in another channel up to four spots in each."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((180, 240))
    nuclei, spots = np.zeros((2, *x.shape))
    for row, column in np.ndindex(3, 4):
        across, down = 30 + 60 * column + rng.uniform(-6, 6), 30 + 60 * row + rng.uniform(-6, 6)
        nuclei += rng.uniform(110, 160) / (1 + np.exp(np.hypot(x - across, y - down) - rng.uniform(17, 21)))
        for turn in rng.uniform(0, 6) + np.pi / 2 * np.arange(rng.integers(0, 5)):
            spots += 170 * np.exp(-((x - across - 9 * np.cos(turn)) ** 2 + (y - down - 9 * np.sin(turn)) ** 2) / 4.5)
    return to_type(rng.normal(20 + nuclei, 3), "u1"), to_type(rng.normal(15 + nuclei / 6 + spots, 3), "u1")


def main(folder: Path = HERE) -> None:
    for name in ("truth/smears", "smears", "truth/culture", "culture", "plate", "fish"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (scan, ink), (field, cells) = page(), nuclei()
    iio.imwrite(folder / "page.png", scan, dpi=(150, 150))
    calibration = {"imagej": True, "resolution": (1 / 0.65, 1 / 0.65), "metadata": {"unit": "um"}}
    tifffile.imwrite(folder / "nuclei.tif", field, compression="zlib", predictor=True, **calibration)
    iio.imwrite(folder / "scene.png", scene())
    iio.imwrite(folder / "agar.png", agar())
    iio.imwrite(folder / "unstained.png", unstained())
    voxels = {"resolution": (1 / 5, 1 / 5), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 5}}
    tifffile.imwrite(folder / "pores.tif", to_type(pores(), "u1"), compression="zlib", imagej=True, **voxels)
    for name, mask in (("page", ink), ("nuclei", cells)):
        iio.imwrite(folder / "truth" / f"{name}.png", mask.astype(np.uint8) * 255)
    for seed, name in enumerate("abcd"):
        picture, mask = smear(seed)
        iio.imwrite(folder / "smears" / f"{name}.png", picture)
        if name != "d":
            iio.imwrite(folder / "truth/smears" / f"{name}.png", mask.astype(np.uint8) * 255)
    for seed, name in enumerate("abcde"):
        picture, labels = culture(seed)
        iio.imwrite(folder / "culture" / f"{name}.png", picture)
        if name in "abc":
            iio.imwrite(folder / "truth/culture" / f"{name}.png", labels)
    for seed, name in enumerate(("A01", "A02")):
        described = {"axes": "CYX", "unit": "um", "Labels": ["DAPI", "GFP"]}
        options = calibration | {"metadata": described, "compression": "zlib", "predictor": True}
        tifffile.imwrite(folder / "plate" / f"{name}.tif", well(seed), **options)
        for piece, channel in zip(("_w1", "_w2"), fish(seed), strict=True):
            iio.imwrite(folder / "fish" / f"{name}{piece}.png", channel)


if __name__ == "__main__":
    main()
