"""Measuring a source's misfit, from the residual's S/N on circles around it.

A template is never exact, so a bright source leaves a share ε of its S/N in the residual, which
falls away as the wings of a dish's beam do. That adds to the variance of the residual:

    v = Σ (ε · S/N · wings(r))²

ε lies between `BEAM_ERROR` and `WORST_MISFIT`. A beam's errors go all round a source, while a
companion or a peak of noise does not. So it is whole circles that say how large v is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.neighbours import sums_by, within
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape, as_matrices
from aztecfilt.model.images import Floats, Integers, Mask, Transform
from aztecfilt.numerics.interpolation import bilinear

# How often noise may pass a test of shape.
FALSE_ALARM = 1e-3
# The 1σ share of a source's S/N that the template gets wrong, as a 2% error in its width does.
BEAM_ERROR = 0.02
# What the best Gaussian leaves of a source that is nothing like one, such as a disc or a ring.
WORST_MISFIT = 0.2
# In FWHM: the first null of a dish's beam. Its errors lie within that, or fall off as its wings do.
_MAIN_LOBE = 1.19
_FURTHEST = 12.0  # FWHM, where the wings are down to a thousandth
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12)  # directions, as x + iy
# A circle is sampled at these multiples of its radius, since a lobe has a width.
_CIRCLE = np.outer([0.7, 1.0, 1.2], _TURNS).ravel()
# A circle holds about eight independent values. Noise exceeds this mean square with FALSE_ALARM.
CHANCE_SQUARE = float(chdtri(8, FALSE_ALARM)) / 8
_MEDIAN_SQUARE = float(chdtri(1, 0.5))  # the median of the squared S/N of noise
# A fit absorbs the highest part of a misfit, which had this many times the variance of the rest.
_ABSORBED = 5.0
# On one ring, a residual that is correlated as noise is has this many times the variance of its
# harmonics from the third up.
_TOTAL_OVER_HIGH = 5.0
_NEGLIGIBLE_RANGE = 0.1  # If the limits on v are closer than this, it is not measured.


def wings(widths: Floats) -> Floats:
    """1 at a source's centre, and falling as r⁻³, as the Airy pattern's envelope does."""
    return 1 / (1 + (widths / _MAIN_LOBE) ** 3)


def wing_radius(height: Floats) -> Floats:
    """The distance in FWHM at which `wings` has fallen to this height."""
    return _MAIN_LOBE * np.cbrt(1 / height - 1)


def on_circles(image: Floats, fit: Fit, centres: Sources, places: Transform) -> Floats:
    """An image's values, as [centre, place], at offsets given as x + iy in each centre's FWHM."""
    return bilinear(image, *fit.scene.ring(centres, FWHM_PER_SIGMA * places))


def mean_square(
    fit: Fit, which: Mask | Integers | slice = slice(None), radius: float = 1.0
) -> Floats:
    """The residual's mean square S/N on a circle round each source.

    `radius` is in the source's FWHM. A wrong shape shows most at 1.
    """
    snr = on_circles(fit.residual_snr, fit, fit.sources[which], radius * _CIRCLE)
    return np.mean(snr**2, axis=1)


def irreducible_rms(fit: Fit, sources: Sources, gain: Floats) -> Floats:
    """The rms S/N at one FWHM that will remain once the fit has converged, and at least 1.

    An error in a flux, a position or an extent shows only in the first three harmonics. `gain`
    turns each source's N into S/N.
    """
    snr = on_circles(fit.residual, fit, sources, _TURNS) * gain[:, None]
    high = np.abs(np.fft.rfft(snr, norm="forward")[:, 3:]) ** 2
    return np.sqrt(np.maximum(_TOTAL_OVER_HIGH * high.sum(axis=1), 1))


@dataclass(frozen=True, eq=False)
class Misfit:
    """The limits `least` and `most` on v at some `places`.

    `primaries` holds, for each place, the source that adds most to v there.
    """

    places: Sources
    least: Floats
    most: Floats
    primaries: Sources

    @classmethod
    def at(
        cls, places: Sources, heights: Floats, sources: Sources, snr: Floats, beam: BeamShape
    ) -> Self:
        """The misfit at each place from the sources whose S/N is above that place's height."""
        # Under this S/N not even the worst misfit is as large as the noise.
        bright = snr * WORST_MISFIT > 1
        sources = sources[bright]
        snr = snr[bright]
        place, source, widths = within(places, sources, beam, _FURTHEST)
        dx = places.x[place] - sources.x[source]
        dy = places.y[place] - sources.y[source]
        brighter = np.where(snr[source] > heights[place], snr[source], 0)
        # The beam's errors are as wide as the beam, and a model's as wide as its source.
        least = (BEAM_ERROR * brighter * wings(beam.distance(dx, dy))) ** 2
        most = (WORST_MISFIT * brighter * wings(widths)) ** 2
        # A place with no bright source near it is its own primary. Else the last assignment wins.
        primaries = len(sources) + np.arange(len(places))
        rising = np.argsort(most)
        primaries[place[rising]] = source[rising]
        return cls(
            places,
            sums_by(place, least, len(places)),
            sums_by(place, most, len(places)),
            (sources + places)[primaries],
        )

    @classmethod
    def between(
        cls, places: Sources, primaries: Sources, snr: Floats, beam: BeamShape, others: Self
    ) -> Self:
        """The misfit from each place's own primary, of this S/N, added to that from `others`."""
        dx, dy = places.x - primaries.x, places.y - primaries.y
        least = others.least + (BEAM_ERROR * snr * wings(beam.distance(dx, dy))) ** 2
        widths = beam.widened_distance(dx, dy, primaries.extent)
        most = others.most + (WORST_MISFIT * snr * wings(widths)) ** 2
        return cls(places, least, most, primaries)

    def __getitem__(self, which: Mask) -> Self:
        return type(self)(
            self.places[which], self.least[which], self.most[which], self.primaries[which]
        )

    def variance(self, snr: Floats, used: Mask) -> Floats:
        """1 + v, given the residual's S/N on the circle through each place."""
        count = used.sum(axis=1)
        squares = np.sort(np.where(used, snr**2, np.inf), axis=1)
        mean = (snr**2 * used).sum(axis=1) / np.maximum(count, 1)
        # The median ignores other real companions.
        typical = np.where(count > 0, squares[range(len(count)), count // 2], 0) / _MEDIAN_SQUARE
        seen = np.maximum(mean, 1 + _ABSORBED * (mean - CHANCE_SQUARE))
        allowed = np.clip(seen, 1 + self.least, 1 + self.most)
        return np.minimum(allowed, _ABSORBED * np.maximum(typical, 1))

    def variance_in(self, fit: Fit, pending: tuple[Sources, ...] = ()) -> Floats:
        """1 + v, measured on the fit's residual.

        Each of `pending` has one source for every place, which is first subtracted there.
        """
        result = 1 + self.least
        uncertain = self.most > self.least + _NEGLIGIBLE_RANGE
        if uncertain.any():
            scene = fit.scene
            own = self[uncertain]
            x, y, clear = _circle_through(own.places, own.primaries, scene.beam)
            snr = bilinear(fit.residual_snr, x, y)
            used = clear & (snr != 0)
            count = x.shape[1]
            mix = scene.mix(own.places).repeat(count, 0)
            error = scene.error(own.places)
            for sources in pending:
                each = sources[uncertain]
                offset = np.stack([x - each.x[:, None], y - each.y[:, None]], -1).reshape(-1, 2)
                shape = scene.correlation.slopes(mix, each.extent.repeat(count, 0), offset, 0)
                snr -= (each.amplitude / error)[:, None] * shape.reshape(x.shape)
            result[uncertain] = own.variance(snr, used)
        return result


def own_misfit(fit: Fit, which: Mask | slice = slice(None)) -> Floats:
    """1 + v at the fit's own sources."""
    misfit = Misfit.at(fit.sources[which], fit.snr[which], fit.sources, fit.snr, fit.scene.beam)
    return misfit.variance_in(fit)


def _circle_through(
    places: Sources, centres: Sources, beam: BeamShape
) -> tuple[Floats, Floats, Mask]:
    """Sample the circle round each centre that passes through its place.

    Returns x and y as [place, sample], and which samples are over a FWHM from the place.
    """
    axes = np.linalg.cholesky(as_matrices(beam.extent + centres.extent))
    offset = np.linalg.solve(axes, np.c_[places.x - centres.x, places.y - centres.y][:, :, None])
    turned = (offset[:, 0] + 1j * offset[:, 1]) * _CIRCLE
    dx, dy = np.moveaxis(axes @ np.stack([turned.real, turned.imag], axis=1), 1, 0)
    x, y = centres.x[:, None] + dx, centres.y[:, None] + dy
    apart = beam.widened_distance(
        x - places.x[:, None], y - places.y[:, None], places.extent[:, None]
    )
    return x, y, apart > 1
