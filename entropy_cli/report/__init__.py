"""Showing results to people: rankings of methods, small pictures, montages, overlays and web pages."""
