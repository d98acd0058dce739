"""Writing the staged file of `measure --outlines`, frame by frame: GeoJSON, or a zip of ImageJ ROIs."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from entropy_cli.images.model import Layout
from entropy_cli.measuring.frames import LabelledFrame
from entropy_cli.measuring.outlines import make_geojson_features, make_geojson_header, make_imagej_rois

OutlineWriter = Callable[[LabelledFrame], None]  # adds the outlines of one frame's objects to an open file


@contextmanager
def open_geojson_writer(path: str, layout: Layout, has_several_channels: bool) -> Iterator[OutlineWriter]:
    """Create a GeoJSON feature collection, and yield a function that adds a frame's outlines to it."""
    with open(path, "w", encoding="ascii") as file:
        separator = ""

        def write_outlines(frame: LabelledFrame) -> None:
            """Append a feature for each of the frame's objects, after the collection's opening if this is the first."""
            nonlocal separator
            source = frame.channel.frame
            assert source
            if not file.tell():
                file.write(json.dumps(make_geojson_header(source)).removesuffix("}") + ', "features": [')
            for feature in make_geojson_features(
                frame.labels,
                source,
                layout,
                frame.volume_position.volume_number,
                frame.channel.name,
                has_several_channels,
            ):
                file.write(f"{separator}\n{json.dumps(feature, separators=(',', ':'))}")
                separator = ","

        yield write_outlines
        file.write("\n]}\n")


@contextmanager
def open_roi_writer(path: str, layout: Layout, has_several_channels: bool) -> Iterator[OutlineWriter]:
    """Create a zip of ImageJ ROIs, and yield a function that adds a frame's outlines to it.

    Fiji lists the entries' names. In a stack, they end in the frame and the channel, to stay distinct.
    """
    with zipfile.ZipFile(path, "w") as file:

        def write_outlines(frame: LabelledFrame) -> None:
            """Add the ROIs of the frame's objects to the zip."""
            source = frame.channel.frame
            assert source
            ending = f"_f{source.index}" if layout.position_count > 1 else ""
            if has_several_channels:
                ending += f"_c{source.channel or 0}"
            for roi in make_imagej_rois(frame.labels, source, layout, has_several_channels):
                # A bare ZipInfo has a fixed date, so the same objects give the same file.
                file.writestr(zipfile.ZipInfo(f"{roi.name}{ending}.roi"), roi.tobytes(), zipfile.ZIP_DEFLATED)

        yield write_outlines
