"""The options that shape a result, for the library and the commands alike."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

from entropy_cli.core.calibration import format_pixel_size, parse_pixel_size
from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import Option, Stage, check_options, get_declared_options, option, require
from entropy_cli.core.records import frozen_record, lazy
from entropy_cli.core.text import join_shell_words, suggest_close_match

if TYPE_CHECKING:
    from entropy_cli.models.base import Model

DEFAULT_METHOD = "kapur"
DEFAULT_LEVELS = 8  # the classes of `quantize`
MODEL_METHOD = "fixed:t=0.5"  # the default on a model's probabilities
_MAX_CLASS_COUNTS = 256  # that one `compare` tries, which bounds its work

# The headings of --help, in their usual order. A command may put headings of its own before them.
METHOD = "Finding the objects"
ADJUSTING = "Adjusting the threshold"
PIXELS = "Choosing which pixels to use"
FILTERS = "Preparing the image"
SEARCH = "Adjusting the search in the histogram"
CLEANUP = "Cleaning up the mask"
SPLITTING = "Separating objects that touch"
MEASURING = "Choosing what to measure"
INPUTS = "Reading the inputs"
OUTPUT = "Writing the results"
RUNNING = "Controlling the run"
HELP_GROUPS = (METHOD, ADJUSTING, PIXELS, FILTERS, SEARCH, CLEANUP, SPLITTING, MEASURING, INPUTS, OUTPUT, RUNNING)

# The sets of commands that take an option.
EVERY_COMMAND = ("threshold", "quantize", "compare", "measure", "tune")
_FOR_MASKS = ("threshold", "compare", "measure")
_FOR_CLASSES = ("quantize", "compare")
_FOR_SPLITTING = ("measure", "tune")
_TUNABLE = (*_FOR_MASKS, "tune")

DERIVED_CHANNELS = ("hematoxylin", "eosin", "dab", "exg", "hue", "saturation", "lab-l", "lab-a", "lab-b")  # of RGB
CHANNELS = ("luma", "r", "g", "b", "alpha", *DERIVED_CHANNELS)
_CHANNEL_ALIASES = {"gray": "luma", "red": "r", "green": "g", "blue": "b", "haematoxylin": "hematoxylin"}

# What `--properties` can add to objects.csv.
SHAPE_PROPERTIES = (
    "feret_diameter_max", "feret_diameter_min", "axis_major_length", "axis_minor_length", "eccentricity", "solidity",
    "orientation", "area_convex", "area_filled", "area_bbox", "extent", "euler_number", "perimeter_crofton",
    "length", "width",
)  # fmt: skip
VALUE_PROPERTIES = ("std", "median")  # of each channel
PROPERTIES = (*SHAPE_PROPERTIES, *VALUE_PROPERTIES)


def normalise_channel_name(text: str) -> str:
    """Return a `--channel` in its one spelling: an index, one of `CHANNELS`, or else a name that a file may use."""
    text = text.strip()
    require(text and not text.startswith("-"), f"--channel takes a name or an index from 0, not '{text}'")
    if text.isascii() and text.isdigit():
        return str(int(text))
    name = _CHANNEL_ALIASES.get(text.lower(), text.lower())
    return name if name in CHANNELS else text


def derive_channel_name(piece: str) -> str:
    """Return a channel's name from the piece of its files' names that `--channel-files` lists: "w1" for "_w1*".

    A bare number would be taken for an index, so it gets an underscore in front.
    """
    name = piece.replace("*", "").strip("_-. ")
    return f"_{name}" if name.isdigit() else name


def parse_exact_number(text: str) -> int | float:
    """Parse a finite number, or raise `ValueError`. A whole number becomes an int, and so keeps all its digits."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    with suppress(ValueError):
        return int(text)
    return value


class Bounds(NamedTuple):
    """The range of `--clamp`. An open end is infinite."""

    low: float = -math.inf
    high: float = math.inf

    def __str__(self) -> str:
        return ":".join("" if abs(bound) == math.inf else str(bound) for bound in self)


def _parse_bounds(text: str) -> Bounds:
    """Parse the LOW:HIGH of `--clamp`, of which one may be missing."""
    with suppress(ValueError):
        low, high = (part.strip() for part in text.split(":"))
        bounds = Bounds(parse_exact_number(low) if low else -math.inf, parse_exact_number(high) if high else math.inf)
        if (low or high) and bounds.low <= bounds.high:
            return bounds
    raise UsageError(f"--clamp must be LOW:HIGH, LOW: or :HIGH, with LOW at most HIGH, not '{text}'")


