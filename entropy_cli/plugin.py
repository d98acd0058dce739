"""What a package needs to add a method through the entry-point group `entthresh.methods`."""

from entropy_cli.methods.base import Method, Parameter, choice, method, number
from entropy_cli.search.criteria import ClassScores, CutScores, Pick
from entropy_cli.stats.busyness import Busyness
from entropy_cli.stats.levels import Levels
from entropy_cli.stats.pairs import Cooccurrence

__all__ = [
    "Busyness",
    "ClassScores",
    "Cooccurrence",
    "CutScores",
    "Levels",
    "Method",
    "Parameter",
    "Pick",
    "choice",
    "method",
    "number",
]
