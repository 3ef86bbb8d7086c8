"""The pixels that a misfit covers, which must be left out wherever the noise is measured."""

import numpy as np

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import BEAM_ERROR, WORST_MISFIT, wing_radius, wings
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape, offsets
from aztecfilt.model.images import Mask
from aztecfilt.numerics import fft

_PATCH_WIDTH = 2.5  # FWHM. Such a patch holds as many independent values as a circle of `misfit`.
_EXCESS_SQUARE = 3.0  # Noise has this mean square S/N in two of a thousand patches.
_HIGHEST_SNR = 5.0  # The S/N is clipped at this, so that one peak cannot mark a patch.
_MARGIN = 1.5  # FWHM by which the zone is widened, since a misfit has no sharp edge
# In FWHM: the radii out to which a source may be the cause of an excess, by its brightness.
_REACHES = (3, 6, 12)
_NEGLIGIBLE_MISFIT = 0.3  # in S/N. It adds under a tenth to the variance.
_WIDEST_FITTED = 4  # FWHM. A small map must keep some noise, however bright its source.


def disturbed_zone(fit: Fit) -> Mask:
    """Where the residual is well above the noise, near a source bright enough to be the cause."""
    beam = fit.scene.beam
    square = np.minimum(fit.residual_snr**2, _HIGHEST_SNR**2)
    nearby = np.zeros(square.shape, bool)
    in_excess = fft.smooth(square, beam.gaussian(_PATCH_WIDTH)) > _EXCESS_SQUARE
    if not in_excess.any():
        return nearby
    # A source reaches twice as far as its worst misfit stands above the noise.
    for reach in _REACHES:
        reaches = WORST_MISFIT * fit.snr * wings(np.array(reach / 2)) > 1
        nearby |= around(fit.sources[reaches], square.shape, beam, reach)
    return _widened(in_excess & nearby, beam, _MARGIN)


def fitted_zone(fit: Fit) -> Mask:
    """Where a fit has taken the noise along with a source, or the beam's error adds to it."""
    height = np.minimum(_NEGLIGIBLE_MISFIT / (BEAM_ERROR * fit.snr + 1e-9), 1)
    radii = np.rint(wing_radius(height)).clip(1, _WIDEST_FITTED)
    zone = np.zeros(fit.residual.shape, bool)
    for radius in np.unique(radii):
        zone |= around(fit.sources[radii == radius], zone.shape, fit.scene.beam, radius)
    return zone


def around(sources: Sources, shape: tuple[int, ...], beam: BeamShape, beams: float) -> Mask:
    """The pixels within `beams` FWHM of a source."""
    half = beam.pixels(beams)
    result = np.zeros(shape, bool)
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
