"""Reads and writes TIFF, BigTIFF and GeoTIFF."""
