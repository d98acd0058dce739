from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import RunOptions
from entropy_cli.cli.options import batch_command
from entropy_cli.core.settings import Settings


@batch_command("compare", None, {"levels": "Compare splits into N classes, with PSNR and SSIM; also 3-6 or 2,4,8."})
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Try many methods on each image, and score them against your own masks.

    \b
      entthresh compare img.png --report report.html     look at them all
      entthresh compare pages/ --truth masks/ --invert   rank them
      entthresh compare img.png -m kapur -m otsu -n 3-6  a paper's table
    """
    from entropy_cli.cli.comparison import ComparisonDisplay

    return ComparisonDisplay(options).run(inputs, settings)
