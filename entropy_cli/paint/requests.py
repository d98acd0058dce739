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
from entropy_cli.paint.description import describe_state
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.positions import OVERVIEW_SIDE, Contrast, OpenPosition, PositionKey
from entropy_cli.paint.preview_worker import FrameInView, View
from entropy_cli.paint.strokes import BRUSHES, Edit
from entropy_cli.paint.workspace import Workspace
from entropy_cli.report.overlay import OUTLINE_COLOUR

RequestArguments = Mapping[str, Any]  # the query of a GET, or the JSON of a POST
Response = dict[str, Any] | bytes  # to be sent as JSON, or a PNG file
Palette = list[tuple[int, ...]]  # red, green, blue and opacity, for each pixel value

_MAX_PICTURE_SIDE = 2560  # pixels, of any picture that the page asks for
_MAX_BRUSH_WIDTH = 4000  # in the image's pixels, of which a brush covers many when the page is zoomed out
_MAX_STROKE_POINTS = 20_000  # in a single request
_MAX_THUMBNAILS = 100  # that the page may have outlined at a time
_MAX_COORDINATE = 1 << 26  # pixels; OpenCV's coordinates hold no more
_STATE_WAIT_SECONDS = 20  # how long a request for the state waits for a change
# By the strokes' pixel values. Blue and vermilion stay apart in every kind of colour blindness (Okabe & Ito 2008).
_STROKE_COLOURS = [(0, 0, 0), (0, 140, 255), (240, 90, 0)]
# Where two objects touch, a line of the mask is transparent, so that each gets its outline.
_MASK_PALETTE: Palette = [(*OUTLINE_COLOUR, opacity) for opacity in (0, 255, 0)]


def describe_inputs(workspace: Workspace, _: RequestArguments) -> Response:
    """Return what the page needs at its start: the inputs' names, the brushes' colours and the pictures' sizes."""
    names = [make_printable(source.relative_path) for source in workspace.positions.inputs]
    colours = {brush: bytes(_STROKE_COLOURS[value]).hex() for brush, value in BRUSHES.items()}
    sides = {"overviewSide": OVERVIEW_SIDE, "largestSide": _MAX_PICTURE_SIDE}
    return {"names": names, "colours": colours, "allowsNetwork": workspace.training.options.allows_models} | sides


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
        "channels": [make_printable(channel.title) for channel in image.display_channels],
        "options": [channel.option for channel in image.display_channels],
        "channel": image.find_display_index(workspace.state.choices.channel),
    }


