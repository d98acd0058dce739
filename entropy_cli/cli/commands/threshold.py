"""The command `threshold`, which makes a mask of each image."""

from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.threshold import ThresholdTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import declare_batch_command
from entropy_cli.core.settings import DEFAULT_METHOD, Settings

# The options that -h shows, with their short texts.
_ESSENTIALS = {
    "method": "auto, page, otsu, li, kapur (the default), ...",
    "invert": "The objects are darker than the background.",
    "channel": "A number from 0, a name such as DAPI, or a stain.",
    "flatten": "Even out the background first.",
    "scope": "One threshold for each frame, file or batch.",
    "fill_holes": "Fill the holes in objects.",
    "min_area": "Drop objects of fewer than N pixels.",
    "settings": "Take the options from a file that tune wrote.",
    "output": "A folder (default entthresh-out), a .pdf or a .tif.",
    "bilevel": "Write small 1-bit files.",
    "overlay": "Also write each image with the objects outlined.",
    "skip_existing": "Finish an interrupted run.",
}
# The texts for --help of the options that mean something else in this command.
_HELPS = {"invert": "The objects are darker than the background. With -m page, this makes the ink white instead."}


@declare_batch_command("threshold", DEFAULT_METHOD, _ESSENTIALS, _HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Make a mask of each image: the objects white, and the rest black.

    \b
      entthresh threshold -m auto nuclei/            bright objects
      entthresh threshold -m page scans/ --bilevel   black ink on white paper
      entthresh threshold -m auto --invert worms/    dark objects
      entthresh threshold -m kapur img.png           a published method
      entthresh threshold -m otsu --filter spots:9 plates/
      entthresh threshold -m otsu --channel 1 --scope file stack.tif
    """
    return Display(options).run(ThresholdTask, inputs, settings)
