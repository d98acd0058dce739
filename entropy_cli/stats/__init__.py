"""Statistics of pixels. They add up across strips, frames and files."""
