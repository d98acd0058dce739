"""What users would write with other tools: `python peers.py NAME OUTPUT_FOLDER FILE...`.

Each imports only what it needs, since start-up is part of the time.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import Any


def _in_threads(work: Callable[[str], object], paths: list[str]) -> None:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(work, paths))


def decode(paths: list[str], target: Callable[[str], str]) -> None:
    """The floor: the fastest PNG decoder at hand, on all cores, and nothing else."""
    import imagecodecs

    def work(path: str) -> None:
        with open(path, "rb") as file:
            imagecodecs.png_decode(file.read())

    _in_threads(work, paths)


def _opencv_otsu(path: str, output: str) -> None:
    import cv2

    cv2.imwrite(output, cv2.threshold(cv2.imread(path, cv2.IMREAD_GRAYSCALE), 0, 255, cv2.THRESH_OTSU)[1])


def opencv(paths: list[str], target: Callable[[str], str]) -> None:
    for path in paths:
        _opencv_otsu(path, target(path))


def opencv_threads(paths: list[str], target: Callable[[str], str]) -> None:
    import cv2  # noqa: F401  (once, before the threads start)

    _in_threads(lambda path: _opencv_otsu(path, target(path)), paths)


def skimage(paths: list[str], target: Callable[[str], str]) -> None:
    from skimage import filters, io, util

    for path in paths:
        image = io.imread(path)
        io.imsave(target(path), util.img_as_ubyte(image > filters.threshold_otsu(image)), check_contrast=False)


def skimage_labels(image: Any) -> Any:
    """Otsu, filled holes, and a watershed from the peaks of the smoothed distance."""
    import numpy as np
    from scipy import ndimage
    from skimage import feature, filters, measure, segmentation

    mask = ndimage.binary_fill_holes(image > filters.threshold_otsu(image))
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(mask), 1)
    seeds = np.zeros(mask.shape, bool)
    seeds[tuple(feature.peak_local_max(distance, 7, threshold_abs=0.5, exclude_border=False).T)] = True
    return segmentation.watershed(-distance, measure.label(seeds), mask=mask)


def _skimage_measure(path: str, output: str) -> None:
    import csv

    from skimage import io, measure

    image = io.imread(path)
    labels = skimage_labels(image)
    shapes = ("label", "area", "perimeter", "equivalent_diameter_area", "centroid")
    table = measure.regionprops_table(labels, image, (*shapes, "intensity_mean", "intensity_min", "intensity_max"))
    io.imsave(output, labels.astype("u2"), check_contrast=False)
    with open(f"{output}.csv", "w", newline="") as file:
        csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])


def skimage_measure(paths: list[str], target: Callable[[str], str]) -> None:
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor() as pool:
        list(pool.map(_skimage_measure, paths, map(target, paths)))


def simpleitk(paths: list[str], target: Callable[[str], str]) -> None:
    import SimpleITK

    for path in paths:
        SimpleITK.WriteImage(SimpleITK.MaximumEntropyThreshold(SimpleITK.ReadImage(path), 0, 255), target(path))


if __name__ == "__main__":
    name, folder, *files = sys.argv[1:]
    os.makedirs(folder, exist_ok=True)
    peers = {peer.__name__: peer for peer in (decode, opencv, opencv_threads, skimage, skimage_measure, simpleitk)}
    peers[name](files, lambda path: os.path.join(folder, os.path.basename(path)))
