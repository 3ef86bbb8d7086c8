"""The PSD that the filter divides by: measured, then floored, flattened or given confusion."""

import itertools
import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Mask, Realizations
from aztecfilt.model.records import Observation, Psd, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise import periodogram
from aztecfilt.noise.anisotropy import DirectionSurvey
from aztecfilt.numerics.stamps import template_power
from aztecfilt.runtime.planes import bounds, finite, read, scaled
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# The region is widened until it holds this many beams, but not below `_WIDEST_CUT`.
_FEWEST_BEAMS, _WIDEST_CUT = 800, 0.2
# More realizations than hold this many beams in all no longer change the filter.
_ENOUGH_BEAMS = 20_000
# A map counts as smoothed if V² falls by `_SMOOTHED_FALL` beyond the template's `_BAND_EDGE`.
_BAND_EDGE, _SMOOTHED_FALL = 0.1, 8.0
# An end is looked for beyond where the template's transform falls to `_SHOULDER`. It is a climb by
# `_ENDED_CLIMB` more than a power law of `_REDDEST_SLOPE` gives. The fitted spline starts to fall
# towards it at a k that is `_END_BLUR` times lower.
_SHOULDER, _ENDED_CLIMB, _REDDEST_SLOPE, _END_BLUR = 0.7, 2.0, 4, 1.1
_CLIP = 5.0  # σ of a pixel
_DEEPEST_DIP = 8.0  # of V² towards low k, beyond the fall of the kernel's own power


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The whitened noise's `power` as measured, and |f̃|² as `passed`, at `k` cycles per arcsec."""

    k: Floats
    power: Floats
    passed: Floats
    # Where the sky's power is known apart, `power` is the instrument's alone.
    sky: Floats | None = None
    sky_sought: bool = False

    @property
    def total(self) -> Floats:
        """At a relative weight of 1."""
        return self.power if self.sky is None else self.power + self.sky

    def change_from(self, other: "Spectrum") -> float:
        """The rms relative difference, over the scales that the filter uses."""
        change = np.log(self.total / np.interp(self.k, other.k, other.total))
        return math.sqrt(np.average(change**2, weights=self.k * self.passed / self.total))


class SpectrumSurvey:
    """The well-covered region of an observation's sample, and the spectra of maps within it."""

    def __init__(
        self, observation: Observation, psf: Psf, settings: Settings, workspace: Workspace
    ) -> None:
        self._observation, self._psf = observation, psf
        self._settings, self._workspace = settings, workspace
        fraction = read(observation.fraction, observation.sample)
        self._cut = _coverage_cut(fraction, psf, settings.psd_coverage)
        self._region = (fraction >= self._cut) & (fraction > 0)
        self._root = np.sqrt(read(observation.weight, observation.sample), dtype=np.float32)

    def _realizations(self, noise: Realizations) -> Iterator[Floats]:
        observation, outside = self._observation, ~self._region
        count = min(
            len(noise), math.ceil(_ENOUGH_BEAMS * self._psf.shape.area / self._region.sum())
        )
        log.debug("taking the PSD from %d of %d noise realizations", count, len(noise))
        planes = self._workspace.track(
            itertools.islice(noise.planes(observation.sample), count), "PSD", count
        )
        return (finite(p, outside, observation.data.dtype) / observation.scale for p in planes)

    def of_realizations(self, noise: Realizations) -> Spectrum:
        return self._measure(self._realizations(noise), self._region)

    def of_clipped_map(self) -> Spectrum:
        """A first guess. Bright sources would pass for noise, and the filter would shun them."""
        observation, limit = self._observation, _CLIP / np.maximum(self._root, 1e-6)
        data = scaled(observation.data, observation.sample, 1 / observation.scale, np.dtype(float))
        return self._measure([data.clip(-limit, limit)], self._region)

    def of_cleaned_map(self, data: Floats, disturbed: Mask) -> Spectrum:
        """What a point source cannot explain is left out, unless that is most of the map."""
        return self._measure([data], self._undisturbed(disturbed))

    def _undisturbed(self, disturbed: Mask) -> Mask:
        quiet = self._region & ~disturbed
        return quiet if quiet.sum() > 0.2 * self._region.sum() else self._region

    def with_directions_of_realizations(self, psd: Psd, noise: Realizations) -> Psd:
        maps = self._realizations(noise)
        return self._with_directions(psd, maps, self._region)

    def with_directions_of_map(self, psd: Psd, data: Floats, disturbed: Mask) -> Psd:
        return self._with_directions(psd, [data], self._undisturbed(disturbed))

    def _with_directions(self, psd: Psd, maps: Iterable[Floats], region: Mask) -> Psd:
        survey = DirectionSurvey(region, self._root, self._psf, psd, self._observation.grid)
        return replace(psd, anisotropy=survey.pattern(maps, with_sky=psd.origin == "map"))

    def _measure(self, maps: Iterable[Floats], region: Mask) -> Spectrum:
        """Of `maps` that are finite, near 1, and not yet whitened."""
        grid, beam = self._observation.grid, self._psf.shape
        window = periodogram.taper(region, beam)
        inner = bounds(window).slices
        window, root = window[inner], self._root[inner]
        level = (window * root) ** 2 / ((window * root) ** 2).sum()
        whitened = ((image[inner] - (image[inner] * level).sum()) * root for image in maps)
        with np.errstate(divide="ignore", invalid="ignore"):
            k, power = periodogram.measure(whitened, window, grid, beam, self._workspace)
        if not (np.isfinite(power).all() and power.min() > 0):
            raise AztecfiltError(
                f"{self._observation.name} has no noise to measure where it is best covered; if it "
                "is a model, supply the spectrum with --psd and the errors' scale with --eta"
            )
        return Spectrum(k, power, template_power(self._psf, grid, k))

    def psd(self, spectrum: Spectrum, origin: str) -> Psd:
        """`origin` says where the spectrum was measured: in "realizations", or in the "map"."""
        observation, psf, settings = self._observation, self._psf, self._settings
        power, from_map = spectrum.power, origin == "map"
        # A fall to low k means that the map was high-passed, and its sources with it. A kernel
        # knows that. A mere beam does not, and would lean on just the scales that they have lost.
        if settings.plateau or (from_map and psf.origin not in ("kernel", "supplied")):
            power = _plateau(power)
        elif from_map:
            power = _falling_with_template(power, spectrum.passed)
        if (confusion := settings.confusion or 0.0) and from_map:
            log.info("a PSD from the map holds its confusion already, so --confusion adds nothing")
            confusion = 0.0
        if confusion:
            # In the whitened map, the sky's power goes with the weight.
            weight = float(np.mean(self._root[self._region] ** 2))
            variance = (confusion / observation.scale) ** 2 * weight
            power = power + variance * spectrum.passed / (psf.image**2).sum()
        power, floored = _floored(power, spectrum)
        if floored:
            log.debug(
                "the map is already smoothed, so its PSD is held flat beyond the template's band"
            )
        unit = float(np.interp(observation.grid.frequencies((256, 256)), spectrum.k, power).mean())
        sky = None if spectrum.sky is None else spectrum.sky / unit
        return Psd(
            spectrum.k,
            power / unit,
            spectrum.power / unit,
            origin,
            self._cut,
            confusion,
            sky,
            spectrum.sky_sought,
        )


