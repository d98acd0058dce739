"""Draw the synthetic sample images and their truth masks, from fixed seeds."""

from __future__ import annotations

from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import tifffile
from PIL import Image, ImageDraw, ImageFont

from entropy_cli.core.planes import Bools, Floats, convert_to_dtype

HERE = Path(__file__).parent
TEXT = """Field notes, the lower marsh
We set out before dawn and reached the old weir
by seven. The water stood a hand higher than in
spring, and the reeds had closed the north channel.
Took twelve samples of silt, numbered and dried
them, and counted the diatoms in each. The lamp
failed at dusk; tea was spilt on this very page."""

DOSES = (0, 0.1, 0.3, 1, 3, 10)  # in the columns of the plate `doses`, in micromolar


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
    return convert_to_dtype(scan, np.uint8), ink > 0.5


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
    return convert_to_dtype(counts, np.uint16), glow > 0


def scene() -> np.ndarray:
    rng, shape = np.random.default_rng(3), (240, 360)
    y, x = np.indices(shape)
    height = (y / shape[0])[..., None]
    picture = (1 - height) * [60, 110, 200] + height * [330, 220, 110] + 7 * clouds(rng, shape, 14)[..., None]
    picture += np.exp(-((np.hypot(x - 250, y - 85) / 24) ** 4))[..., None] * [120, 110, 10]
    for level, colour in ((120, (105, 110, 150)), (155, (70, 105, 95)), (195, (45, 85, 35))):
        ground = y > level + 12 * clouds(rng, shape, 22)[0]
        picture[ground] = ((1 + 0.08 * clouds(rng, shape, 1.5) - (y - level) / 300)[..., None] * colour)[ground]
    return convert_to_dtype(picture + rng.normal(0, 1.5, picture.shape), np.uint8)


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
    return convert_to_dtype(shaded * rng.uniform(0.85, 1) + rng.normal(0, 1.5, picture.shape), np.uint8), truth


def well(seed: int) -> np.ndarray:
    """Two channels: nuclei, some of which touch, and a marker that half of them carry."""
    rng, shape = np.random.default_rng(seed), (180, 240)
    y, x = np.indices(shape)
    glow = np.zeros((2, *shape))
    for _ in range(45):
        distance = np.hypot(y - rng.uniform(0, shape[0]), x - rng.uniform(0, shape[1])) / rng.uniform(8, 11)
        if not glow[0][distance < 0.75].any():
            glow[0][distance < 1], glow[1][distance < 1] = rng.lognormal(5.5, 0.2), rng.choice([15, 160])
    return convert_to_dtype(rng.poisson([cv2.GaussianBlur(channel, (0, 0), 1.1) + 40 for channel in glow]), np.uint16)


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
    return convert_to_dtype(rng.normal(picture, 5), np.uint8)


def unstained() -> np.ndarray:
    """Cells that are no brighter or darker than the dish, but grainy."""
    rng, shape = np.random.default_rng(5), (200, 300)
    cells = clouds(rng, shape, 13) > 0.6
    return convert_to_dtype(
        rng.normal(128 + 4 * clouds(rng, shape, 40) + 22 * cells * clouds(rng, shape, 0.8), 2), np.uint8
    )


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
    return convert_to_dtype(rng.normal(picture, 2) * rng.uniform(0.8, 1.2), np.uint8), labels


