"""The sky's share of the noise: what passes through the beam and does not fall with the weight.

The source-free map's spectrum is measured in a few bands of coverage, and fitted as

    P_b(k) = α_b u_b V²(k) + S(k)

where u_b is the band's mean of 1/w. V² is that of the realizations, or else is free at each k.
α_b is free too, so that weights or realizations of the wrong scale do not pass for sky.
S is a sum, with no negative terms, of smooth shapes seen through the template.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Mask
from aztecfilt.model.records import Observation, Psd, Psf
from aztecfilt.noise import periodogram
from aztecfilt.noise.spectrum import Spectrum
from aztecfilt.numerics import fft
from aztecfilt.numerics.stamps import template_power
from aztecfilt.runtime.helpers import shared
from aztecfilt.runtime.planes import bounds, read
from aztecfilt.runtime.workspace import Workspace

# The shallowest coverage whose noise is measured.
LOWEST_MEASURED = 0.02
_BAND_EDGES = (np.inf, 0.45, 0.17, 0.06, LOWEST_MEASURED)
# A band needs this many beams that lie a beam or more inside it.
_FEWEST_BEAMS = 30
# Within a band, pixels count alike down to this share of its usual weight.
_FULL_WEIGHT = 0.25
# A sky term must gain this much log-likelihood, and give this share of a flux's variance.
_DECISIVE_GAIN, _NOTABLE_SHARE = 12.0, 0.1
_RULED_OUT_LOSS = 2.0  # in log-likelihood, which is 2σ
# V² is not let fall below this share of a band's power, where the sky hides it.
_HIDDEN_SHARE = 1e-3
_FITTED_FREQUENCIES, _ITERATIONS = 48, 25


@dataclass(frozen=True, eq=False)
class Band:
    """The spectrum of the unwhitened map over `area` arcsec², trusted from `lowest` k upwards."""

    k: Floats
    power: Floats
    mean_variance: float
    area: float
    lowest: float


class SkySurvey:
    """The bands of coverage in an observation's sample that are wide enough to be measured."""

    def __init__(
        self, observation: Observation, psf: Psf, most_bands: int, workspace: Workspace
    ) -> None:
        self._grid, self._beam, self._workspace = observation.grid, psf.shape, workspace
        self._weight = read(observation.weight, observation.sample)
        seen, stamp = self._weight > 0, psf.shape.gaussian(2.0, reach=1.3)
        fraction = fft.smooth(read(observation.fraction, observation.sample), stamp)
        fraction /= np.maximum(fft.smooth(seen.astype(np.float32), stamp), 1e-3)
        regions = (
            seen & (fraction < top) & (fraction >= low)
            for top, low in itertools.pairwise(_BAND_EDGES)
        )
        self._regions = list(itertools.islice(filter(self._is_wide, regions), most_bands))

    def __len__(self) -> int:
        return len(self._regions)

    def _is_wide(self, region: Mask) -> bool:
        inside = ndimage.uniform_filter(region, 2 * self._beam.pixels(1) + 1, np.float32) > 0.9
        return bool(inside.sum() >= _FEWEST_BEAMS * self._beam.area)

    def bands(self, cleaned: Floats, disturbed: Mask) -> list[Band]:
        """Of the sample without its sources, leaving out where their misfit is above the noise."""
        quiet = (region & ~disturbed for region in self._regions)
        return shared(partial(self._band, cleaned), list(filter(self._is_wide, quiet)))

    def _band(self, cleaned: Floats, region: Mask) -> Band:
        window = periodogram.taper(region, self._beam)
        inner = bounds(window).slices
        weight, data = self._weight[inner], cleaned[inner]
        # Whitening would spread a strong sky's power, by the scatter of the weights.
        usual = _FULL_WEIGHT * np.median(self._weight[region])
        window = window[inner] * np.sqrt(np.minimum(weight / usual, 1))
        share = window.astype(float) ** 2 / (window.astype(float) ** 2).sum()
        with np.errstate(divide="ignore", invalid="ignore"):
            k, power = periodogram.measure(
                [data - (data * share).sum()], window, self._grid, self._beam, self._workspace
            )
        area = 1 / float((share**2).sum())
        # A strip's width is twice its area over the length of its two sides.
        sides = np.hypot(*np.gradient(window / window.max())).sum()
        width = 2 * area / max(sides, math.sqrt(area)) * self._grid.size
        return Band(
            k,
            power,
            float((share / np.maximum(weight, 1e-9)).sum()),
            area * self._grid.area,
            0.5 / width,
        )


