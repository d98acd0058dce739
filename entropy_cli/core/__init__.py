"""The building blocks that every other package uses: planes of pixels, threads, options, errors and files."""
