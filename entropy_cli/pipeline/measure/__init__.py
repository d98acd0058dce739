"""From masks to numbered objects and their table."""
