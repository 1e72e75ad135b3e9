"""Tables that describe and check a fit. `plot` draws them."""
