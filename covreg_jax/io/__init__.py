"""Reading and writing users' tables, layers and rasters. No JAX."""
