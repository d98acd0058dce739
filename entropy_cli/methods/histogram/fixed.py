"""A threshold that the user gives."""

from __future__ import annotations

from entropy_cli.core.settings import exact_number
from entropy_cli.methods.base import Method, Parameter, no_criterion

fixed = Method(
    "fixed",
    no_criterion,
    "Use the threshold t, in the units of the rows' thresholds.",
    paper="none",
    use="carrying a threshold over from a control: fixed:t=412",
    parameters=(Parameter("t", None, "a number", exact_number),),
    aliases=("manual",),
    given="t",
)
