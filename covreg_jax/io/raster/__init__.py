"""GeoTIFF and NetCDF grids."""
