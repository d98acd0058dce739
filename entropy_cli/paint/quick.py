"""Settings from the strokes in under a second: one net, with no search and no validation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import field, replace
from itertools import islice

import numpy as np

from entropy_cli.core.errors import InputError
from entropy_cli.core.learned_model import Scaling
from entropy_cli.core.planes import Array, Floats, Plane
from entropy_cli.core.records import record
from entropy_cli.core.settings import Settings
from entropy_cli.filters.learned.exposure import Exposure, whites_of
from entropy_cli.images.model import Frame
from entropy_cli.paint.layers import Layer, Window
from entropy_cli.paint.scenes import Place, Scene, Scenes
from entropy_cli.paint.strokes import Strokes
from entropy_cli.pipeline.learned import input_planes
from entropy_cli.tuning.brief import Brief
from entropy_cli.tuning.examples import Example, choices_in, common_channels
from entropy_cli.tuning.learning import first_settings, inputs_of, relative_scaling
from entropy_cli.tuning.samples import Sampler, Samples
from entropy_cli.tuning.scribbles import OBJECT
from entropy_cli.tuning.search import Search, cuts_for
from entropy_cli.tuning.training import trained
from entropy_cli.tuning.trials import Progress, Trials
from entropy_cli.tuning.validation import MOST_EXAMPLES

WHOLE_PIXELS = 1 << 21  # a larger frame is taken in parts
_FIELD_SIDE = 1024
_MOST_SAMPLES = 40_000


@record
class _Field:
    """A frame with strokes, or a square of a large one. It is kept for as long as its strokes stay the same."""

    place: Place
    scene: Scene
    numbers: Array  # of its strokes
    example: Example
    samples: dict[tuple[tuple[str, ...], bool], Samples] = field(default_factory=dict)


class QuickTuner:
    """For one thread. `check` is called now and then, and may raise an error to give up."""

    def __init__(self, scenes: Scenes, strokes: Strokes, brief: Brief, threads: int, check: Callable[[], object]):
        self.scenes, self.strokes, self.brief, self.threads, self.check = scenes, strokes, brief, threads, check
        self._fields: dict[tuple[Place, Window], tuple[Layer, _Field | None]] = {}
        self._exposures: dict[tuple[Place, tuple[str, ...]], tuple[Exposure, Floats]] = {}

    def tuned(self) -> Settings | str:
        """Or the brush that is still to be used."""
        fields = sorted(islice(self._painted_fields(), MOST_EXAMPLES), key=lambda one: one.example.name)
        self._fields = {key: known for key, known in self._fields.items() if known[1] in (None, *fields)}
        examples = [one.example for one in fields]
        for kind, brush in ((1, "object"), (0, "background")):
            if not any(one.class_sizes[kind] for one in examples):
                return brush
        brief, choices = self.brief.for_labels_of(examples), common_channels(examples)
        if not brief.may_learn:
            with ThreadPoolExecutor(self.threads) as pool:
                trials = Trials(cuts_for(brief.given), pool, Progress(lambda _: self.check()))
                return Search(trials, examples, choices, brief).best()
        channels = inputs_of(choices)
        scaling = relative_scaling([self._exposure(one.place, one.scene, channels)[0] for one in fields], examples)
        parts = [self._samples(one, channels, scaling, brief) for one in fields]
        step = -(-sum(len(one.kinds) for one in parts) // _MOST_SAMPLES)
        model = trained([_thinned(one, step) for one in parts], channels, scaling, brief.strokes, nets=1)
        return replace(first_settings(brief), model=model)

    def for_parts_of(self, place: Place, scene: Scene, settings: Settings) -> Settings:
        """With which any window of that frame is scaled as the whole would be."""
        if not (model := settings.model):
            return settings
        scaling = self._scaling(place, scene, model.channels, model.scaling)
        return replace(settings, model=replace(model, scaling=scaling))

    def _painted_fields(self) -> Iterator[_Field]:
        for number in self.strokes.painted:
            try:
                for position in self.strokes.pages(number):
                    yield from self._fields_of(Place(number, position))
            except (InputError, OSError):  # which the page tells on that image, and Save too
                continue

    def _fields_of(self, place: Place) -> Iterator[_Field]:
        scene = self.scenes.at(*place)
        layer = self.strokes.on(place, scene)
        for window in _windows(layer):
            self.check()
            known = self._fields.get((place, window))
            if not (known and known[0] is layer):
                own = self._field(place, scene, window, layer.read(window), known and known[1])
                known = self._fields[place, window] = layer, own
            if known[1]:
                yield known[1]

    def _field(self, place: Place, scene: Scene, window: Window, numbers: Array, old: _Field | None) -> _Field | None:
        if not numbers.any():
            return None
        if old and np.array_equal(old.numbers, numbers):
            return old
        plane = Plane.of(numbers == OBJECT, numbers > 0)
        frames = old.example.position if old else self._chosen(scene, window)
        choices = {name: (one, plane) for one in frames for name in choices_in(one, scene.file, self.brief.given)}
        return _Field(place, scene, numbers, Example(f"{place} {window}", place.position, choices))

    def _chosen(self, scene: Scene, window: Window) -> list[Frame]:
        """All channels, or the one that `--channel` names."""
        if not self.brief.given.channel:
            return scene.within(window)
        frame = scene.channel(window, self.brief.for_masks).frame
        assert frame
        return [frame]

    def _exposure(self, place: Place, scene: Scene, channels: tuple[str, ...]) -> tuple[Exposure, Floats]:
        if (place, channels) not in self._exposures:
            planes = input_planes(self._chosen(scene, scene.whole), channels, self.brief.for_masks)
            self._exposures[place, channels] = Exposure.of(planes, channels), whites_of(planes)
        return self._exposures[place, channels]

    def _scaling(self, place: Place, scene: Scene, channels: tuple[str, ...], relative: Scaling) -> Scaling:
        assert relative.least_contrast is not None
        exposure, whites = self._exposure(place, scene, channels)
        centres, spreads = exposure.scale(relative.least_contrast, whites)
        return Scaling(None, centres / whites, spreads / whites)

    def _samples(self, one: _Field, channels: tuple[str, ...], relative: Scaling, brief: Brief) -> Samples:
        if (key := (channels, brief.strokes)) not in one.samples:
            self.check()
            scaling = self._scaling(one.place, one.scene, channels, relative)
            sampler = Sampler(channels, scaling, brief, 1, makes_copies=False)
            one.samples[key] = sampler(one.example, input_planes(one.example.position, channels, brief.for_masks), 0)
        return one.samples[key]


def _windows(layer: Layer) -> Iterator[Window]:
    """Those that may have strokes."""
    height, width = layer.shape
    side = _FIELD_SIDE if math.prod(layer.shape) > WHOLE_PIXELS else max(layer.shape)
    for top in sorted({top - top % side for top in layer.bands}):
        for left in range(0, width, side):
            yield Window(top, left, min(top + side, height), min(left + side, width))


def _thinned(samples: Samples, step: int) -> Samples:
    kept = samples.where(np.arange(0, len(samples.kinds), step))
    return replace(kept, shares=kept.shares * step)
