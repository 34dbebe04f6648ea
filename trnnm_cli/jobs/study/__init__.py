"""Compares methods on one input with simulated damage."""
