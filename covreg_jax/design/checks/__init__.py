"""Mistakes in a table that would spoil a fit or a prediction."""
