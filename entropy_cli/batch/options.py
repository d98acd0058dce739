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

    files_from: str | None = option(INPUTS, str, "Read the inputs' names from this file, or from stdin with -.",
        metavar="FILE", path={"exists": True, "dir_okay": False, "allow_dash": True}, commands=EVERY_COMMAND)
    null: bool = option(INPUTS, bool, "Those names are separated as find -print0 writes them.", short="-0",
        commands=EVERY_COMMAND)
    truth: str | None = option(INPUTS, str, "Score against these correct masks, whose objects are not black.",
        metavar="FILE_OR_DIR", path={"exists": True}, commands=_SCORING_COMMANDS)
    scribbles: str | None = option(INPUTS, str, "Or a few strokes: 1 or red on background, 2 or green on objects.",
        metavar="FILE_OR_DIR", path={"exists": True}, commands=("tune",))
    invert_truth: bool = option(INPUTS, bool, "The truth's objects are black on white.",
        commands=_SCORING_COMMANDS)
    plain: bool = option(METHOD, bool, "Learn nothing: find only settings that can be stated in a sentence.",
        commands=("tune",))
    network: bool = option(METHOD, bool, "Also train a neural network, which takes about two minutes and PyTorch.",
        commands=("tune",))
    weights: str | None = option(METHOD, str, "The pretrained weights for --network, on a computer that is offline.",
        metavar="FILE", path={"exists": True, "dir_okay": False}, commands=("tune",))
    draw: bool = option(INPUTS, bool, "Or paint those strokes now, on a page in your browser.", commands=("tune",))
    port: int | None = option(RUNNING, int, "The port for --draw; by default a free one.",
        metavar="N", low=0, high=65535, commands=("tune",))
    no_browser: bool = option(RUNNING, bool, "With --draw, only print the page's address.", commands=("tune",))
    max_pixels: int | None = option(INPUTS, int, "Refuse larger frames; by default 2^30, if they cannot be streamed.",
        metavar="N", low=1, commands=EVERY_COMMAND)

    output: str | None = option(OUTPUT, str,
        f"A folder ({DEFAULT_OUTPUT}); a .pdf or .tif for all pages; for one input also an image, or -.",
        short="-o", metavar="PATH", path={"allow_dash": True, "readable": False}, commands=EVERY_COMMAND)
    format: str | None = option(OUTPUT, str, "png (the default; tiff for stacks), tiff, pdf, bmp, webp, jp2, npy, ...",
        metavar="NAME")
    montage: bool = option(OUTPUT, bool, "Write a contact sheet of the results for each image.", commands=("compare",))
    overlay: bool = option(OUTPUT, bool, "Also write each picture with the objects' outlines, to check at a glance.",
        commands=("threshold", "measure"))
    report: str | None = option(OUTPUT, str, "Write one web page with the scores, masks and curves.",
        metavar="FILE", path={"dir_okay": False}, commands=(*_SCORING_COMMANDS, "measure"))
    scores: bool = option(OUTPUT, bool, "Add each result's PSNR and SSIM to its row.", commands=("quantize",))
    csv: str | None = option(OUTPUT, str, "Write this run's rows to a file as well.",
        metavar="FILE", path={"dir_okay": False})
    json: bool = option(OUTPUT, bool, "Print the rows as JSON Lines.")
    no_images: bool = option(OUTPUT, bool, "Only print the rows: write no image and no folder.")
    overwrite: bool = option(OUTPUT, bool, "Replace outputs that belong to other inputs.", commands=EVERY_COMMAND)
    skip_existing: bool = option(OUTPUT, bool, "Finish an interrupted run: keep outputs made with the same settings.")

    strict: bool = option(RUNNING, bool, "Exit with status 1 on a warning, or if a file is passed over.",
        commands=EVERY_COMMAND)
    jobs: int | None = option(RUNNING, int, "How many cores to use; by default all.",
        short="-j", metavar="N", low=1, commands=EVERY_COMMAND)
    scheduler: str | None = option(RUNNING, str, "Run on this Dask cluster, which must share the file system.",
        metavar="ADDRESS")
    quiet: bool = option(RUNNING, bool, "Report only errors.", short="-q", commands=EVERY_COMMAND)
    verbose: int = option(RUNNING, int,
        "Say what was done to each input; -vv adds the methods' decisions, tracebacks and what plugins print.",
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
