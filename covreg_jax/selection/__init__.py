"""`cr.Select`: the search among a model's terms, and the mixture that results."""
