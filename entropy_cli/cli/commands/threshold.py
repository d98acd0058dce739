from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.threshold import ThresholdTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import batch_command
from entropy_cli.core.settings import DEFAULT_METHOD, Settings


@batch_command("threshold", default_method=DEFAULT_METHOD)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Make a mask of each image: the objects white, and the rest black.

    \b
      entthresh threshold -m auto nuclei/            bright objects
      entthresh threshold -m auto --invert worms/    dark objects
      entthresh threshold -m page scans/ --bilevel   black ink on white paper
      entthresh threshold -m kapur img.png           a published method
      entthresh threshold -m otsu --filter spots:9 plates/
      entthresh threshold -m otsu --channel 1 --scope file stack.tif
    """
    return Display(options).run(ThresholdTask, inputs, settings)
