"""The options of a run that shape no result: where inputs come from and outputs go, and who does the work."""

from __future__ import annotations

from entropy_cli.core.options import check_options, option, require
from entropy_cli.core.records import record
from entropy_cli.core.settings import EVERY_COMMAND, INPUTS, METHOD, OUTPUT, RUNNING

DEFAULT_OUTPUT = "entthresh-out"  # the output folder, without -o
DEFAULT_SETTINGS = "entthresh.toml"  # the file that `tune` writes, without -o
STDIN = "-"  # as the name of an input
STDOUT = "-"  # as the name of the output
_SCORING_COMMANDS = ("compare", "tune")  # those that take --truth


# fmt: off
@record
class RunOptions:
    """The options of a command that change no result. Each field declares a flag, and holds the value that it got."""

    files_from: str | None = option(INPUTS, str,
        "Read the names of the inputs from this file, one on each line. Give - to read them from stdin.",
        metavar="FILE", path={"exists": True, "dir_okay": False, "allow_dash": True}, commands=EVERY_COMMAND)
    null: bool = option(INPUTS, bool, "With --files-from: the names are separated by NULs, as from find -print0.",
        short="-0", commands=EVERY_COMMAND)
    truth: str | None = option(INPUTS, str,
        "Score each method against these correct masks, in which the background is black.",
        metavar="FILE_OR_DIR", path={"exists": True}, commands=_SCORING_COMMANDS)
    scribbles: str | None = option(INPUTS, str,
        "Learn from a few strokes made in another program: 1 or red on the background, and 2 or green on objects.",
        metavar="FILE_OR_DIR", path={"exists": True}, commands=("tune",))
    invert_truth: bool = option(INPUTS, bool, "The masks of --truth have black objects on white.",
        commands=_SCORING_COMMANDS)
    plain: bool = option(METHOD, bool,
        "Train no model: find only plain settings, such as a method and a blur, which can be stated in a sentence.",
        commands=("tune",))
    network: bool = option(METHOD, bool, "Also train a neural network. This needs PyTorch and about two minutes.",
        commands=("tune",))
    weights: str | None = option(METHOD, str,
        "With --network: read the pretrained weights from this file, on a computer that cannot download them.",
        metavar="FILE", path={"exists": True, "dir_okay": False}, commands=("tune",))
    draw: bool = option(INPUTS, bool, "Paint strokes on objects and background, on a page in your browser.",
        commands=("tune",))
    port: int | None = option(RUNNING, int, "With --draw: serve the page on this port; by default on any free port.",
        metavar="N", low=0, high=65535, commands=("tune",))
    no_browser: bool = option(RUNNING, bool, "With --draw: print the page's address, and do not open a browser.",
        commands=("tune",))
    max_pixels: int | None = option(INPUTS, int,
        "Refuse frames of more than N pixels that cannot be read a few rows at a time. The default is 2^30.",
        metavar="N", low=1, commands=EVERY_COMMAND)

    output: str | None = option(OUTPUT, str,
        f"The output folder; by default {DEFAULT_OUTPUT}. A name that ends in .pdf or .tif puts all pages in one file. "
        "For a single input, you may also give an image's name, or - for stdout.",
        short="-o", metavar="PATH", path={"allow_dash": True, "readable": False}, commands=EVERY_COMMAND)
    format: str | None = option(OUTPUT, str,
        "The format of the output images: png, tiff, pdf, bmp, webp, jp2, npy and others. The default is png, or tiff "
        "for stacks.",
        metavar="NAME")
    montage: bool = option(OUTPUT, bool, "Write a contact sheet of the results for each image.", commands=("compare",))
    overlay: bool = option(OUTPUT, bool, "Also write a copy of each image with the objects outlined, for checking.",
        commands=("threshold", "measure"))
    report: str | None = option(OUTPUT, str, "Write one web page with the scores, masks and curves.",
        metavar="FILE", path={"dir_okay": False}, commands=(*_SCORING_COMMANDS, "measure"))
    scores: bool = option(OUTPUT, bool, "Add each result's PSNR and SSIM to its row.", commands=("quantize",))
    csv: str | None = option(OUTPUT, str, "Also write this run's table of results to a CSV file.",
        metavar="FILE", path={"dir_okay": False})
    json: bool = option(OUTPUT, bool, "Print the table of results as JSON Lines.")
    no_images: bool = option(OUTPUT, bool, "Only print the table of results: write no image and no folder.")
    overwrite: bool = option(OUTPUT, bool, "Replace an output of the same name, even if it came from another input.",
        commands=EVERY_COMMAND)
    skip_existing: bool = option(OUTPUT, bool,
        "Finish an interrupted run: skip the inputs that already have an output with the same settings.")

    strict: bool = option(RUNNING, bool, "Exit with status 1 if there is a warning, or if a file is passed over.",
        commands=EVERY_COMMAND)
    jobs: int | None = option(RUNNING, int, "Use N processor cores; by default all.",
        short="-j", metavar="N", low=1, commands=EVERY_COMMAND)
    scheduler: str | None = option(RUNNING, str, "Run on this Dask cluster, which must share the file system.",
        metavar="ADDRESS")
    quiet: bool = option(RUNNING, bool, "Report only errors.", short="-q", commands=EVERY_COMMAND)
    verbose: int = option(RUNNING, int,
        "Say what was done to each input. -vv also shows the methods' decisions, tracebacks, and what plugins print.",
        short="-v", default=0, counts=True, commands=EVERY_COMMAND)
    # fmt: on

    def __post_init__(self) -> None:
        """Check each value, and raise `UsageError` for options that cannot go together."""
        check_options(self)
        require(self.files_from or not self.null, "-0 goes with --files-from")
        require(self.truth or not self.invert_truth, "--invert-truth goes with --truth")
        require(self.network or not self.weights, "--weights goes with --network")
        require(self.draw or (self.port is None and not self.no_browser), "--port and --no-browser go with --draw")
        require(not (self.overwrite and self.skip_existing), "--overwrite and --skip-existing exclude each other")
        require(not (self.montage and self.no_images), "--montage and --no-images exclude each other")
        writes_no_files = self.no_images or self.output == STDOUT
        require(not (self.overlay and writes_no_files), "--overlay cannot go with --no-images or -o -")
        is_stdout_used_twice = self.output == STDOUT and (self.json or self.no_images)
        require(not is_stdout_used_twice, "-o - puts the image on stdout, so it cannot go with --json or --no-images")

    @property
    def is_debugging(self) -> bool:
        """Whether -vv was given, which shows the debug log, tracebacks and what plugins print."""
        return self.verbose > 1
