"""A trained network, and the `[model]` table that describes it."""

from __future__ import annotations

import hashlib
import re
import threading
from collections.abc import Callable, Sequence
from dataclasses import field
from functools import partial
from typing import Any

import numpy as np

from entropy_cli.core.options import require
from entropy_cli.core.planes import Array, Bools, Plane
from entropy_cli.core.records import lazy, record
from entropy_cli.models.base import OBJECTS, Seeds
from entropy_cli.models.network_v1.graph import Graph, StoredGraph
from entropy_cli.models.network_v1.inputs import DOWNSCALES, GRID, cut_network_tiles, enlarge, pad_to_grid, shrink
from entropy_cli.models.pixel_classifier_v1.classifier import pop_numbers
from entropy_cli.models.pixel_classifier_v2.model import NormalisingModel, pop_inputs
from entropy_cli.models.registry import NETWORK_KIND, locate_model_file, name_network_file
from entropy_cli.models.tiles import Tile, TiledPrediction

DEPTHS = "depths"  # the plane of each pixel's distance from its object's edge, as a fraction of the greatest
_TILE_WORK = 1 << 20  # in pixels for the pool, which then hands out one tile at a time, and reads four ahead
_MAX_RUNS = 2  # on one image at once, however many cores there are, since each takes over 100 MB


@record
class Network(NormalisingModel):
    """A neural network with the scaling of its inputs."""

    graph: Graph = field(kw_only=True)
    downscale: int = field(kw_only=True)  # one of `DOWNSCALES`
    seed_prominence: float = field(default=0, kw_only=True)  # of a peak of depth; 0 if it has not learned depths
    min_seed_pixels: float = field(default=0, kw_only=True)

    working_bytes = 200 << 20  # of one run in OpenCV, with the file

    def predict(self, planes: Sequence[Plane]) -> TiledPrediction:
        """Return the lazy prediction for an image, given as one plane for each of the model's channels."""
        return TiledPrediction(
            planes[0].shape,
            (OBJECTS, *self.seed_planes),
            partial(cut_network_tiles, planes, self.downscale),
            partial(self._make_predictor, planes),
            _TILE_WORK,
        )

    def _make_predictor(self, planes: Sequence[Plane]) -> Callable[[Tile], Array]:
        """Measure an image, given as a plane for each channel, and return the function that predicts its tiles."""
        scale, turns = self.normalisation.find_scale(planes, self.channels), threading.Semaphore(_MAX_RUNS)

        def predict_tile(tile: Tile) -> Array:
            """Run the network on one tile, and return its outputs as (output, y, x)."""
            inputs, (rows, columns) = pad_to_grid(scale.normalise_tile(tile), tile, self.downscale)
            with turns:
                outputs = self.graph.run(shrink(inputs, self.downscale), 1 + len(self.seed_planes))
            return enlarge(outputs, self.downscale)[:, rows, columns]

        return predict_tile

    @property
    def seed_planes(self) -> tuple[str, ...]:
        """The name of the output of relative depths, which seeds a watershed; none if they were not learned."""
        return (DEPTHS,) if self.seed_prominence else ()

    def find_seeds(self, mask: Bools, outputs: Sequence[Array]) -> Seeds:
        """Return the peaks of the predicted depths as seeds, and the negative of the depths as the elevation."""
        from entropy_cli.models.network_v1.seeds import find_peaks  # only now, since SciPy is slow to import

        depths = np.nan_to_num(outputs[0])
        return Seeds(find_peaks(depths, mask, self.seed_prominence), self.min_seed_pixels, -depths)

    @property
    def files(self) -> dict[str, bytes]:
        """The ONNX file, which is named as the settings file is."""
        return {name_network_file(self.path): self.graph.content}

    def as_table(self) -> dict[str, Any]:
        """Return the `[model]` table of a settings file, which names the ONNX file and holds its hash."""
        table = {"kind": NETWORK_KIND, "version": 1, "name": name_network_file(self.path), "sha256": self.graph.sha256}
        numbers = {"seed-prominence": self.seed_prominence, "least-seed": self.min_seed_pixels}
        numbers |= {"pixel-microns": self.pixel_microns}
        floats = {key: float(number) for key, number in numbers.items()}
        return table | self.tabulate_inputs() | {"downscale": self.downscale} | floats

    @lazy
    def digest(self) -> str:
        """Ten hexadecimal digits that tell this model from any other, whatever its files are called."""
        return hashlib.sha256(repr(self.as_table() | {"name": ""}).encode()).hexdigest()[:10]


def load(table: dict[str, Any], path: str) -> Network:
    """Return the network of the settings file at `path`, removing each entry that it reads from its `[model]` table.

    Raise `UsageError` for a fault in the table, and `InputError` for one in the ONNX file.
    """
    name, sha256, downscale = (table.pop(key, None) for key in ("name", "sha256", "downscale"))
    require(isinstance(name, str) and re.fullmatch(r"[^/\\\0]+", name), "name must be that of a file beside this one")
    require(isinstance(sha256, str) and re.fullmatch("[0-9a-f]{64}", sha256), "sha256 must be 64 hexadecimal digits")
    require(type(downscale) is int and downscale in DOWNSCALES, "downscale must be 1, 2 or 4")
    inputs = pop_inputs(table)
    seed_prominence, min_seed_pixels, microns = (
        float(pop_numbers(table, key, low=0)) for key in ("seed-prominence", "least-seed", "pixel-microns")
    )
    graph = StoredGraph(locate_model_file(path, name), sha256)
    blank = np.zeros((len(inputs["channels"]), 2 * GRID, 2 * GRID), np.float32)
    # A wrong file is to fail now, and not for each of a thousand images. The copy takes OpenCV's buffers with it.
    Graph(graph.content).run(blank, 1 + bool(seed_prominence))
    return Network(
        **inputs,
        pixel_microns=microns,
        graph=graph,
        downscale=downscale,
        seed_prominence=seed_prominence,
        min_seed_pixels=min_seed_pixels,
    )
