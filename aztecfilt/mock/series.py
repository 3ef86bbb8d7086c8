"""One mock sky, observed on several nights and in several bands."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.signal import fftconvolve

from aztecfilt.mock.mock_field import SERIES_STREAM, MockField
from aztecfilt.mock.recipe import MockSettings, SeriesSettings
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Floats

# Each band's beam and pixels are this much wider than the last's, as SPIRE's are.
BAND_WIDENING = 1.4
_NOISE_RANGE = 1.5  # A night's noise is up to this factor above or below the usual.
_DITHER = 0.04  # A night's centre moves by up to this share of the map's side.
_FAINT_PER_BEAM = 8  # unresolved sources in a square FWHM, which make the confusion
_SUBPIXELS = 4  # Those sources lie on a grid that is this many times finer than the map's.


@dataclass(frozen=True, eq=False)
class View:
    """The map of one band on one night.

    `centre` is the map's centre as its header gives it, and `pointing` is how far the sources
    appear from where they are. Both are in arcsec east and north. `turn` is in radians.
    """

    field: MockField
    band: int
    night: int
    centre: Floats
    turn: float
    pointing: Floats

    @property
    def matrix(self) -> Floats:
        """Arcsec east and north for a step along x and along y."""
        sine, cosine = math.sin(self.turn), math.cos(self.turn)
        return self.field.settings.pixel_size * np.array([[-cosine, sine], [sine, cosine]])

    def pixels(self, places: Floats) -> Floats:
        """The x and y at which the map shows `places`, which are [(east, north), source]."""
        moved = places + (self.pointing - self.centre)[:, None]
        return np.linalg.solve(self.matrix, moved) + (self.field.settings.size - 1) / 2


@dataclass(frozen=True, eq=False)
class MockSeries:
    """The first band is the field of `settings`, whose sources the others share."""

    settings: MockSettings
    series: SeriesSettings

    def _random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, SERIES_STREAM, *stream])

    @cached_property
    def base(self) -> MockField:
        return MockField(self.settings)

    @cached_property
    def places(self) -> Floats:
        """The sources' positions as [(east, north), source], in arcsec from the field's centre."""
        x, y = np.array(self.base.sources[:2]) - (self.settings.size - 1) / 2
        return self.settings.pixel_size * np.array([-x, y])

    @cached_property
    def fluxes(self) -> Floats:
        """The sources' fluxes as [band, source]. Each has one ratio from band to band."""
        scatter = self._random(0).normal(0, self.series.colour_scatter, self.places.shape[1])
        steps = np.arange(self.series.bands)[:, None]
        return self.base.sources[2] * (self.series.colour * np.exp(scatter)) ** steps

    def view(self, band: int, night: int) -> View:
        """The map of a band on a night. Repeats differ in depth, centre, angle and pointing."""
        settings = self.settings
        wider = BAND_WIDENING**band
        band_settings = replace(
            settings,
            size=round(settings.size / wider),
            pixel_size=settings.pixel_size * wider,
            fwhm=settings.fwhm * wider,
            seed=int(self._random(2, band, night).integers(2**31)),
        )
        if self.series.repeats <= 1:
            return View(MockField(band_settings), band, night, np.zeros(2), 0.0, np.zeros(2))
        random = self._random(1, night)
        rms = settings.rms * _NOISE_RANGE ** random.uniform(-1, 1)
        dither = _DITHER * settings.size * settings.pixel_size * random.uniform(-1, 1, 2)
        pointing = self.series.pointing * settings.fwhm * random.normal(size=2)
        turn = random.uniform(0, 2 * np.pi)
        field = MockField(replace(band_settings, rms=rms, realizations=0))
        return View(field, band, night, dither, turn, pointing)

    def signal(self, view: View) -> Floats:
        x, y = view.pixels(self.places)
        size = view.field.settings.size
        reach = len(view.field.kernel) // 2
        near = (np.minimum(x, y) > -reach) & (np.maximum(x, y) < size - 1 + reach)
        sky = view.field.sky(x[near], y[near], self.fluxes[view.band, near])
        return sky + self.confusion(view) + view.field.noise(-1)

    @cached_property
    def _faint_places(self) -> Floats:
        """The unresolved sources' positions, as `places`, over twice the field's side."""
        side = 2 * self.settings.size * self.settings.pixel_size
        count = round(_FAINT_PER_BEAM * (side / self.settings.fwhm) ** 2)
        return side * self._random(3).uniform(-0.5, 0.5, (2, count))

    def confusion(self, view: View) -> Floats:
        """The unresolved sources that every map shares. Their rms is the same in each band."""
        field = view.field
        size = view.field.settings.size
        if not self.series.shared_sky:
            return np.zeros((size, size), np.float32)
        half = _SUBPIXELS * (len(field.kernel) // 2)
        stamp = field.profile(*(np.divide(each, _SUBPIXELS) for each in offsets(half)))
        edges = (np.arange(-half, _SUBPIXELS * size + half + 1) - 0.5) / _SUBPIXELS
        x, y = view.pixels(self._faint_places)
        counts = np.histogram2d(y, x, (edges, edges))[0]
        mean = _FAINT_PER_BEAM * (field.settings.pixel_size / _SUBPIXELS / self.settings.fwhm) ** 2
        sky = fftconvolve(counts - mean, stamp, "valid")[::_SUBPIXELS, ::_SUBPIXELS]
        rms = math.sqrt(mean * (stamp**2).sum())
        return (sky * self.series.shared_sky / rms).astype(np.float32)
