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
    """Power laws between the rows of a table.

    The two at the ends continue beyond it, with their slopes limited so that they diverge slowly.
    """
    x, y = np.log(flux), np.log(counts)
    slopes = np.diff(y) / np.diff(x)
    faint = max(slopes[0], -2.0)
    bright = min(slopes[-1], -1.5)

    def at(values: Floats) -> Floats:
        u = np.log(values)
        below = faint * np.minimum(u - x[0], 0)
        above = bright * np.maximum(u - x[-1], 0)
        return np.interp(u, x, y) + below + above

    return at
