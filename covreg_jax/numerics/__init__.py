"""Elementwise functions and small matrices, written so that XLA compiles them well."""
