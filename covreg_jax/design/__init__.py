"""From a table and formulas to checked design matrices. No JAX."""