def parse_class_counts(text: str) -> tuple[int, ...]:
    """Parse `compare --levels`: a number of classes, a range such as 3-6, or a list of those with commas."""
    parts = [re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part) for part in text.split(",")]
    ranges = [range(int(part[1]), int(part[2] or part[1]) + 1) for part in parts if part]
    is_valid = len(ranges) == len(parts) and all(counts and counts[0] >= 2 for counts in ranges)
    require(
        is_valid and sum(map(len, ranges)) <= _MAX_CLASS_COUNTS,
        f"--levels must be at least 2, or a list of up to {_MAX_CLASS_COUNTS} such numbers, as in 3-6 or 2,4,8; "
        f"not '{text}'",
    )
    return tuple(dict.fromkeys(count for counts in ranges for count in counts))


def _parse_pixel_value(text: str) -> float | str:
    """Parse an `--ignore`: a number, or the word "black" or "white"."""
    if text.lower() in ("black", "white"):
        return text.lower()
    for parse in (parse_exact_number, float):
        with suppress(ValueError):
            return parse(text)
    raise UsageError(f"--ignore must be a number, black or white, not '{text}'")


def _normalise_filter(text: str) -> str:
    """Return a `--filter` in its one spelling, KIND:SIZE. `filters/registry.py` checks that the kind exists."""
    kind, _, size = text.partition(":")
    with suppress(ValueError):
        return f"{kind.strip().lower()}:{str(parse_exact_number(size)).removesuffix('.0')}"
    raise UsageError(f"--filter must be KIND:SIZE, such as spots:9, not '{text}'")


def _load_model(model_or_path: Any) -> Model:
    """Return the model in a settings file, or the model itself if that is what was given."""
    from entropy_cli.models.registry import load_model

    return load_model(model_or_path)


def _normalise_pixel_size(text: str) -> str:
    """Check a `--pixel-size`, and return it in its one spelling."""
    return format_pixel_size(parse_pixel_size(text))


def _normalise_properties(text: str) -> str:
    """Check a list of `--properties` with commas, and return it in lower case and without spaces."""
    names = [name.strip().lower() for name in text.split(",")]
    for name in (name for name in names if name not in PROPERTIES):
        hint = suggest_close_match(name, PROPERTIES) or f"choose from {', '.join(PROPERTIES)}"
        raise UsageError(f"--properties has no '{name}'; {hint}")
    return ",".join(names)


def _check_name_pieces(text: str) -> str:
    """Return a `--channel-files` unchanged, if it lists two or more different pieces of a file's name."""
    pieces = text.split(",")
    is_valid = len(set(pieces)) == len(pieces) > 1 and all(piece.strip("*") for piece in pieces) and "/" not in text
    require(is_valid, f"--channel-files takes two or more different pieces of a file name, as in _w1,_w2; not '{text}'")
    return text


def _check_suffix(text: str) -> str:
    """Return a `--suffix` unchanged, if it is more than dots and spaces."""
    require(text.strip(". "), "--suffix needs some text")
    return text


def _setting(stage: Stage, group: str, kind: type | tuple[str, ...], help: str, **details: Any) -> Any:
    """Return a dataclass field that declares an option of `Settings`, first used in `stage` of the processing.

    `group` is its heading in `--help`, `kind` its type or choices, and `details` are further fields of `Option`.
    """
    return option(group, kind, help, stage=stage, **details)


METHOD_OPTION = Option(
    METHOD,
    str,
    "The method, as NAME or NAME:key=value. The command 'entthresh methods' lists them.",
    metavar="METHOD",
    flag="--method",
    short="-m",
)


