"""What all Markov chains share, and NUTS."""
