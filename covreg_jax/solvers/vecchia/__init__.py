"""Vecchia's approximation."""
