"""Running a command over many inputs: finding them, handing them to workers, and storing the results."""
