"""Reads files into frames and writes frames back, with their metadata."""
