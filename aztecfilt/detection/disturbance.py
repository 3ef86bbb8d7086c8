"""The pixels that a misfit covers, which must be left out wherever the noise is measured."""

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import BEAM_ERROR, WORST_MISFIT, wing_radius, wings
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Mask
from aztecfilt.numerics import fft

_WIDTH = 2.5  # FWHM. A patch this wide holds as many independent values as one of the circles.
_LOUD_SQUARE = 3.0  # Noise has such a mean square S/N in two of a thousand patches.
_CAP = 5.0  # A S/N counts up to this much, so that one peak is not enough.
_MARGIN = 1.5  # FWHM by which the zone is widened, since a misfit has no sharp edge
# In FWHM: the radii at which a source's reach is tried.
_REACHES = (3, 6, 12)
_NEGLIGIBLE_MISFIT = 0.3  # in S/N. It adds under a tenth to the variance.
_WIDEST_FITTED = 4  # FWHM. A small map must keep some noise, however bright its source.


def disturbed_zone(fit: Fit) -> Mask:
    """Where the residual is louder than noise, near a source that can be to blame."""
    beam = fit.scene.beam
    square = np.minimum(fit.residual_snr**2, _CAP**2)
    nearby = np.zeros(square.shape, bool)
    loud = fft.smooth(square, beam.gaussian(_WIDTH)) > _LOUD_SQUARE
    if not loud.any():
        return nearby
    # A source reaches twice as far as its worst misfit stands above the noise.
    for reach in _REACHES:
        felt = WORST_MISFIT * fit.snr * wings(np.array(reach / 2)) > 1
        nearby |= around(fit.sources[felt], square.shape, beam, reach)
    return _widened(loud & nearby, beam, _MARGIN)


def fitted_zone(fit: Fit) -> Mask:
    """Where a fit has taken the noise along with a source, or the beam's error adds to it."""
    level = np.minimum(_NEGLIGIBLE_MISFIT / (BEAM_ERROR * fit.snr + 1e-9), 1)
    radii = np.rint(wing_radius(level)).clip(1, _WIDEST_FITTED)
    zone = np.zeros(fit.residual.shape, bool)
    for radius in np.unique(radii):
        zone |= around(fit.sources[radii == radius], zone.shape, fit.scene.beam, radius)
    return zone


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
