"""The masks, truths and labels that a user brings: what they mean, and which frame goes with which."""
