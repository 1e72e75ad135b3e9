"""Integrating out a field that is observed through a likelihood that is not normal."""
