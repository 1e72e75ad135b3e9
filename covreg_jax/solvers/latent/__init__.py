"""The latent field given normal pseudo-observations: what each solver does for other families."""
