"""The readers of image files: a module for each format or decoding library.

Each has a function `read(source) -> Picture`, which `images/formats.py` finds by the module's name. It reads and checks
the header, and as a rule decodes pixels only when a frame is asked for. It raises `ValueError` for a damaged file, and
`InputError` for a sound file that is not supported.
"""
