"""Mocks, matching and references. The references use none of the package's filter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

import aztecfilt
from aztecfilt.mock.mock_field import MockField
from aztecfilt.mock.recipe import MockSettings
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Box, Floats
from aztecfilt.model.records import Exposure
from aztecfilt.noise.instrument import Instrument
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Term

Figures = dict[str, float]
K = np.linspace(0, 1, 300)


def mock(**settings: Any) -> MockField:
    return MockField(MockSettings(**settings))


def analyse(field: MockField, signal: Floats | None = None, **options: Any) -> aztecfilt.Result:
    """`find_sources` on a mock, or on another signal with the mock's noise."""
    defaults = {
        "coverage": field.weight,
        "noise": [field.noise(index) for index in range(len(field))] or None,
        "kernel": field.kernel,
        "pixel_size": field.settings.pixel_size,
        "unit": "mJy/beam",
    }
    return aztecfilt.find_sources(field.signal if signal is None else signal, **defaults | options)


def error_at(coverage: Floats, x: Floats, y: Floats) -> Floats:
    """The map's σ at each position; infinite where it has no estimate."""
    with np.errstate(divide="ignore"):
        return coverage[np.rint(y).astype(int), np.rint(x).astype(int)].astype(float) ** -0.5


def nearest(catalog: Any, x: Floats, y: Floats) -> tuple[Floats, Any]:
    """For each position, the distance to the nearest entry, and that entry."""
    distance, row = cKDTree(np.c_[catalog["x"], catalog["y"]]).query(np.c_[x, y])
    return distance, catalog[row]


def lattice(size: int, spacing: float, seed: int, margin: float | None = None) -> Floats:
    """Positions well apart, each anywhere within its pixel."""
    random, margin = np.random.default_rng(seed), margin or spacing / 2
    steps = np.arange(margin, size - margin, spacing)
    slack = size - margin - steps[-1]
    x, y = np.meshgrid(*(steps + random.uniform(0, slack) for _ in "xy"))
    return np.array([x.ravel(), y.ravel()]) + random.uniform(-1, 1, (2, x.size))


def gaussian(shape: tuple[int, ...], x: float, y: float, fwhm: float) -> Floats:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    return 0.5 ** (4 * (columns - x) ** 2 / fwhm**2) * 0.5 ** (4 * (rows - y) ** 2 / fwhm**2)


def periodic_filter(
    data: Floats,
    weight: Floats,
    template: Floats,
    power_of: Callable[[Floats], Floats],
    pixels: Floats,
    size: int = 1024,
) -> Floats:
    """N and D at some pixels, from their definition, on a grid too wide to wrap."""
    power = power_of(np.hypot(np.fft.fftfreq(size)[:, None], np.fft.fftfreq(size)))
    lags = np.fft.ifft2(power.mean() / power).real
    root, half = np.sqrt(weight.astype(float)), len(template) // 2
    spectrum = np.fft.rfft2(np.nan_to_num(data) * root, (size, size), (0, 1)) * np.fft.rfft2(lags)
    whitened = np.pad(np.fft.irfft2(spectrum)[: data.shape[0], : data.shape[1]], half)
    near = np.fft.ifftshift(np.arange(-2 * half - 1, 2 * half + 1))
    near_spectrum, root = np.fft.fft2(lags[np.ix_(near, near)]).real, np.pad(root, half)
    results = []
    for y, x in pixels:
        patch = np.s_[y : y + 2 * half + 1, x : x + 2 * half + 1]
        g = root[patch] * template
        energy = np.abs(np.fft.fft2(g, near_spectrum.shape, (0, 1))) ** 2
        results.append([(g * whitened[patch]).sum(), (energy * near_spectrum).mean()])
    return np.array(results).T


def radial_noise(
    weight: Floats, power: Floats, *more: Term, k: Floats = K, **exposure: Any
) -> NoiseModel:
    """With the instrument's `power` at the frequencies `k`, on pixels of one arcsec."""
    usual = {"grid": PixelGrid(np.eye(2)), "sample": Box.whole(weight.shape)}
    terms = (Instrument(power, power), *more)
    return NoiseModel(Exposure(weight, weight / weight.max(), **usual | exposure), k, terms)
