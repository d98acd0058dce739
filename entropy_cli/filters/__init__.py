"""Filters from planes to planes. Most need OpenCV, so import them only when they are used."""
