"""The options that shape a result, for the library and the commands alike."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

from entropy_cli.core.calibration import parse_pixel_size, size_as_text
from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import Option, check_options, option, options_of, require
from entropy_cli.core.records import lazy
from entropy_cli.core.text import join_words, near_miss

if TYPE_CHECKING:
    from entropy_cli.core.learned_model import Model

DEFAULT_METHOD, DEFAULT_LEVELS = "kapur", 8
MODEL_METHOD = "fixed:t=0.5"  # the default on a learned channel
SPLITTING = ("split", "split_scale", "split_by")
METHOD, PIXELS, FILTERS, SEARCH, CLEANUP = "Method", "Which pixels", "Preparing the image", "The search", "Clean-up"
OBJECTS, INPUTS, OUTPUT, RUNNING = "Objects", "Inputs", "Output", "Running"
HELP_GROUPS = (METHOD, OBJECTS, PIXELS, FILTERS, SEARCH, CLEANUP, INPUTS, OUTPUT, RUNNING)
_FOR_MASKS, _FOR_CLASSES = ("threshold", "compare", "measure"), ("quantize", "compare")
_TUNABLE, EVERY_COMMAND = (*_FOR_MASKS, "tune"), ("threshold", "quantize", "compare", "measure", "tune")
_SPLITTING = ("measure", "tune")
DERIVED_CHANNELS = ("hematoxylin", "eosin", "dab", "exg", "hue", "saturation", "lab-l", "lab-a", "lab-b")
CHANNELS = ("luma", "r", "g", "b", "alpha", *DERIVED_CHANNELS)
SHAPE_PROPERTIES = (
    "feret_diameter_max", "feret_diameter_min", "axis_major_length", "axis_minor_length", "eccentricity", "solidity",
    "orientation", "area_convex", "area_filled", "area_bbox", "extent", "euler_number", "perimeter_crofton",
)  # fmt: skip
VALUE_PROPERTIES = ("std", "median")  # of each channel
PROPERTIES = (*SHAPE_PROPERTIES, *VALUE_PROPERTIES)
_ALIASES = {"gray": "luma", "red": "r", "green": "g", "blue": "b", "haematoxylin": "hematoxylin"}


def channel_name(text: str) -> str:
    """An index, one of `CHANNELS`, or else a name that a file may have for a channel."""
    text = text.strip()
    require(text and not text.startswith("-"), f"--channel takes a name or an index from 0, not '{text}'")
    if text.isascii() and text.isdigit():
        return str(int(text))
    name = _ALIASES.get(text.lower(), text.lower())
    return name if name in CHANNELS else text


def name_of_piece(piece: str) -> str:
    """The name of the channel whose files have this piece of `--channel-files`. No name is a bare number."""
    name = piece.replace("*", "").strip("_-. ")
    return f"_{name}" if name.isdigit() else name


def exact_number(text: str) -> int | float:
    """Whole numbers keep all their digits. Raises `ValueError` for anything that is not a finite number."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    with suppress(ValueError):
        return int(text)
    return value


class Bounds(NamedTuple):
    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        return ":".join("" if abs(bound) == math.inf else str(bound) for bound in self)


def _bounds(text: str) -> Bounds:
    with suppress(ValueError):
        low, high = (part.strip() for part in text.split(":"))
        bounds = Bounds(exact_number(low) if low else -math.inf, exact_number(high) if high else math.inf)
        if (low or high) and bounds.low <= bounds.high:
            return bounds
    raise UsageError(f"--clamp must be LOW:HIGH, LOW: or :HIGH, with LOW at most HIGH, not '{text}'")


def class_counts(text: str) -> tuple[int, ...]:
    """From a number, a range such as 3-6, or a list of those with commas."""
    parts = [re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part) for part in text.split(",")]
    ranges = [range(int(part[1]), int(part[2] or part[1]) + 1) for part in parts if part]
    is_valid = len(ranges) == len(parts) and all(one and one[0] >= 2 for one in ranges) and sum(map(len, ranges)) <= 256
    require(is_valid, f"--levels must be at least 2, or up to 256 such numbers, as in 3-6 or 2,4,8; not '{text}'")
    return tuple(dict.fromkeys(count for one in ranges for count in one))


def _pixel_value(text: str) -> float | str:
    if text.lower() in ("black", "white"):
        return text.lower()
    for kind in (exact_number, float):
        with suppress(ValueError):
            return kind(text)
    raise UsageError(f"--ignore must be a number, black or white, not '{text}'")


