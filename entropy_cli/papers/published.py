"""The numbers that the papers print in their tables, and what the papers say about their test pictures.

Where a table has a column for each method, its rows here follow the order of that paper's `_METHODS`.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class PaperPicture:
    """A paper's test picture: the name under which to supply it, and the facts to check a copy against, if known."""

    name: str
    sides: tuple[int, int] | None = None  # in either order, since the papers do not say which is the width
    value_range: tuple[int, int] | None = None  # its lowest and its highest value
    max_value: int | None = None  # no value may exceed this
    level_count: int | None = None  # the number of distinct values


# The authors by whom a user may name each paper, under the name that the help gives it.
AUTHORS = {
    "kapur": ("kapur", "sahoo", "wong"),
    "li-lee": ("li", "lee"),
    "pal": ("pal",),
    "chang": ("chang",),
    "quweider": ("quweider",),
    "wang": ("wang", "pan", "liu"),
}

# Li and Lee, Table 1.
LI_LEE_METHODS = ("otsu", "min-error", "kapur", "li")
# For each synthetic histogram: the appendix's (fraction, mean, standard deviation) of each Gaussian; the thresholds
# that the table prints; and the thresholds that the methods' definitions give.
LI_LEE = {
    "(a)": (((0.25, 38, 9), (0.75, 121, 44)), (97, 59, 130, 83), (98, 59, 129, 82)),
    "(b)": (((0.45, 47, 13), (0.55, 144, 25)), (96, 82, 118, 88), (97, 82, 117, 87)),
    "(c)": (((0.5, 50, 4), (0.5, 150, 30)), (101, 64, 165, 93), (102, 64, 164, 92)),
}
LI_LEE_STRAIN = PaperPicture("strain"), (41, None, 58, 40)  # its one real picture, and the printed thresholds
LI_LEE_SHIFTED_METHODS = ("kapur", "li")  # for these it prints the lowest value of the upper class

# Chang, Table 1: the thresholds of each picture.
CHANG_METHODS = ("local-entropy", "joint-entropy", "relative-entropy")
CHANG = {
    PaperPicture("peppers", value_range=(0, 242)): (127, 90, 127),
    PaperPicture("f16", value_range=(13, 255)): (115, 137, 175),
    PaperPicture("couple", value_range=(70, 255)): (171, 171, 111),
    PaperPicture("building", value_range=(40, 255)): (166, 172, 237),
    PaperPicture("coffee-cup", value_range=(78, 255)): (130, 156, 237),
    PaperPicture("vase", value_range=(0, 255)): (125, 163, 132),
    PaperPicture("lena", value_range=(57, 255)): (159, 124, 170),
    PaperPicture("city", value_range=(34, 219)): (123, 128, 112),
}
CHANG_REPRODUCIBLE = "lena"  # the picture whose thresholds are known to be reproducible

# Kapur, eq. 19: a uniform histogram is cut in half. These are the numbers of levels to check that on.
KAPUR_UNIFORM_LEVELS = (16, 64, 256)
# Section 5: the threshold of each picture.
KAPUR = {
    PaperPicture("cloud", max_value=63): 26,
    PaperPicture("kapur-building", sides=(411, 403)): 69,
    PaperPicture("cameraman", sides=(415, 396)): 123,
    PaperPicture("model-1", sides=(326, 322)): 96,
    PaperPicture("model-2", sides=(321, 314)): 81,
}

# Pal and Pal, Table 1: the thresholds of each picture.
PAL_METHODS = ("pal-global", "pal-local", "pal-conditional", "pun", "kapur")
PAL = {
    PaperPicture("biplane"): (22, 21, 12, 24, 21),
    PaperPicture("lincoln", sides=(64, 64), max_value=31): (15, 16, 9, 16, 15),
    PaperPicture("chromosomes"): (19, 10, 17, 27, 20),
    PaperPicture("blurred-chromosome"): (32, 31, 41, 32, 33),
}
PAL_REPRODUCIBLE = "lincoln"  # the picture whose thresholds are known to be reproducible
# The parameters that select the paper's convention, by method. They are tried where the default differs from the table.
PAL_CONVENTIONS = {"pal-local": "pairs=twice", "pal-conditional": "pairs=twice"}

# Quweider, Table 1: the gray picture, with its number of levels.
QUWEIDER_GRAY = PaperPicture("lena", sides=(256, 256), level_count=230)
QUWEIDER_CLASSES = (8, 16, 32, 64, 128)  # the columns of Tables 2 and 3
# The priors for those numbers of classes: Table 2 for R, G and B, and Table 3 for V.
QUWEIDER = {
    PaperPicture("lena-rgb", sides=(256, 256)): {
        "r": (5.50, 4.75, 4.05, 3.302, 2.55),
        "g": (5.55, 4.90, 4.25, 3.53, 2.80),
        "b": (5.50, 4.75, 4.15, 3.4, 2.63),
        "v": (5.500, 4.700, 4.050, 3.290, 3.535),
    },
    PaperPicture("baboon-rgb", sides=(256, 256)): {
        "r": (6.60, 5.90, 5.19, 4.47, 3.63),
        "g": (6.72, 5.99, 5.30, 4.59, 3.83),
        "b": (6.60, 5.95, 5.25, 4.5, 3.84),
        "v": (6.700, 6.040, 5.310, 4.570, 3.739),
    },
    PaperPicture("f16-rgb", sides=(256, 256)): {
        "r": (5.83, 5.25, 4.52, 3.87, 3.08),
        "g": (5.99, 5.30, 4.60, 3.95, 3.17),
        "b": (6.30, 5.65, 5.00, 4.37, 3.10),
        "v": (5.600, 4.800, 4.120, 3.390, 2.690),
    },
}
QUWEIDER_FALL_TOLERANCE = 0.15  # how near a fall of the prior per doubling must be to count as "about" the paper's
QUWEIDER_MISPRINTS = {3.535: 2.535}  # printed: corrected. This prior for 128 classes is above that for 64
ORIGINAL_SIDES = (512, 512)  # the full size of the colour pictures, which Quweider used at 256x256

# Wang, Pan and Liu 2019, Table 4: the best Kapur scores that their search found, for 2 to 5 thresholds on the luma.
WANG_THRESHOLDS = (2, 3, 4, 5)
# MATLAB's rgb2gray. Our luma rounds a few pixels the other way, which moves the scores by up to 0.0004.
WANG_GRAY_WEIGHTS = (0.298936021293775, 0.587043074451121, 0.114020904255103)
WANG = {
    PaperPicture("lena-rgb", sides=ORIGINAL_SIDES): (12.3466, 15.3183, 18.0123, 20.6095),
    PaperPicture("f16-rgb", sides=ORIGINAL_SIDES): (12.2115, 15.5039, 18.3121, 20.9088),
    PaperPicture("baboon-rgb", sides=ORIGINAL_SIDES): (12.2178, 15.2792, 18.1267, 20.7896),
}
