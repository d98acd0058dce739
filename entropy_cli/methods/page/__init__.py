"""The method `page`: a recipe for ink on paper."""
