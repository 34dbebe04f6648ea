"""Estimates stripes and streaks: lines that show the scene, but are too bright or too dark.

Here samples are (frames, length, lines), so the lines are always columns, and unknown samples are NaN.
"""
