"""Finding the settings, and training the model, that best reproduce a few labelled images. Start at `tune.py`."""
