"""The two kinds of method, their parameters, and the decorators that declare them.

A *histogram method* is a function from the levels of a histogram to a *criterion*, which scores the ways to cut them. A
*pixel method* looks at the image itself, and makes a mask.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from entropy_cli.core.errors import RowWarning, UsageError
from entropy_cli.core.planes import Number, Plane
from entropy_cli.core.records import frozen_record, record
from entropy_cli.core.settings import Settings
from entropy_cli.methods.solution import Solution
from entropy_cli.search.criteria import Criterion, Pick
from entropy_cli.stats.gather import Statistic, StatisticsRequest
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.pairs import MAX_PAIR_LEVELS
from entropy_cli.stats.summary import MAX_DENSE_LEVELS


@frozen_record
class Parameter:
    """A parameter of a method, which a user sets as in `-m renyi:alpha=2`. `number` and `choice` make the usual kinds.

    Attributes
    ----------
    name : str
        Its name, in lower case. The method's function gets it as a keyword.
    default : object
        Its value if the user gives none.
    allowed : str
        The values that it takes, in words, for errors and for `entthresh methods`.
    convert : callable
        Turns the user's text into the value, and raises `ValueError` if that is not allowed.
    meaning : str
        A paragraph for `entthresh methods`, for a parameter that several methods have in common.

    Examples
    --------
    >>> from entropy_cli.plugin import Parameter
    >>> Parameter("rounds", 3, "a whole number", int).convert("12")
    12
    """

    name: str
    default: Any
    allowed: str
    convert: Callable[[str], Any]
    meaning: str = field(default="", kw_only=True)


def choice(name: str, *options: str, meaning: str = "") -> Parameter:
    """Declare a parameter that is one of several words.

    Parameters
    ----------
    name : str
        The parameter's name.
    *options : str
        The words, in lower case. The first is the default.
    meaning : str, optional
        A paragraph that explains it in `entthresh methods`.

    Returns
    -------
    Parameter

    Examples
    --------
    >>> from entropy_cli.plugin import choice
    >>> origin = choice("origin", "zero", "min")
    >>> origin.default, origin.allowed
    ('zero', 'zero or min')
    """
    return Parameter(name, options[0], " or ".join(options), lambda text: options[options.index(text)], meaning=meaning)


def number(name: str, default: float | None, low: float, high: float = math.inf) -> Parameter:
    """Declare a parameter that is a finite number, which a user writes plainly or as a power of two (`2^29.5`).

    Parameters
    ----------
    name : str
        The parameter's name.
    default : float or None
        Its value if the user gives none.
    low, high : float
        The lowest and the highest value allowed. By default there is no highest.

    Returns
    -------
    Parameter

    Examples
    --------
    >>> from entropy_cli.plugin import number
    >>> alpha = number("alpha", 0.5, 0, 30)
    >>> alpha.allowed, alpha.convert("2^3")
    ('a number from 0 to 30', 8.0)
    """

    def convert(text: str) -> float:
        """Parse the user's text as a float, and raise `ValueError` unless that is finite and within the range."""
        value = 2.0 ** float(text[2:]) if text.startswith("2^") else float(text)
        if not (low <= value <= high and math.isfinite(value)):
            raise ValueError(text)
        return value

    allowed = f"a number from {low:g} to {high:g}" if math.isfinite(high) else f"a number from {low:g} up"
    return Parameter(name, default, allowed, convert)


def declare_window_parameter(name: str, default: int, high: int) -> Parameter:
    """Declare a parameter for the side of a window, in pixels: an odd number from 3 to `high`."""
    sides = range(3, high + 1, 2)
    return Parameter(name, default, f"an odd number from 3 to {high}", lambda text: sides[sides.index(int(text))])


# The window in which a statistic looks at each pixel's surroundings.
WINDOW_PARAMETER = declare_window_parameter("window", 3, 31)


