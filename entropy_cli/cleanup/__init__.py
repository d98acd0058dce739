"""Steps that tidy a finished mask: despeckling it, filling its holes, and dropping some of its objects."""
