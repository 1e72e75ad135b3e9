"""Scores of a normal mixture, as a function."""

from covreg_jax.families.normal_mixture import Mixture

site_scores = Mixture.scores
