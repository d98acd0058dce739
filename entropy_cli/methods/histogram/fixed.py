"""The method `fixed`, which uses a threshold that the user gives."""

from __future__ import annotations

from entropy_cli.core.settings import parse_exact_number
from entropy_cli.methods.base import Method, Parameter, skip_search

fixed = Method(
    "fixed",
    skip_search,
    "Use the threshold t, in the same units as the column thresholds.",
    paper="none",
    use="carrying a threshold over from a control: fixed:t=412",
    parameters=(Parameter("t", None, "a number", parse_exact_number),),
    aliases=("manual",),
    given="t",
)
