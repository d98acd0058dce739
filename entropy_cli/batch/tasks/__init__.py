"""What each command does to one input. A command's work is a `Task`, and an input is a `Job`; both are in `base.py`."""
