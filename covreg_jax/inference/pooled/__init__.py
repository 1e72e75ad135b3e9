"""Draws for the folds of a sweep, from points that they share."""
