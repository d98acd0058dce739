"""The library's `tune`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from entropy_cli.api.arguments import Image, input_of, mask_frames, path_of, settings_for
from entropy_cli.core.errors import InputError, cause_of
from entropy_cli.core.machine import usable_cores
from entropy_cli.core.options import require
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.pipeline.masks.frames import MaskFrames
from entropy_cli.pipeline.settings_file import as_keywords
from entropy_cli.tuning import validation
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.examples import Example, ObjectFrames, evenly_spread, examples_in
from entropy_cli.tuning.scribbles import Scribbles
from entropy_cli.tuning.validation import MOST_EXAMPLES, Tuned


class Tuning(Mapping[str, Any]):
    """The keywords that `tune` found, as in `threshold(image, **tuning)`. Scores are of what was left out, or None."""

    def __init__(self, tuned: Tuned) -> None:
        self._keywords, self._text = as_keywords(tuned.settings), tuned.as_toml()
        left_out, is_known = tuned.left_out, bool(tuned.folds.left_out)
        self.settings = tuned.words
        self.learned = bool(tuned.settings.model)
        self.score = left_out.mean if left_out else None
        self.plain_score = tuned.plain.scores.mean if is_known else None
        self.learned_score = tuned.learned.scores.mean if is_known and tuned.learned else None
        errors = left_out.count_errors if left_out else None
        self.count_error = None if errors is None else float(errors.mean())
        self.message = "; ".join(tuned.doubts())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a settings file, for `--settings` and `read_settings`."""
        with open(path, "wb") as file:
            file.write(self._text.encode())

    def __getitem__(self, name: str) -> Any:
        return self._keywords[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._keywords)

    def __len__(self) -> int:
        return len(self._keywords)

    def __repr__(self) -> str:
        return f"Tuning(settings={self.settings!r}, score={self.score})"


def tune(
    images: Image | Sequence[Image],
    truth: Image | Sequence[Image],
    *,
    method: str | Sequence[str] = (),
    scribbles: bool = False,
    plain: bool = False,
    channel_axis: ChannelAxis = "auto",
    **options: Any,
) -> Tuning:
    """Find the settings, plain or with a learned channel, that best reproduce a few masks.

    Parameters
    ----------
    images, truth : lists of arrays or paths, or one of each
        In the truth, objects are not zero. With `split=True` it may number them.
    method : str or sequence of str, optional
        Try only these, and learn nothing.
    scribbles : bool
        The truth is a few strokes: 1 on background, 2 on objects, and 0 elsewhere.
    plain : bool
        Learn nothing.
    channel_axis : int, None or "auto"
        As for `threshold`, but the channels along an axis that is named are never taken for colour and alpha.
    **options
        Those of the command, such as `split=True` or `channel=1`. They stay as they are.
    """
    given = settings_for("tune", [method] if isinstance(method, str) else list(method), options)
    brief = Brief(given, frozenset(name for name, value in options.items() if value is not None), scribbles, plain)
    pictures, truths = _listed(images), _listed(truth)
    require(len(pictures) == len(truths) > 0, f"there are {len(pictures)} images, and truth for {len(truths)}")
    kind = Scribbles if scribbles else ObjectFrames if brief.counts else MaskFrames
    chosen, examples = evenly_spread(range(len(pictures)), MOST_EXAMPLES), list[Example]()
    with ExitStack() as resources:
        for at in chosen:
            name = path_of(pictures[at]) or f"image {at:02}"
            apart = channel_axis not in ("auto", None) or (given.channel or "").isdigit()
            try:
                image, shape = input_of(pictures[at], channel_axis, given, apart, resources)
                image = replace(image, truth=mask_frames(truths[at], shape, resources, kind, "truth"))
                examples += examples_in(name, image, given, MOST_EXAMPLES // len(chosen))
            except (InputError, OSError) as error:
                raise InputError(f"{name}: {cause_of(error)}") from error
        return Tuning(validation.tune(examples, brief, usable_cores(), lambda _: None))


def _listed(given: Any) -> list[Image]:
    return list(given) if isinstance(given, list | tuple) else [given]
