"""Models that turn an image into planes of probabilities: their interface, their registry, and a package for each."""
