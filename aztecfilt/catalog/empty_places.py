"""How apertures at empty places scatter, against the variance that the noise model gives them.

A spectrum is least well known on the largest scales, which an aperture sums. Nor need the noise on
those scales rise towards a map's rim as the weights say. So places are compared with others of
about the same predicted variance.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from aztecfilt.fitting.neighbours import marked, near
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Floats, Mask
from aztecfilt.numerics.rings import ring_limits
from aztecfilt.numerics.robust import capped_mean

_CLASS_WIDTH = math.log(4)  # in the logarithm of the variance, so errors double from class to class
_FEWEST_VALUES = 3  # A class needs this many independent values. Fewer can all be small by chance.
_HALO_REACH = 5.0  # FWHM, as far as the search follows a halo


def is_clear(x: Floats, y: Floats, radius: float, with_halos: Sources, beam: BeamShape) -> Mask:
    """Which apertures of this radius, in pixels, miss the halos and bowls of bright sources."""
    reach = ring_limits(radius, beam.fwhm)[1] / beam.fwhm + _HALO_REACH
    return ~marked(len(x), near(x, y, with_halos.x, with_halos.y, beam, reach)[0])


@dataclass(frozen=True, eq=False)
class EmptyScatter:
    """For each class, the logarithms of the `predicted` variance and of the `excess` over it."""

    predicted: Floats
    excess: Floats

    @classmethod
    def of(cls, sums: Floats, variances: Floats, worth: float) -> Self:
        """Compare the apertures' `sums` with their predicted `variances`.

        Each sum counts as `worth` independent values, which is under 1 if the apertures overlap.
        """
        logarithms = np.log(variances)
        classes = (logarithms - logarithms.min(initial=np.inf)) // _CLASS_WIDTH
        predicted = []
        excess = []
        for each in np.unique(classes):
            members = classes == each
            count = worth * members.sum()
            measured = capped_mean(sums[members] ** 2 / variances[members])
            if count < _FEWEST_VALUES or not measured:
                continue
            change = math.log(measured)
            # The James–Stein estimator keeps the model's variance unless the change is significant.
            excess.append(change * max(0.0, 1 - 2 / count / max(change**2, 1e-30)))
            predicted.append(np.median(logarithms[members]))
        return cls(np.array(predicted), np.array(excess))

    def factor(self, variance: Floats | float) -> Floats:
        """The true variance over this predicted one. It is 1 if no place was empty."""
        if not len(self.excess):
            return np.ones_like(variance)
        return np.exp(np.interp(np.log(variance), self.predicted, self.excess))
