"""Random effects under Vecchia's approximation. Near rows do not screen them, so all rows count."""
