from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.cli.options import batch_command
from entropy_cli.core.settings import DEFAULT_METHOD, Settings

_HELPS = {
    "report": "Write one web page with the outlines, the counts and a histogram of sizes.",
    "format": "Of the label image: png or tiff, as it needs, or npy.",
    "bilevel": "No effect here; it is taken so that a settings file serves threshold too.",
}


@batch_command("measure", default_method=DEFAULT_METHOD, helps=_HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Count and measure the objects: a label image, and a row for each object in objects.csv.

    \b
      entthresh measure -m auto --channel DAPI --fill-holes --split plate/
      entthresh measure -m otsu --channel dab slides/      the stained share
      entthresh measure -m otsu --invert --volume slices/  porosity
      entthresh measure plate/ --labels my-labels/
    """
    from entropy_cli.cli.measuring import MeasureDisplay

    return MeasureDisplay(options).run(inputs, settings)
