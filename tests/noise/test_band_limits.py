"""Noise that ends at some frequency, as in an interferometer's image or a regridded map."""

import numpy as np
import pytest

import aztecfilt
from tests.library.tools import gaussian, lattice, nearest

SIZE = 256
KX, KY = np.meshgrid(*[np.fft.fftfreq(SIZE)] * 2)
TAPERS = {
    "uniform": lambda u: 1.0 * (u < 1),
    "tapered": lambda u: np.exp(-1.5 * u**2) * (u < 1),
    "rising": lambda u: (0.5 + 0.5 * u) * (u < 1) * (u > 0.08),
    "natural": lambda u: np.exp(-4 * u**2),
}


def observed(taper, cleaned, stretch, seed):
    """Noise of unit rms, and sources of 15 whose fitted beam is returned too."""
    weight = TAPERS[taper](np.hypot(KX, stretch * KY) / 0.15)
    dirty = np.fft.ifft2(weight / weight.mean()).real
    widths = [2 * np.interp(-0.5, -cut[:5], range(5)) for cut in (dirty[0], dirty[:, 0])]
    widths[1] = widths[0] * stretch
    random, (x, y) = np.random.default_rng(seed), lattice(SIZE, 60, seed)
    noise = np.fft.ifft2(np.fft.fft2(random.normal(size=KX.shape)) * np.sqrt(weight)).real
    beam = 0.5 ** (4 * ((KX / widths[0]) ** 2 + (KY / widths[1]) ** 2) * SIZE**2)
    transfer = np.fft.fft2(beam) if cleaned else weight / weight.mean()
    phases = np.exp(-2j * np.pi * (np.multiply.outer(KX, x) + np.multiply.outer(KY, y)))
    sky = 15 * np.fft.ifft2(transfer * phases.sum(axis=2)).real
    return noise / noise.std() + sky, x, y, (widths[1], widths[0], 0)


@pytest.mark.parametrize("stretch", [1, 1.5])
@pytest.mark.parametrize("cleaned", [True, False])
@pytest.mark.parametrize("taper", TAPERS)
def test_an_interferometers_sources_have_their_flux_and_the_maps_rms(taper, cleaned, stretch):
    image, x, y, beam = observed(taper, cleaned, stretch, 1)
    catalog = aztecfilt.find_sources(image, fwhm=beam, pixel_size=1).catalog
    distance, found = nearest(catalog, x, y)
    assert distance.max() < 1.5
    assert np.mean(found["flux"]) == pytest.approx(15, rel=0.08)
    assert np.median(found["flux_err"]) == pytest.approx(1, abs=0.2)


def test_a_kernel_that_lacks_the_maps_missing_short_spacings_does_not_lean_on_them():
    image, x, y, (width, *_) = observed("rising", True, 1, 1)
    spacings = np.hypot(KX, KY) > 0.02
    image = np.fft.ifft2(np.fft.fft2(image) * spacings).real
    kernel = gaussian((41, 41), 20, 20, width)
    catalog = aztecfilt.find_sources(image, kernel=kernel, pixel_size=1).catalog
    distance, found = nearest(catalog, x, y)
    assert distance.max() < 1.5
    assert np.mean(found["flux"]) == pytest.approx(15, rel=0.15)


def test_a_regridded_map_has_true_errors():
    coarse, (x, y) = np.random.default_rng(0).normal(size=(64, 64)), lattice(SIZE, 45, 0)
    spectrum = np.fft.ifftshift(np.pad(np.fft.fftshift(np.fft.fft2(coarse)), 96))
    image = 16 * np.fft.ifft2(spectrum).real
    image += sum(20 * gaussian(image.shape, *at, 5.5) for at in zip(x, y, strict=True))
    found = nearest(aztecfilt.find_sources(image, fwhm=5.5, pixel_size=1).catalog, x, y)[1]
    assert np.sqrt(np.mean(((found["flux"] - 20) / found["flux_err"]) ** 2)) < 1.4
