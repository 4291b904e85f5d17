"""Gridded exposures and weather, from NetCDF and GeoTIFF files."""