@frozen_record
class Method:
    """A histogram method, with its description. The decorator `method` makes one from a function.

    Attributes
    ----------
    name : str
        What a user calls it.
    criterion : callable
        `criterion(levels, **parameters)` scores the ways to cut the `Levels`, as `ClassScores`, `CutScores` or a
        `Pick`. It must keep no state and change no argument.
    summary : str
        What it does, in a line.
    paper : str
        Its source, in short.
    use : str
        When to pick it.
    additive : bool
        Whether it returns `ClassScores`, and so serves `quantize` and `--classes`.
    parameters : tuple of Parameter
        What a user may set. They reach `criterion` as keywords.
    aliases : tuple of str
        Further names.
    statistic : callable or None
        Takes the parameters' values as a dict, and returns what to gather as `levels.statistic`, such as
        `Cooccurrence()`. None means that the histogram is enough.
    dense : bool
        Whether it wants the empty levels too.
    max_levels : int
        Data with more levels is binned, to no more than this many, unless the user sets the bins.
    recipe : bool
        Whether to run the criterion, which then also gets the keyword `dark`, between the filters of `auto`.
    flattens : bool
        Whether it removes the background itself, so that `--flatten` does not apply to it.
    given : str
        The name of the parameter that is its threshold, if it does not look at the image.
    formula : str
        Its formula and what its parameters mean, in paragraphs.

    Examples
    --------
    >>> from entropy_cli.plugin import Method, Pick
    >>> lowest = Method("lowest", lambda levels: Pick(0), summary="Cut above the lowest level.")
    >>> lowest.name, lowest.needs_pixels
    ('lowest', False)
    """

    name: str
    criterion: Callable[..., Criterion]
    summary: str = ""
    paper: str = ""
    use: str = ""
    additive: bool = False
    parameters: tuple[Parameter, ...] = ()
    aliases: tuple[str, ...] = ()
    statistic: Callable[[dict[str, Any]], Statistic] | None = None
    dense: bool = False
    max_levels: int = MAX_DENSE_LEVELS
    recipe: bool = False
    flattens: bool = False
    given: str = ""
    formula: str = field(default="", kw_only=True)

    @property
    def needs_pixels(self) -> bool:
        """Return whether the method needs the image itself, so that a bare histogram is not enough."""
        return self.statistic is not None or self.recipe

    @property
    def counts_pairs(self) -> bool:
        """Return whether the method scores a matrix of pairs of gray levels, such as the co-occurrence matrix.

        That is assumed of any method that asks for a statistic and lowers `max_levels`.
        """
        return self.statistic is not None and self.max_levels < MAX_DENSE_LEVELS

    def scores(self, levels: Levels, settings: Settings, arguments: dict[str, Any]) -> Criterion:
        """Run the method on a histogram and return its criterion, which scores the possible thresholds.

        `arguments` holds the value of each of the method's parameters.
        """
        return self.criterion(levels, **arguments)


@record
class Mask:
    """The finished answer of a pixel method.

    Attributes
    ----------
    plane : Plane
        Booleans in the image's shape, true for the objects.
    split : Solution
        What the result's row says: by default, the status `ok` and no threshold. It is unrelated to `--split`.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Mask, Plane
    >>> image = Plane.of(np.array([[10, 200, 30]], np.uint8))
    >>> mask = Mask(image.map(lambda strip: strip.values > 100, bool))
    >>> mask.plane.whole().values.tolist()
    [[False, True, False]]
    """

    plane: Plane
    split: Solution = field(default_factory=lambda: Solution("ok"))


@record
class Contrast:
    """The answer of a pixel method that still lacks one threshold, so that `--scope` can pool that over many frames.

    Attributes
    ----------
    sample : Plane
        The values in which the method's criterion searches for the threshold.
    draw : callable
        `draw(threshold, factor)` makes the mask, a boolean `Plane`. `factor` is the `--factor` by which the threshold
        has already been multiplied.
    note : str
        A note for the row's message.
    warnings : tuple of RowWarning
        Warnings that hold whatever the threshold is.
    doubts : callable or None
        Takes the same arguments as `draw`, and yields warnings about that mask.
    scale : int or None
        The `--flatten-scale` that the method measured, in pixels. The frames of a pool are all given the same.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Contrast, Plane
    >>> image = Plane.of(np.array([[10, 200, 30]], np.uint8))
    >>> def segment(threshold, factor):
    ...     return image.map(lambda strip: strip.values > threshold, bool)
    >>> Contrast(image, segment).draw(20, 1.0).whole().values.tolist()
    [[False, True, True]]
    """

    sample: Plane
    draw: Callable[[Number, float], Plane]
    note: str = ""
    warnings: tuple[RowWarning, ...] = ()
    doubts: Callable[[Number, float], Iterable[RowWarning]] | None = None
    scale: int | None = None


