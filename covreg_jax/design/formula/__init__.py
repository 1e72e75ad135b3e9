"""Parsing formulas, and evaluating their terms without running code."""
