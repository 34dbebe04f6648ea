"""Measures the motion between frames, and moves one frame onto another.

Dense optical flow serves every fill and the search for dust. The destriper needs only one shift for a whole
frame, which phase correlation finds as reliably as the flow's median does, in a seventh of the time.
"""
