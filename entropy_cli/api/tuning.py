"""The library's `tune`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from entropy_cli.api.arguments import (
    Image,
    get_argument_path,
    make_library_settings,
    open_image_argument,
    open_mask_argument,
)
from entropy_cli.core.errors import InputError, describe_error
from entropy_cli.core.machine import count_usable_cores
from entropy_cli.core.options import require
from entropy_cli.images.readers.array import ChannelAxis
from entropy_cli.pipeline.inputs import OpenInput
from entropy_cli.pipeline.settings_file import convert_to_keywords, drop_tuned_values
from entropy_cli.tuning.examples import Example, load_examples
from entropy_cli.tuning.label_files import choose_label_reader
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.result import TuningResult
from entropy_cli.tuning.saving import open_settings_output
from entropy_cli.tuning.tune import tune as tune_on_examples


class Tuning(Mapping[str, Any]):
    """The keywords that `tune` found, for use as in ``threshold(image, **tuning)``.

    Scores are in percent, and are of images that were held out. They are None if there was too little to hold any out.

    Attributes
    ----------
    settings : str
        The same choices, as options of the command.
    learned : bool
        Whether they include a model.
    score : float or None
        The mean F-measure; with ``split=True`` the object F1, and with ``scribbles=True`` the balanced accuracy.
    plain_score, learned_score : float or None
        The same for the best plain settings, and for the best with a model, if one was trained.
    count_error : float or None
        With ``split=True``, the mean error in the number of objects.
    message : str
        Any remarks on the labels and on the choice, and any reasons to doubt the result.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import tune
    >>> truth = np.indices((40, 60))[1] % 20 < 6
    >>> tuning = tune(np.where(truth, 40, 200).astype("u1"), truth, method="otsu")
    >>> tuning.settings, tuning["invert"], tuning.learned
    ('-m otsu --invert --clamp :80', True, False)
    """

    def __init__(self, tuned: TuningResult, remarks: Sequence[str] = ()) -> None:
        self._settings, self._heading = tuned.settings, tuned.format_heading()
        self._keywords = convert_to_keywords(tuned.settings)
        held_out = tuned.held_out_scores
        plain_score, *model_scores = (candidate.scores.mean for candidate in tuned.candidates)
        self.settings = tuned.command_line
        self.learned = bool(tuned.settings.model)
        self.score = held_out.mean if held_out else None
        self.plain_score = plain_score if held_out else None
        self.learned_score = max(model_scores, default=None) if held_out else None
        errors = held_out.count_errors if held_out else None
        self.count_error = None if errors is None else float(errors.mean())
        self.message = "; ".join([*remarks, *tuned.list_remarks(), *tuned.list_warnings()])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a settings file, for `--settings` and `read_settings`.

        Parameters
        ----------
        path : str or path
            The file to write, such as "lab.toml". A network goes beside it, as "lab.onnx". Any that is there is
            replaced.
        """
        with open_settings_output(path) as write:
            write(self._heading, self._settings)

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
    network: bool = False,
    weights: str | os.PathLike[str] | None = None,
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
    network : bool
        Also train a neural network, which takes about two minutes. It needs the extra `network`, and the first time
        downloads 47 MB of pretrained weights, with a warning that says so.
    weights : str or path, optional
        The file of those weights, on a computer that is offline.
    channel_axis : int, None or "auto"
        As for `threshold`, but the channels along an axis that is named are never taken for colour and alpha.
    **options
        Those of the command, such as `split=True` or `channel=1`. They stay as they are. An earlier `Tuning` may be
        among them: its model, classes, factor and clamp are then found anew.

    Returns
    -------
    Tuning
        The keywords for `threshold` or `measure`, and their scores on images that were held out.

    Examples
    --------
    >>> import numpy as np
    >>> from entropy_cli import threshold, tune
    >>> truth = np.indices((40, 60))[1] % 20 < 6
    >>> images = [np.random.default_rng(seed).normal(200 - 150 * truth, 5).astype("u1") for seed in range(4)]
    >>> tuning = tune(images[:3], [truth] * 3, plain=True)
    >>> tuning.score > 99
    True
    >>> np.array_equal(threshold(images[3], **tuning).apply(images[3]) > 0, truth)
    True
    """
    remarks: list[str] = []
    if method:  # as an earlier `Tuning` always has
        options = drop_tuned_values(options | {"method": method}, remarks.append)
        method = options.pop("method", ())
    settings = make_library_settings("tune", [method] if isinstance(method, str) else list(method), options)
    fixed_names = frozenset(name for name, value in options.items() if value is not None)
    tuning_options = TuningOptions(settings, fixed_names, scribbles, plain)
    pictures, truths = _wrap_in_list(images), _wrap_in_list(truth)
    require(len(pictures) == len(truths) > 0, f"there are {len(pictures)} images, and truth for {len(truths)}")
    require(network or weights is None, "weights goes with network=True")
    if network:
        tuning_options = tuning_options.request_network(None if weights is None else os.fspath(weights), warnings.warn)
    names = [get_argument_path(picture) or f"image {index:02}" for index, picture in enumerate(pictures)]
    reader = choose_label_reader(scribbles, tuning_options.counts_objects)
    has_channels = channel_axis not in ("auto", None) or (settings.channel or "").isdigit()
    with ExitStack() as resources:

        def open_input(index: int) -> OpenInput:
            """Open the user's image number `index`, together with its ground-truth mask or labels."""
            image, shape = open_image_argument(pictures[index], channel_axis, settings, has_channels, resources)
            return replace(image, truth=open_mask_argument(truths[index], shape, resources, reader, "truth"))

        examples: list[Example] = []
        for index, loaded in load_examples(names, open_input, settings):
            if isinstance(loaded.error, InputError | OSError):
                raise InputError(f"{names[index]}: {describe_error(loaded.error)}") from loaded.error
            if loaded.error:
                raise loaded.error
            examples += loaded.examples
            remarks += (f"{names[index]}: {warning.advice}" for warning in loaded.warnings)
        return Tuning(tune_on_examples(examples, tuning_options, count_usable_cores()), remarks)


def _wrap_in_list(images: Any) -> list[Image]:
    """Return a list or tuple of images as a list, and a single image as a list of one."""
    return list(images) if isinstance(images, list | tuple) else [images]
