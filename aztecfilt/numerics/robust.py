"""Estimates of a Gaussian's width that ignore outliers."""

import math

import numpy as np

from aztecfilt.model.images import Floats, Integers, Mask

MAD_TO_SIGMA = 1.4826
# In a map that is its own noise, values beyond this many σ are sources, and count as this many.
CAP = 3.0
HUBER_CORNER = 2.0  # σ beyond which a value's pull on a robust fit stops growing
HUBER_STEPS = 6  # of reweighting
_CAPPING_STEPS = 5


def robust_width(values: Floats) -> float:
    """σ about zero, from the median absolute value of at most some 50,000 of the values."""
    some = np.abs(values[:: 1 + len(values) // 50_000])
    return MAD_TO_SIGMA * float(np.median(some)) if len(some) else 0.0


def capped_variance(cap: float = CAP) -> float:
    """The mean of min(z², cap²) for a unit Gaussian."""
    tails = math.erfc(cap / math.sqrt(2))
    return 1 + (cap**2 - 1) * tails - cap * math.sqrt(2 / math.pi) * math.exp(-(cap**2) / 2)


def capped_mean(squares: Floats, cap: float = CAP) -> float:
    """The variance of Gaussian values that have some sources among them, from their squares."""
    if not len(squares):
        return 0.0
    mean = robust_width(np.sqrt(squares)) ** 2 or float(squares.mean())
    for _ in range(_CAPPING_STEPS):
        mean = float(np.minimum(squares, cap**2 * mean).mean()) / capped_variance(cap)
    return mean


def capped_log_likelihood(squares: Floats, variance: Floats) -> Floats:
    """Each capped value's log-likelihood. Beyond the cap it falls only as a logarithm does."""
    ratio = squares / variance
    over = np.maximum(ratio / CAP**2, 1)
    return -0.5 * (ratio / over + CAP**2 * np.log(over) + np.log(variance))


def some_of(mask: Mask, most: int) -> Integers:
    """The flat indices of about `most` of a mask's pixels.

    They lie on a fixed lattice, so a pixel more or less in the mask does not move the others.
    """
    step = 1 + np.count_nonzero(mask) // most
    some = step * np.flatnonzero(mask.ravel()[::step])
    return some if len(some) else np.flatnonzero(mask)
