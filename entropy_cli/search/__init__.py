"""Exact searches for the best threshold and the best partition of a histogram. They know no method by name.

A *level* is one value or bin of the histogram, and a *class* is the levels between two thresholds. *Cut* i puts levels
0 to i in the lower class. A *criterion* scores the ways to cut the levels. In costs, L counts levels and k classes.
"""