def fish(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Twelve nuclei, and in another channel up to four spots in each."""
    rng, (y, x) = np.random.default_rng(seed), np.indices((180, 240))
    nuclei, spots = np.zeros((2, *x.shape))
    for row, column in np.ndindex(3, 4):
        across, down = 30 + 60 * column + rng.uniform(-6, 6), 30 + 60 * row + rng.uniform(-6, 6)
        nuclei += rng.uniform(110, 160) / (1 + np.exp(np.hypot(x - across, y - down) - rng.uniform(17, 21)))
        for turn in rng.uniform(0, 6) + np.pi / 2 * np.arange(rng.integers(0, 5)):
            spots += 170 * np.exp(-((x - across - 9 * np.cos(turn)) ** 2 + (y - down - 9 * np.sin(turn)) ** 2) / 4.5)
    return convert_to_dtype(rng.normal(20 + nuclei, 3), "u1"), convert_to_dtype(
        rng.normal(15 + nuclei / 6 + spots, 3), "u1"
    )


def draw_dosed_well(seed: int, dose: float) -> np.ndarray:
    """Return two channels (2, y, x): nuclei, and a marker that more of them carry at a higher dose."""
    rng, (y, x) = np.random.default_rng(100 + seed), np.indices((120, 160))
    glow, marked_fraction = np.zeros((2, *x.shape)), 0.05 + 0.9 * dose / (dose + 0.8)
    for _ in range(90):
        distance = np.hypot(y - rng.uniform(0, x.shape[0]), x - rng.uniform(0, x.shape[1])) / rng.uniform(5, 6.5)
        if not glow[0][distance < 1.3].any():
            marker = rng.lognormal(4.6 if rng.random() < marked_fraction else 2.8, 0.2)
            glow[0][distance < 1], glow[1][distance < 1] = rng.lognormal(4.9, 0.15), marker
    return convert_to_dtype(
        rng.normal([cv2.GaussianBlur(channel, (0, 0), 0.9) + 12 for channel in glow], 1.2), np.uint8
    )


def draw_cells(seed: int, nuclear_ratio: float) -> np.ndarray:
    """Return three channels (3, y, x) of cells that touch: nuclei, actin, and a protein.

    The protein is about `nuclear_ratio` times as bright in a nucleus as in the cytoplasm around it.
    """
    rng, (y, x) = np.random.default_rng(200 + seed), np.indices((180, 240))
    glow, nearest, centres = np.zeros((3, *x.shape)), np.ones(x.shape), []
    for down, across in rng.uniform(14, (166, 226), (60, 2)):
        if all(np.hypot(down - other[0], across - other[1]) > 42 for other in centres):
            centres.append((down, across))
            distance = np.hypot(y - down, x - across)
            reach = (distance + 1.5 * clouds(rng, x.shape, 7)) / rng.uniform(23, 28)
            is_cell, is_nucleus, protein = reach < nearest, distance < rng.uniform(8, 10), rng.lognormal(3.7, 0.15)
            nearest = np.minimum(nearest, reach)
            glow[1][is_cell], glow[2][is_cell] = 130 - 60 * reach[is_cell], protein
            glow[0][is_nucleus], glow[2][is_nucleus] = rng.lognormal(5, 0.12), nuclear_ratio * protein
    return convert_to_dtype(
        rng.normal([cv2.GaussianBlur(channel, (0, 0), 0.7) + 12 for channel in glow], 1.5), np.uint8
    )


def draw_fibres() -> np.ndarray:
    """Return an image of bright, curled fibres of several lengths and widths, which do not touch."""
    rng, shape = np.random.default_rng(6), (240, 320)
    fibres = np.zeros(shape)
    for _ in range(120):
        length = int(rng.uniform(60, 200))
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(0.035 * clouds(rng, (1, length), 18)[0] + rng.normal(0, 0.01))
        path = rng.uniform(0, shape[::-1]) + np.cumsum(np.stack([np.cos(heading), np.sin(heading)], axis=1), axis=0)
        enlarged = np.zeros((4 * shape[0], 4 * shape[1]), np.uint8)
        cv2.polylines(enlarged, [np.rint(4 * path).astype(np.int32)], False, 255, int(rng.integers(12, 26)))
        fibre = cv2.resize(enlarged, shape[::-1], interpolation=cv2.INTER_AREA) / 255
        is_inside = ((path > 8) & (path < np.array(shape[::-1]) - 8)).all()
        if is_inside and not fibres[cv2.dilate(fibre, np.ones((9, 9))) > 0].any():
            fibres += fibre
    return convert_to_dtype(rng.normal(30 + 140 * cv2.GaussianBlur(fibres, (0, 0), 0.7), 4), np.uint8)


def write_assays(folder: Path) -> None:
    """Write the plate with its map of doses, the treated and untreated cells, and the fibres."""

    def write_channels(name: str, image: np.ndarray, channels: list[str]) -> None:
        """Write an ImageJ TIFF with named channels, at 0.65 microns a pixel."""
        described = {"axes": "CYX", "unit": "um", "Labels": channels}
        options = {"resolution": (1 / 0.65, 1 / 0.65), "metadata": described, "compression": "zlib"}
        tifffile.imwrite(folder / name, image, imagej=True, **options)

    wells = {f"{row}{column:02}": dose for row in "AB" for column, dose in enumerate(DOSES, 1)}
    for seed, (name, dose) in enumerate(wells.items()):
        write_channels(f"doses/plate1_{name}_s1.tif", draw_dosed_well(seed, dose), ["DAPI", "GFP"])
    lines = ["well,dose", *(f"{name},{dose}" for name, dose in wells.items())]
    (folder / "doses.csv").write_text("\n".join(lines) + "\n", newline="\n")
    for seed, (name, nuclear_ratio) in enumerate((("untreated", 0.5), ("treated", 3))):
        write_channels(f"cells/{name}.tif", draw_cells(seed, nuclear_ratio), ["DAPI", "actin", "GFP"])
    iio.imwrite(folder / "fibres.png", draw_fibres())


def main(folder: Path = HERE) -> None:
    for name in ("truth/smears", "smears", "truth/culture", "culture", "plate", "fish", "doses", "cells"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    (scan, ink), (field, cells) = page(), nuclei()
    iio.imwrite(folder / "page.png", scan, dpi=(150, 150))
    calibration = {"imagej": True, "resolution": (1 / 0.65, 1 / 0.65), "metadata": {"unit": "um"}}
    tifffile.imwrite(folder / "nuclei.tif", field, compression="zlib", predictor=True, **calibration)
    iio.imwrite(folder / "scene.png", scene())
    iio.imwrite(folder / "agar.png", agar())
    iio.imwrite(folder / "unstained.png", unstained())
    voxels = {"resolution": (1 / 5, 1 / 5), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 5}}
    tifffile.imwrite(folder / "pores.tif", convert_to_dtype(pores(), "u1"), compression="zlib", imagej=True, **voxels)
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
    write_assays(folder)


if __name__ == "__main__":
    main()
