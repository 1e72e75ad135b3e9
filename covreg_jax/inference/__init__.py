"""The posterior density, its optimiser and its samplers."""
