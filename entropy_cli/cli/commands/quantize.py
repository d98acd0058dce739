from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.batch.tasks.quantize import QuantizeTask
from entropy_cli.cli.display import Display
from entropy_cli.cli.options import batch_command
from entropy_cli.core.settings import Settings


@batch_command(
    "quantize", default_method="quweider", hint="for photographs, -m otsu keeps far more than the default does"
)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Reduce each image to a few shades, with the best possible thresholds.

    \b
      entthresh quantize -m otsu -n 8 photo.jpg      closest to the original
      entthresh quantize -m otsu -n 4 --values cells --indexed photo.jpg
      entthresh quantize -m kapur -n 3 --scores img.png
    """
    return Display(options).run(QuantizeTask, inputs, settings)
