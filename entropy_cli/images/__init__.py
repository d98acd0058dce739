"""Reading and writing images. The only package that knows file formats."""
