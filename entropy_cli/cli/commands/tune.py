from __future__ import annotations

from collections.abc import Sequence

from entropy_cli.batch.options import DEFAULT_SETTINGS, RunOptions
from entropy_cli.cli.options import batch_command
from entropy_cli.core.settings import Settings

_HELPS = {
    "method": "Try only this method. Repeats.",
    "mask": "Only the part where this mask is not black was labelled.",
    "truth": "Your own masks, whose objects are not black. Three are enough.",
    "output": f"The settings file to write ({DEFAULT_SETTINGS}).",
    "report": "Write a web page that shows the result on the images, unlabelled ones too.",
    "overwrite": "Replace a settings file that tune did not write.",
    "strict": "Exit with status 1 if the result is in doubt.",
    "jobs": "How many cores to use; by default all.",
    "verbose": "Show each image's scores; -vv adds tracebacks.",
}


@batch_command("tune", default_method=None, helps=_HELPS)
def command(inputs: Sequence[str], settings: Settings, options: RunOptions) -> int:
    """Find the settings that best reproduce a few masks of your own.

    \b
      entthresh tune images/ --truth masks/ -o lab.toml --report lab.html
      entthresh threshold --settings lab.toml images/

    It tries channels, polarity, blur, flattening, methods, classes, factors and clean-up. Options that you give stay as
    they are. Images without a mask are passed over.
    """
    from entropy_cli.cli.tuning import run_tuning

    return run_tuning(inputs, settings, options)
