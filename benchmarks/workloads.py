"""Seeded synthetic inputs, made once and kept in `.bench/`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import imageio.v3 as iio
import numpy as np
import tifffile

from entropy_cli.core.planes import Array, convert_to_dtype

FOLDER = Path(".bench")
_TILE = 512


def blobs(shape: tuple[int, int], seed: int, top: int = 0, left: int = 0) -> Array:
    """Bright blobs, about 100 pixels across, under Gaussian noise; 8 bits."""
    y, x = np.ogrid[top : top + shape[0], left : left + shape[1]]
    objects = np.sin(x / 50 + seed) * np.cos(y / 70) > 0.3
    return convert_to_dtype(
        80 + 90 * objects + 15 * np.random.default_rng([seed, top, left]).standard_normal(shape, "f4"), "u1"
    )


def _made(name: str, make: Callable[[Path], object]) -> Path:
    path = FOLDER / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_name(f".{path.name}")
        make(unfinished)
        unfinished.rename(path)
    return path


def pngs(count: int, side: int) -> list[Path]:
    def make(seed: int) -> Path:
        return _made(f"{count}x{side}/{seed:05}.png", lambda path: iio.imwrite(path, blobs((side, side), seed)))

    return list(map(make, range(count)))


def deep() -> Path:
    """2048x2048 pixels on all 65,536 levels: two Gaussians on a uniform floor."""
    rng = np.random.default_rng(0)
    parts = rng.normal(15000, 6000, 2_000_000), rng.normal(42000, 9000, 1_500_000), rng.uniform(0, 65535, 694_304)
    return _made(
        "deep.tif", lambda path: tifffile.imwrite(path, convert_to_dtype(np.concatenate(parts), "u2").reshape(2048, -1))
    )


def stack(frames: int) -> Path:
    def make(path: Path) -> None:
        planes = (blobs((512, 512), seed) for seed in range(frames))
        tifffile.imwrite(path, planes, shape=(frames, 512, 512), dtype="u1", imagej=True, metadata={"axes": "TYX"})

    return _made(f"stack-{frames}.tif", make)


def slide(side: int) -> Path:
    """In deflated tiles."""
    starts = range(0, side, _TILE)
    tiles = (blobs((_TILE, _TILE), 0, top, left) for top in starts for left in starts)
    layout = {"tile": (_TILE, _TILE), "compression": "zlib", "compressionargs": {"level": 1}, "bigtiff": True}
    return _made(
        f"tiled-{side}.tif", lambda path: tifffile.imwrite(path, tiles, shape=(side, side), dtype="u1", **layout)
    )


def make_slides_with_glass(side: int = 16384) -> tuple[Path, Path, Path]:
    """Return a slide full of the sample's cells, a slide that is three quarters glass, and a mask of that quarter."""

    def draw(tissue_side: int) -> Array:
        """Return the slide, with cells in a square of this side at its centre."""
        field, start = iio.imread("sample_images/culture/a.png"), (side - tissue_side) // 2
        pixels = convert_to_dtype(field.mean() + 2 * np.random.default_rng(0).standard_normal((side, side), "f4"), "u1")
        padding = [(0, tissue_side - length) for length in field.shape]
        pixels[start : start + tissue_side, start : start + tissue_side] = np.pad(field, padding, "symmetric")
        return pixels

    layout = {"tile": (_TILE, _TILE), "compression": "zlib"}
    quarter = np.pad(np.full((side // 2, side // 2), 255, np.uint8), side // 4)
    return (
        _made(f"tissue-{side}.tif", lambda path: tifffile.imwrite(path, draw(side), **layout)),
        _made(f"glass-{side}.tif", lambda path: tifffile.imwrite(path, draw(side // 2), **layout)),
        _made(f"quarter-{side}.tif", lambda path: tifffile.imwrite(path, quarter, **layout)),
    )


def photograph(side: int) -> Path:
    """scikit-image's cameraman, enlarged, under Gaussian noise; in deflated tiles."""
    from skimage import data

    def tiles() -> Iterator[Array]:
        clean, rng = cv2.resize(data.camera(), (side, side)), np.random.default_rng(0)
        for top in range(0, side, _TILE):
            band = convert_to_dtype(clean[top : top + _TILE] + 8 * rng.standard_normal((_TILE, side), "f4"), "u1")
            yield from np.hsplit(band, side // _TILE)

    layout = {"shape": (side, side), "dtype": "u1", "tile": (_TILE, _TILE), "compression": "zlib"}
    return _made(f"photograph-{side}.tif", lambda path: tifffile.imwrite(path, tiles(), **layout))


def camera_stack(frames: int = 100, side: int = 1024) -> Path:
    """12 bits, deflated."""

    def make(path: Path) -> None:
        rng = np.random.default_rng(0)
        planes = [
            16 * blobs((side, side), seed).astype("u2") + rng.integers(0, 16, (side, side), "u2")
            for seed in range(frames)
        ]
        tifffile.imwrite(path, np.stack(planes), compression="zlib", photometric="minisblack")

    return _made(f"camera-{frames}.tif", make)


def every_level() -> Path:
    """512x512 pixels of `deep`, with each of the 65,536 levels among them."""

    def make(path: Path) -> None:
        drawn = np.random.default_rng(0).choice(tifffile.imread(deep()).ravel(), 3 << 16)
        tifffile.imwrite(path, np.concatenate([drawn, np.arange(1 << 16, dtype="u2")]).reshape(512, 512))

    return _made("every-level.tif", make)


def gray_pages(folder: Path) -> list[Path]:
    """Real pages, as gray PNGs."""

    def make(source: Path, path: Path) -> None:
        iio.imwrite(path, iio.imread(source, plugin="pillow", mode="L"))

    return [_made(f"pages/{source.stem}.png", partial(make, source)) for source in sorted(folder.iterdir())]


def labelled_colour(count: int = 3, side: int = 1024) -> tuple[Path, Path]:
    """Folders of images and of masks: purple blobs on pink, under uneven light and noise."""
    for seed in range(count):
        rng, (y, x) = np.random.default_rng(seed), np.indices((side, side))
        truth = np.sin(x / 15 + seed) * np.cos(y / 19) > 0.6
        clean = np.where(truth[..., None], (150, 110, 170), (200, 140, 170)) * (1 - 0.3 * x / side)[..., None]
        for kind, pixels in (
            ("images", convert_to_dtype(rng.normal(clean, 12), "u1")),
            ("masks", truth * np.uint8(255)),
        ):
            _made(f"labelled/{kind}/{seed}.png", partial(iio.imwrite, image=pixels))
    return FOLDER / "labelled/images", FOLDER / "labelled/masks"


def nuclei(count: int, side: int = 1024) -> list[Path]:
    """Some 600 round objects each, many of which touch."""

    def make(seed: int, path: Path) -> None:
        rng, glow = np.random.default_rng(seed), np.zeros((side, side), np.float32)
        for centre in rng.integers(0, side, (600, 2)).tolist():
            cv2.circle(glow, centre, int(rng.integers(8, 13)), float(rng.uniform(110, 180)), -1)
        iio.imwrite(path, convert_to_dtype(rng.normal(cv2.GaussianBlur(glow, (0, 0), 1.2) + 30, 6), "u1"))

    return [_made(f"nuclei/{seed:02}.png", partial(make, seed)) for seed in range(count)]


def plate(wells: int = 96) -> list[Path]:
    """16-bit TIFFs with two channels: those nuclei, and a marker."""

    def make(field: Path, path: Path) -> None:
        dapi = iio.imread(field) * np.uint16(16)
        marker = np.random.default_rng(0).poisson(dapi / 4 + 100).astype(np.uint16)
        tifffile.imwrite(path, np.stack([dapi, marker]), imagej=True, metadata={"axes": "CYX"})

    return [_made(f"plate/{field.stem}.tif", partial(make, field)) for field in nuclei(wells)]


def dots(count: int) -> Path:
    """About that many objects of 2x2 pixels."""
    side = 4 * round(count**0.5)
    rows = np.arange(side) % 4 < 2
    return _made(f"dots-{count}.png", lambda path: iio.imwrite(path, (rows & rows[:, None]) * np.uint8(200)))


def plate_tables(objects_per_image: int) -> Path:
    """The tables of `measure` for 384 wells with 4 sites and 3 channels, with 29 columns, and a map of doses."""

    def make(folder: Path) -> None:
        folder.mkdir()
        rng, wells = (
            np.random.default_rng(0),
            [f"{row}{column:02}" for row in "ABCDEFGHIJKLMNOP" for column in range(1, 25)],
        )
        (folder / "map.csv").write_text("well,dose\n" + "".join(f"{well},{int(well[1:]) ** 2}\n" for well in wells))
        intensities = ",".join(f"{kind}_{channel}" for channel in range(3) for kind in ("mean", "sum", "min", "max"))
        with open(folder / "measure.csv", "w") as images, open(folder / "objects.csv", "w") as objects:
            images.write("file,frame,channel,method,foreground,status,output,objects,unit\n")
            objects.write("file,frame,channel,label,area,perimeter,diameter,circularity,x,y,border,unit,")
            objects.write(f"{intensities},method,output,scene,time,slice\n")
            for well, site in product(wells, range(1, 5)):
                stem = f"plate1_{well}_s{site}"
                start, output = f"plate/{stem}.tif,0,DAPI", f"{stem}.auto.labels.tif"
                images.write(f"{start},auto,0.2,ok,{output},{objects_per_image},um\n")
                shapes = rng.lognormal(4, 0.3, (objects_per_image, 6)).tolist()
                means = rng.lognormal(5.5, 0.25, (objects_per_image, 3))
                means[rng.random(objects_per_image) < int(well[1:]) / 25, 1] *= 4
                for label, (shape, mean) in enumerate(zip(shapes, means.tolist(), strict=True), 1):
                    values = ",".join(f"{value},{value * 300:.0f},{value / 2:.0f},{value * 2:.0f}" for value in mean)
                    objects.write(f"{start},{label},{','.join(map(str, shape))},0,um,{values},auto,{output},,,\n")

    return _made(f"tables-{objects_per_image}", make)
