"""The method `page`: a recipe for ink on paper. Start reading at `steps.py`."""
