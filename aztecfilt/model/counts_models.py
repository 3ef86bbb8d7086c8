"""Number counts as functions of flux. Fluxes are in mJy, and counts are per mJy and deg²."""

import math
from collections.abc import Callable

import numpy as np

from aztecfilt.model.images import Floats

# The natural logarithm of dN/dS, at any fluxes.
LogCounts = Callable[[Floats], Floats]


def schechter(number: float, knee: float, slope: float) -> LogCounts:
    return lambda flux: math.log(number / knee) + slope * np.log(flux / knee) - flux / knee


def tabulated(flux: Floats, counts: Floats) -> LogCounts:
    """Power laws between the rows. The end ones go on, as far as the sky stays finite."""
    x, y = np.log(flux), np.log(counts)
    slopes = np.diff(y) / np.diff(x)
    faint, bright = max(slopes[0], -2.0), min(slopes[-1], -1.5)

    def at(values: Floats) -> Floats:
        u = np.log(values)
        return (
            np.interp(u, x, y) + faint * np.minimum(u - x[0], 0) + bright * np.maximum(u - x[-1], 0)
        )

    return at
