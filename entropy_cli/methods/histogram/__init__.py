"""Methods that score the levels: a file per paper or family."""
