"""What users would write with other tools: `python peers.py NAME OUTPUT_FOLDER FILE...`.

Each imports only what it needs, since start-up is part of the time.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any


def _in_threads(work: Callable[[str], object], paths: list[str]) -> None:
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(work, paths))


def _in_processes(work: Callable[[str, str], object], paths: list[str], target: Callable[[str], str]) -> None:
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor() as pool:
        list(pool.map(work, paths, map(target, paths)))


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

    import tifffile
    from skimage import measure

    channels = tifffile.imread(path)
    labels, image = skimage_labels(channels[0]), channels.transpose(1, 2, 0)
    shapes = ("label", "area", "perimeter", "equivalent_diameter_area", "centroid")
    table = measure.regionprops_table(labels, image, (*shapes, "intensity_mean", "intensity_min", "intensity_max"))
    tifffile.imwrite(f"{output}.tif", labels.astype("u2"), compression="zlib")
    with open(f"{output}.csv", "w", newline="") as file:
        csv.writer(file).writerows([table, *zip(*table.values(), strict=True)])


def skimage_measure(paths: list[str], target: Callable[[str], str]) -> None:
    _in_processes(_skimage_measure, paths, target)


def simpleitk(paths: list[str], target: Callable[[str], str]) -> None:
    import SimpleITK

    for path in paths:
        SimpleITK.WriteImage(SimpleITK.MaximumEntropyThreshold(SimpleITK.ReadImage(path), 0, 255), target(path))


def pyvips(paths: list[str], target: Callable[[str], str]) -> None:
    """The histogram, Otsu's cut, and deflated tiles."""
    import numpy as np
    from pyvips import Image

    for path in paths:
        image = Image.new_from_file(path)
        counts = image.hist_find().numpy().ravel().astype(float)
        below, moment = np.cumsum(counts), np.cumsum(counts * np.arange(len(counts)))
        between = (moment[-1] * below - moment * below[-1]) ** 2 / np.maximum(below * (below[-1] - below), 1)
        (image > int(between.argmax())).tiffsave(target(path), tile=True, compression="deflate", bigtiff=True)


def opencv_stack(paths: list[str], target: Callable[[str], str]) -> None:
    """tifffile reads and writes on threads, and OpenCV cuts on threads."""
    from concurrent.futures import ThreadPoolExecutor

    import cv2
    import numpy as np
    import tifffile

    def cut(plane: Any) -> Any:
        return cv2.threshold(plane, 0, 255, cv2.THRESH_OTSU)[1].astype(np.uint8)

    cores = os.cpu_count()
    for path in paths:
        with ThreadPoolExecutor(cores) as pool:
            masks = np.stack(list(pool.map(cut, tifffile.imread(path, maxworkers=cores))))
        tifffile.imwrite(target(path), masks, compression="zlib", maxworkers=cores)


def skimage_features(paths: list[str], target: Callable[[str], str]) -> None:
    """What a trainable segmentation needs before its classifier starts; on all cores."""
    from skimage import feature, io

    for path in paths:
        feature.multiscale_basic_features(io.imread(path), sigma_min=1, sigma_max=16)


def _doxa(algorithm: str, path: str, output: str) -> None:
    import cv2
    import doxapy

    gray = cv2.imread(path, cv2.IMREAD_GRAYSCALE)
    binarizer, mask = doxapy.Binarization(getattr(doxapy.Binarization.Algorithms, algorithm)), gray.copy()
    binarizer.initialize(gray)
    binarizer.to_binary(mask)
    cv2.imwrite(output, mask)


def doxa_isauvola(paths: list[str], target: Callable[[str], str]) -> None:
    _in_processes(partial(_doxa, "ISAUVOLA"), paths, target)


def doxa_sauvola(paths: list[str], target: Callable[[str], str]) -> None:
    _in_processes(partial(_doxa, "SAUVOLA"), paths, target)


if __name__ == "__main__":
    name, folder, *files = sys.argv[1:]
    os.makedirs(folder, exist_ok=True)
    globals()[name](files, lambda path: os.path.join(folder, os.path.basename(path)))
