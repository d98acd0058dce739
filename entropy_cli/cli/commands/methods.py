"""The command `methods`, which lists the thresholding methods and describes them."""

from __future__ import annotations

import click

from entropy_cli.cli.terminal import is_stdout_terminal, print_csv, print_table, print_text
from entropy_cli.methods.base import Method
from entropy_cli.methods.citations import get_citations
from entropy_cli.methods.registry import load_all_methods, parse_method

# Explains the symbols in the methods' formulas.
_NOTATION = (
    "Unless said otherwise, x is a level's value, h is its count, and p is its fraction of the pixels. P is a class's "
    "fraction of the pixels, m is its mean, and q = p / P. Logarithms are natural."
)


@click.command("methods")
@click.argument("names", nargs=-1)
def command(names: tuple[str, ...]) -> None:
    """List the methods, or give the formula and citation of each method you name.

    \b
      entthresh methods
      entthresh methods li kapur
    """
    descriptions = [
        _describe_method(method) for method in [parse_method(name).method for name in names] or load_all_methods()
    ]
    if not is_stdout_terminal():
        print_csv(list(descriptions[0]), (list(description.values()) for description in descriptions))
    elif names:
        for description in descriptions:
            parts = [
                (key if not index else "", paragraph)
                for key, text in description.items()
                for index, paragraph in enumerate(text.splitlines())
                if key != "method"
            ]
            print_table([description["method"], ""], parts, wrapped_columns=[""])
        print_text(_NOTATION)
    else:
        lines = []
        for description in descriptions:
            mark = " *" if "quantize" in description["commands"] else ""
            lines.append([description["method"] + mark, description["use"] or description["summary"]])
        print_table(["method", "good for"], lines, wrapped_columns=["good for"])
        print_text("* also works with quantize. 'entthresh methods NAME' gives the formula, parameters and citation.")


def _describe_method(method: Method) -> dict[str, str]:
    """Return a thresholding method's name, parameters, formula, citation and so on, as text by column name."""
    parameter_texts = []
    for parameter in method.parameters:
        # The parameter of a method such as `fixed` has no default: the user must give it.
        default = "?" if method.given else "auto" if parameter.default is None else parameter.default
        parameter_texts.append(f"{parameter.name}={default} ({parameter.allowed})")
    paragraphs = [*method.formula.split("\n\n"), *(parameter.meaning for parameter in method.parameters)]
    return {
        "method": method.name,
        "commands": "threshold quantize" if method.additive else "threshold",
        "needs": "pixels" if method.needs_pixels else "histogram",
        "parameters": "; ".join(parameter_texts),
        "aliases": " ".join(method.aliases),
        "paper": method.paper,
        "summary": method.summary,
        "use": method.use,
        "formula": "\n".join(" ".join(text.split()) for text in paragraphs if text),
        "citation": "\n".join(get_citations(method.paper)),
    }
