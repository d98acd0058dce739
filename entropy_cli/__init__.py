"""Binarize and quantize images by entropy criteria."""

__version__ = "0.1.0"
