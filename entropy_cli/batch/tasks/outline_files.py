"""An input's file of outlines, written to the staging folder as its frames come."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from entropy_cli.images.model import Layout
from entropy_cli.measuring.frames import LabelledFrame
from entropy_cli.measuring.outlines import collection_for, features, rois

AddFrame = Callable[[LabelledFrame], None]


@contextmanager
def geojson_file(path: str, layout: Layout, of_each_channel: bool) -> Iterator[AddFrame]:
    with open(path, "w", encoding="ascii") as file:
        separator = ""

        def add(frame: LabelledFrame) -> None:
            nonlocal separator
            source = frame.channel.frame
            assert source
            if not file.tell():
                file.write(json.dumps(collection_for(source)).removesuffix("}") + ', "features": [')
            for feature in features(
                frame.labels, source, layout, frame.place.whole, frame.channel.name, of_each_channel
            ):
                file.write(f"{separator}\n{json.dumps(feature, separators=(',', ':'))}")
                separator = ","

        yield add
        file.write("\n]}\n")


@contextmanager
def roi_file(path: str, layout: Layout, of_each_channel: bool) -> Iterator[AddFrame]:
    """Fiji lists the entries' names. In a stack, they go on with the frame and the channel to stay distinct."""
    with zipfile.ZipFile(path, "w") as file:

        def add(frame: LabelledFrame) -> None:
            source = frame.channel.frame
            assert source
            ending = f"_f{source.index}" if layout.position_count > 1 else ""
            if of_each_channel:
                ending += f"_c{source.channel or 0}"
            for roi in rois(frame.labels, source, layout, of_each_channel):
                # An entry of our own has no date, so the same objects give the same file.
                file.writestr(zipfile.ZipInfo(f"{roi.name}{ending}.roi"), roi.tobytes(), zipfile.ZIP_DEFLATED)

        yield add
