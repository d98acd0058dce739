"""Figures about images and results: entropies, and scores against truth."""