def _filter(text: str) -> str:
    """In one spelling. Which kinds there are is for `filters/registry.py` to say."""
    kind, _, size = text.partition(":")
    with suppress(ValueError):
        return f"{kind.strip().lower()}:{str(exact_number(size)).removesuffix('.0')}"
    raise UsageError(f"--filter must be KIND:SIZE, such as spots:9, not '{text}'")


def _model(given: Any) -> Model:
    from entropy_cli.core.learned_model import load_model

    return load_model(given)


def _pixel_size(text: str) -> str:
    """In one spelling."""
    return size_as_text(parse_pixel_size(text))


def _properties(text: str) -> str:
    names = [name.strip().lower() for name in text.split(",")]
    for name in (name for name in names if name not in PROPERTIES):
        hint = near_miss(name, PROPERTIES) or f"it has {', '.join(PROPERTIES)}"
        raise UsageError(f"--properties has no '{name}'; {hint}")
    return ",".join(names)


def _name_pieces(text: str) -> str:
    pieces = text.split(",")
    is_valid = len(set(pieces)) == len(pieces) > 1 and all(piece.strip("*") for piece in pieces) and "/" not in text
    require(is_valid, f"--channel-files takes two or more different pieces of a file name, as in _w1,_w2; not '{text}'")
    return text


def _suffix(text: str) -> str:
    require(text.strip(". "), "--suffix needs some text")
    return text


METHOD_OPTION = Option(
    METHOD, str, "NAME or NAME:key=value, from 'entthresh methods'.", metavar="METHOD", flag="--method", short="-m"
)


