"""Answering the page's requests, with a function for each entry of `ROUTES`.

Each function takes the workspace and the request's arguments, checks those, and returns a dictionary for JSON or the
bytes of a PNG file. A request names an input by its index and never by a path, so it can reach no other file.
"""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from PIL import Image

from entropy_cli.core.options import require
from entropy_cli.core.planes import Array
from entropy_cli.core.text import make_printable
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OVERVIEW_SIDE, OpenPosition, PositionKey
from entropy_cli.paint.preview_worker import Outlines
from entropy_cli.paint.strokes import BRUSHES
from entropy_cli.paint.workspace import Workspace
from entropy_cli.report.overlay import OUTLINE_COLOUR

RequestArguments = Mapping[str, Any]  # the query of a GET, or the JSON of a POST
Response = dict[str, Any] | bytes  # to be sent as JSON, or a PNG file

_MAX_PICTURE_SIDE = 2560  # pixels, of any picture that the page asks for
_MAX_BRUSH_WIDTH = 4000  # in the image's pixels, of which a brush covers many when the page is zoomed out
_MAX_STROKE_POINTS = 20_000  # in a single request
_MAX_THUMBNAILS = 100  # that the page may have outlined at a time
_MAX_COORDINATE = 1 << 26  # pixels; OpenCV's coordinates hold no more
_STATE_WAIT_SECONDS = 20  # how long a request for the state waits for a change
# By the strokes' pixel values. Blue and vermilion stay apart in every kind of colour blindness (Okabe & Ito 2008).
_STROKE_COLOURS = [(0, 0, 0), (0, 140, 255), (240, 90, 0)]


def describe_inputs(workspace: Workspace, _: RequestArguments) -> Response:
    """Return what the page needs at its start: the inputs' names, the brushes' colours and the pictures' sizes."""
    names = [make_printable(source.relative_path) for source in workspace.positions.inputs]
    colours = {brush: bytes(_STROKE_COLOURS[value]).hex() for brush, value in BRUSHES.items()}
    return {"names": names, "colours": colours, "overviewSide": OVERVIEW_SIDE, "largestSide": _MAX_PICTURE_SIDE}


