"""Chunks, devices, running moments, stopping and progress. Nothing here knows a method."""
