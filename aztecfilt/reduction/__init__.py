"""The loop between a map's noise and its sources, and the calibration of its errors."""
