"""What plain settings must gain for each choice, so that three examples do not talk the search into anything."""

from __future__ import annotations

import math

import numpy as np

from entropy_cli.core.planes import Floats
from entropy_cli.core.settings import Settings
from entropy_cli.methods.registry import parse

# In points of F-measure, what a choice must gain: any option; a factor, per e-fold; no recipe; fixed or three classes.
OPTION_COST, FACTOR_COST, PLAIN_COST, RIGID_COST = 0.3, 2.0, 4.5, 0.7


def factor_costs(factor: float) -> Floats:
    return np.array([0 if factor == 1 else OPTION_COST + FACTOR_COST * abs(math.log(factor)), 0])


def costs_of(settings: Settings) -> Floats:
    """For options, so that simpler settings win near ties; and for adapting less to each image, which is a risk."""
    method = parse(settings.methods[0]).method
    filters = settings.channel, settings.blur, settings.flatten_scale, settings.classes, method.given, settings.filter
    count = sum(map(bool, (*filters, settings.fill_holes, settings.min_area, settings.clear_border)))
    rigidity = 0.0 if method.flattens else PLAIN_COST
    if method.given or settings.classes or settings.filter:
        rigidity += RIGID_COST
    return factor_costs(settings.factor) + np.array([OPTION_COST * count, rigidity])


def total_cost(settings: Settings) -> float:
    return float(costs_of(settings).sum())