# fmt: off
@dataclass(frozen=True)
class Settings:
    command: str = "threshold"
    methods: tuple[str, ...] = ()  # as typed; none stands for all that apply
    more_levels: tuple[int, ...] = ()  # further numbers of classes, which `compare` tries after `levels`

    invert: bool = option(METHOD, bool, "The objects are darker than the background, as ink is.",
        commands=EVERY_COMMAND)
    levels: int | None = option(METHOD, int, "Divide into exactly N classes; by default 8.",
        short="-n", metavar="N", low=2, commands=_FOR_CLASSES)
    prior: float | None = option(METHOD, float, "Let the method choose the number of classes: a higher P gives fewer.",
        metavar="P", commands=("quantize",))
    window: int | None = option(METHOD, int, "Find a threshold for each area of N by N pixels, for uneven light.",
        metavar="N", low=8, commands=_FOR_MASKS)
    classes: int | None = option(METHOD, int,
        "Divide into N classes; the objects are the brightest, or with --invert the darkest.",
        metavar="N", low=2, commands=_FOR_MASKS)
    keep: int = option(METHOD, int, "With --classes: the objects are K of them, not one.",
        default=1, metavar="K", low=1, commands=_FOR_MASKS)
    factor: float = option(METHOD, float,
        "Multiply the threshold by F. With auto, page or --flatten, F below 1 keeps fainter objects.",
        default=1.0, metavar="F", low=0.001, high=1000, commands=_FOR_MASKS)
    clamp: Bounds | None = option(METHOD, str, "Keep the threshold within these bounds; either may be left out.",
        metavar="LOW:HIGH", parse=_bounds, pair=True, commands=_FOR_MASKS)

    channel: str | None = option(PIXELS, str,
        "A channel's number from 0, or its own name; or luma (brightness), r, g, b, alpha, hematoxylin, eosin, "
        "dab, exg (excess green), hue, saturation, lab-l, lab-a or lab-b. The default is every channel, or of colour "
        "the luma.",
        metavar="NAME", parse=channel_name, commands=EVERY_COMMAND)
    model: Model | None = option(PIXELS, str,
        "In place of a channel: how likely each pixel is to be an object, by the model that tune wrote to this file. "
        f"The default method is then {MODEL_METHOD}.",
        metavar="FILE", loads=_model, commands=_FOR_MASKS, kw_only=True)
    color: str | None = option(PIXELS, ("rgb", "hsv", "gray"),
        "Quantize red, green and blue each (the default), only their brightness, or a gray copy.",
        commands=("quantize",), in_library=False)
    mask: str | None = option(PIXELS, str, "Look only where this mask is not black.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=EVERY_COMMAND)
    ignore: tuple[float | str, ...] = option(PIXELS, str, "Leave out pixels of this value, black or white. Repeats.",
        metavar="VALUE", parse=_pixel_value, repeats=True, commands=EVERY_COMMAND)
    dpi: float | None = option(INPUTS, float, "The resolution of inputs that state none; PDF pages are drawn at it.",
        metavar="N", low=1, high=100000, commands=EVERY_COMMAND)
    pixel_size: str | None = option(INPUTS, str,
        "A pixel's size in the specimen, in place of the file's: 0.65um, or X,Y or X,Y,Z and then the unit.",
        metavar="SIZE", parse=_pixel_size, commands=EVERY_COMMAND, kw_only=True)
    channel_files: str | None = option(INPUTS, str,
        "Files whose names differ only in these pieces, such as _w1,_w2, are the channels of one image. A * stands for "
        'the rest of the name, as in "_w1*,_w2*".',
        metavar="A,B", parse=_name_pieces, in_library=False, commands=EVERY_COMMAND, kw_only=True)
    scope: str = option(PIXELS, ("frame", "file", "batch"),
        "One threshold for each frame (the default), for each stack, or for all inputs together.",
        default="frame")

    filter: tuple[str, ...] = option(FILTERS, str,
        "Bring out what the objects are: spots:DIAMETER, lines:WIDTH or texture:WIDTH; or remove specks with "
        "median:WIDTH. Sizes are in pixels. Repeats.",
        metavar="KIND:SIZE", parse=_filter, repeats=True, commands=_TUNABLE, kw_only=True)
    blur: float = option(FILTERS, float, "Smooth away noise, over about SIGMA pixels.",
        default=0.0, metavar="SIGMA", low=0, high=100, commands=EVERY_COMMAND)
    flatten: bool = option(FILTERS, bool, "Even out the background.")
    flatten_scale: int | None = option(FILTERS, int, "Even out the background, keeping objects up to N pixels thick.",
        metavar="N", low=3, commands=EVERY_COMMAND)

    min_fraction: float = option(SEARCH, float, "Every class must hold this share of the pixels, such as 0.01.",
        default=0.0, metavar="F", low=0, high=0.5)
    smooth: bool = option(SEARCH, bool, "Smooth a ragged histogram first.")
    bins: int | None = option(SEARCH, int, "Sort the values into N equal bins; other tools often use 256.",
        metavar="N", low=2, high=65536)

    despeckle: bool = option(CLEANUP, bool, "Remove lone pixels from the mask.", commands=_TUNABLE)
    fill_holes: bool = option(CLEANUP, bool, "Fill the holes in objects.", commands=_TUNABLE)
    min_area: int | None = option(CLEANUP, int, "Drop objects of fewer than N pixels.",
        metavar="N", low=0, commands=_TUNABLE)
    max_area: int | None = option(CLEANUP, int, "Drop objects of more than N pixels.",
        metavar="N", low=1, commands=_TUNABLE)
    clear_border: bool = option(CLEANUP, bool, "Drop objects that the edge of the image or of --mask cuts off.",
        commands=_TUNABLE)

    split: bool = option(OBJECTS, bool, "Part objects that touch.", commands=_SPLITTING)
    split_scale: float | None = option(OBJECTS, float, "Part them, if they are about N pixels across.",
        metavar="N", low=1, high=10000, commands=_SPLITTING)
    split_by: str | None = option(OBJECTS, ("shape", "seams"),
        "Part them at the necks of round shapes, or along the dim seams between objects. The default is shape, or a "
        "model's cores if it has learned them.",
        commands=_SPLITTING, kw_only=True)
    volume: bool = option(OBJECTS, bool, "Take a stack, or a folder of slices, for one volume with one threshold.",
        commands=("measure",))
    labels: str | None = option(OBJECTS, str, "Measure these masks or label images, instead of thresholding.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=("measure",))
    within: str | None = option(OBJECTS, str, "Count the objects in each of these larger ones: spots per nucleus.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=("measure",), kw_only=True)
    properties: tuple[str, ...] = option(OBJECTS, str, f"More columns for each object: {', '.join(PROPERTIES)}.",
        metavar="A,B", parse=_properties, repeats=True, commands=("measure",), kw_only=True)
    named_columns: bool = option(OBJECTS, bool, "Call the columns after the channels' names: mean_GFP, not mean_1.",
        commands=("measure",), kw_only=True)

    outlines: str | None = option(OUTPUT, ("geojson", "roi"),
        "Also write the objects' outlines: for QuPath and GIS, or for Fiji's ROI Manager.",
        commands=("measure",), kw_only=True)
    values: str = option(OUTPUT, ("mean", "labels", "spread", "cells"),
        "Paint each class with its mean (the default), with its number, or evenly from black to white; or paint each "
        "cell of red, green and blue with its own mean colour, which is closer to a photograph.",
        default="mean", commands=("quantize",), in_library=False)
    indexed: bool = option(OUTPUT, bool, "Write a palette PNG, at about half the size; for up to 256 colours.",
        commands=("quantize",), in_library=False)
    bilevel: bool = option(OUTPUT, bool, "Write small 1-bit files; Group 4 in TIFF.",
        commands=("threshold", "measure"), in_library=False)
    keep_pictures: bool = option(OUTPUT, bool,
        "In a PDF, a page that -m page takes for a photograph keeps its scan, in gray or colour.",
        commands=("threshold",), in_library=False, kw_only=True)
    suffix: str | None = option(OUTPUT, str, "Name outputs STEM.TEXT.EXT, so that several settings can share a folder.",
        metavar="TEXT", parse=_suffix, in_library=False)
    # fmt: on

    def __post_init__(self) -> None:
        if self.command == "compare" and isinstance(self.levels, str | list | tuple | range):
            text = self.levels if isinstance(self.levels, str) else ",".join(map(str, self.levels))
            first, *more = class_counts(text)
            object.__setattr__(self, "levels", first)
            object.__setattr__(self, "more_levels", tuple(more))
        check_options(self)
        if self.command == "quantize" and self.levels is None and self.prior is None:
            object.__setattr__(self, "levels", DEFAULT_LEVELS)
        require(self.levels is None or self.prior is None, "give either --levels or --prior, not both")
        if self.quantizes:
            for name, one in options_of(Settings).items():
                is_for_masks = "threshold" in one.commands and "quantize" not in one.commands
                is_given = getattr(self, name) != one.default
                require(not (is_for_masks and is_given), f"{one.flag} is for masks, not for several classes")
        require(self.classes or self.keep == 1, "--keep goes with --classes")
        require(self.keep < (self.classes or 2), "--keep must be less than --classes, or there would be no background")
        require((self.min_area or 0) <= (self.max_area or math.inf), "--min-area must not exceed --max-area")
        if self.window and self.scope != "frame":
            raise UsageError("--window gives each frame its own thresholds, so it cannot go with --scope")
        if self.channel and self.model and len(self.model.channels) > 1:
            raise UsageError(f"the model reads {', '.join(self.model.channels)}, so it cannot go with --channel")
        if self.channel and self.color in ("rgb", "hsv"):
            raise UsageError(f"--channel picks one plane, so it cannot go with --color {self.color}")

    def for_each_count(self) -> list[Settings]:
        """One for each number of classes that is to be tried."""
        counts = (self.levels, *self.more_levels)
        return [replace(self, levels=count, more_levels=()) for count in counts] if self.more_levels else [self]

    @property
    def quantizes(self) -> bool:
        return self.levels is not None or self.prior is not None

    @property
    def flattens(self) -> bool:
        return bool(self.flatten or self.flatten_scale)

    @property
    def cleans_up(self) -> bool:
        return self.despeckle or self.fill_holes or self.drops_objects

    @property
    def drops_objects(self) -> bool:
        return bool(self.min_area or self.max_area or self.clear_border)

    @property
    def splits(self) -> bool:
        return bool(self.split or self.split_scale or self.split_by)

    @property
    def parting(self) -> str:
        """How `--split` parts objects: by "shape", "seams" or "cores"."""
        return self.split_by or ("cores" if self.model and self.model.has_cores else "shape")

    @property
    def property_names(self) -> list[str]:
        return list(dict.fromkeys(name for names in self.properties for name in names.split(",")))

    @property
    def channel_pieces(self) -> list[str]:
        return self.channel_files.split(",") if self.channel_files else []

    def with_piece_for_number(self) -> Settings:
        """With `--channel 1` taken for the files of the piece _1, if there is such a piece."""
        names = [name for name in map(name_of_piece, self.channel_pieces) if name[1:].isdigit() and name[0] == "_"]
        meant = [name for name in names if str(int(name[1:])) == self.channel]
        return replace(self, channel=meant[0]) if meant else self

    @property
    def pools_each_file(self) -> bool:
        return not self.labels and (self.scope == "file" or (self.volume and self.scope == "frame"))

    @property
    def steers(self) -> bool:
        return self.factor != 1 or self.clamp is not None

    @property
    def needs_pixels(self) -> bool:
        return bool(self.model or self.filter or self.blur or self.flattens or self.window or self.cleans_up)

    def words(self, method: str) -> str:
        """What to type for one method's result: the `settings` column."""
        return join_words(self.arguments(method))

    def arguments(self, method: str) -> list[str]:
        return self._arguments if self.labels else ["-m", method, *self._arguments]

    @lazy
    def _arguments(self) -> list[str]:
        return [word for name, one in options_of(Settings).items() for word in one.words(getattr(self, name))]
