"""Finding the posterior's modes, and Laplace's approximation there."""
