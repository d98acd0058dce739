"""Steps on a mask."""
