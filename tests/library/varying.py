"""Maps whose noise or beam changes from place to place. None is made by `simulate`."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from astropy.coordinates import angular_separation
from astropy.io import fits
from astropy.wcs import WCS
from scipy import fft, ndimage, signal

import aztecfilt
from aztecfilt.model.images import Floats
from aztecfilt.numerics.interpolation import scatter
from aztecfilt.numerics.peaks import find_peaks
from tests.library.tools import Figures, error_at, lattice, nearest

FWHM = 3.0  # pixels


def round_on_sky(cards: Any, shape: tuple[int, ...], x: Floats, y: Floats, fwhm: float) -> Floats:
    """Gaussians of unit peak and this FWHM in degrees, from each pixel's true distance."""
    wcs, image = WCS(cards), np.zeros(shape)
    pixels = np.radians(wcs.all_pix2world(*np.indices(shape)[::-1], 0))
    for centre in np.radians(wcs.all_pix2world(x, y, 0)).T:
        image += np.nan_to_num(
            16.0 ** -((np.degrees(angular_separation(*pixels, *centre)) / fwhm) ** 2)
        )
    return image


@dataclass(frozen=True)
class Dusty:
    """Unit white noise with stripes at these `angles`, under cirrus whose rms follows `kind`."""

    kind: str = "half"
    seed: int = 0
    side: int = 600
    strength: float = 30.0
    slope: float = -3.0
    angles: tuple[float, ...] = ()

    @cached_property
    def _k(self) -> list[Floats]:
        """Of a grid twice as wide, so that the map's edges do not meet."""
        return list(np.meshgrid(fft.rfftfreq(2 * self.side), fft.fftfreq(2 * self.side)))

    def _smoothing(self, fwhm: float) -> Floats:
        return np.exp(-((np.pi * fwhm * np.hypot(*self._k)) ** 2) / (4 * math.log(2)))

    @cached_property
    def _spectra(self) -> tuple[Floats, Floats]:
        kx, ky = self._k
        along = (kx * math.cos(angle) + ky * math.sin(angle) for angle in self.angles)
        instrument = sum((0.02**2 / (k**2 + 0.002**2) for k in along), np.ones(kx.shape))
        cirrus = self._smoothing(FWHM) ** 2 * np.hypot(np.hypot(kx, ky), 0.003) ** self.slope
        return instrument, cirrus / fft.irfft2(cirrus)[0, 0]

    def _drawn(self, power: Floats, stream: int) -> Floats:
        white = np.random.default_rng([self.seed, stream]).normal(size=(2 * self.side,) * 2)
        return fft.irfft2(fft.rfft2(white) * np.sqrt(power))[: self.side, : self.side]

    @cached_property
    def height(self) -> Floats:
        y, x = np.indices((self.side,) * 2) / self.side - 0.5
        if self.kind == "patchy":
            smooth = self._drawn(self._smoothing(self.side / 4) ** 2, 2)
            return self.strength / 4 * np.exp((smooth - smooth.mean()) / smooth.std())
        shapes = {
            "none": 0 * x,
            "even": 1 + 0 * x,
            "half": 1 / (1 + np.exp(30 * x)),
            "cloud": np.exp(-35 * ((x + 0.15) ** 2 + (y - 0.1) ** 2)),
        }
        return self.strength * shapes[self.kind]

    @cached_property
    def image(self) -> Floats:
        instrument, cirrus = self._spectra
        return self._drawn(instrument, 0) + self.height * self._drawn(cirrus, 1)

    def jackknife(self, index: int) -> Floats:
        return self._drawn(self._spectra[0], 3 + index)

    def _at_heights(self, of_passed: Any) -> Floats:
        """A function of |f̃|²/P, at each pixel's own spectrum P."""
        (instrument, cirrus), beam = self._spectra, self._smoothing(FWHM)
        beam /= fft.irfft2(beam)[0, 0]
        heights = np.append(0, np.geomspace(0.01, self.height.max() + 1, 16))
        values = [of_passed(beam**2 / (instrument + height**2 * cirrus)) for height in heights]
        return np.interp(self.height, heights, values)

    @cached_property
    def best_error(self) -> Floats:
        return self._at_heights(lambda passed: fft.irfft2(passed)[0, 0] ** -0.5)

    def peaks_above(self, snr: float) -> Floats:
        """How many Gaussian noise has in each pixel (Adler 1981), under the best filter."""
        square = 2 * np.pi**2 * np.hypot(*self._k) ** 2
        curvature = self._at_heights(lambda passed: np.average(square, weights=passed))
        return curvature * snr * math.exp(-(snr**2) / 2) / (2 * np.pi) ** 1.5

    def analysed(self, added: Floats | float = 0.0, **options: Any) -> aztecfilt.Result:
        return aztecfilt.find_sources(
            self.image + added,
            coverage=np.ones(self.image.shape),
            fwhm=FWHM,
            pixel_size=1,
            **options,
        )


