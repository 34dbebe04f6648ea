"""Reads and writes video. PyAV decodes and encodes the frames; the ffmpeg program copies other tracks."""
