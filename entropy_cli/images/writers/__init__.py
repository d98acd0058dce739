"""The writers of the output formats, and the encoders that they share.

`images/writing.py` imports a writer by its module's name, and calls `write(file, format_name, layout, pages)`. It sees
to it that the format can hold each page. NIfTI's writer gets the extension instead of the name, and Zarr's a path.
"""
