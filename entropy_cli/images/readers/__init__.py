"""One module per back end, each with `read(file, name, max_pixels, resources) -> Picture`."""
