"""Cholesky factors, padding and batches, which both solvers use."""
