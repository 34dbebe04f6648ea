"""Frames with gaps to frames without: tiles, windows, methods and hold-out."""