def fit_sky(
    bands: list[Band], spectrum: Spectrum, from_realizations: bool, grid: PixelGrid
) -> tuple[Spectrum, float]:
    """The spectrum with its sky term, if the bands show one, and the deepest band's α."""
    if len(bands) < (1 if from_realizations else 2) or not all(
        np.isfinite(band.power).all() for band in bands
    ):
        return spectrum, 1.0
    lowest = max(min(band.lowest for band in bands), spectrum.k[1])
    edges = np.geomspace(lowest, 0.5 / grid.size, _FITTED_FREQUENCIES + 1)
    k = np.sqrt(edges[1:] * edges[:-1])
    fit = _Fit(bands, k, np.pi / 2 * np.diff(edges**2), spectrum, from_realizations)
    shapes = _sky_shapes(spectrum, lowest)
    sampled = np.array([np.interp(k, spectrum.k, shape) for shape in shapes])
    alone = fit.solve(sampled[:0])[2]
    amounts, scales, misfit = fit.solve(sampled)
    # Where the model fits worse than chance, a gain counts for that much less.
    unit, sky = max(1, 2 * misfit / fit.count), amounts @ shapes
    if alone - misfit < _DECISIVE_GAIN * unit:
        # A sky that matched the instrument's noise would limit the field. Can that be ruled out?
        limiting = sampled[0] * np.average(
            np.interp(k, bands[0].k, bands[0].power), weights=k**2 * sampled[0]
        )
        ruled_out = fit.solve(sampled[:0], limiting)[2] - misfit > _RULED_OUT_LOSS * unit
        return replace(spectrum, sky_sought=ruled_out), 1.0
    everywhere = _Fit(bands, spectrum.k, np.ones_like(spectrum.k), spectrum, from_realizations)
    instrument = everywhere.instrument(sky, scales) * scales[0]
    total = instrument * bands[0].mean_variance + sky
    # Beyond the template's band a smoothed map's V² may vanish, but the filter does not go there.
    passed = spectrum.k * spectrum.passed * (spectrum.passed > 0.01 * spectrum.passed.max())
    if np.average(sky / total, weights=passed / total) < _NOTABLE_SHARE:
        return replace(spectrum, sky_sought=True), 1.0
    return replace(spectrum, power=instrument, sky=sky, sky_sought=True), float(scales[0])


def excess_over(quiet: Psd, bands: list[Band], psf: Psf, grid: PixelGrid) -> Floats | None:
    """The shape of the sky that a band has beyond the quiet noise, if it has any."""
    if not bands:
        return None
    sky = 0 if quiet.sky_power is None else quiet.sky_power / bands[0].mean_variance
    known = Spectrum(quiet.k, quiet.noise_power + sky, template_power(psf, grid, quiet.k))
    return fit_sky(bands, known, True, grid)[0].sky


def _sky_shapes(spectrum: Spectrum, lowest: float) -> Floats:
    """[shape, k]: points, and blobs of every size, which add up to any falling power law.

    The last is cirrus that is sharper than the template, as it is if the beam is taken too wide.
    """
    k, passed = spectrum.k, spectrum.passed / spectrum.passed.max()
    widths = lowest * 1.6 ** np.arange(math.ceil(math.log(k[passed > 0.1].max() / lowest, 1.6)))
    blobs = np.exp(-0.5 * (k / widths[:, None]) ** 2)
    return np.vstack([passed, passed * blobs, (1 + (k / (2 * lowest)) ** 2) ** -1.5])


class _Fit:
    """The bands' spectra at some frequencies. `density` is the modes there for each arcsec²."""

    def __init__(
        self,
        bands: list[Band],
        k: Floats,
        density: Floats,
        spectrum: Spectrum,
        from_realizations: bool,
    ) -> None:
        self._power = np.array([np.interp(k, band.k, band.power) for band in bands])
        # A trace of every band is kept below its lowest k, where nothing else may say more.
        self._modes = np.array(
            [b.area * density / (1 + (b.lowest / np.maximum(k, b.lowest / 10)) ** 4) for b in bands]
        )
        self._variance = np.array([band.mean_variance for band in bands])
        self._given = np.interp(k, spectrum.k, spectrum.power) if from_realizations else None
        self.count = int((self._modes > 1).sum())

    def instrument(self, sky: Floats, scales: Floats, model: Floats | None = None) -> Floats:
        """V², given the sky. Each band counts by its precision under `model`."""
        if self._given is not None:
            return self._given
        factor = (scales * self._variance)[:, None]
        trust = self._modes * (factor / (self._power if model is None else model)) ** 2
        own = np.average((self._power - sky) / factor, axis=0, weights=trust)
        # What the sky hides is taken to be no less than the quietest noise at higher k.
        total = np.average(self._power / factor, axis=0, weights=trust)
        return np.maximum(
            own, np.maximum(_HIDDEN_SHARE * total, 0.5 * np.minimum.accumulate(total[::-1])[::-1])
        )

    def solve(self, shapes: Floats, fixed: Floats | float = 0.0) -> tuple[Floats, Floats, float]:
        """The amounts of the shapes, each band's α, and the misfit in log-likelihood.

        `fixed` is sky that is taken as given.
        """
        amounts, scales, model = np.zeros(len(shapes)), np.ones(len(self._power)), self._power
        for _ in range(_ITERATIONS):
            precision = np.sqrt(self._modes) / model
            instrument = self.instrument(amounts @ shapes + fixed, scales, model)
            # With V² free, what it could absorb at each k says nothing of the other terms.
            free = (scales * self._variance)[:, None] * precision
            free /= np.linalg.norm(free, axis=0) if self._given is None else np.inf
            first = int(self._given is None)  # One band then sets the scale of V².
            own = np.eye(len(scales))[first:, :, None] * (self._variance[:, None] * instrument)
            terms = np.concatenate(
                [own, np.broadcast_to(shapes[:, None], (len(shapes), *model.shape))]
            )
            target = self._power - fixed
            target[:first] -= self._variance[0] * instrument
            rows = np.concatenate([terms, target[None]]) * precision
            rows = (rows - free * (rows * free).sum(axis=1, keepdims=True)).reshape(len(rows), -1)
            norms = np.linalg.norm(rows[:-1], axis=1)
            found = nnls(rows[:-1].T / norms, rows[-1], maxiter=1000)[0] / norms
            # Half steps, since the weights of the next round follow from this one.
            scales[first:] = (scales[first:] + found[: len(own)]) / 2
            amounts = (amounts + found[len(own) :]) / 2
            sky = amounts @ shapes + fixed
            model = (scales * self._variance)[:, None] * self.instrument(sky, scales, model) + sky
        ratio = self._power / model
        return amounts, scales, float((self._modes * (ratio - 1 - np.log(ratio))).sum())