def trial_psd(spectrum: Spectrum) -> Psd:
    """A cautious filter, for finding the sources that are still in the spectrum."""
    power = _floored(_plateau(spectrum.power), spectrum)[0]
    return Psd(spectrum.k, power, spectrum.power, "map", sky_power=spectrum.sky)


def _coverage_cut(fraction: Floats, psf: Psf, asked: float) -> float:
    wanted = math.ceil(_FEWEST_BEAMS * psf.shape.area)
    if np.count_nonzero(fraction >= asked) >= wanted or asked <= _WIDEST_CUT:
        return asked
    cut = max(float(np.sort(fraction, axis=None)[-min(wanted, fraction.size)]), _WIDEST_CUT)
    log.debug("few beams lie above %g coverage, so the PSD is measured above %.2f", asked, cut)
    return cut


def _plateau(power: Floats) -> Floats:
    return np.where(np.arange(len(power)) < np.argmax(power), power.max(), power)


def _falling_with_template(power: Floats, passed: Floats) -> Floats:
    """Towards low k, the noise may fall only a little further than the kernel says sources do."""
    top = int(np.argmax(power))
    kept = np.minimum(passed[:top] / max(passed[top], np.finfo(float).tiny), 1)
    return np.r_[np.maximum(power[:top], power[top] * kept / _DEEPEST_DIP), power[top:]]


def _floored(power: Floats, spectrum: Spectrum) -> tuple[Floats, bool]:
    """Hold V² flat where it falls to nothing, or the fit would lean on the template's errors."""
    measured, amplitude = spectrum.power, np.sqrt(spectrum.passed / spectrum.passed.max())
    shoulder, edge = (np.flatnonzero(amplitude >= level)[-1] for level in (_SHOULDER, _BAND_EDGE))
    # Smoothing lowers the noise and the template alike, so a mode's weight |f̃|²/V² can climb only
    # as fast as red noise falls. A faster climb is an end to the noise, which the template lacks.
    band = slice(max(shoulder, 1), 2 * edge - shoulder + 2)
    weight = (spectrum.passed / measured)[band] / spectrum.k[band] ** _REDDEST_SLOPE
    climb = (np.maximum.accumulate(weight[::-1])[::-1] / weight)[: edge - shoulder + 1]
    if climb.max() > _ENDED_CLIMB:
        edge = round((band.start + int(np.argmax(climb))) / _END_BLUR)
    elif measured[edge:].min() * _SMOOTHED_FALL > measured[edge]:
        return power, False
    return np.where(spectrum.k > spectrum.k[edge], np.maximum(power, power[edge]), power), True
