"""All that is known of a map's noise: one covariance, which is a sum of terms.

    C = Σ_t a_t(x) · P_t(k) · a_t(x)

Other packages put their questions to the model. None of them asks which terms it has.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.fft

from aztecfilt.model.images import Box, Floats, Plane, Shape
from aztecfilt.model.records import Exposure, Observation, Psf, storable
from aztecfilt.noise.term import Term
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import spread
from aztecfilt.numerics.spectra import power_at, repeatable_white_noise
from aztecfilt.numerics.stamps import template_power
from aztecfilt.runtime.caches import kept_with_first_argument
from aztecfilt.runtime.planes import ComputedPlane, best_window, read, thinned

# The deep weight is this percentile of the weights, which a few odd pixels do not set.
_DEEP_PERCENTILE = 97
# Where |f̃|² has fallen to this share of its peak, a spectrum holds no sky.
_BEYOND_BEAM = 0.01
# Unlisted galaxies cluster with listed ones and pass for them, so this share of the sky is kept.
_KEPT_SKY = 0.2
_BLEND_LOAD = 2.5  # the memory of a blend of six filters, which is as many as a real map has needed
# A grid of modes on which a spectrum's mean is taken.
_MEAN_GRID = (256, 256)
# A coarse view of the map has at most this many samples along a side.
_MOST_PLACES = 256
_LONG_LAGS = 256  # pixels, beyond which a spectrum says little of the correlation


class Regime(NamedTuple):
    """The conditions at one place: its relative weight w, and the strength of any uneven sky.

    Under them the noise is stationary. Once multiplied by √w it has the spectrum

        instrument + w × (even sky + strength × uneven sky)
    """

    weight: float = 0.0
    strength: float = 0.0


INSTRUMENT_ALONE = Regime()
UNIT_WEIGHT = Regime(1.0)


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The `terms` give their spectra at the frequencies `k`, in cycles per arcsec.

    A spectrum of 1 stands for white noise of the variance `unit`, in the map's unit squared.
    `origin` says where the instrument's spectrum came from, and `coverage_cut` above which
    coverage it was measured. `confusion` is the rms that the user had added to it.
    `sky_sought` says whether the data could have told a sky from the instrument.
    """

    exposure: Exposure
    k: Floats
    terms: tuple[Term, ...]
    unit: float = 1.0
    origin: str = "supplied"
    coverage_cut: float | None = None
    confusion: float = 0.0
    sky_sought: bool = False

    def has(self, kind: type[Term]) -> bool:
        return any(type(term) is kind for term in self.terms)

    def plus(self, term: Term) -> Self:
        """With this term, in the place of any other of its kind."""
        by_kind = {type(each): each for each in (*self.terms, term)}
        return replace(self, terms=tuple(by_kind.values()))

    def normalised(self) -> Self:
        """The same noise, in the `unit` that gives the instrument's spectrum a mean of 1."""
        mean = self.mean_power(INSTRUMENT_ALONE)
        terms = tuple(term.scaled(1 / mean) for term in self.terms)
        return replace(self, terms=terms, unit=storable(self.unit * mean))

    def stored(self) -> "StoredNoise":
        return StoredNoise(
            self.k,
            self.terms,
            self.unit,
            self.origin,
            self.coverage_cut,
            self.confusion,
            self.sky_sought,
        )

    @property
    def follows_weights(self) -> bool:
        """Whether all of the noise falls as 1/w, so that the paper's one filter serves the map."""
        return all(term.is_instrumental for term in self.terms)

    @property
    def depends_on_direction(self) -> bool:
        return any(type(term).by_direction is not Term.by_direction for term in self.terms)

    @property
    def holds_faint_sources(self) -> bool:
        """Whether faint sources are part of this noise. They are not part of a jackknife's."""
        return self.origin == "map" or self.confusion > 0 or not self.follows_weights

    @cached_property
    def deep_weight(self) -> float:
        weights = read(self.exposure.weight, self.exposure.sample)[::3, ::3]
        return float(np.percentile(weights[weights > 0], _DEEP_PERCENTILE))

    @cached_property
    def uneven_terms(self) -> dict[Term, float]:
        """The terms that have a strength, and the share of each in the sum of those."""
        totals = {term: float(term.strength.values.mean()) for term in self.terms if term.strength}
        return {term: total / sum(totals.values()) for term, total in totals.items()}

    def strength(self, box: Box) -> Floats | float:
        """The strength of the uneven sky at each pixel of a box. It is 0 if the sky is even."""
        return sum((_strength_in(term, box) for term in self.uneven_terms), 0.0)

    @property
    def strength_plane(self) -> Plane:
        """The `strength` of the whole map."""
        return ComputedPlane(self.strength, self.exposure.weight.shape, np.float32)

    def quietest_area(self) -> Box:
        """The box, as large as the sample, with the most coverage and the least cirrus.

        A zero level that was fitted under cirrus would be only the cirrus's own.
        """
        exposure = self.exposure
        if not self.uneven_terms:
            return exposure.sample
        step = max(1, max(exposure.weight.shape) // _MOST_PLACES)
        merit = thinned(exposure.fraction, step) / (1 + thinned(self.strength_plane, step))
        return best_window(merit, step, exposure.weight.shape, max(exposure.sample.shape))

    @property
    def greatest_strength(self) -> float:
        strengths = (term.strength for term in self.terms)
        return sum(float(strength.values.max()) for strength in strengths if strength)

    def squared_amplitude(self, term: Term, box: Box) -> Floats | float:
        """A term's a² at each pixel of a box. The instrument's is 0 where nothing was observed."""
        if not term.is_instrumental:
            return _strength_in(term, box)
        weight = read(self.exposure.weight, box)
        return 1 / np.where(weight > 0, weight, np.inf)

    def _factor(self, term: Term, regime: Regime) -> float:
        """What a term's P is multiplied by in a regime's spectrum."""
        if term.is_instrumental:
            return 1.0
        if term in self.uneven_terms:
            return regime.weight * regime.strength * self.uneven_terms[term]
        return regime.weight

    def spectrum(self, regime: Regime, measured: bool = False) -> Floats:
        """A regime's spectrum at `k`, averaged over directions.

        As `measured`, it lacks all that was added only to restrain the filter.
        """
        total = np.zeros(len(self.k))
        for term in self.terms:
            total += self._factor(term, regime) * (term.measured if measured else term.spectrum)
        return total

    def radial_power(self, regime: Regime, k: Floats, measured: bool = False) -> Floats:
        """The `spectrum` at any frequencies."""
        return power_at(k, self.k, self.spectrum(regime, measured))

    def power(self, regime: Regime, shape: Shape, measured: bool = False) -> Floats:
        """A regime's spectrum on the half-plane of a real transform of this shape."""
        grid = self.exposure.grid
        power = self.radial_power(regime, grid.frequencies(shape), measured)
        for term in self.terms:
            power += self._factor(term, regime) * term.by_direction(self.k, grid, shape)
        return power

    def power_of(self, term: Term, shape: Shape) -> Floats:
        """One term's measured P on such a half-plane."""
        grid = self.exposure.grid
        radial = power_at(grid.frequencies(shape), self.k, term.measured + 1e-30)
        return radial + term.by_direction(self.k, grid, shape)

    def mean_power(self, regime: Regime = UNIT_WEIGHT) -> float:
        """The variance of a whitened pixel, as the filter sees it."""
        k = self.exposure.grid.frequencies(_MEAN_GRID)
        return float(np.interp(k, self.k, self.spectrum(regime)).mean())

    @property
    def _sky_terms(self) -> list[Term]:
        return [term for term in self.terms if not term.is_instrumental]

    def _amplitudes(self, box: Box, weight: Floats) -> list[Floats | float]:
        """The amplitude of each independent part of the noise, in a box that has these weights.

        The instrument's terms share one amplitude, and so make one part, which is the first.
        """
        squares = [1 / np.where(weight > 0, weight, np.inf).astype(float)]
        sky = [_strength_in(term, box) for term in self._sky_terms]
        return [np.sqrt(square * self.unit) for square in (*squares, *sky)]

    def _powers(self, shape: Shape) -> list[Floats]:
        """The measured power of each such part, on the half-plane of a real transform."""
        powers = [self.power(INSTRUMENT_ALONE, shape, measured=True).clip(0)]
        powers += [self.power_of(term, shape) for term in self._sky_terms]
        for power in powers:
            # The cell at k = 0 stands for a range of k, whatever the spectrum does at 0 itself.
            power[0, 0] = power[0, 1]
        return powers

    def draw(self, seed: int, box: Box | None = None, reach: int = 128) -> Floats:
        """A realization in the map's unit, which is 0 where nothing was observed.

        Boxes that are drawn with one seed join up. Pixels over 2 × `reach` apart are independent.
        """
        box = box or Box.whole(self.exposure.weight.shape)
        stamp_shape = (2 * reach + 1, 2 * reach + 1)
        total = np.zeros(box.shape)
        weight = read(self.exposure.weight, box)
        parts = zip(self._amplitudes(box, weight), self._powers(stamp_shape), strict=True)
        for number, (amplitude, power) in enumerate(parts):
            colouring = scipy.fft.fftshift(scipy.fft.irfft2(np.sqrt(power), stamp_shape))
            white = repeatable_white_noise((seed, number), box.grown(reach))
            total += amplitude * fft.correlate(white, colouring)[reach:-reach, reach:-reach]
        return total * (weight > 0)

    @kept_with_first_argument(1)
    def _mode_variances(self, shape: Shape) -> tuple[Shape, list[Floats]]:
        """The least grid that holds every lag within a box, and each part's variance per mode.

        They are kept, since thousands of apertures may have boxes of one shape.
        """
        grid = fft.padded_shape(shape, max(shape))
        # The noise's long correlations would wrap round on so small a grid.
        wide = fft.padded_shape(shape, max(*shape, _LONG_LAGS))
        lags = np.ix_(*(np.fft.ifftshift(np.arange(side) - side // 2) for side in grid))
        modes = fft.mode_counts(grid) / math.prod(grid)
        correlations = (scipy.fft.irfft2(power, wide)[lags] for power in self._powers(wide))
        return grid, [scipy.fft.rfft2(each).real * modes for each in correlations]

    def variance(
        self, vector: Floats, box: Box | None = None, weight: Floats | None = None
    ) -> float:
        """vᵀCv: the variance of the sum of `vector` times the observed pixels of a box.

        A `weight` takes the place of the map's own, for a box that reaches beyond its sector.
        """
        box = box or Box.whole(self.exposure.weight.shape)
        weight = read(self.exposure.weight, box) if weight is None else weight
        vector = vector * (weight > 0)
        grid, per_mode = self._mode_variances(box.shape)
        total = 0.0
        for amplitude, variances in zip(self._amplitudes(box, weight), per_mode, strict=True):
            gathered = np.abs(scipy.fft.rfft2(vector * amplitude, grid)) ** 2
            total += float((gathered * variances).sum())
        return total

    def quiet_variance(self, vector: Floats) -> tuple[float, float]:
        """vᵀCv away from any uneven sky, in two parts: the instrument's at weight 1, the sky's."""
        grid, per_mode = self._mode_variances(vector.shape)
        gathered = np.abs(scipy.fft.rfft2(vector, grid)) ** 2
        instrument, *sky = (self.unit * float((gathered * each).sum()) for each in per_mode)
        even = (each for each, term in zip(sky, self._sky_terms, strict=True) if not term.strength)
        return instrument, sum(even)

    def _white_power(self, passed: Floats) -> float:
        """The spectrum just beyond the beam. `passed` is the template's power at `k`."""
        beyond = np.flatnonzero(passed > _BEYOND_BEAM * passed.max())[-1]
        return float(self.spectrum(UNIT_WEIGHT)[beyond])

    def white_share(self, psf: Psf) -> float:
        """The share of a flux's variance that is white, and that no sky can therefore give."""
        total = self.spectrum(UNIT_WEIGHT)
        passed = template_power(psf, self.exposure.grid, self.k)
        share = np.minimum(self._white_power(passed) / total, 1)
        return float(np.average(share, weights=self.k * passed / total))

    def without_points(self, share: float, psf: Psf) -> Self:
        """The model less the spectrum of faint points that give this share of a flux's variance."""
        total = self.spectrum(UNIT_WEIGHT)
        passed = template_power(psf, self.exposure.grid, self.k)
        points = passed * share / np.average(passed / total, weights=self.k * passed / total)
        if self.follows_weights:
            # The sky was never told from the instrument, so it is whatever is not white.
            holders = self.terms
            sky = (total - self._white_power(passed)).clip(0)
        else:
            holders = tuple(t for t in self.terms if not (t.is_instrumental or t.strength))
            sky = total - self.spectrum(INSTRUMENT_ALONE)
        held = sum(term.spectrum for term in holders) + 1e-300
        kept = 1 - np.minimum(points, (1 - _KEPT_SKY) * sky) / held
        terms = tuple(term.scaled(kept) if term in holders else term for term in self.terms)
        return replace(self, terms=terms)


def _strength_in(term: Term, box: Box) -> Floats | float:
    if not (strength := term.strength):
        return 1.0
    assert strength.cell
    return spread(strength.values, strength.cell, box)


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """A `NoiseModel` as a file holds it, which is without the weights. `unit` may be unknown."""

    k: Floats
    terms: tuple[Term, ...]
    unit: float | None
    origin: str
    coverage_cut: float | None
    confusion: float
    sky_sought: bool

    @property
    def is_tied_to_pixels(self) -> bool:
        """Whether it says how the noise varies across one particular map."""
        return any(term.strength for term in self.terms)

    @property
    def memory_load(self) -> float:
        """The most memory that its filter can need, over a single filter's. A sky needs a blend."""
        return 1.0 if all(term.is_instrumental for term in self.terms) else _BLEND_LOAD

    def where_quiet(self) -> Self:
        """The model without the terms that vary across its map."""
        return replace(self, terms=tuple(term for term in self.terms if not term.strength))

    def lent_to(self, shape: tuple[int, ...]) -> Self:
        """The model for a neighbouring map, all over which each term has its mean strength."""
        return replace(self, terms=tuple(term.made_even(shape) for term in self.terms))

    def on(self, observation: Observation) -> NoiseModel:
        noise = NoiseModel(
            observation.exposure,
            self.k,
            self.terms,
            self.unit or 1.0,
            self.origin,
            self.coverage_cut,
            self.confusion,
            self.sky_sought,
        )
        if not self.unit:
            # The map's own typical noise stands in.
            noise = replace(noise, unit=observation.scale**2 / noise.mean_power())
        return replace(noise, sky_sought=self.sky_sought or not noise.follows_weights)