@dataclass(frozen=True, kw_only=True)
class PixelMethod(Method):
    """A method that makes its mask from the image itself. The decorator `pixel_method` makes one from a function.

    It has the attributes of a `Method`, and the following, which are given by keyword.

    Attributes
    ----------
    fit : callable
        `fit(image, settings, **parameters)` looks at a `Plane` of three values or more, and returns a `Mask`. If the
        method has a `criterion(levels, dark, **parameters)`, it may return a `Contrast` instead.
    for_ink : bool
        Whether it looks for dark objects in any case, so that `--invert` only makes them the 255 of the output.
    black_objects : bool
        As `draws_black`, for a method that negates its mask itself when `--invert` is not given. Only plugins do that.
    steers : bool
        Whether the `Mask` that it makes heeds `--factor` and `--clamp`.
    takes_any_image : bool
        Whether `fit` is called for images of one or two values too.
    draws_black : bool
        Whether, without `--invert`, its objects are written as 0 on 255, like ink on paper.

    Examples
    --------
    >>> from entropy_cli.plugin import Mask, PixelMethod, pixel_method
    >>> @pixel_method("ink", for_ink=True, draws_black=True)
    ... def ink(image, settings):
    ...     return Mask(image.map(lambda strip: strip.values < 128, bool))
    >>> isinstance(ink, PixelMethod), ink.needs_pixels
    (True, True)
    """

    fit: Callable[..., Mask | Contrast]
    for_ink: bool = False
    black_objects: bool = False
    steers: bool = False
    takes_any_image: bool = False
    draws_black: bool = False

    @property
    def needs_pixels(self) -> bool:
        """Return True, since a pixel method can never work on a bare histogram."""
        return True

    def scores(self, levels: Levels, settings: Settings, arguments: dict[str, Any]) -> Criterion:
        """Return the method's criterion, which scores the possible thresholds, for a histogram of pixels' contrasts.

        The criterion is told whether the objects are dark. `arguments` holds the method's parameters.
        """
        return self.criterion(levels, dark=settings.invert, **arguments)

    def fitted(self, image: Plane, settings: Settings, arguments: dict[str, Any]) -> Mask | Contrast:
        """Run the method on an image, and return its `Mask`, or a `Contrast` that still needs a threshold.

        Raise `UsageError` for any other answer, such as a mask of the wrong shape or type.
        """
        answer = self.fit(image, settings, **arguments)
        if isinstance(answer, Mask) and (answer.plane.shape, answer.plane.dtype.kind) == (image.shape, "b"):
            return answer
        if isinstance(answer, Contrast) and self.criterion is not skip_search:
            return answer
        raise UsageError(
            f"{self.name} must give a Mask of booleans in the image's shape, or with a criterion a Contrast"
        )


def make_objects_true(method: PixelMethod) -> PixelMethod:
    """Wrap a plugin's method whose mask is false for the objects, so that it is true for them, as every step expects.

    The method that is returned has `draws_black` in place of `black_objects`, so its objects are still written black.
    """

    def negate(mask: Plane) -> Plane:
        """Return a lazy plane that is true where the mask is false."""
        return mask.map(lambda strip: ~strip.values, bool)

    def fit(image: Plane, settings: Settings, **arguments: Any) -> Mask | Contrast:
        """Run the wrapped thresholding method on an image, and negate its mask unless `--invert` is given."""
        answer = method.fitted(image, settings, arguments)
        if settings.invert:
            return answer
        if isinstance(answer, Mask):
            return replace(answer, plane=negate(answer.plane))
        return replace(answer, draw=lambda threshold, factor: negate(answer.draw(threshold, factor)))

    return replace(method, fit=fit, black_objects=False, draws_black=True)


def skip_search(levels: Levels, **_: Any) -> Pick:
    """Return a dummy criterion, which cuts above the lowest level, for a method that searches no histogram.

    It is used only for images of two values, which every method separates.
    """
    return Pick(0)


