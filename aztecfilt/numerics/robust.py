"""Estimates of a Gaussian's width that ignore outliers."""

import math

import numpy as np

from aztecfilt.model.images import Floats

_MAD_TO_SIGMA = 1.4826


def robust_width(values: Floats) -> float:
    """σ about zero, from the median absolute value of at most some 50,000 of the values."""
    some = np.abs(values[:: 1 + len(values) // 50_000])
    return _MAD_TO_SIGMA * float(np.median(some)) if len(some) else 0.0


def capped_variance(cap: float) -> float:
    """The mean of min(z², cap²) for a unit Gaussian."""
    tails = math.erfc(cap / math.sqrt(2))
    return 1 + (cap**2 - 1) * tails - cap * math.sqrt(2 / math.pi) * math.exp(-(cap**2) / 2)
