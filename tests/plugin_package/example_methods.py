from entropy_cli.plugin import ClassScores, method


@method("gini", paper="an example", additive=True)
def gini(levels):
    """Maximise the sum of the classes' Gini impurities."""
    return ClassScores([levels.counts, levels.counts**2], lambda mass, squares: 1 - squares / mass**2)


@method("faulty")
def faulty(levels):
    """Fail, to show that this spoils no other method."""
    raise RuntimeError("out of order")
