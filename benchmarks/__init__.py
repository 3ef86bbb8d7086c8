"""Measurements of speed, memory and accuracy, and the peers that they are set against."""
