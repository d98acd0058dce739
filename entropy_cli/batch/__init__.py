"""Running a command over many inputs: finding them, sharing out the work, and keeping the results."""
