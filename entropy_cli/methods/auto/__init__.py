"""The method `auto`: a recipe for objects on an uneven background."""
