"""How often `summarize` warns that values show no two groups: `python -m benchmarks.cutoffs`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.summarizing.cutoffs import choose_cutoff_method, find_cutoff

Population = Callable[[np.random.Generator, int], Floats]
SIZES = (50, 200, 1000, 20_000)
SAMPLES = 100


def mix(fraction: float, distance: float, transform: Callable[[Floats], Floats] = np.asarray) -> Population:
    """Return two normal groups, of which the upper holds `fraction` and lies `distance` deviations away."""
    return lambda rng, count: transform(rng.normal(8, 1, count) + distance * (np.arange(count) < fraction * count))


SINGLE: dict[str, Population] = {
    "one normal group": lambda rng, count: rng.normal(100, 15, count),
    "one log-normal group, with a sigma of 0.5": lambda rng, count: rng.lognormal(5, 0.5, count),
    "one log-normal group, with a sigma of 1": lambda rng, count: rng.lognormal(5, 1, count),
    "one group of small whole numbers": lambda rng, count: rng.poisson(6, count).astype(float),
    "evenly spread values": lambda rng, count: rng.random(count),
}
DOUBLE: dict[str, Population] = {
    "two equal groups, 4 sd apart": mix(0.5, 4),
    "two equal groups, 6 sd apart": mix(0.5, 6),
    "5% positive, 6 sd apart": mix(0.05, 6),
    "5% positive, 10 sd apart": mix(0.05, 10),
    "95% positive, 10 sd apart": mix(0.95, 10),
    "5% positive and 5 times as bright, log-normal with a sigma of 0.25": mix(
        0.05, 4 * np.log(5), lambda x: np.exp(x / 4)
    ),
}


def count_warnings(population: Population, size: int, samples: int = SAMPLES) -> int:
    """Return in how many seeded samples of that size the warning is given."""
    warnings: list[str] = []
    for seed in range(samples):
        values = population(np.random.default_rng([seed, size, 1]), size)
        find_cutoff(values, choose_cutoff_method("otsu"), "x", warnings, [])
    return sum("no two groups" in text for text in warnings)


def main() -> None:
    """Print the table of docs/quality.md."""
    print(f"| values | {' | '.join(f'{size:,} objects' for size in SIZES)} |\n| --- |{' --: |' * len(SIZES)}")
    for title, population in (SINGLE | DOUBLE).items():
        print(f"| {title} | {' | '.join(str(count_warnings(population, size)) for size in SIZES)} |", flush=True)


if __name__ == "__main__":
    main()
