"""What a beam that differs from night to night leaves around bright sources in a difference.

A change of flux shows at a source's centre, and the gain's error stands for that. A change of shape
shows on its flanks and in its wings, so it raises the errors there and leaves the centre alone.
"""

import numpy as np

from aztecfilt.epochs.pointing import slopes
from aztecfilt.fitting.misfit import WORST_MISFIT, wings
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Floats
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.numerics.robust import capped_log_likelihood, some_of

_WINGS_FROM = 1.5  # FWHM. A filtered point has only 4% of its peak left there.
_WINGS_TO = 12.0  # FWHM, where the wings are down to a thousandth
_TRIALS = WORST_MISFIT * 2 ** -np.arange(0, 8, 0.5)
_MOST_PIXELS = 5000
# A misfit is taken as high as the data allow within this log-likelihood, which is 1σ.
_ALLOWED_LOSS = 0.5


class Envelope:
    """The variance that a misfit of 100% would give around the sources of a filtered map."""

    def __init__(self, flux: Floats, beam: BeamShape) -> None:
        # Their length peaks at a point's own flux, half a beam from it.
        self._flanks = beam.fwhm * slopes(flux)
        radius = beam.distance(*offsets(beam.pixels(_WINGS_TO)))
        stamp = wings(radius) ** 2 * (radius > _WINGS_FROM) / beam.area
        # In double precision, or the rounding of a bright source's square would reach everywhere.
        self._outskirts = fft.correlate(np.square(flux, dtype=float), stamp).clip(0)
        self.image = (np.square(self._flanks).sum(axis=0) + self._outskirts).astype(np.float32)

    def at(self, places: Sources) -> Floats:
        """The image itself would hide the dip at a source's centre, which lies between pixels."""
        flanks = [bilinear(each, places.x, places.y) for each in self._flanks]
        return np.square(flanks).sum(axis=0) + bilinear(self._outskirts, places.x, places.y)


def fit_misfit(
    pulls: Floats, variance: Floats, around: Floats, misfit: float, beam: BeamShape
) -> float:
    """The share that fits best. The pulls' `variance` holds `misfit`² times the envelope so far."""
    is_felt = (around * WORST_MISFIT**2 > variance - misfit**2 * around) & (pulls != 0)
    pixels = some_of(is_felt, _MOST_PIXELS)
    if not len(pixels):
        return misfit
    worth = np.count_nonzero(is_felt) / len(pixels) / beam.area
    relative = around.take(pixels) / variance.take(pixels).astype(float)
    trials = np.maximum(1 + np.outer(_TRIALS**2 - misfit**2, relative), 1e-6)
    fit = worth * capped_log_likelihood(pulls.take(pixels) ** 2, trials).sum(axis=1)
    return float(_TRIALS[fit >= fit.max() - _ALLOWED_LOSS].max())
