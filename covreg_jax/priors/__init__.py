"""Priors: what users state, the defaults, and the joint density on one vector."""
