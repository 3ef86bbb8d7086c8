"""The parts of a residual that are not noise."""

import numpy as np

from aztecfilt.detection.significance import WORST_MISFIT, wings
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Mask
from aztecfilt.numerics import fft

# A misfit has a peak that noise seldom reaches, and a mean square S/N of this over so many beams.
# Each pixel counts up to the cap, so that one peak is not enough. The zone gets a margin in FWHM.
_PEAK, _SQUARE, _BEAMS, _CAP, _MARGIN = 4.0, 3.0, 2.5, 5.0, 1.5
# In FWHM: the radii at which a source's reach is tried.
_REACHES = (3, 6, 12)


def disturbed_zone(fit: Fit) -> Mask:
    """Where a bright source that no model fits has left more than noise."""
    beam, square = fit.scene.beam, np.minimum(fit.residual_snr**2, _CAP**2)
    nearby = np.zeros(square.shape, bool)
    if square.max() < _PEAK**2:
        return nearby
    loud = fft.smooth(square, beam.gaussian(_BEAMS)) > _SQUARE
    if not loud.any():
        return nearby
    # A source reaches twice as far as its worst misfit stands above the noise.
    for reach in _REACHES:
        felt = WORST_MISFIT * fit.snr * wings(np.array(reach / 2)) > 1
        nearby |= around(fit.sources[felt], square.shape, beam, reach)
    return _widened(loud & nearby, beam, _MARGIN)


def around(sources: Sources, shape: tuple[int, ...], beam: BeamShape, beams: float) -> Mask:
    """Pixels within so many FWHM of a source."""
    half, result = beam.pixels(beams), np.zeros(shape, bool)
    dy, dx = np.array(np.nonzero(beam.distance(*offsets(half)) < beams)) - half
    rows, columns = sources.pixels
    result[
        np.add.outer(rows, dy).clip(0, shape[0] - 1),
        np.add.outer(columns, dx).clip(0, shape[1] - 1),
    ] = True
    return result


def _widened(mask: Mask, beam: BeamShape, beams: float) -> Mask:
    if not mask.any():
        return mask
    return fft.correlate(mask, beam.distance(*offsets(beam.pixels(beams))) < beams) > 0.5
