"""Kriging for many draws, the mixture that results, and its scores."""
