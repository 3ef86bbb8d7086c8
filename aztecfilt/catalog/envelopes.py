"""Entries with flux around them that no fitted source holds, such as a star's shell or a cloud.

The filter rejects wide emission, so this is judged on the unfiltered residual: its sum in a disc,
less the background in a ring. An envelope is beams wide, so cells of one beam are fine enough.
"""

import math

import numpy as np
from scipy.special import ndtri

from aztecfilt.catalog.empty_places import EmptyScatter, is_clear
from aztecfilt.detection.halos import has_halo
from aztecfilt.detection.windows import Window
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import FALSE_ALARM, WORST_MISFIT
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.numerics import fft
from aztecfilt.numerics.cells import cell_sums
from aztecfilt.numerics.interpolation import bilinear
from aztecfilt.numerics.rings import background_ring, disc, ring_limits
from aztecfilt.numerics.robust import some_of
from aztecfilt.runtime.planes import read, scaled

_RADII = np.geomspace(2, 8, 5)  # FWHM, up to that of the widest source that is fitted
_SIGMAS = -float(ndtri(FALSE_ALARM / len(_RADII)))  # the threshold, allowing for the trials
_MOST_EMPTY = 3000  # places, which give the scatter to about 1%
# This share of the disc and of the ring must be observed, or a sloping background would not cancel.
_LEAST_OBSERVED = 0.75


def has_envelope(window: Window, fit: Fit, sign: int) -> Mask:
    """Which sources have an envelope, at any of a few radii. `sign` is the window's."""
    found = np.zeros(len(fit.sources), bool)
    if not len(found):
        return found
    cells = _Cells(window, fit, sign)
    x, y = cells.places(fit.sources.x, fit.sources.y)
    for radius in cells.radii:
        found |= bilinear(cells.significance(radius), x, y) > _SIGMAS
    return found & (fit.sources.amplitude > 0)


class _Cells:
    """A window's sums over cells, in units of the map's scale. Lengths are in cells."""

    def __init__(self, window: Window, fit: Fit, sign: int) -> None:
        observation = window.maps.observation
        scene = fit.scene
        self._noise = window.maps.filter.noise
        self._scale = observation.scale
        side = max(1, round(scene.beam.fwhm))
        self._side = side
        self._fwhm = scene.beam.fwhm / side
        weight = read(observation.weight, window.box)
        seen = (weight > 0) & scene.searched
        model = scene.filter.model(scene.impulses(fit.sources))
        data = scaled(observation.data, window.box, sign / observation.scale, model.dtype)
        self._beam = scene.beam
        self._with_halos = fit.sources[has_halo(fit)]
        strength = np.broadcast_to(self._noise.strength(window.box), seen.shape)
        self._is_quiet = strength[::side, ::side] < 1
        self._count = cell_sums(seen, side)
        self._residual = cell_sums((data - model) * seen, side)
        self._model = cell_sums(np.abs(model) * seen, side)
        self._inverse_weight = cell_sums(1 / np.where(seen, weight, np.inf), side)
        self._least_inverse_weight = 1 / float(weight.max() or 1)

        # A flux counts the whole of the beam's area, even wings that the template lacks.
        psf = window.maps.filter.psf
        drawn = np.abs(psf.image).sum() * observation.grid.area
        self._lacking_wings = max(psf.solid_angle * psf.image.max() / drawn - 1, 0)

        self.radii = [r * self._fwhm for r in _RADII if 2 * r * self._fwhm < min(self._count.shape)]
        reach = ring_limits(max(self.radii, default=0), self._fwhm)[1] / self._fwhm
        dx, dy = offsets(math.ceil(scene.beam.pixels(reach) / side))
        self._distance = scene.beam.distance(dx, dy) * scene.beam.fwhm

    def places(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Convert positions from pixels to cells."""
        return (x + 0.5) / self._side - 0.5, (y + 0.5) / self._side - 0.5

    def significance(self, radius: float) -> Floats:
        """The significance of the residual in a disc around each cell, or 0 if it is unknown."""
        inner = disc(self._distance, radius)
        ring = background_ring(self._distance, radius, self._fwhm)
        in_disc = fft.correlate(self._count, inner)
        in_ring = fft.correlate(self._count, ring)
        least = _LEAST_OBSERVED * self._side**2
        usable = (in_disc > least * inner.sum()) & (in_ring > least * ring.sum())
        if not usable.any():
            return np.zeros(usable.shape)

        def summed(cells: Floats, stamp: Floats) -> Floats:
            return fft.correlate(cells, stamp)[usable].astype(float)

        total = summed(self._residual, inner)
        background = summed(self._residual, ring) / in_ring[usable]
        area = in_disc[usable]
        variance = self._variance(inner - ring * inner.sum() / ring.sum(), usable)
        empty, cells_each = self._empty_places(usable, radius)
        worth = cells_each / (cells_each + inner.sum())
        scatter = EmptyScatter.of((total - area * background)[empty], variance[empty], worth)
        error = np.sqrt(variance * scatter.factor(variance))
        # A ring that lies in a negative bowl would fake an envelope, so a low background is raised.
        excess = total - area * np.maximum(background, np.median(background))
        fitted = summed(self._model, inner)
        excess -= self._lacking_wings * fitted
        # An error beam holds a share of any source's flux, so an envelope must hold more.
        significance = np.zeros(usable.shape)
        significance[usable] = excess / np.hypot(error, WORST_MISFIT / _SIGMAS * fitted)
        return significance

    def _empty_places(self, usable: Mask, radius: float) -> tuple[Integers, float]:
        """The empty places' indices among the usable cells, and how many cells each stands for."""
        rows, columns = np.nonzero(usable)
        quiet = self._is_quiet[usable]
        some = some_of(quiet, _MOST_EMPTY)
        x, y = (np.array([columns[some], rows[some]]) + 0.5) * self._side - 0.5
        clear = is_clear(x, y, radius * self._side, self._with_halos, self._beam)
        return some[clear], quiet.sum() / max(len(some), 1)

    def _variance(self, stamp: Floats, usable: Mask) -> Floats:
        """The variance of the sum under a stamp. Cirrus is left out, as it may be the envelope."""
        pixels = np.kron(stamp, np.ones((self._side, self._side)))
        instrument, sky = self._noise.quiet_variance(pixels)
        inverse_weight = fft.correlate(self._inverse_weight, stamp**2)[usable].astype(float)
        inverse_weight /= fft.correlate(self._count, stamp**2)[usable]
        # The transform's rounding errors go with the noisiest pixel, and must not cancel the rest.
        inverse_weight = np.maximum(inverse_weight, self._least_inverse_weight)
        return (instrument * inverse_weight + sky) / self._scale**2
