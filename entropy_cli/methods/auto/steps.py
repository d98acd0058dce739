"""The steps of `auto`: leave out a surround, rule out noise, and treat what is left as strokes or as objects."""

from __future__ import annotations

from collections.abc import Iterator

import cv2
import numpy as np

from entropy_cli.core.errors import RowWarning
from entropy_cli.core.planes import Plane
from entropy_cli.core.settings import Settings
from entropy_cli.core.text import join_notes
from entropy_cli.filters.estimates import outline_of, square
from entropy_cli.methods.auto.objects import Objects
from entropy_cli.methods.auto.scales import FIRST_WINDOW, Trial, best_trial, find_inner_scale, stability, survey
from entropy_cli.methods.base import Contrast, Mask
from entropy_cli.methods.inspection import (
    field_of,
    has_only_the_other_side,
    is_only_noise,
    is_passed_over,
    view_without_glare,
    with_pixels_of,
)
from entropy_cli.methods.page.edges import WEAK_EDGE
from entropy_cli.methods.page.strokes import Ink, Strokes
from entropy_cli.methods.solution import Solution, empty_mask
from entropy_cli.methods.views import CLEAR_SIGMAS, Views, grown
from entropy_cli.stats.summary import Summary

_LEAST_SURROUND = 0.45  # of the border
_WIDEST_STROKE = 13  # in pixels
_FEWEST_STROKES, _MOST_STROKES = 0.005, 1 / 3  # of the image
_SHORTEST_STROKE = 3.25  # its area over the square of its width; a disc has about 1
LEAST_STABILITY = 0.72
_NOTHING = RowWarning("empty", "the image holds nothing but noise, so the mask is empty; -m otsu would show the noise")
_GLARE = RowWarning("glare", "a few very bright pixels did not set the threshold; if only they matter, try -m otsu")
_BUSY = RowWarning("fallback", "no clear background, so one threshold was used throughout; check it, or try compare")
_UNSURE = RowWarning("unsure", "the mask changes much with its scale and threshold; check it, or try tune --draw")
_LOOK_BRIGHT = RowWarning("polarity", "the objects look bright: leave out --invert")
_LOOK_DARK = RowWarning("polarity", "the objects look dark: try --invert")


def fit_scene(image: Plane, settings: Settings, criterion: str) -> Contrast | Mask:
    whole = view_without_glare(image, settings.invert)
    views = _without_surround(whole)
    if _are_only_noise(views):
        return Mask(empty_mask(image), Solution("ok", counts=(Summary.of(image).total,), warnings=(_NOTHING,)))
    window = settings.flatten_scale
    coarse = best_trial(views.overview, window)
    warnings = [_GLARE] if not settings.invert and is_passed_over(whole.glare, coarse.mask) else []
    found: Ink | Objects
    if strokes := _strokes_in(views, coarse, settings):
        found, view = Ink(strokes, faintest=WEAK_EDGE), strokes.view
        size, is_flattened = f"strokes about {strokes.width:.0f} px wide", True
    else:
        trial = survey(views, coarse, window)
        found, view = Objects(views, trial, window), trial.view
        size, is_flattened = f"objects about {found.thickness:.0f} px thick", found.is_flattened
        if found.is_in_doubt:
            warnings.append(_BUSY)
    note = join_notes(
        "" if views is whole else "surround left out",
        size,
        f"blurred (sigma {found.sigma:g})" if found.sigma else "",
        f"flattened (scale {found.window} px)" if is_flattened else "no background, so not flattened",
        f"{criterion} threshold refers to the {'flattened ' if is_flattened else ''}image's contrast",
    )
    unit = 1.0 if settings.invert else views.image.unit

    tried_window = found.window if is_flattened else view.side

    def draw(threshold: float, factor: float) -> Plane:
        mask = found.mask(threshold / unit, factor)
        return mask if views is whole else with_pixels_of(image, mask)

    def doubts(threshold: float, factor: float) -> Iterator[RowWarning]:
        if any(has_only_the_other_side(one.overview) for one in {whole, views}):
            yield _LOOK_BRIGHT if settings.invert else _LOOK_DARK
        elif not window and (scale := find_inner_scale(coarse)):
            cure = f"if those are the objects, add --flatten-scale {scale}"
            yield RowWarning("nested", f"the mask is a large area with many smaller things in it; {cure}")
        elif not _stand_clear(found, threshold / unit) and stability(view, tried_window) < LEAST_STABILITY:
            yield _UNSURE

    sample = Plane.of(found.sample.astype(np.float64)[None] * unit)
    return Contrast(sample, draw, note, tuple(warnings), doubts, found.window if is_flattened else None)


def _stand_clear(found: Ink | Objects, threshold: float) -> bool:
    """Whether the objects are far above the background's unevenness. If so, their mask needs no second look."""
    objects = found.sample[found.sample > threshold]
    return bool(len(objects) and np.median(objects) > CLEAR_SIGMAS * found.spread)


def _without_surround(views: Views) -> Views:
    """With nothing inside it, a surround is itself the object."""
    field = field_of(views.overview, _LEAST_SURROUND, may_hold_detail=False)
    if field is None:
        return views
    inner = views.within(field)
    return views if _are_only_noise(inner) else inner


def _are_only_noise(views: Views) -> bool:
    return is_only_noise(views.overview) and (views.detail is views.overview or is_only_noise(views.detail))


def _strokes_in(views: Views, coarse: Trial, settings: Settings) -> Strokes | None:
    """The strokes, if the objects are mostly such: dark, thin, long, clear, and not the texture of larger objects."""
    if not settings.invert:
        return None
    overview = views.overview
    large = cv2.morphologyEx(coarse.mask.view(np.uint8), cv2.MORPH_OPEN, square(FIRST_WINDOW // 2)).view(bool)
    thin = Trial.of(overview, FIRST_WINDOW * overview.factor).mask & ~grown(large, 2)
    if thin.mean() < _FEWEST_STROKES or outline_of(thin, None).sum() <= 2 * outline_of(large, None).sum():
        return None
    strokes = Strokes(views, views.detail, settings.flatten_scale)
    if strokes.width > _WIDEST_STROKE or strokes.clearness < CLEAR_SIGMAS or strokes.trial.mean() > _MOST_STROKES:
        return None
    areas = np.sort(cv2.connectedComponentsWithStats(strokes.trial.view(np.uint8))[2][1:, cv2.CC_STAT_AREA])
    usual_area = areas[np.searchsorted(np.cumsum(areas), areas.sum() / 2)]
    return strokes if usual_area >= _SHORTEST_STROKE * strokes.width**2 else None
