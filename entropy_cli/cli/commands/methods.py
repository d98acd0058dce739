from __future__ import annotations

import click

from entropy_cli.cli.terminal import on_terminal, print_records, print_table


@click.command("methods")
def command() -> None:
    """List the methods, with their parameters, papers and uses."""
    from entropy_cli.methods.registry import all_methods

    lines = []
    for method in all_methods():
        parameters = "; ".join(
            f"{one.name}={'auto' if one.default is None else one.default} ({one.allowed})" for one in method.parameters
        )
        commands = "threshold quantize" if method.additive else "threshold"
        needs = "pixels" if method.needs_pixels else "histogram"
        lines.append(
            [
                method.name,
                commands,
                needs,
                parameters,
                " ".join(method.aliases),
                method.paper,
                method.summary,
                method.use,
            ]
        )
    if not on_terminal():
        print_records(["method", "commands", "needs", "parameters", "aliases", "paper", "summary", "use"], lines)
        return
    brief = [
        [
            name,
            commands,
            " ".join(
                filter(
                    None,
                    [
                        summary,
                        f"[{paper}]",
                        use and f"For: {use}.",
                        parameters and f"Parameters: {parameters}.",
                        aliases and f"Also: {aliases}.",
                    ],
                )
            ),
        ]
        for name, commands, _, parameters, aliases, paper, summary, use in lines
    ]
    print_table(["method", "commands", "description"], brief, flexible=("description",))