def source_free(field: Dusty) -> Figures:
    result, edge = field.analysed(), np.ones((field.side,) * 2, bool)
    edge[9:-9, 9:-9] = False
    catalog, inland = result.catalog, ~ndimage.binary_dilation(edge, iterations=9)
    at_edge = edge[
        tuple(np.rint(catalog[axis]).astype(int).clip(0, field.side - 1) for axis in "yx")
    ]
    figures = {"scatter": float(np.std((result.signal / field.best_error)[inland]))}
    loud = field.height > np.median(field.height)
    for name, half in (("quiet", ~loud), ("loud", loud if loud.any() else ~loud)):
        figures[f"{name}_width"] = float(result.snr[half & inland].std())
    # The filter's peaks are so sharp that the pixels miss their tops, so it is sampled finer.
    fine = signal.resample(signal.resample(result.snr, 3 * field.side), 3 * field.side, axis=1)
    figures["map_above_4"] = len(find_peaks(fine, 4)[0])
    for snr in (4, 5):
        figures[f"above_{snr}"] = (catalog["snr"] > snr).sum()
        figures[f"edge_above_{snr}"] = (catalog["snr"][at_edge] > snr).sum()
        figures[f"expected_{snr}"] = field.peaks_above(snr).sum()
        figures[f"edge_expected_{snr}"] = field.peaks_above(snr)[edge].sum()
    return figures


def injected_by_noise(path: Path, rounds: int, **options: Any) -> Figures:
    """The width of the pulls of 10σ points that are added to a real map, in thirds of its noise.

    It is half of their central 68%, since confusion gives them a tail. The points are few and far
    apart, so that they leave the measured noise as it is.
    """
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        plain = aztecfilt.run(path, folder, plots=False, **options)
        with fits.open(folder / "calibrated.fits", memmap=False) as hdus:
            data, weight, fraction, psf = (
                hdus[n].data for n in ("INPUT", "WEIGHT", "FRACTION", "PSF")
            )
            fwhm = 2.355 * math.sqrt(max(hdus["PSF"].header[key] for key in ("COVXX", "COVYY")))
    known, pulls, errors = plain.catalog[plain.catalog["snr"] > 5], [], []
    for seed in range(rounds):
        # Moved by up to a whole step, so that each round falls on another part of the sky.
        shift = np.random.default_rng([seed, 1]).uniform(0, 8 * fwhm, (2, 1))
        x, y = lattice(round(max(data.shape) + 8 * fwhm), 8 * fwhm, seed, 10) - shift
        inside = (np.minimum(x, y) > 10) & (x < data.shape[1] - 10) & (y < data.shape[0] - 10)
        x, y = x[inside], y[inside]
        usable = fraction[y.astype(int), x.astype(int)] > 0.2
        usable &= nearest(known, x, y)[0] > 2 * fwhm if len(known) else True
        x, y = x[usable], y[usable]
        flux = 10 * error_at(plain.coverage, x, y)
        x, y, flux = (each[np.isfinite(flux)] for each in (x, y, flux))
        if not len(x):
            continue
        added = signal.fftconvolve(scatter(data.shape, x, y, flux, np.dtype(float)), psf, "same")
        found = aztecfilt.find_sources(
            data + added, coverage=weight, kernel=psf, symmetrize=False, pixel_size=1
        ).catalog
        apart, rows = nearest(found, x, y)
        pulls.append(((rows["flux"] - flux) / rows["flux_err"])[apart < fwhm])
        errors.append(flux[apart < fwhm])
    thirds = np.array_split(np.concatenate(pulls)[np.argsort(np.concatenate(errors))], 3)
    return {"sources": sum(map(len, thirds))} | {
        f"width_{n}": float(np.ptp(np.percentile(third, [16, 84])) / 2)
        for n, third in enumerate(thirds)
    }
