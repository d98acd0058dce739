"""Methods whose threshold varies across the image."""