def render_picture(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the requested window and channel of an image, with the requested contrast."""
    _, image = _open_position(workspace, arguments)
    display_index = _parse_integer(arguments, "channel", len(image.display_channels) - 1)
    window, max_side = _parse_window(arguments, image.shape), _parse_max_side(arguments)
    return _encode_png(image.render_window(display_index, window, max_side, _parse_contrast(arguments)))


def describe_contrast(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return the values, in the data's units, that `render_picture` shows as black and as white."""
    _, image = _open_position(workspace, arguments)
    display_index = _parse_integer(arguments, "channel", len(image.display_channels) - 1)
    black, white = image.find_contrast_range(display_index, _parse_contrast(arguments))
    return {"black": f"{black:.5g}", "white": f"{white:.5g}"}


def render_strokes(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the strokes in the requested window, which is transparent where nothing is painted."""
    layer = workspace.strokes.load_layer(*_open_position(workspace, arguments))
    return _render_layer(layer, arguments, [(*colour, 255 * bool(n)) for n, colour in enumerate(_STROKE_COLOURS)])


def render_mask(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return a PNG of the outlines' mask with the requested number, or a single transparent pixel if there is none."""
    number = _parse_integer(arguments, "number", 1 << 53)
    outlines = workspace.worker.find_outlines(_parse_position_key(workspace, arguments), number)
    if not (outlines and outlines.mask):
        return _encode_png(np.zeros((1, 1), np.uint8), _MASK_PALETTE)
    return _render_layer(outlines.mask, arguments, _MASK_PALETTE)


def wait_for_state(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Return the state that a tab shows.

    The argument "after" is the revision that the tab knows. If that is the latest, this waits a while for the next.
    """
    state, known_revision = workspace.state, _parse_integer(arguments, "after", 1 << 53, -1)
    with state.changes:
        state.changes.wait_for(lambda: state.revision != known_revision, _STATE_WAIT_SECONDS)
        return describe_state(workspace, _parse_tab(arguments))


def set_view(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Tell the worker which window of which position, and which thumbnails, a tab has in sight."""
    view, thumbnails = arguments.get("view"), arguments.get("thumbnails")
    require(isinstance(thumbnails, list) and len(thumbnails) <= _MAX_THUMBNAILS, "thumbnails must be a short list")
    assert isinstance(thumbnails, list)
    require(all(isinstance(entry, dict) for entry in [*thumbnails, view or {}]), "a frame is an input and a position")
    thumbnail_keys, frame = [_parse_position_key(workspace, thumbnail) for thumbnail in thumbnails], None
    if view:
        key, image = _open_position(workspace, view)
        frame = FrameInView(key, image, _parse_window(view, image.shape))
    workspace.worker.set_view(_parse_tab(arguments), View(frame, thumbnail_keys))
    return {}


def paint_stroke(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Paint and store the stroke that a request gives by its brush, width and points."""
    brush, points = arguments.get("brush"), arguments.get("points")
    require(brush in tuple(BRUSHES), f"brush must be {' or '.join(BRUSHES)}")
    is_line = isinstance(points, list) and 0 < len(points) <= _MAX_STROKE_POINTS and all(map(_is_point, points))
    require(is_line, f"points must be from 1 to {_MAX_STROKE_POINTS} pairs of x and y")
    width = _parse_number(arguments, "width", 0, _MAX_BRUSH_WIDTH)
    workspace.strokes.paint(*_open_position(workspace, arguments), str(brush), width, np.array(points, float))
    return _announce_change(workspace)


def undo_stroke(workspace: Workspace, _: RequestArguments) -> Response:
    """Take back the last stroke, and tell where it was."""
    return _announce_change(workspace, workspace.strokes.undo())


def redo_stroke(workspace: Workspace, _: RequestArguments) -> Response:
    """Paint the stroke that was last taken back again, and tell where it is."""
    return _announce_change(workspace, workspace.strokes.redo())


def change_choices(workspace: Workspace, arguments: RequestArguments) -> Response:
    """Change those of the user's `Choices` that the request names."""
    workspace.state.choose(arguments)
    return _announce_change(workspace)


def start_training(workspace: Workspace, _: RequestArguments) -> Response:
    """Begin to train a network on the latest strokes, without waiting for it."""
    workspace.saver.plan.check_replaceable_outputs(with_network=True)  # now, and not after minutes of waiting
    with workspace.state.changes:
        workspace.worker.wait_until_learned()
        workspace.training.start()
    return _announce_change(workspace)


def cancel_training(workspace: Workspace, _: RequestArguments) -> Response:
    """Give up the training of a network."""
    workspace.training.cancel()
    return _announce_change(workspace)


def save_settings(workspace: Workspace, _: RequestArguments) -> Response:
    """Write the settings that the page shows."""
    workspace.saver.save()
    return _announce_change(workspace)


# The function that answers each HTTP method and last part of the address.
ROUTES: dict[tuple[str, str], Callable[[Workspace, RequestArguments], Response]] = {
    ("GET", "inputs"): describe_inputs,
    ("GET", "frame"): describe_frame,
    ("GET", "picture"): render_picture,
    ("GET", "contrast"): describe_contrast,
    ("GET", "strokes"): render_strokes,
    ("GET", "mask"): render_mask,
    ("GET", "state"): wait_for_state,
    ("POST", "look"): set_view,
    ("POST", "paint"): paint_stroke,
    ("POST", "undo"): undo_stroke,
    ("POST", "redo"): redo_stroke,
    ("POST", "choose"): change_choices,
    ("POST", "train"): start_training,
    ("POST", "cancel"): cancel_training,
    ("POST", "save"): save_settings,
}


def _announce_change(workspace: Workspace, edit: Edit | None = None) -> Response:
    """Wake all who wait for a change, and return the answer to the request that made it.

    That has the change counters of the state and of the strokes, by which the page tells when it is up to date; and
    where any stroke lies that was undone or redone.
    """
    with workspace.state.change():
        place = edit and edit.key._asdict() | {"point": edit.start}
    return {"revision": workspace.state.revision, "strokes": workspace.strokes.version, "place": place}


def _parse_tab(arguments: RequestArguments) -> int:
    """Return the number that tells a request's tab of the browser from any other; 0 if it gives none."""
    return _parse_integer({"tab": 0, **arguments}, "tab", 1 << 53)


def _parse_contrast(arguments: RequestArguments) -> Contrast:
    """Return the contrast that a request gives in hundredths, or else that with which a channel is shown at first."""
    given = {"brightness": 0, "black": 0, **arguments}
    brightness, black = _parse_integer(given, "brightness", 1600, -1600), _parse_integer(given, "black", 99, -99)
    return Contrast(brightness / 100, black / 100)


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


def _render_layer(layer: Layer, arguments: RequestArguments, palette: Palette) -> bytes:
    """Return a PNG of the requested window of a layer, whose values index `palette`."""
    window = _parse_window(arguments, layer.shape)
    return _encode_png(layer.read(window, window.compute_step(_parse_max_side(arguments))), palette)


def _encode_png(pixels: Array, palette: Palette | None = None) -> bytes:
    """Return a PNG file of uint8 pixels: gray, RGB, or indices into a palette."""
    image, file = Image.fromarray(pixels), io.BytesIO()
    if palette:
        image.putpalette([component for colour in palette for component in colour[:3]])
        image.info["transparency"] = bytes(colour[3] for colour in palette)
    image.save(file, "png", compress_level=1)
    return file.getvalue()
