"""The options that shape a result, for the library and the commands alike."""

from __future__ import annotations

import shlex
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from entropy_cli.core.errors import UsageError
from entropy_cli.core.options import check_options, option, options_of, require

DEFAULT_LEVELS = 8
METHOD, PIXELS, FILTERS, SEARCH, CLEANUP = "Method", "Which pixels", "Preparing the image", "The search", "Clean-up"
INPUTS, OUTPUT, RUNNING = "Inputs", "Output", "Running"
HELP_GROUPS = (METHOD, PIXELS, FILTERS, SEARCH, CLEANUP, INPUTS, OUTPUT, RUNNING)
_FOR_MASKS, _FOR_CLASSES = ("threshold", "compare"), ("quantize", "compare")
_CHANNELS = {"gray": "luma", "red": "r", "green": "g", "blue": "b"}


def _channel(text: str) -> str:
    if text.isascii() and text.isdigit():
        return str(int(text))
    name = _CHANNELS.get(text.lower(), text.lower())
    require(name in ("luma", "r", "g", "b", "alpha"), f"'{text}' is not luma, r, g, b, alpha or an index from 0")
    return name


def _pixel_value(text: str) -> float | str:
    if text.lower() in ("black", "white"):
        return text.lower()
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    raise UsageError(f"'{text}' is not a number, black or white")


def _suffix(text: str) -> str:
    require(text.strip(". "), "--suffix needs some text")
    return text


# fmt: off
@dataclass(frozen=True)
class Settings:
    command: str = "threshold"
    methods: tuple[str, ...] = ()  # as typed; none stands for all that apply

    invert: bool = option(METHOD, bool, "The objects are darker than the background, as ink is.")
    levels: int | None = option(METHOD, int, "Split into exactly N classes; quantize makes 8 unless told.",
        short="-n", metavar="N", low=2, commands=_FOR_CLASSES)
    prior: float | None = option(METHOD, float, "Let the method choose the number of classes: a higher P gives fewer.",
        metavar="P", commands=("quantize",))
    window: int | None = option(METHOD, int, "Find a threshold for each area of N by N pixels, for uneven light.",
        metavar="N", low=8, commands=_FOR_MASKS)

    channel: str | None = option(PIXELS, str, "luma (brightness; the default), r, g, b, alpha, or a number from 0.",
        metavar="NAME", parse=_channel)
    color: str | None = option(PIXELS, ("rgb", "hsv", "gray"),
        "Quantize red, green and blue each (the default), only their brightness, or a gray copy.",
        commands=("quantize",), in_library=False)
    mask: str | None = option(PIXELS, str, "Look only where this mask is not black.",
        metavar="FILE_OR_DIR", path={"exists": True}, in_library=False)
    ignore: tuple[float | str, ...] = option(PIXELS, str, "Leave out pixels of this value, black or white. Repeats.",
        metavar="VALUE", parse=_pixel_value, repeats=True)
    scope: str = option(PIXELS, ("frame", "file", "batch"),
        "One threshold for each frame (the default), for each stack, or for all inputs together.",
        default="frame", in_library=False)

    blur: float = option(FILTERS, float, "Smooth away noise, over about SIGMA pixels.",
        default=0.0, metavar="SIGMA", low=0, high=100)
    flatten: bool = option(FILTERS, bool, "Even out the background.")
    flatten_scale: int | None = option(FILTERS, int, "The same, keeping objects up to N pixels thick.",
        metavar="N", low=3)

    min_fraction: float = option(SEARCH, float, "Every class must hold this share of the pixels, such as 0.01.",
        default=0.0, metavar="F", low=0, high=0.5)
    smooth: bool = option(SEARCH, bool, "Smooth a ragged histogram first.")
    bins: int | None = option(SEARCH, int, "Sort the values into N equal bins; Fiji uses 256.",
        metavar="N", low=2, high=65536)

    despeckle: bool = option(CLEANUP, bool, "Remove lone pixels from the mask.", commands=_FOR_MASKS)

    values: str = option(OUTPUT, ("mean", "labels", "spread"),
        "Paint each class with its mean (the default), with its number, or evenly from black to white.",
        default="mean", commands=("quantize",), in_library=False)
    bilevel: bool = option(OUTPUT, bool, "Write small 1-bit files; Group 4 in TIFF.",
        commands=("threshold",), in_library=False)
    suffix: str | None = option(OUTPUT, str, "Name outputs STEM.TEXT.EXT, so that several settings can share a folder.",
        metavar="TEXT", parse=_suffix, in_library=False)
    # fmt: on

    def __post_init__(self) -> None:
        check_options(self)
        if self.command == "quantize" and self.levels is None and self.prior is None:
            object.__setattr__(self, "levels", DEFAULT_LEVELS)
        require(self.levels is None or self.prior is None, "give either --levels or --prior, not both")
        for_masks = self.window or self.despeckle
        require(not (self.quantizes and for_masks), "--window and --despeckle are for masks, not for several classes")
        if self.window and self.scope != "frame":
            raise UsageError("--window gives each frame its own thresholds, so it cannot go with --scope")
        if self.channel and self.color in ("rgb", "hsv"):
            raise UsageError(f"--channel picks one plane, so it cannot go with --color {self.color}")

    @property
    def quantizes(self) -> bool:
        return self.levels is not None or self.prior is not None

    @property
    def flattens(self) -> bool:
        return bool(self.flatten or self.flatten_scale)

    @property
    def cleans_up(self) -> bool:
        return self.despeckle

    @property
    def needs_pixels(self) -> bool:
        return bool(self.blur or self.flattens or self.window or self.cleans_up)

    def words(self, method: str) -> str:
        """What to type for one method's result: the `settings` column."""
        return f"-m {shlex.quote(method)} {self._words}".rstrip()

    @cached_property
    def _words(self) -> str:
        return shlex.join(word for name, one in options_of(Settings).items() for word in one.words(getattr(self, name)))
