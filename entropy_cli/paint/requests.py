"""What the page can ask for, and what it can do. An input is named by its number, and never by a path."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import Image

from entropy_cli.core.options import require
from entropy_cli.core.planes import Array
from entropy_cli.core.text import printable
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.preview_worker import Outlines
from entropy_cli.paint.scenes import OVERVIEW_SIDE, Place, Scene
from entropy_cli.paint.strokes import BRUSHES
from entropy_cli.paint.workspace import Workspace
from entropy_cli.report.overlay import OUTLINE

Given = Mapping[str, Any]  # the query of a GET, or the JSON of a POST
Answer = dict[str, Any] | bytes  # for JSON, or a PNG

_LARGEST_SIDE, _WIDEST_BRUSH, _MOST_POINTS, _MOST_THUMBNAILS = 2560, 4000, 20_000, 100
_FARTHEST = 1 << 26  # pixels; OpenCV's coordinates hold no more
_WAIT_SECONDS = 20
# By the numbers in the strokes. Blue and vermilion stay apart in every kind of colour blindness (Okabe & Ito 2008).
_STROKE_COLOURS = [(0, 0, 0), (0, 140, 255), (240, 90, 0)]


def inputs(space: Workspace, _: Given) -> Answer:
    names = [printable(one.relative) for one in space.scenes.inputs]
    colours = {brush: bytes(_STROKE_COLOURS[number]).hex() for brush, number in BRUSHES.items()}
    return {"names": names, "colours": colours, "overviewSide": OVERVIEW_SIDE, "largestSide": _LARGEST_SIDE}


def frame(space: Workspace, given: Given) -> Answer:
    """Without a position: the first that has strokes, or else the middle one."""
    if "position" in given:
        place, scene = _scene(space, given)
    else:
        number = _whole_number(given, "input", len(space.scenes.inputs) - 1)
        scene = space.scenes.at(number, min(space.strokes.pages(number), default=None))
        place = Place(number, scene.position)
    space.strokes.on(place, scene)  # which checks that they fit
    return place._asdict() | {
        "positions": scene.positions,
        "where": ", ".join(f"{axis} {at}" for axis, at in scene.frames[0].place.items()),
        "height": scene.shape[0],
        "width": scene.shape[1],
        "channels": [printable(title) for title, _, _ in scene.views],
        "channel": scene.first_view,
    }


def picture(space: Workspace, given: Given) -> Answer:
    _, scene = _scene(space, given)
    view = _whole_number(given, "channel", len(scene.views) - 1)
    return _png(scene.picture(view, _window(given, scene.shape), _side(given)))


def strokes(space: Workspace, given: Given) -> Answer:
    return _layer_png(space.strokes.on(*_scene(space, given)), given, _STROKE_COLOURS)


def mask(space: Workspace, given: Given) -> Answer:
    outlines = space.worker.outlines.get(_place(space, given))
    if not (outlines and outlines.mask):
        return _png(np.zeros((1, 1), np.uint8), [OUTLINE])
    return _layer_png(outlines.mask, given, [OUTLINE, OUTLINE])


def state(space: Workspace, given: Given) -> Answer:
    """It waits for a while, if the page knows the present one."""
    worker, saving, known = space.worker, space.saver, _whole_number(given, "after", 1 << 53, -1)
    with worker.changes:
        worker.changes.wait_for(lambda: worker.revision != known, _WAIT_SECONDS)
        shown, trained = worker.get_visible_outlines(), worker.trained
        return {
            "revision": worker.revision,
            "strokes": space.strokes.version,
            "painted": space.strokes.painted,
            "isLearning": trained.strokes_version != space.strokes.version,
            "lacks": trained.missing_brush,
            "problem": printable(saving.problem and f"Not saved: {saving.problem}") or printable(trained.problem),
            "factor": worker.factor,
            "outlines": {f"{place.input}/{place.position}": _described(*own) for place, own in shown.items()},
            "neediest": worker.find_most_uncertain(),
            "saving": saving.percent,
            "saved": saving.saved and saving.saved.describe_for_page(),
            "showsSaved": worker.shows_saved,
        }


def look(space: Workspace, given: Given) -> Answer:
    """What is in sight, and so is to be outlined."""
    view, thumbnails = given.get("view"), given.get("thumbnails")
    require(isinstance(thumbnails, list) and len(thumbnails) <= _MOST_THUMBNAILS, "thumbnails must be a short list")
    assert isinstance(thumbnails, list)
    require(all(isinstance(one, dict) for one in [*thumbnails, view or {}]), "a frame is an input and a position")
    places = [_place(space, one) for one in thumbnails]
    if view:
        place, scene = _scene(space, view)
        view = place, scene, _window(view, scene.shape)
    space.worker.set_view(view or None, places)
    return {}


def paint(space: Workspace, given: Given) -> Answer:
    brush, points = given.get("brush"), given.get("points")
    require(brush in tuple(BRUSHES), f"brush must be {' or '.join(BRUSHES)}")
    is_line = isinstance(points, list) and 0 < len(points) <= _MOST_POINTS and all(map(_is_point, points))
    require(is_line, f"points must be from 1 to {_MOST_POINTS} pairs of x and y")
    width = _number(given, "width", 0, _WIDEST_BRUSH)
    space.strokes.paint(*_scene(space, given), str(brush), width, np.array(points, float))
    return _stored(space)


def undo(space: Workspace, given: Given) -> Answer:
    space.strokes.undo(*_scene(space, given))
    return _stored(space)


def threshold(space: Workspace, given: Given) -> Answer:
    factor = _number(given, "factor", 0.05, 2)
    with space.worker.change_state():
        space.worker.factor = factor
    return _changed(space)


def save(space: Workspace, _: Given) -> Answer:
    space.saver.request_save()
    return _changed(space)


ROUTES: dict[tuple[str, str], Callable[[Workspace, Given], Answer]] = {
    **{("GET", one.__name__): one for one in (inputs, frame, picture, strokes, mask, state)},
    **{("POST", one.__name__): one for one in (look, paint, undo, threshold, save)},
}


def _stored(space: Workspace) -> Answer:
    with space.worker.change_state():
        space.saver.problem = ""
    return _changed(space)


def _changed(space: Workspace) -> Answer:
    """By which the page can tell when it shows the change."""
    return {"revision": space.worker.revision, "strokes": space.strokes.version}


def _described(outlines: Outlines, is_current: bool) -> dict[str, Any]:
    return {
        "number": outlines.number,
        "isCurrent": is_current,
        "count": outlines.object_count if outlines.mask else None,
        "isWhole": bool(outlines.mask and outlines.window == Window.whole(outlines.mask.shape)),
        "remark": printable(outlines.remark),
    }


def _is_within(value: Any, low: float, high: float) -> bool:
    return type(value) in (int, float) and low <= value <= high


def _is_point(point: Any) -> bool:
    return isinstance(point, list) and len(point) == 2 and all(_is_within(one, -_FARTHEST, _FARTHEST) for one in point)


def _number(given: Given, name: str, low: float, high: float) -> float:
    require(_is_within(given.get(name), low, high), f"{name} must be a number from {low} to {high}")
    return given[name]


def _whole_number(given: Given, name: str, high: int, low: int = 0) -> int:
    value = _number(given, name, low, high)
    require(value % 1 == 0, f"{name} must be a whole number")
    return int(value)


def _side(given: Given) -> int:
    return _whole_number(given, "side", _LARGEST_SIDE, 1)


def _place(space: Workspace, given: Given) -> Place:
    return Place(_whole_number(given, "input", len(space.scenes.inputs) - 1), _whole_number(given, "position", 1 << 30))


def _scene(space: Workspace, given: Given) -> tuple[Place, Scene]:
    place = _place(space, given)
    return place, space.scenes.at(*place)


def _window(given: Given, shape: tuple[int, int]) -> Window:
    """The whole frame, unless a part is named."""
    if "top" not in given:
        return Window.whole(shape)
    top, left = _whole_number(given, "top", shape[0] - 1), _whole_number(given, "left", shape[1] - 1)
    bottom, right = _whole_number(given, "bottom", shape[0], top + 1), _whole_number(given, "right", shape[1], left + 1)
    return Window(top, left, bottom, right)


def _layer_png(layer: Layer, given: Given, colours: list[tuple[int, int, int]]) -> bytes:
    window = _window(given, layer.shape)
    return _png(layer.read(window, window.step_for(_side(given))), colours)


def _png(pixels: Array, palette: list[tuple[int, int, int]] | None = None) -> bytes:
    """A palette's first colour is transparent."""
    image, file = Image.fromarray(pixels), io.BytesIO()
    if palette:
        image.putpalette([part for colour in palette for part in colour])
        image.info["transparency"] = 0
    image.save(file, "png", compress_level=1)
    return file.getvalue()
