"""The Gaussian processes that a model adds up."""
