import os

import cv2
import numpy as np

from entropy_cli.plugin import (
    ClassScores,
    Mask,
    Pick,
    Reader,
    Series,
    image_filter,
    method,
    number,
    picture_of,
    pixel_method,
)


@method("gini", paper="an example", additive=True)
def gini(levels):
    """Maximise the sum of the classes' Gini impurities."""
    return ClassScores([levels.counts, levels.counts**2], lambda mass, squares: 1 - squares / mass**2)


@method("faulty")
def faulty(levels):
    """Fail, to show that this spoils no other method."""
    raise RuntimeError("out of order")


@method("chatty")
def chatty(levels):
    """Print, to show where that goes."""
    print("chatty runs in", os.getpid())
    return Pick(0)


@method("middle", recipe=True)
def middle(levels, dark):
    """A criterion of one's own, between the filters of auto."""
    return Pick(levels.level_at(levels.positions[-1] / 3))


@pixel_method("local-mean", parameters=(number("radius", 7, 1, 99),))
def local_mean(image, settings, radius):
    """Compare each pixel with the mean of its surroundings."""

    def objects(strip):
        values = strip.filled().astype(float)
        return (values > cv2.blur(values, (2 * int(radius) + 1,) * 2)) != settings.invert

    return Mask(image.map(objects, bool, halo=int(radius)))


@pixel_method("turned-ink", for_ink=True, black_objects=True)
def turned_ink(image, settings):
    """Turn the mask round oneself, as release 457d230 asked of a method for ink."""
    return Mask(image.map(lambda strip: (strip.values > 120) != settings.invert, bool))


@pixel_method("broken-mask")
def broken_mask(image, settings):
    """Fail only when the mask is drawn."""
    return Mask(image.map(lambda strip: 1 / 0, bool))


@image_filter("brightest", smallest=3)
def brightest(image, size, dark):
    """Spread the objects over a square of that size."""
    radius = int(size) // 2
    square, spread = np.ones((2 * radius + 1,) * 2, np.uint8), cv2.erode if dark else cv2.dilate
    return image.map(lambda strip: spread(strip.filled(image.limits[dark]), square), image.dtype, halo=radius)


@image_filter("no-plane")
def no_plane(image, size, dark):
    return image.whole().values


SQUARE = Reader("square", __name__, rb"SQUARE", "sq")


def read(source):
    """A made-up format: its name, and then a square of bytes."""
    pixels = np.frombuffer(source.file.read()[6:], np.uint8)
    side = int(len(pixels) ** 0.5)
    return picture_of(
        [Series({}, (side, side), np.uint8, lambda position, top, end: pixels.reshape(side, side))], source
    )