def describe_frame(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return, for JSON, the size and channels of the requested page or slice, and where it lies in its input.

    If the request names no position, it gets the first that has strokes, or else the middle position.
    """
    if "position" in arguments:
        key, image = _open_position(workspace, arguments)
    else:
        input_index = _parse_integer(arguments, "input", len(workspace.positions.inputs) - 1)
        image = workspace.positions.open(input_index, min(workspace.strokes.load_layers(input_index), default=None))
        key = PositionKey(input_index, image.position)
    workspace.strokes.load_layer(key, image)  # this raises an error if the strokes do not fit the image
    return key._asdict() | {
        "positions": image.position_count,
        "where": ", ".join(f"{axis} {index}" for axis, index in image.frames[0].place.items()),
        "height": image.shape[0],
        "width": image.shape[1],
        "channels": [make_printable(title) for title, _, _ in image.display_channels],
        "channel": image.default_display_index,
    }


def render_picture(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the requested window and channel of an image."""
    _, image = _open_position(workspace, arguments)
    display_index = _parse_integer(arguments, "channel", len(image.display_channels) - 1)
    window = _parse_window(arguments, image.shape)
    return _encode_png(image.render_window(display_index, window, _parse_max_side(arguments)))


def render_strokes(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the strokes in the requested window, which is transparent where nothing is painted."""
    layer = workspace.strokes.load_layer(*_open_position(workspace, arguments))
    return _render_layer(layer, arguments, _STROKE_COLOURS)


def render_mask(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the latest mask in the requested window, or a single transparent pixel if there is no mask."""
    outlines = workspace.worker.outlines.get(_parse_position_key(workspace, arguments))
    if not (outlines and outlines.mask):
        return _encode_png(np.zeros((1, 1), np.uint8), [OUTLINE_COLOUR])
    return _render_layer(outlines.mask, arguments, [OUTLINE_COLOUR, OUTLINE_COLOUR])


def describe_state(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return the state that the page shows: how far learning, outlining and saving have got, and any problem.

    The argument "after" is the revision that the page knows. If that is the latest, this waits a while for the next.
    """
    worker, saver, known_revision = workspace.worker, workspace.saver, _parse_integer(arguments, "after", 1 << 53, -1)
    with worker.changes:
        worker.changes.wait_for(lambda: worker.revision != known_revision, _STATE_WAIT_SECONDS)
        visible, trained = worker.get_visible_outlines(), worker.trained
        return {
            "revision": worker.revision,
            "strokes": workspace.strokes.version,
            "painted": workspace.strokes.painted_inputs,
            "isLearning": trained.strokes_version != workspace.strokes.version,
            "lacks": trained.missing_brush,
            "problem": make_printable(saver.problem and f"Not saved: {saver.problem}")
            or make_printable(trained.problem),
            "factor": worker.factor,
            "outlines": {f"{key.input}/{key.position}": _describe_outlines(*entry) for key, entry in visible.items()},
            "neediest": worker.find_most_uncertain(),
            "saving": saver.percent,
            "saved": saver.saved and saver.saved.describe_for_page(),
            "showsSaved": worker.shows_saved,
        }


def set_view(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Tell the worker which window of which position, and which thumbnails, are in sight and so need outlines."""
    view, thumbnails = arguments.get("view"), arguments.get("thumbnails")
    require(isinstance(thumbnails, list) and len(thumbnails) <= _MAX_THUMBNAILS, "thumbnails must be a short list")
    assert isinstance(thumbnails, list)
    require(all(isinstance(entry, dict) for entry in [*thumbnails, view or {}]), "a frame is an input and a position")
    thumbnail_keys = [_parse_position_key(workspace, thumbnail) for thumbnail in thumbnails]
    if view:
        key, image = _open_position(workspace, view)
        view = key, image, _parse_window(view, image.shape)
    workspace.worker.set_view(view or None, thumbnail_keys)
    return {}


def paint_stroke(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Paint and store the stroke that a request gives by its brush, width and points.

    Return the change counters of the state and of the strokes, by which the web page can tell when it is up to date.
    """
    brush, points = arguments.get("brush"), arguments.get("points")
    require(brush in tuple(BRUSHES), f"brush must be {' or '.join(BRUSHES)}")
    is_line = isinstance(points, list) and 0 < len(points) <= _MAX_STROKE_POINTS and all(map(_is_point, points))
    require(is_line, f"points must be from 1 to {_MAX_STROKE_POINTS} pairs of x and y")
    width = _parse_number(arguments, "width", 0, _MAX_BRUSH_WIDTH)
    workspace.strokes.paint(*_open_position(workspace, arguments), str(brush), width, np.array(points, float))
    return _announce_new_strokes(workspace)


def undo_stroke(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Take back the last brush stroke on the requested frame, and return the state's and strokes' change counters."""
    workspace.strokes.undo(*_open_position(workspace, arguments))
    return _announce_new_strokes(workspace)


def set_threshold_factor(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Set the factor by which the slider scales the threshold, and return the state's and strokes' change counters."""
    factor = _parse_number(arguments, "factor", 0.05, 2)
    with workspace.worker.change_state():
        workspace.worker.factor = factor
    return _describe_versions(workspace)


def request_save(workspace: Workspace, _: RequestArguments) -> Response:
    """Ask the main thread to tune on the strokes and save the settings, without waiting for it.

    Return the change counters of the state and of the strokes, by which the web page can tell when it is up to date.
    """
    workspace.saver.request_save()
    return _describe_versions(workspace)


# The function that answers each HTTP method and last part of the address.
ROUTES: dict[tuple[str, str], Callable[[Workspace, RequestArguments], Response]] = {
    ("GET", "inputs"): describe_inputs,
    ("GET", "frame"): describe_frame,
    ("GET", "picture"): render_picture,
    ("GET", "strokes"): render_strokes,
    ("GET", "mask"): render_mask,
    ("GET", "state"): describe_state,
    ("POST", "look"): set_view,
    ("POST", "paint"): paint_stroke,
    ("POST", "undo"): undo_stroke,
    ("POST", "threshold"): set_threshold_factor,
    ("POST", "save"): request_save,
}


def _announce_new_strokes(workspace: Workspace) -> Response:
    """Wake the preview's thread after the strokes have changed, and forget why the last save failed.

    Return the change counters of the state and of the strokes, for JSON.
    """
    with workspace.worker.change_state():
        workspace.saver.problem = ""
    return _describe_versions(workspace)


def _describe_versions(workspace: Workspace) -> Response:
    """Return the change counters of the state and of the strokes, by which the web page tells if it is up to date."""
    return {"revision": workspace.worker.revision, "strokes": workspace.strokes.version}


def _describe_outlines(outlines: Outlines, is_current: bool) -> dict[str, Any]:
    """Return what the page says of a position's outlines, such as their count of objects, ready for JSON."""
    return {
        "number": outlines.number,
        "isCurrent": is_current,
        "count": outlines.object_count if outlines.mask else None,
        "isWhole": bool(outlines.mask and outlines.window == Window.from_shape(outlines.mask.shape)),
        "remark": make_printable(outlines.remark),
    }


def _is_number_within(value: Any, low: float, high: float) -> bool:
    """Return whether a value is an int or a float, but no bool, from `low` to `high` inclusive."""
    return type(value) in (int, float) and low <= value <= high


def _is_point(point: Any) -> bool:
    """Return whether a value from JSON is a list of an x and a y that OpenCV can take."""
    is_pair = isinstance(point, list) and len(point) == 2
    return is_pair and all(_is_number_within(value, -_MAX_COORDINATE, _MAX_COORDINATE) for value in point)


def _parse_number(arguments: RequestArguments, name: str, low: float, high: float) -> float:
    """Return the argument of that name, or raise `UsageError` unless it is a number from `low` to `high`."""
    require(_is_number_within(arguments.get(name), low, high), f"{name} must be a number from {low} to {high}")
    return arguments[name]


def _parse_integer(arguments: RequestArguments, name: str, high: int, low: int = 0) -> int:
    """Return the argument of that name, or raise `UsageError` unless it is a whole number from `low` to `high`."""
    value = _parse_number(arguments, name, low, high)
    require(value % 1 == 0, f"{name} must be a whole number")
    return int(value)


def _parse_max_side(arguments: RequestArguments) -> int:
    """Return the limit that a request sets to the longer side of its picture, in pixels."""
    return _parse_integer(arguments, "side", _MAX_PICTURE_SIDE, 1)


def _parse_position_key(workspace: Workspace, arguments: RequestArguments) -> PositionKey:
    """Return the indices of the input and of its page or slice that a request names. Only the input must exist."""
    input_index = _parse_integer(arguments, "input", len(workspace.positions.inputs) - 1)
    return PositionKey(input_index, _parse_integer(arguments, "position", 1 << 30))


def _open_position(workspace: Workspace, arguments: RequestArguments) -> tuple[PositionKey, OpenPosition]:
    """Open the page or slice of an input that a request names, and return its indices and its frames."""
    key = _parse_position_key(workspace, arguments)
    return key, workspace.positions.open(*key)


def _parse_window(arguments: RequestArguments, shape: tuple[int, int]) -> Window:
    """Return the window that a request names in a frame of this shape, or the whole frame if it names none."""
    if "top" not in arguments:
        return Window.from_shape(shape)
    top = _parse_integer(arguments, "top", shape[0] - 1)
    left = _parse_integer(arguments, "left", shape[1] - 1)
    bottom = _parse_integer(arguments, "bottom", shape[0], top + 1)
    right = _parse_integer(arguments, "right", shape[1], left + 1)
    return Window(top, left, bottom, right)


def _render_layer(layer: Layer, arguments: RequestArguments, palette: list[tuple[int, int, int]]) -> bytes:
    """Return a PNG of the requested window of a layer, whose values index `palette`. Zero is transparent."""
    window = _parse_window(arguments, layer.shape)
    return _encode_png(layer.read(window, window.compute_step(_parse_max_side(arguments))), palette)


def _encode_png(pixels: Array, palette: list[tuple[int, int, int]] | None = None) -> bytes:
    """Return a PNG file of uint8 pixels: gray, RGB, or indices into a palette whose first colour is transparent."""
    image, file = Image.fromarray(pixels), io.BytesIO()
    if palette:
        image.putpalette([component for colour in palette for component in colour])
        image.info["transparency"] = 0
    image.save(file, "png", compress_level=1)
    return file.getvalue()
