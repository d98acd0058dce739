"""What each command does to one input. `base.py` has their interface."""
