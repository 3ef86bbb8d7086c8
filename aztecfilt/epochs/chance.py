"""The chance that a steady sky, searched all over, would show a change as large as some one.

The expected number of peaks of a smooth χ² field above a level is its Euler characteristic (Worsley
et al. 1996, Human Brain Mapping 4, 58). Two tests are made: χ² over all epochs, which suits a slow
change, and the largest departure of any one epoch, which suits a flare in a long season.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from aztecfilt.model.images import Floats, Integers

VARIABLE_CHANCE = 0.01  # A source is flagged below this, so one steady season in 100 has one.
_TESTS = 2


@dataclass(frozen=True)
class Chance:
    """`places` is the searched area times the variance of the slope of the S/N, over π."""

    places: float

    def log_expected(self, chi2: Floats, loudest: Floats, count: Integers) -> Floats:
        """The logarithm of the number of such changes that noise gives. `loudest` is a squared S/N.

        `count` is the number of epochs, and must be at least 2.
        """
        slow = _log_peaks(chi2, count - 1)
        flare = _log_peaks(loudest, np.ones(())) + np.log(count)
        return np.minimum(slow, flare) + math.log(_TESTS * max(self.places, 1))

    def of_curves(self, flux: Floats, variance: Floats) -> Floats:
        """For [epoch, source], with an infinite variance where there is no flux. NaN with one."""
        count = np.isfinite(variance).sum(axis=0)
        chi2, pulls = departures(flux, variance)
        expected = self.log_expected(chi2, np.square(pulls).max(axis=0), np.maximum(count, 2))
        return np.where(count > 1, -np.expm1(-np.exp(expected)), np.nan)


def departures(flux: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Each source's χ² about its weighted mean, and each flux's pull from the others' mean."""
    weight = 1 / variance
    total = np.maximum(weight.sum(axis=0), 1e-300)
    flux = np.where(weight > 0, flux, 0)
    scaled = (flux - (weight * flux).sum(axis=0) / total) * np.sqrt(weight)
    return np.square(scaled).sum(axis=0), scaled / np.sqrt(np.maximum(1 - weight / total, 1e-12))


def _log_peaks(chi2: Floats, freedom: Floats | Integers) -> Floats:
    """For one place. The formula holds for high peaks, so below its maximum it is held there."""
    level = np.maximum(chi2, (2 * freedom - 1 + np.sqrt(8 * freedom - 7)) / 2)
    half = freedom / 2
    log_density = (half - 1) * np.log(level) - level / 2 - half * math.log(2) - gammaln(half)
    return log_density + np.log(level - freedom + 1)
