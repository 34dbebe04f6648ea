"""Files to frames and back, with their metadata."""
