"""The histogram methods, which score the levels: a file per paper or family.

In their formulas, h is a level's count, x its value and p its fraction of the pixels. P is a class's fraction of the
pixels, m its mean, and q a level's fraction of its class. A class's *mass* is its sum of h or of p. Logarithms are
natural. The docstring of each method is what `entthresh methods` shows.
"""
