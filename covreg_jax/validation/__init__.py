"""Scores on held-out rows, and the frame of an experiment."""
