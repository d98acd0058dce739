"""The mask, truth and label files that a user supplies: what their values mean, and which frame goes with which."""
