"""Video files. PyAV decodes and encodes the frames; the ffmpeg program carries the other tracks across."""
