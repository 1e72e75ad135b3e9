"""The latent field under Vecchia's approximation, for the other families."""
