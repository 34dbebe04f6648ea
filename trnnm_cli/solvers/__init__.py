"""Holds the numerical methods. They work on arrays alone, and neither read files nor print."""
