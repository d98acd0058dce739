"""Judging and showing results: scores, rankings, pictures, and the papers' tables."""
