"""Methods that measure the image and choose their own filters."""