# fmt: off
@frozen_record
class Settings:
    """Every option that shapes a result, checked and in its plain type. A pixel method is handed one.

    Each option is an attribute named as its flag is, such as `invert` or `min_area`. A wrong value, or options that do
    not go together, raise `EntthreshError`.

    Attributes
    ----------
    command : str
        The command that the settings are for.
    methods : tuple of str
        The methods as they were typed. An empty tuple stands for all that apply.
    more_levels : tuple of int
        Further numbers of classes, which `compare` tries after `levels`.

    Examples
    --------
    >>> from entropy_cli.plugin import Settings
    >>> settings = Settings(invert=True, min_area=20)
    >>> settings.invert, settings.cleans_up
    (True, True)
    """

    command: str = "threshold"
    methods: tuple[str, ...] = ()
    more_levels: tuple[int, ...] = ()

    invert: bool = _setting(Stage.CHANNEL, METHOD, bool, "The objects are darker than the background, as ink is.",
        commands=EVERY_COMMAND)
    levels: int | None = _setting(Stage.SEARCH, METHOD, int, "Divide into exactly N classes (shades); by default 8.",
        short="-n", metavar="N", low=2, commands=_FOR_CLASSES)
    prior: float | None = _setting(Stage.SEARCH, METHOD, float,
        "In place of -n, let the method choose the number of classes. A higher P gives fewer classes.",
        metavar="P", commands=("quantize",))
    window: int | None = _setting(Stage.SEARCH, ADJUSTING, int,
        "Find a threshold for each area of N by N pixels, to allow for uneven light.",
        metavar="N", low=8, commands=_FOR_MASKS)
    classes: int | None = _setting(Stage.SEARCH, ADJUSTING, int,
        "Divide the pixels into N classes of brightness. The objects are the brightest class, or with --invert the "
        "darkest.",
        metavar="N", low=2, commands=_FOR_MASKS)
    keep: int = _setting(Stage.SEARCH, ADJUSTING, int, "With --classes: count K classes as objects; by default 1.",
        default=1, metavar="K", low=1, commands=_FOR_MASKS)
    factor: float = _setting(Stage.ADJUST, ADJUSTING, float,
        "Multiply the threshold by F. With -m auto, -m page or --flatten, an F below 1 keeps fainter objects.",
        default=1.0, metavar="F", low=0.001, high=1000, commands=_FOR_MASKS)
    clamp: Bounds | None = _setting(Stage.ADJUST, ADJUSTING, str,
        "Keep the threshold between LOW and HIGH. Either may be omitted, as in 200: or :900.",
        metavar="LOW:HIGH", parse=_parse_bounds, pair=True, commands=_FOR_MASKS)

    channel: str | None = _setting(Stage.CHANNEL, PIXELS, str,
        "Use only this channel: give its number, counted from 0, or its name in the file, such as DAPI. For colour "
        "images there are also luma (brightness), r, g, b, alpha, hematoxylin, eosin, dab, exg (excess green), hue, "
        "saturation, lab-l, lab-a and lab-b. By default every channel is used, or the luma of a colour image.",
        metavar="NAME", parse=normalise_channel_name, commands=EVERY_COMMAND)
    model: Model | None = _setting(Stage.CHANNEL, METHOD, str,
        "Use the model that tune wrote to this file. It gives each pixel's probability of being an object, which is "
        f"thresholded in place of a channel. The default method is then {MODEL_METHOD}.",
        metavar="FILE", loads=_load_model, commands=_FOR_MASKS, kw_only=True)
    color: str | None = _setting(Stage.CHANNEL, PIXELS, ("rgb", "hsv", "gray"),
        "In a colour image, quantize red, green and blue separately (rgb, the default), only the brightness (hsv), or "
        "a gray copy (gray).",
        commands=("quantize",), in_library=False)
    mask: str | None = _setting(Stage.CHANNEL, PIXELS, str, "Use only the pixels where this mask is not black.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=EVERY_COMMAND)
    ignore: tuple[float | str, ...] = _setting(Stage.CHANNEL, PIXELS, str,
        "Ignore the pixels that have this value: a number, or the word black or white. May be repeated.",
        metavar="VALUE", parse=_parse_pixel_value, repeats=True, commands=EVERY_COMMAND)
    dpi: float | None = _setting(Stage.READ, INPUTS, float,
        "Assume this resolution for inputs that state none. PDF pages that need rendering are rendered at it.",
        metavar="N", low=1, high=100000, commands=EVERY_COMMAND)
    pixel_size: str | None = _setting(Stage.READ, INPUTS, str,
        "The size of a pixel in the specimen, which replaces the size that the file states. Write it as 0.65um, or as "
        "X,Y or X,Y,Z and then the unit.",
        metavar="SIZE", parse=_normalise_pixel_size, commands=EVERY_COMMAND, kw_only=True)
    channel_files: str | None = _setting(Stage.READ, INPUTS, str,
        "Files whose names differ only in these pieces, such as _w1,_w2, are the channels of one image. A * stands for "
        'the rest of the name, as in "_w1*,_w2*".',
        metavar="A,B", parse=_check_name_pieces, commands=EVERY_COMMAND, kw_only=True)
    scope: str = _setting(Stage.SEARCH, ADJUSTING, ("frame", "file", "batch"),
        "Find one threshold for each frame (the default), for each file, or for the whole batch of inputs.",
        default="frame")

    filter: tuple[str, ...] = _setting(Stage.FILTER, FILTERS, str,
        "Enhance one kind of object with spots:DIAMETER, lines:WIDTH or texture:WIDTH, or remove specks with "
        "median:WIDTH. Sizes are in pixels. May be repeated.",
        metavar="KIND:SIZE", parse=_normalise_filter, repeats=True, commands=_TUNABLE, kw_only=True)
    blur: float = _setting(Stage.FILTER, FILTERS, float, "Smooth away noise with a Gaussian blur of SIGMA pixels.",
        default=0.0, metavar="SIGMA", low=0, high=100, commands=EVERY_COMMAND)
    flatten: bool = _setting(Stage.FLATTEN, FILTERS, bool, "Even out the background.")
    flatten_scale: int | None = _setting(Stage.FLATTEN, FILTERS, int,
        "Even out the background, keeping objects up to N pixels thick.",
        metavar="N", low=3, commands=EVERY_COMMAND)

    min_fraction: float = _setting(Stage.SEARCH, SEARCH, float,
        "Every class must hold at least this fraction of the pixels, such as 0.01.",
        default=0.0, metavar="F", low=0, high=0.5)
    smooth: bool = _setting(Stage.SEARCH, SEARCH, bool, "Smooth a ragged histogram before searching it.")
    bins: int | None = _setting(Stage.SEARCH, SEARCH, int,
        "Sort the values into N equal bins; other tools often use 256.",
        metavar="N", low=2, high=65536)

    despeckle: bool = _setting(Stage.CLEAN_UP, CLEANUP, bool, "Remove lone pixels from the mask.", commands=_TUNABLE)
    fill_holes: bool = _setting(Stage.CLEAN_UP, CLEANUP, bool, "Fill the holes in objects.", commands=_TUNABLE)
    min_area: int | None = _setting(Stage.SELECT, CLEANUP, int, "Drop objects of fewer than N pixels.",
        metavar="N", low=0, commands=_TUNABLE)
    max_area: int | None = _setting(Stage.SELECT, CLEANUP, int, "Drop objects of more than N pixels.",
        metavar="N", low=1, commands=_TUNABLE)
    clear_border: bool = _setting(Stage.SELECT, CLEANUP, bool,
        "Drop objects that are cut off by the edge of the image or of --mask.",
        commands=_TUNABLE)

    split: bool = _setting(Stage.SPLIT, SPLITTING, bool, "Split objects that touch.", commands=_FOR_SPLITTING)
    split_scale: float | None = _setting(Stage.SPLIT, SPLITTING, float,
        "Split objects that touch, taking each to be about N pixels across.",
        metavar="N", low=1, high=10000, commands=_FOR_SPLITTING)
    split_by: str | None = _setting(Stage.SPLIT, SPLITTING, ("shape", "seams"),
        "Split objects at the necks between round shapes (shape), or along the dim lines between them (seams). The "
        "default is shape, unless a model from tune has learned to split them.",
        commands=_FOR_SPLITTING, kw_only=True)
    volume: bool = _setting(Stage.MEASURE, MEASURING, bool,
        "Measure in 3D: treat a stack, or a folder of slices, as one volume with one threshold.",
        commands=("measure",))
    labels: str | None = _setting(Stage.MEASURE, METHOD, str,
        "Take the objects from these masks or label images, instead of thresholding.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=("measure",))
    within: str | None = _setting(Stage.MEASURE, MEASURING, str,
        "Count the objects inside each larger object of these label images, such as the spots in each nucleus.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=("measure",), kw_only=True)
    seeds: str | None = _setting(Stage.MEASURE, SPLITTING, str,
        "Divide the mask into one object for each label in these label images, such as one cell for each nucleus.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False, commands=("measure",), kw_only=True)
    ring: float | None = _setting(Stage.MEASURE, MEASURING, float,
        "Also measure the background, and a ring N pixels wide around each object, such as the cytoplasm around a "
        "nucleus.",
        metavar="N", low=1, high=1000, commands=("measure",), kw_only=True)
    properties: tuple[str, ...] = _setting(Stage.MEASURE, MEASURING, str,
        f"Add any of these columns to objects.csv: {', '.join(PROPERTIES)}.",
        metavar="A,B", parse=_normalise_properties, repeats=True, commands=("measure",), kw_only=True)
    named_columns: bool = _setting(Stage.MEASURE, MEASURING, bool,
        "Name the columns after the channels: mean_GFP in place of mean_1.",
        commands=("measure",), kw_only=True)

    outlines: str | None = _setting(Stage.WRITE, OUTPUT, ("geojson", "roi"),
        "Also write the objects' outlines: geojson for QuPath and GIS programs, or roi for Fiji's ROI Manager.",
        commands=("measure",), kw_only=True)
    values: str = _setting(Stage.WRITE, OUTPUT, ("mean", "labels", "spread", "cells"),
        "Fill each class with its mean value (mean, the default), its number (labels), or one of evenly spaced shades "
        "from black to white (spread). With cells, each combination of a red, a green and a blue class gets its mean "
        "colour, which is closer to a photograph.",
        default="mean", commands=("quantize",), in_library=False)
    indexed: bool = _setting(Stage.WRITE, OUTPUT, bool,
        "Write a palette PNG, which is about half the size and holds up to 256 colours.",
        commands=("quantize",), in_library=False)
    bilevel: bool = _setting(Stage.WRITE, OUTPUT, bool, "Write small 1-bit files. A TIFF gets Group 4 compression.",
        commands=("threshold", "measure"), hidden_in=("measure",), in_library=False)
    keep_pictures: bool = _setting(Stage.WRITE, OUTPUT, bool,
        "With -m page and a PDF as the output: a page that looks like a photograph stays in gray or colour.",
        commands=("threshold",), in_library=False, kw_only=True)
    suffix: str | None = _setting(Stage.WRITE, OUTPUT, str,
        "Put TEXT in the outputs' names in place of the method, as in scan.TEXT.png, so that the results of several "
        "settings can share a folder.",
        metavar="TEXT", parse=_check_suffix, in_library=False)
    # fmt: on

    def __post_init__(self) -> None:
        """Convert each option to its type, and refuse options that do not go together."""
        if self.command == "compare" and isinstance(self.levels, str | list | tuple | range):
            text = self.levels if isinstance(self.levels, str) else ",".join(map(str, self.levels))
            first, *more = parse_class_counts(text)
            object.__setattr__(self, "levels", first)
            object.__setattr__(self, "more_levels", tuple(more))
        check_options(self)
        if self.command == "quantize" and self.levels is None and self.prior is None:
            object.__setattr__(self, "levels", DEFAULT_LEVELS)
        require(self.levels is None or self.prior is None, "give either --levels or --prior, not both")
        if self.quantizes:
            for name, declared in get_declared_options(Settings).items():
                is_for_masks = "threshold" in declared.commands and "quantize" not in declared.commands
                is_given = getattr(self, name) != declared.default
                require(not (is_for_masks and is_given), f"{declared.flag} is for masks, not for several classes")
        require(self.classes or self.keep == 1, "--keep goes with --classes")
        require(self.keep < (self.classes or 2), "--keep must be less than --classes, or there would be no background")
        require((self.min_area or 0) <= (self.max_area or math.inf), "--min-area must not exceed --max-area")
        if self.window and self.scope != "frame":
            raise UsageError("--window gives each frame its own thresholds, so it cannot go with --scope")
        if self.channel and self.model and len(self.model.channels) > 1:
            raise UsageError(f"the model reads {', '.join(self.model.channels)}, so it cannot go with --channel")
        if self.channel and self.color in ("rgb", "hsv"):
            raise UsageError(f"--channel picks one plane, so it cannot go with --color {self.color}")

    def uses(self, *stages: Stage) -> bool:
        """Return whether any option of these stages, such as `Stage.FILTER`, is neither its default nor zero."""
        defaults = get_defaults(*stages)
        return any((value := getattr(self, name)) and value != defaults[name] for name in defaults)

    def reset(self, *stages: Stage) -> Settings:
        """Return these settings with every option of these stages back at its default."""
        return replace(self, **get_defaults(*stages))

    def reset_after(self, stage: Stage) -> Settings:
        """Return the settings up to and including this stage; the options of later stages are at their defaults."""
        return self.reset(*(later for later in Stage if later > stage))

    def for_each_count(self) -> list[Settings]:
        """Return a copy of these settings for each number of classes that `compare` is to try."""
        counts = (self.levels, *self.more_levels)
        return [replace(self, levels=count, more_levels=()) for count in counts] if self.more_levels else [self]

    @property
    def quantizes(self) -> bool:
        """Whether the result is several classes, and not a mask."""
        return self.levels is not None or self.prior is not None

    @property
    def flattens(self) -> bool:
        """Whether the background is to be evened out."""
        return self.uses(Stage.FLATTEN)

    @property
    def cleans_up(self) -> bool:
        """Whether the mask is changed after the threshold, other than by splitting."""
        return self.uses(Stage.CLEAN_UP, Stage.SELECT)

    @property
    def drops_objects(self) -> bool:
        """Whether objects are dropped for their area or for touching the border."""
        return self.uses(Stage.SELECT)

    @property
    def splits(self) -> bool:
        """Whether objects that touch are to be split."""
        return self.uses(Stage.SPLIT)

    @property
    def steers(self) -> bool:
        """Whether `--factor` or `--clamp` moves the threshold that the method finds."""
        return self.uses(Stage.ADJUST)

    @property
    def split_method(self) -> str:
        """How `--split` splits objects: by "shape", along "seams", or from the seeds that the "model" predicts."""
        return self.split_by or ("model" if self.model and self.model.seed_planes else "shape")

    @property
    def parting(self) -> str:
        """How touching objects are split: `split_method` under an older name that plugins may use.

        It says "cores" where that says "model".
        """
        return self.split_method.replace("model", "cores")

    @property
    def property_names(self) -> list[str]:
        """The names in all of `--properties`, each once."""
        return list(dict.fromkeys(name for names in self.properties for name in names.split(",")))

    @property
    def channel_pieces(self) -> list[str]:
        """The pieces of file names in `--channel-files`, one for each channel."""
        return self.channel_files.split(",") if self.channel_files else []

    def with_piece_for_number(self) -> Settings:
        """Return these settings with a number in `--channel` read as a piece of file names, if it is among them.

        With `--channel-files _1,_2`, `--channel 1` then means the files with "_1", and not the channel of index 1.
        """
        piece_names = map(derive_channel_name, self.channel_pieces)
        names = [name for name in piece_names if name[1:].isdigit() and name[0] == "_"]
        meant = [name for name in names if str(int(name[1:])) == self.channel]
        return replace(self, channel=meant[0]) if meant else self

    @property
    def pools_each_file(self) -> bool:
        """Whether all frames of a file get one threshold, as under `--scope file` and `--volume`."""
        return not self.labels and (self.scope == "file" or (self.volume and self.scope == "frame"))

    @property
    def needs_pixels(self) -> bool:
        """Whether some option needs an image, and cannot work on a bare histogram."""
        return bool(self.model or self.window or self.cleans_up or self.uses(Stage.FILTER, Stage.FLATTEN))

    def words(self, method: str) -> str:
        """Return the command-line options that repeat `method` with these settings, as a shell-quoted string."""
        return join_shell_words(self.arguments(method))

    def arguments(self, method: str) -> list[str]:
        """Return the command-line arguments that repeat one method's result, unquoted."""
        return self._option_arguments if self.labels else ["-m", method, *self._option_arguments]

    @lazy
    def _option_arguments(self) -> list[str]:
        """The command-line arguments for the options that are not at their defaults."""
        declared = get_declared_options(Settings)
        return [word for name in declared for word in declared[name].format_arguments(getattr(self, name))]


@cache
def get_defaults(*stages: Stage) -> dict[str, Any]:
    """Return the default of each option of these stages, by the option's name."""
    options = get_declared_options(Settings).items()
    return {name: declared.default for name, declared in options if declared.stage in stages}