def _parse_docstring(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a method's `summary` and `formula` as keywords: its docstring's first line, and the rest."""
    summary, _, formula_text = (inspect.getdoc(function) or "").partition("\n")
    return {"summary": summary, "formula": formula_text.strip()}


def method(name: str, **description: Any) -> Callable[[Callable[..., Criterion]], Method]:
    """Return a decorator that turns a function from `Levels` to a criterion into a `Method`.

    The function returns `ClassScores`, `CutScores` or a `Pick`. `entthresh methods` shows its docstring, which is a
    line of summary and then the formula. To install the method, name it in the entry-point group `entthresh.methods`.

    Parameters
    ----------
    name : str
        What a user calls the method.
    **description
        Further attributes of `Method`, such as `paper`, `use`, `additive` and `parameters`.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> from entropy_cli.plugin import ClassScores, method
    >>> @method("gini", paper="Gini 1912", additive=True)
    ... def gini(levels):
    ...     "Maximise the sum of the classes' Gini impurities."
    ...     return ClassScores([levels.counts, levels.counts**2], lambda mass, squares: 1 - squares / mass**2)
    >>> gini.summary
    "Maximise the sum of the classes' Gini impurities."
    """
    return lambda criterion: Method(name, criterion, **_parse_docstring(criterion) | description)


def pixel_method(
    name: str, criterion: Callable[..., Criterion] = skip_search, **description: Any
) -> Callable[[Callable[..., Mask | Contrast]], PixelMethod]:
    """Return a decorator that turns a function from a `Plane` and the `Settings` to a `Mask` into a `PixelMethod`.

    Its docstring is shown, and the method is installed, as for `method`.

    Parameters
    ----------
    name : str
        What a user calls the method.
    criterion : callable, optional
        `criterion(levels, dark, **parameters)` scores the levels if the function returns a `Contrast`.
    **description
        Further attributes of `PixelMethod` and `Method`, such as `use`, `parameters` and `for_ink`.

    Returns
    -------
    callable
        The decorator.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli.plugin import Mask, Plane, Settings, pixel_method
    >>> @pixel_method("half")
    ... def half(image, settings):
    ...     "Cut at half of white."
    ...     return Mask(image.map(lambda strip: (strip.values > image.limits[1] / 2) != settings.invert, bool))
    >>> image = Plane.of(np.array([[10, 200, 30]], np.uint8))
    >>> half.fit(image, Settings()).plane.whole().values.tolist()
    [[False, True, False]]
    """
    return lambda fit: PixelMethod(name, criterion, fit=fit, **_parse_docstring(fit) | description)


@frozen_record
class ChosenMethod:
    """A method as the user chose it, with a value for each of its parameters. Equal text means equal methods."""

    text: str  # as typed, in lower case
    method: Method = field(compare=False)
    arguments: dict[str, Any] = field(compare=False)  # the value of each parameter, by name

    def make_request(self, bins: int | None) -> StatisticsRequest:
        """Return what to gather from the pixels for this method: how fine a histogram, and any further statistic.

        `bins` is the user's `--bins`, or None.
        """
        if self.method.counts_pairs and bins:
            bins = min(bins, MAX_PAIR_LEVELS)  # its matrix grows with the square of the levels
        statistic = self.method.statistic
        return StatisticsRequest(statistic(self.arguments) if statistic else None, bins, self.method.max_levels)

    @property
    def draws_black(self) -> bool:
        """Return whether, without `--invert`, the method's objects are written as 0 on 255, like ink on paper."""
        return isinstance(self.method, PixelMethod) and self.method.draws_black

    def list_unused_options(self, settings: Settings) -> list[str]:
        """Return the flags, such as `--smooth`, that were given and cannot change this method's result."""
        never_searches = self.method.criterion is skip_search
        never_steers = never_searches and isinstance(self.method, PixelMethod) and not self.method.steers
        unused = {
            "--smooth": settings.smooth and (never_searches or self.method.counts_pairs),
            "--bins": settings.bins and never_searches,
            "--min-fraction": settings.min_fraction and never_searches,
            "--scope": settings.scope != "frame" and never_searches,
            "--factor": settings.factor != 1 and never_steers,
            "--clamp": settings.clamp and never_steers,
            "--flatten": settings.flatten and self.method.flattens,
        }
        if settings.labels:
            threshold_options = ("filter", "blur", "flatten", "flatten_scale", "window", "classes", "clamp")
            unused |= {f"--{name.replace('_', '-')}": getattr(settings, name) for name in threshold_options}
            unused["--factor"] = settings.factor != 1
        return [flag for flag, is_unused in unused.items() if is_unused]
