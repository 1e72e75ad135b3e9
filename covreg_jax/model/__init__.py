"""`cr.Model` and `cr.Fit`."""
