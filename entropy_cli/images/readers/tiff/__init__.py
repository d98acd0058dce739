"""The TIFF reader, whose entry point is `read` in `reader.py`.

`grouping.py` and `sets.py` gather a file's pages into groups with axes. `storage.py` and `codecs.py` decode a page's
samples, and `samples.py` turns them into frames. `tags.py` reads the metadata.
"""
