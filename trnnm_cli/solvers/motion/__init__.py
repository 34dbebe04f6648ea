"""Measures the motion between frames by dense optical flow, and moves one frame onto another."""
