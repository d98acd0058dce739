"""The criteria, one file per paper or family. Pure: statistics in, scores out."""
