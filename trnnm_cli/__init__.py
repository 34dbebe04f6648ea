"""Restore missing stripes and pixels in images and videos."""
