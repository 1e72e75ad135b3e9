"""Figures with a map in them."""
