"""Transforms, interpolation and robust statistics on plain arrays."""
