"""The command line. It only gathers options and shows results; what is slow to import is imported when needed."""

from entropy_cli.cli.program import main, run

__all__ = ["main", "run"]
